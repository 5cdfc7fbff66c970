"""The effect sizes that some plausible ordering with the cause first accepts.

This is Algorithm 1 of Strieder and Drton (2023), arXiv:2309.04298, without its grid of effect
sizes. Each ordering accepts one interval, whose half-width comes directly from the reduced fit. An
effect size is rejected if it lies in none of the intervals.

All orderings with the same adjustment set give intervals with the same centre. So only the widest
of them matters, and only if it extends beyond the union of the other sets' intervals.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxci.inference import unions
from jaxci.inference.likelihood_ratio.search import segment_fits
from jaxci.inference.likelihood_ratio.search.bounds import exponential_bound
from jaxci.inference.likelihood_ratio.search.branch_and_bound import SegmentSearch
from jaxci.inference.likelihood_ratio.search.paths import Paths, as_segments, empty_paths, join
from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.inference.likelihood_ratio.search.sets_before_cause import (
    AdjustmentSetFinder,
    PlausibleAdjustmentSets,
)
from jaxci.inference.likelihood_ratio.search.work_budget import (
    WorkBudget,
    exponential_bound_time,
    has_very_unequal_variances,
)
from jaxci.orderings.lattice import Lattice
from jaxci.precision import TIE
from jaxci.progress import Progress

_SETS_TRIED_FIRST = 2  # adjustment sets, at each end of each cause's region
_MAX_ENTRIES = 2**25  # causes × steps × d in one search; more would fill the memory
_FEW_VARIABLES = 8  # with no more than these, even solving every segment takes only seconds
_PAIRS_PER_MAX_WORK = 200  # if pairs share `max_work`; this covers all pairs of 14 variables
_INITIAL_MIN_SHARE = 0.2  # of the shared work, for each search until one is not exact


class AcceptedEffects(NamedTuple):
    """The effect sizes that the orderings with the cause first accept."""

    intervals: unions.Intervals  # a conservative region, unless `exact`
    exact: bool
    gap: float  # the most by which the width can exceed the exact one, as a share of that
    # For the lowest and for the highest endpoint found: the steps of the ordering that gives it,
    # from the cause to the effect.
    ends: tuple[np.ndarray, ...]


NONE_ACCEPTED = AcceptedEffects((), exact=True, gap=0.0, ends=())
NONE_REJECTED = AcceptedEffects(((-np.inf, np.inf),), exact=False, gap=np.inf, ends=())


class _CausesOfEffect(NamedTuple):
    """Pairs with the same effect. One search serves them all, with common tables and batches."""

    causes: list[int]
    effect: int


def accepted_by_pair(
    lattice: Lattice,
    factor: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    solver: str,
    max_work: int,
) -> dict[tuple[int, int], AcceptedEffects]:
    """Return what the orderings with the cause first accept, for each (cause, effect).

    Each pair may take `max_work`. With very unequal variances, most pairs would use all of it and
    gain little, so they then share it.
    """
    accepted: dict[tuple[int, int], AcceptedEffects] = {}
    find_sets = AdjustmentSetFinder(lattice, factor, pairs)
    with Progress("Regions", len(pairs), "pairs") as progress:

        def search(group: _CausesOfEffect, budget: WorkBudget) -> bool:
            """Add a group's pairs to `accepted`, and return whether they are all exact."""
            causes, effect = group
            sets = {cause: find_sets(cause, effect) for cause in causes}
            accepted.update({(cause, effect): NONE_ACCEPTED for cause in causes})
            causes = [cause for cause in causes if len(sets[cause].step)]
            if causes:
                objective = _EndpointObjective(lattice, [sets[cause] for cause in causes], budget)
                unresolved = _run_search(lattice, causes, effect, objective, budget)
                if solver == "path_sum":
                    unresolved = join([unresolved, objective.refit_by_path_sum(effect)])
                for cause, answer in zip(causes, objective.results(unresolved), strict=True):
                    accepted[cause, effect] = answer
            progress.show(len(accepted))
            return all(accepted[cause, effect].exact for cause in causes)

        if (
            len(pairs) <= 1
            or lattice.d <= _FEW_VARIABLES
            or not has_very_unequal_variances(lattice)
        ):
            for group in _group_by_effect(lattice, pairs):
                search(group, WorkBudget(lattice, max_work * len(group.causes)))
        else:
            work = max_work * max(1, len(pairs) / _PAIRS_PER_MAX_WORK)
            _search_with_shared_work(lattice, pairs, work, search)
    return accepted


def _run_search(
    lattice: Lattice,
    causes: Sequence[int],
    effect: int,
    objective: "_EndpointObjective",
    budget: WorkBudget,
) -> Paths:
    """Search the segments after each adjustment set, and return the unresolved paths."""
    paths = empty_paths(lattice, objective.sets.step)
    if budget.counts_time:  # the variances are very unequal, so the first tables bound poorly
        paths = paths._replace(bound=exponential_bound(lattice, effect, paths))
        budget.count_table(exponential_bound_time(lattice))
    return SegmentSearch(lattice, causes, effect, budget).run(paths, objective)


def _search_with_shared_work(
    lattice: Lattice,
    pairs: Sequence[tuple[int, int]],
    work: float,
    search: Callable[[_CausesOfEffect, WorkBudget], bool],
) -> None:
    """Search all the pairs within a total of `work`.

    An effect's share is proportional to the number of sets that can come before it. The small
    searches go first, and what they do not use goes to the later ones.

    A search with a small share can afford only coarse tables. It may then use up its share, where
    finer tables would have let it finish with less. So every search gets a large minimum share,
    until one fails to finish.
    """
    n_sets_before = np.count_nonzero(~lattice.members, axis=0)
    groups = sorted(_group_by_effect(lattice, pairs), key=lambda group: n_sets_before[group.effect])
    n_sets_left = sum(n_sets_before[group.effect] for group in groups)
    min_share = _INITIAL_MIN_SHARE * work
    for group in groups:
        share = max(work * n_sets_before[group.effect] / n_sets_left, min(min_share, work), 0)
        budget = WorkBudget(lattice, share)
        if not search(group, budget):
            min_share = 0
        work -= budget.spent
        n_sets_left -= n_sets_before[group.effect]


def _group_by_effect(
    lattice: Lattice, pairs: Sequence[tuple[int, int]]
) -> Iterator[_CausesOfEffect]:
    """Yield the pairs in groups that have one effect, and whose search fits in memory."""
    causes = defaultdict(list)
    for cause, effect in pairs:
        causes[effect].append(cause)
    size = max(1, _MAX_ENTRIES // (len(lattice.source) * lattice.d))
    for effect, group in causes.items():
        for start in range(0, len(group), size):
            yield _CausesOfEffect(group[start : start + size], effect)


class _EndpointObjective:
    """The `SegmentObjective` for regions: a segment's score is the largest distance F it accepts.

    There is one task for each adjustment set of each cause. Its interval is centre ± F / scale.
    """

    def __init__(
        self, lattice: Lattice, by_cause: Sequence[PlausibleAdjustmentSets], budget: WorkBudget
    ) -> None:
        self.sets = PlausibleAdjustmentSets._make(map(np.concatenate, zip(*by_cause, strict=True)))
        self._lattice = lattice
        self._budget = budget
        counts = [len(sets.step) for sets in by_cause]
        boundaries = itertools.accumulate(counts, initial=0)
        self._tasks_of_cause = list(itertools.starmap(slice, itertools.pairwise(boundaries)))
        self._cause_of_task = np.arange(len(by_cause)).repeat(counts)
        # For each task: the largest F so far, the path that attains it, and the F beyond which the
        # region would grow.
        self._best_distance = np.zeros(sum(counts))
        self._best_paths = empty_paths(lattice, self.sets.step)
        self._to_beat = np.zeros(sum(counts))

    def score_to_beat(self, task: np.ndarray) -> np.ndarray:
        return self._to_beat[task]

    def linear_score(self, task: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
        return np.sqrt(slope * np.maximum(slack, 0))

    def bound(self, task: np.ndarray, segments: Segments, slack: np.ndarray) -> np.ndarray:
        self._budget.count_fits(segments, slack)
        return segment_fits.widest(segments, slack)

    def solve(self, paths: Paths, segments: Segments) -> np.ndarray:
        distance = self.bound(paths.task, segments, paths.slack)
        (better,) = (distance > self._best_distance[paths.task]).nonzero()
        if len(better):
            self._record(paths.take(better), distance[better])
        return distance

    def paths_to_try_first(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Choose, for each cause, the sets whose bounds give the lowest and highest endpoints."""
        cause = self._cause_of_task[paths.task]
        centre = self.sets.centre[paths.task]
        radius = paths.bound / self.sets.scale[paths.task]
        rank = np.arange(paths.size) - cause.searchsorted(cause)  # the paths are sorted by cause
        ends = (centre - radius, -(centre + radius))
        rows = np.union1d(*(np.lexsort((end, cause))[rank < _SETS_TRIED_FIRST] for end in ends))
        return paths.take(rows), paths.slack[rows]

    def refit_by_path_sum(self, effect: int) -> Paths:
        """Solve the best segment of each adjustment set again, by the paper's path-sum fit.

        Return the segments for which that gives a narrower interval. They count as unresolved, with
        the reduced fit as their bound, so a local minimum of the path-sum fit narrows no region.
        """
        best = self._best_paths
        paths = best._replace(bound=self._best_distance).take(best.length > 0)
        segments = as_segments(self._lattice, effect, paths)
        self._best_distance = np.zeros(len(self._best_distance))
        distance = segment_fits.largest_distance_by_path_sum(segments, paths.slack)
        self._record(paths, np.fmax(distance, 0))
        return paths.take(paths.bound > self.score_to_beat(paths.task))

    def results(self, unresolved: Paths) -> list[AcceptedEffects]:
        """Return each cause's intervals, widened to the bounds of the unresolved paths."""
        distance_bound = self._best_distance.copy()
        np.maximum.at(distance_bound, unresolved.task, unresolved.bound)
        return [self._result(tasks, distance_bound) for tasks in self._tasks_of_cause]

    def _record(self, paths: Paths, distance: np.ndarray) -> None:
        """Keep the best of some solved paths, and update the scores to beat."""
        np.maximum.at(self._best_distance, paths.task, distance)
        is_best = distance == self._best_distance[paths.task]
        task = paths.task[is_best]
        self._best_paths.put(task, paths.take(is_best))
        # An interval matters only if it extends beyond the union of its cause's intervals so far.
        for cause in set(self._cause_of_task[task].tolist()):
            tasks = self._tasks_of_cause[cause]
            low, high = self._endpoints(tasks, self._best_distance)
            covered_radius = unions.room(self.sets.centre[tasks], low, high)
            covered = np.maximum(
                covered_radius * self.sets.scale[tasks], self._best_distance[tasks]
            )
            self._to_beat[tasks] = covered * (1 + TIE)

    def _result(self, tasks: slice, distance_bound: np.ndarray) -> AcceptedEffects:
        low, high = self._endpoints(tasks, self._best_distance)
        attained = unions.union(low, high)
        best = self._best_paths
        ends = tuple(
            np.append(self.sets.step[task], best.steps[task, : best.length[task]])
            for task in (tasks.start + low.argmin(), tasks.start + high.argmax())
        )
        if (distance_bound[tasks] == self._best_distance[tasks]).all():
            return AcceptedEffects(attained, True, 0.0, ends)
        conservative = unions.union(*self._endpoints(tasks, distance_bound))
        return AcceptedEffects(conservative, False, unions.gap(attained, conservative), ends)

    def _endpoints(self, tasks: slice, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = distance[tasks] / self.sets.scale[tasks]
        return self.sets.centre[tasks] - radius, self.sets.centre[tasks] + radius
