"""The searches for many pairs: which of them run together, and how they share the work."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxci.progress import Progress
from jaxci.search.effects.endpoints import Accepted, accepted_effects
from jaxci.search.effects.sets_before_cause import RootFinder
from jaxci.search.effects.work_meter import Meter, is_lopsided
from jaxci.search.orderings.lattice import Lattice

_MOST_ENTRIES = 2**25  # causes × steps × d in one search; more would fill the memory
_FEW_VARIABLES = 8  # even solving all their stretches takes only seconds
_PAIRS_AN_ALLOWANCE = 200  # all pairs of 14 variables
_GENEROUS_SHARE = 0.2


class _Group(NamedTuple):
    """Causes of one effect. Their search shares the tables of bounds, and the batches."""

    causes: list[int]
    effect: int


def accepted_by_pair(
    lattice: Lattice,
    factor: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    solver: str,
    max_work: int,
) -> dict[tuple[int, int], Accepted]:
    """Return what the orderings with the cause first accept, for each (cause, effect).

    Each pair may take `max_work`. But on a lopsided lattice most would take it all, and to little
    purpose, so there the pairs share it.
    """
    found: dict[tuple[int, int], Accepted] = {}
    finder = RootFinder(lattice, factor, pairs)
    with Progress("Regions", len(pairs), "pairs") as progress:

        def search(group: _Group, meter: Meter) -> bool:
            """Answer a group's pairs, and return whether all are exact."""
            roots = {cause: finder(cause, group.effect) for cause in group.causes}
            answers = accepted_effects(lattice, roots, group.effect, solver, meter)
            found.update({(cause, group.effect): answers[cause] for cause in group.causes})
            progress.show(len(found))
            return all(answer.exact for answer in answers.values())

        if len(pairs) <= 1 or lattice.d <= _FEW_VARIABLES or not is_lopsided(lattice):
            for group in _groups(lattice, pairs):
                search(group, Meter(lattice, max_work * len(group.causes)))
        else:
            _share(lattice, pairs, max_work * max(1, len(pairs) / _PAIRS_AN_ALLOWANCE), search)
    return found


def _share(
    lattice: Lattice,
    pairs: Sequence[tuple[int, int]],
    work: float,
    search: Callable[[_Group, Meter], bool],
) -> None:
    """Search the pairs within `work` in all.

    The more sets can come before an effect, the larger its share. The small ones go first, and
    pass on what they leave. A tight share is spent on coarse tables where a larger one would finish
    with less, so the shares are generous until a search runs out.
    """
    sizes = np.count_nonzero(lattice.variances, axis=0)
    groups = sorted(_groups(lattice, pairs), key=lambda group: sizes[group.effect])
    size_left = sum(sizes[group.effect] for group in groups)
    least_share = _GENEROUS_SHARE * work
    for group in groups:
        share = max(work * sizes[group.effect] / size_left, min(least_share, work), 0)
        meter = Meter(lattice, share)
        if not search(group, meter):
            least_share = 0
        work -= meter.spent
        size_left -= sizes[group.effect]


def _groups(lattice: Lattice, pairs: Sequence[tuple[int, int]]) -> Iterator[_Group]:
    causes = defaultdict(list)
    for cause, effect in pairs:
        causes[effect].append(cause)
    size = max(1, _MOST_ENTRIES // (len(lattice.source) * lattice.d))
    for effect, group in causes.items():
        for start in range(0, len(group), size):
            yield _Group(group[start : start + size], effect)
