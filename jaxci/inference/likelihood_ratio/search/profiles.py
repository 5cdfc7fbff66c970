"""The least RSS at given effect sizes, over all orderings with the cause first.

This takes the place of the loop over orderings in Algorithm 3 of Strieder and Drton (2023),
arXiv:2309.04298. The search maximises the *slack left*: the limit on the RSS, minus the RSS of the
fit with the effect fixed. Where the most slack left is negative, every ordering in the lattice
rejects the effect size.

Think of a grid with a row for each effect size and a column for each adjustment set. Each *cell*
of it is one problem: to find the best segment at F = δ, where δ is the distance of the effect size
from the set's estimate. A segment's increase in the RSS is concave in δ², so its fits at two
distances give a lower bound at all the distances between them. Neighbouring cells of one adjustment
set are therefore searched together, as one task.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.inference.likelihood_ratio.search import segment_fits
from jaxci.inference.likelihood_ratio.search.branch_and_bound import SegmentSearch
from jaxci.inference.likelihood_ratio.search.paths import Paths, as_segments, empty_paths
from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.inference.likelihood_ratio.search.sets_before_cause import PlausibleAdjustmentSets
from jaxci.inference.likelihood_ratio.search.work_budget import WorkBudget
from jaxci.orderings.lattice import Lattice, ranges
from jaxci.precision import TIE

# Limits on one block of effect sizes, which is searched at once.
_MAX_SIZES_PER_BLOCK = 2048
_MAX_CELLS_PER_BLOCK = 2**18
_SIZES_PER_MAX_WORK = 250  # this many effect sizes share one `max_work`
_PATHS_TRIED_FIRST = 128
_MAX_CELLS_PER_TASK = 64
# The increase in the RSS is nearly linear in δ² while it changes by much less than the smallest
# residual variance. So within one task it may change by about this share of that variance.
_TASK_SPAN = 0.05


class LeastExcess(NamedTuple):
    """For each effect size, the least excess over the best RSS.

    Where either of the two flags is set, `excess` is only a lower bound.
    """

    excess: np.ndarray
    beyond: np.ndarray  # the excess is above the lattice's slack
    unresolved: np.ndarray  # the work ran out, or a fit failed


class _Cells(NamedTuple):
    """Combinations of an effect size and an adjustment set. Each field has one entry for each."""

    psi_index: np.ndarray
    set_index: np.ndarray
    distance: np.ndarray
    bound: np.ndarray  # an upper bound on the slack that any segment leaves

    def take(self, rows: np.ndarray | tuple[np.ndarray, ...]) -> "_Cells":
        return _Cells._make(field[rows] for field in self)


class _BestAtEachSize(NamedTuple):
    """The best fit so far at each effect size."""

    slack_left: np.ndarray  # −∞ before the first fit
    paths: Paths
    distance: np.ndarray


def least_excess_at(
    lattice: Lattice,
    sets: PlausibleAdjustmentSets,
    effect: int,
    psi: np.ndarray,
    solver: str,
    max_work: int,
) -> LeastExcess:
    """Minimise the RSS over the orderings in the lattice, at each of the effect sizes `psi`."""
    # The slack that the best fit found leaves, and an upper bound on what any fit leaves.
    attained, bound = np.full((2, len(psi)), -np.inf)
    if len(sets.step) and len(psi):
        budget = WorkBudget(lattice, max_work)
        search = SegmentSearch(lattice, [lattice.variable[sets.step[0]]], effect, budget)
        count = min(max(_MAX_CELLS_PER_BLOCK // len(sets.step), 1), _MAX_SIZES_PER_BLOCK)
        ascending = psi.argsort()
        for start in range(0, len(psi), count):
            block = ascending[start : start + count]
            # Each block adds its share to the limit, so it can use what earlier blocks did not.
            budget.limit = max_work * (start + len(block)) / min(len(psi), _SIZES_PER_MAX_WORK)
            best, bound[block] = _search_block(search, sets, psi[block])
            attained[block] = best.slack_left
            if solver == "path_sum":
                attained[block], bound[block] = _refit_by_path_sum(search, best, bound[block])
    excess = lattice.slack - bound.clip(0, lattice.slack)
    return LeastExcess(excess, beyond=bound < 0, unresolved=bound > attained)


def _refit_by_path_sum(
    search: SegmentSearch, best: _BestAtEachSize, bound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the best segments again by the paper's path-sum fit.

    Return the slack left, and an upper bound on it. Where the path-sum fit is worse than the
    reduced fit, the latter remains the bound, so a local minimum cannot reject an effect size.
    """
    slack_left = best.slack_left.copy()
    (rows,) = (slack_left >= 0).nonzero()
    paths = best.paths.take(rows)
    segments = as_segments(search.lattice, search.effect, paths)
    increases = segment_fits.cheapest(segments, best.distance[rows], "path_sum")
    slack_left[rows] = np.fmax(paths.slack - increases, -np.inf)
    to_beat = _slack_to_beat(slack_left, search.lattice.slack)
    unresolved = (bound > best.slack_left) | (bound >= to_beat)
    return slack_left, np.where(unresolved, np.maximum(bound, slack_left), slack_left)


def _search_block(
    search: SegmentSearch, sets: PlausibleAdjustmentSets, psi: np.ndarray
) -> tuple[_BestAtEachSize, np.ndarray]:
    """Return the best fit found at each `psi`, and a bound on the slack that any fit leaves."""
    lattice = search.lattice
    empty = empty_paths(lattice, sets.step)
    # Axes: effect size, adjustment set.
    psi_index, set_index = np.indices((len(psi), empty.size))
    distance = np.abs(psi[:, None] - sets.centre) * sets.scale
    bound = search.bound_empty(empty.node, empty.slack, partial(_slack_left_if_linear, distance))
    cells = _Cells(psi_index, set_index, distance, bound)
    best = _BestAtEachSize(
        np.full(len(psi), -np.inf), empty.take(set_index[:, 0]), np.zeros(len(psi))
    )

    # For each effect size, first solve the best-fitting segment of the adjustment set with the
    # highest bound. That rules out most of the other cells.
    first = cells.take((np.arange(len(psi)), bound.argmax(axis=1)))
    first = first.take(first.bound >= 0)
    starts = np.arange(len(first.psi_index))
    objective = _ProfileObjective(first, starts, best, lattice.slack, search.budget)
    search.solve_least_rss_segments(objective.paths_of_tasks(empty), objective)

    cells = cells.take(bound > _slack_to_beat(best.slack_left, lattice.slack)[psi_index])
    if not len(cells.psi_index):
        return best, best.slack_left
    cells = cells.take(np.lexsort((cells.distance, cells.set_index)))
    starts = _task_starts(cells, _TASK_SPAN * lattice.best_variances.min())
    objective = _ProfileObjective(cells, starts, best, lattice.slack, search.budget)
    unresolved = search.run(objective.paths_of_tasks(empty), objective)
    return best, objective.bound_on_slack_left(unresolved)


def _task_starts(cells: _Cells, span: float) -> np.ndarray:
    """Cut sorted cells into tasks, and return where each begins.

    The cells of a task have the same adjustment set, and bounds within `span` of each other.
    """
    with np.errstate(over="ignore"):
        band = np.floor(cells.bound / span)
    starts_run = np.ones(len(band), bool)
    new_set = cells.set_index[1:] != cells.set_index[:-1]
    starts_run[1:] = new_set | (band[1:] != band[:-1]) | np.isinf(band[1:])
    position = np.arange(len(band))
    position_in_run = position - np.maximum.accumulate(position * starts_run)
    return np.flatnonzero(position_in_run % _MAX_CELLS_PER_TASK == 0)


def _slack_left_if_linear(distance: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return the slack left at F = `distance`, if F² is `slope` times the increase in the RSS."""
    with np.errstate(over="ignore", invalid="ignore"):
        return slack - distance**2 / slope


def _slack_to_beat(slack_left: np.ndarray, lattice_slack: float) -> np.ndarray:
    """Return the slack that a fit must leave to improve on one that leaves `slack_left`."""
    excess = lattice_slack - np.maximum(slack_left, 0)
    # The excess is found by subtraction from the lattice's slack, so an improvement must also be
    # larger than the rounding error of that slack.
    return np.maximum(slack_left + TIE * excess + 8 * np.spacing(lattice_slack), 0)


class _ProfileObjective:
    """The `SegmentObjective` for profiles. It records the best fit at each effect size in `best`.

    A task is a run of consecutive cells, which begins at its entry in `starts`. A segment's
    *margin* is the most by which it could improve the slack left in any of those cells.

    Margins shrink as better fits are found, but the search needs scores that do not go out of date.
    So a score is the margin plus the task's *common gain*, which is an amount by which every one of
    its cells has improved so far. A bound on a score then stays valid, and a path can improve the
    answer only if its score exceeds the current common gain.
    """

    def __init__(
        self,
        cells: _Cells,
        starts: np.ndarray,
        best: _BestAtEachSize,
        lattice_slack: float,
        budget: WorkBudget,
    ) -> None:
        self._cells = cells
        self._starts = starts
        self._stops = np.append(starts, len(cells.psi_index))[1:]
        self._best = best
        self._lattice_slack = lattice_slack
        self._budget = budget
        self._to_beat = _slack_to_beat(best.slack_left, lattice_slack)[cells.psi_index]  # by cell
        self._common_gain = np.zeros(len(starts))

    def paths_of_tasks(self, empty: Paths) -> Paths:
        """Return the empty path of each task, given that of each adjustment set."""
        paths = empty.take(self._cells.set_index[self._starts])
        return paths._replace(task=np.arange(paths.size))

    def score_to_beat(self, task: np.ndarray) -> np.ndarray:
        return self._common_gain[task]

    def linear_score(self, task: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
        row, cell = self._cells_of(task)
        slack_left = _slack_left_if_linear(self._cells.distance[cell], slope[row], slack[row])
        return self._scores(task, row, cell, slack_left)

    def bound(self, task: np.ndarray, segments: Segments, slack: np.ndarray) -> np.ndarray:
        row, cell = self._cells_of(task)
        slack_left = slack[row] - self._bound_increases(task, segments, row, cell)
        return self._scores(task, row, cell, slack_left)

    def solve(self, paths: Paths, segments: Segments) -> np.ndarray:
        row, cell = self._cells_of(paths.task)
        psi_index = self._cells.psi_index[cell]
        slack_left = paths.slack[row] - self._bound_increases(paths.task, segments, row, cell)
        # In the first and the last cell of a task, that bound is an exact fit already.
        task = paths.task[row]
        solved = (cell == self._starts[task]) | (cell == self._stops[task] - 1)
        self._record(paths, row[solved], cell[solved], slack_left[solved])

        # At each effect size, fit the segment with the highest bound first, since that usually
        # rules out the others. Then fit all that remain. A bound of NaN rules out nothing.
        highest = np.full(len(self._best.slack_left), -np.inf)
        np.fmax.at(highest, psi_index, slack_left)
        for eligible in (slack_left == highest[psi_index], True):
            to_fit = np.flatnonzero(eligible & ~solved & ~(slack_left <= self._to_beat[cell]))
            if len(to_fit):
                distance = self._cells.distance[cell[to_fit]]
                increases = self._fit_increases(segments.take(row[to_fit]), distance)
                exact = paths.slack[row[to_fit]] - increases
                slack_left[to_fit] = np.fmin(slack_left[to_fit], exact)
                solved[to_fit] = True
                self._record(paths, row[to_fit], cell[to_fit], exact)
        return self._scores(paths.task, row, cell, slack_left)

    def paths_to_try_first(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Choose the largest margins. Each may use as much slack as its bound says a fit needs."""
        margin = paths.bound - self.score_to_beat(paths.task)
        rows = np.argsort(-margin)[:_PATHS_TRIED_FIRST]
        slack_left = self._to_beat[self._starts[paths.task[rows]]] + margin[rows]
        return paths.take(rows), np.maximum(paths.slack[rows] - slack_left, 0)

    def bound_on_slack_left(self, unresolved: Paths) -> np.ndarray:
        """Bound the slack left at each effect size, over the best fit and the unresolved paths."""
        row, cell = self._cells_of(unresolved.task)
        margin = unresolved.bound - self.score_to_beat(unresolved.task)
        bound = np.minimum(self._to_beat[cell] + margin[row], self._cells.bound[cell])
        could_improve = bound > self._to_beat[cell]
        by_size = self._best.slack_left.copy()
        np.maximum.at(by_size, self._cells.psi_index[cell[could_improve]], bound[could_improve])
        return by_size

    def _cells_of(self, task: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell of each task: the index into `task`, and the cell."""
        return ranges(self._starts[task], self._stops[task])

    def _bound_increases(
        self, task: np.ndarray, segments: Segments, row: np.ndarray, cell: np.ndarray
    ) -> np.ndarray:
        """Return a lower bound on each segment's increase in the RSS, in each cell of its task.

        It fits the task's first and last cell, and interpolates between them linearly in δ².
        """
        near = self._cells.distance[self._starts[task]]
        far = self._cells.distance[self._stops[task] - 1]
        (differ,) = (far > near).nonzero()
        both = segments.take(np.concatenate([np.arange(len(task)), differ]))
        increases = self._fit_increases(both, np.concatenate([near, far[differ]]))
        at_near = increases[: len(task)]
        slope = np.zeros(len(task))
        with np.errstate(all="ignore"):  # an overflow counts as a failed fit
            slope[differ] = (increases[len(task) :] - at_near[differ]) / (far**2 - near**2)[differ]
            rise = slope[row] * (self._cells.distance[cell] ** 2 - near[row] ** 2)
            return at_near[row] + np.where((far > near)[row], rise, 0)

    def _fit_increases(self, segments: Segments, distance: np.ndarray) -> np.ndarray:
        """Return each segment's increase in the RSS at its distance, and count the work."""
        increases = segment_fits.cheapest(segments, distance)
        self._budget.count_fits(segments, np.fmin(increases, self._lattice_slack))
        return increases

    def _scores(
        self, task: np.ndarray, row: np.ndarray, cell: np.ndarray, slack_left: np.ndarray
    ) -> np.ndarray:
        """Return the score of each entry of `task`, from the slack left in each of its cells."""
        first = row.searchsorted(np.arange(len(task)))
        margin = np.maximum.reduceat(slack_left - self._to_beat[cell], first)
        return margin + self._common_gain[task]

    def _record(
        self, paths: Paths, row: np.ndarray, cell: np.ndarray, slack_left: np.ndarray
    ) -> None:
        """Keep the best of some fits. Fit k is that of the path ``row[k]`` in ``cell[k]``."""
        best = self._best
        psi_index = self._cells.psi_index[cell]
        if (slack_left > best.slack_left[psi_index]).any():
            np.fmax.at(best.slack_left, psi_index, slack_left)
            is_best = slack_left == best.slack_left[psi_index]
            best.paths.put(psi_index[is_best], paths.take(row[is_best]))
            best.distance[psi_index[is_best]] = self._cells.distance[cell[is_best]]
            to_beat = _slack_to_beat(best.slack_left, self._lattice_slack)[self._cells.psi_index]
            self._common_gain += np.minimum.reduceat(to_beat - self._to_beat, self._starts)
            self._to_beat = to_beat
