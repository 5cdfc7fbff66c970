"""The effect sizes that some plausible ordering accepts.

All orderings with the same set before the cause give concentric intervals, so only the widest
counts, and only if it reaches beyond the union of the others. This is Algorithm 1 of Strieder and
Drton (2023), arXiv:2309.04298, without its grid of effect sizes.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxci.inference import unions
from jaxci.inference.likelihood_ratio.search import segment_fits
from jaxci.inference.likelihood_ratio.search.bounds import exponential_bound
from jaxci.inference.likelihood_ratio.search.branch_and_bound import Search
from jaxci.inference.likelihood_ratio.search.paths import Paths, as_segments, begin, join
from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.inference.likelihood_ratio.search.sets_before_cause import RootFinder, Roots
from jaxci.inference.likelihood_ratio.search.work_meter import Meter, exponential_time, is_lopsided
from jaxci.orderings.lattice import Lattice
from jaxci.precision import TIE
from jaxci.progress import Progress

_FAVOURITES = 2  # roots at each end of a cause's region
_MAX_ENTRIES = 2**25  # causes × steps × d in one search; more would fill the memory
_FEW_VARIABLES = 8  # even solving all their stretches takes only seconds
_PAIRS_PER_ALLOWANCE = 200  # all pairs of 14 variables
_GENEROUS_SHARE = 0.2


class Accepted(NamedTuple):
    """What the orderings with the cause first accept."""

    intervals: unions.Intervals  # a conservative region, unless `exact`
    exact: bool
    gap: float
    ends: tuple[np.ndarray, ...]  # the steps of the orderings that set the two outer endpoints


NOTHING = Accepted((), exact=True, gap=0.0, ends=())
EVERYTHING = Accepted(((-np.inf, np.inf),), exact=False, gap=np.inf, ends=())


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
            causes, effect = group
            roots = {cause: finder(cause, effect) for cause in causes}
            found.update({(cause, effect): NOTHING for cause in causes})
            causes = [cause for cause in causes if len(roots[cause].step)]
            if causes:
                board = _Widest(lattice, [roots[cause] for cause in causes], meter)
                unsettled = _search(lattice, causes, effect, board, meter)
                if solver == "path_sum":
                    unsettled = join([unsettled, board.refit_by_path_sum(effect)])
                for cause, answer in zip(causes, board.results(unsettled), strict=True):
                    found[cause, effect] = answer
            progress.show(len(found))
            return all(found[cause, effect].exact for cause in causes)

        if len(pairs) <= 1 or lattice.d <= _FEW_VARIABLES or not is_lopsided(lattice):
            for group in _groups(lattice, pairs):
                search(group, Meter(lattice, max_work * len(group.causes)))
        else:
            _share(lattice, pairs, max_work * max(1, len(pairs) / _PAIRS_PER_ALLOWANCE), search)
    return found


def _search(
    lattice: Lattice, causes: Sequence[int], effect: int, board: "_Widest", meter: Meter
) -> Paths:
    """Search from each of the board's roots, and return the paths that are left open."""
    paths = begin(lattice, board.roots.step)
    if meter.by_time:
        paths = paths._replace(bound=exponential_bound(lattice, effect, paths))
        meter.count_table(exponential_time(lattice))
    return Search(lattice, causes, effect, meter).run(paths, board)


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
    size = max(1, _MAX_ENTRIES // (len(lattice.source) * lattice.d))
    for effect, group in causes.items():
        for start in range(0, len(group), size):
            yield _Group(group[start : start + size], effect)


class _Widest:
    """The scoreboard of the largest F. A task is a root, and each cause has its part of them."""

    def __init__(self, lattice: Lattice, roots: Sequence[Roots], meter: Meter) -> None:
        self.roots = Roots._make(map(np.concatenate, zip(*roots, strict=True)))
        self._lattice = lattice
        self._meter = meter
        counts = [len(one.step) for one in roots]
        edges = itertools.accumulate(counts, initial=0)
        self._parts = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._cause = np.arange(len(roots)).repeat(counts)
        # For each root: the largest F so far, the path that has it, and the F that would matter.
        self._reach = np.zeros(sum(counts))
        self._best = begin(lattice, self.roots.step)
        self._needed = np.zeros(sum(counts))

    def needed(self, task: np.ndarray) -> np.ndarray:
        return self._needed[task]

    def bound_line(self, task: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
        return np.sqrt(slope * np.maximum(slack, 0))

    def bound(self, task: np.ndarray, segments: Segments, slack: np.ndarray) -> np.ndarray:
        self._meter.count_fits(segments, slack)
        return segment_fits.widest(segments, slack)

    def settle(self, paths: Paths, segments: Segments) -> np.ndarray:
        reach = self.bound(paths.task, segments, paths.slack)
        (better,) = (reach > self._reach[paths.task]).nonzero()
        if len(better):
            self._record(paths.take(better), reach[better])
        return reach

    def favourites(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Choose the roots whose bounds reach furthest down and up, for each cause."""
        cause = self._cause[paths.task]
        centre = self.roots.centre[paths.task]
        radius = paths.bound / self.roots.scale[paths.task]
        rank = np.arange(paths.size) - cause.searchsorted(cause)  # the paths are sorted by cause
        ends = (centre - radius, -(centre + radius))
        rows = np.union1d(*(np.lexsort((end, cause))[rank < _FAVOURITES] for end in ends))
        return paths.take(rows), paths.slack[rows]

    def refit_by_path_sum(self, effect: int) -> Paths:
        """Solve each root's best stretch again, the paper's way. Return those that fall short.

        They stay open with the reduced fit as their bound, so a local minimum narrows no region.
        """
        paths = self._best._replace(bound=self._reach).take(self._best.length > 0)
        segments = as_segments(self._lattice, effect, paths)
        self._reach = np.zeros(len(self._reach))
        self._record(paths, np.fmax(segment_fits.widest_by_path_sum(segments, paths.slack), 0))
        return paths.take(paths.bound > self.needed(paths.task))

    def results(self, unsettled: Paths) -> list[Accepted]:
        """Return each cause's answer, widened to the bounds of the paths that are still open."""
        outer = self._reach.copy()
        np.maximum.at(outer, unsettled.task, unsettled.bound)
        return [self._result(part, outer) for part in self._parts]

    def _record(self, paths: Paths, reach: np.ndarray) -> None:
        np.maximum.at(self._reach, paths.task, reach)
        best = reach == self._reach[paths.task]
        task = paths.task[best]
        self._best.put(task, paths.take(best))
        # A root matters only if it reaches out of the union of its cause's intervals.
        for cause in set(self._cause[task].tolist()):
            part = self._parts[cause]
            room = unions.room(self.roots.centre[part], *self._ends(part, self._reach))
            needed = np.maximum(room * self.roots.scale[part], self._reach[part])
            self._needed[part] = needed * (1 + TIE)

    def _result(self, part: slice, outer: np.ndarray) -> Accepted:
        low, high = self._ends(part, self._reach)
        inner = unions.union(low, high)
        ends = tuple(
            np.append(self.roots.step[root], self._best.steps[root, : self._best.length[root]])
            for root in (part.start + low.argmin(), part.start + high.argmax())
        )
        if (outer[part] == self._reach[part]).all():
            return Accepted(inner, True, 0.0, ends)
        intervals = unions.union(*self._ends(part, outer))
        return Accepted(intervals, False, unions.gap(inner, intervals), ends)

    def _ends(self, part: slice, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = reach[part] / self.roots.scale[part]
        return self.roots.centre[part] - radius, self.roots.centre[part] + radius
