"""The effect sizes that some plausible ordering accepts.

All orderings with the same set before the cause give concentric intervals, so only the widest
counts, and only if it reaches beyond the union of the others.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxci.batches import stretches as batches
from jaxci.batches.inversion import widest_by_path_sum
from jaxci.batches.stretches import Stretches
from jaxci.search import unions
from jaxci.search.effects import exponential_bound
from jaxci.search.effects.branch_and_bound import Search
from jaxci.search.effects.paths import Paths, begin
from jaxci.search.effects.scoring import score_with
from jaxci.search.effects.sets_before_cause import Roots
from jaxci.search.effects.work_meter import Meter, envelope_time
from jaxci.search.orderings.lattice import Lattice

_TIE = 1e-9  # a half-width that is larger by less than this share counts as equal
_FAVOURITES = 2  # roots at each end of a cause's region


class Accepted(NamedTuple):
    """What the orderings with the cause first accept."""

    intervals: unions.Intervals  # a conservative region, unless `exact`
    exact: bool
    gap: float
    ends: tuple[np.ndarray, ...]  # the steps of the orderings that set the two outer endpoints


NOTHING = Accepted((), exact=True, gap=0.0, ends=())
EVERYTHING = Accepted(((-np.inf, np.inf),), exact=False, gap=np.inf, ends=())


def accepted_effects(
    lattice: Lattice, roots: dict[int, Roots], effect: int, solver: str, meter: Meter
) -> dict[int, Accepted]:
    """Return the accepted effects on `effect` of each cause that has an entry in `roots`."""
    causes = [cause for cause in roots if len(roots[cause].step)]
    found = dict.fromkeys(roots, NOTHING)
    if causes:
        goal = _Widest([roots[cause] for cause in causes], lattice.d, solver, meter)
        paths = begin(lattice, goal.roots.step)
        if meter.by_time:
            paths = paths._replace(bound=exponential_bound.largest_reach(lattice, effect, paths))
            meter.count_table(envelope_time(lattice))
        unsettled = Search(lattice, causes, effect, meter).run(paths, goal)
        found.update(zip(causes, goal.results(unsettled), strict=True))
    return found


class _Widest:
    """The goal of the largest F. A task is a root, and each cause has its part of the roots."""

    def __init__(self, roots: Sequence[Roots], d: int, solver: str, meter: Meter) -> None:
        self.roots = Roots._make(map(np.concatenate, zip(*roots, strict=True)))
        self._solver = solver
        self._meter = meter
        counts = [len(one.step) for one in roots]
        edges = itertools.accumulate(counts, initial=0)
        self._parts = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._cause = np.arange(len(roots)).repeat(counts)
        # For each root: the largest F so far, the path that has it, and the F that would matter.
        self._reach = np.zeros(sum(counts))
        self._steps = np.zeros((sum(counts), d - 1), np.int32)
        self._length = np.zeros(sum(counts), int)
        self._needed = np.zeros(sum(counts))

    def needed(self, task: np.ndarray) -> np.ndarray:
        return self._needed[task]

    def bound_line(self, task: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
        return np.sqrt(slope * np.maximum(slack, 0))

    def bound(self, task: np.ndarray, stretches: Stretches, slack: np.ndarray) -> np.ndarray:
        self._meter.count_fits(stretches, slack)
        return batches.widest(stretches, slack)

    def settle(self, paths: Paths, stretches: Stretches) -> np.ndarray:
        def score(rows: np.ndarray, solver: str) -> np.ndarray:
            solve = batches.widest if solver == "reduced" else widest_by_path_sum
            return solve(stretches.take(rows), paths.slack[rows])

        self._meter.count_fits(stretches, paths.slack)
        scores = score_with(self._solver, score, self.needed(paths.task))
        (better,) = (scores.reached > self._reach[paths.task]).nonzero()
        if len(better):
            self._record(paths.take(better), scores.reached[better])
        return scores.bound

    def favourites(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Choose the roots whose bounds reach furthest down and up, for each cause."""
        cause = self._cause[paths.task]
        centre = self.roots.centre[paths.task]
        radius = paths.bound / self.roots.scale[paths.task]
        rank = np.arange(paths.size) - cause.searchsorted(cause)  # the paths are sorted by cause
        ends = (centre - radius, -(centre + radius))
        rows = np.union1d(*(np.lexsort((end, cause))[rank < _FAVOURITES] for end in ends))
        return paths.take(rows), paths.slack[rows]

    def results(self, unsettled: Paths) -> list[Accepted]:
        """Return each cause's answer, widened to the bounds of the paths that are still open."""
        outer = self._reach.copy()
        np.maximum.at(outer, unsettled.task, unsettled.bound)
        return [self._result(part, outer) for part in self._parts]

    def _record(self, paths: Paths, reach: np.ndarray) -> None:
        np.maximum.at(self._reach, paths.task, reach)
        best = reach == self._reach[paths.task]
        task = paths.task[best]
        self._steps[task] = paths.steps[best]
        self._length[task] = paths.length[best]
        # A root matters only if it reaches out of the union of its cause's intervals.
        for cause in set(self._cause[task].tolist()):
            part = self._parts[cause]
            room = unions.room(self.roots.centre[part], *self._ends(part, self._reach))
            needed = np.maximum(room * self.roots.scale[part], self._reach[part])
            self._needed[part] = needed * (1 + _TIE)

    def _result(self, part: slice, outer: np.ndarray) -> Accepted:
        low, high = self._ends(part, self._reach)
        inner = unions.union(low, high)
        ends = tuple(
            np.append(self.roots.step[root], self._steps[root, : self._length[root]])
            for root in (part.start + low.argmin(), part.start + high.argmax())
        )
        if (outer[part] == self._reach[part]).all():
            return Accepted(inner, True, 0.0, ends)
        intervals = unions.union(*self._ends(part, outer))
        return Accepted(intervals, False, unions.gap(inner, intervals), ends)

    def _ends(self, part: slice, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = reach[part] / self.roots.scale[part]
        return self.roots.centre[part] - radius, self.roots.centre[part] + radius
