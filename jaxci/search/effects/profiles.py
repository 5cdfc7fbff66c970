"""The least RSS at given effect sizes, over all orderings with the cause first.

A *cell* is an effect size with a root. It asks for F = δ, the size's distance from the root's
estimate. A stretch's cost is concave in δ², so fits at two distances bound it at all those between.
Neighbouring cells of a root are therefore searched together, as one task.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.batches import stretches as batches
from jaxci.batches.stretches import Stretches
from jaxci.search.effects.branch_and_bound import Search
from jaxci.search.effects.paths import Paths, begin
from jaxci.search.effects.scoring import score_with
from jaxci.search.effects.sets_before_cause import Roots
from jaxci.search.effects.work_meter import Meter
from jaxci.search.orderings.lattice import Lattice, ranges

_TIE = 1e-10  # an excess that is smaller by less than this share counts as equal
_ROUNDING = 1e-15  # of the slack, from which an excess is found as a difference
_BLOCK_SIZES = 2048
_BLOCK_CELLS = 2**18
_SIZES_AN_ALLOWANCE = 250  # so many effect sizes share one `max_work`
_FAVOURITES = 128
_MOST_CELLS = 64  # of one task
# The cost bends on the scale of the least variance. A task spans this share of it.
_SPAN = 0.05


class Least(NamedTuple):
    """For each effect size, the least excess over the best RSS, or else a lower bound on it."""

    excess: np.ndarray
    beyond: np.ndarray  # it exceeds the lattice's slack
    unsettled: np.ndarray  # the work ran out


class _Cells(NamedTuple):
    """Each field has one entry a cell."""

    size: np.ndarray  # the index of the effect size
    root: np.ndarray
    distance: np.ndarray
    bound: np.ndarray  # no stretch leaves more slack after its fit

    def take(self, rows: np.ndarray | tuple[np.ndarray, ...]) -> "_Cells":
        return _Cells._make(field[rows] for field in self)


def least_excess(
    lattice: Lattice, roots: Roots, effect: int, psi: np.ndarray, solver: str, max_work: int
) -> Least:
    """Minimise over the orderings in the lattice, for each of the effect sizes `psi`."""
    # The slack that is left after the best fit: as found, and at most.
    found, most = np.full((2, len(psi)), -np.inf)
    if len(roots.step) and len(psi):
        meter = Meter(lattice, max_work)
        search = Search(lattice, [lattice.variable[roots.step[0]]], effect, meter)
        count = min(max(_BLOCK_CELLS // len(roots.step), 1), _BLOCK_SIZES)
        ascending = psi.argsort()
        for start in range(0, len(psi), count):
            block = ascending[start : start + count]
            meter.limit = max_work * (start + len(block)) / min(len(psi), _SIZES_AN_ALLOWANCE)
            found[block], most[block] = _most_left(search, roots, psi[block], solver)
    excess = lattice.slack - most.clip(0, lattice.slack)
    return Least(excess, beyond=most < 0, unsettled=most > found)


def _most_left(
    search: Search, roots: Roots, psi: np.ndarray, solver: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the most slack that a fit was found to leave at each `psi`, and a bound on it."""
    lattice = search.lattice
    empty = begin(lattice, roots.step)
    # Axes: effect size, root.
    size, root = np.indices((len(psi), empty.size))
    distance = np.abs(psi[:, None] - roots.centre) * roots.scale
    bound = search.bound_empty(empty.node, empty.slack, partial(_left, distance))
    cells = _Cells(size, root, distance, bound)
    left = np.full(len(psi), -np.inf)

    # The cheapest stretch of each size's most promising root rules most other cells out.
    first = cells.take((np.arange(len(psi)), bound.argmax(axis=1)))
    first = first.take(first.bound >= 0)
    goal = _Cheapest(first, np.arange(len(first.size)), left, lattice.slack, solver, search.meter)
    search.settle_cheapest(goal.begin(empty), goal)

    cells = cells.take(bound > _to_beat(left, lattice.slack)[size])
    if not len(cells.size):
        return left, left
    cells = cells.take(np.lexsort((cells.distance, cells.root)))
    starts = _task_starts(cells, _SPAN * lattice.best_variances.min())
    goal = _Cheapest(cells, starts, left, lattice.slack, solver, search.meter)
    unsettled = search.run(goal.begin(empty), goal)
    return left, goal.most_left(unsettled)


def _task_starts(cells: _Cells, span: float) -> np.ndarray:
    """Cut sorted cells into runs of one root whose costs lie within about `span`."""
    with np.errstate(over="ignore"):
        band = np.floor(cells.bound / span)
    new = np.ones(len(band), bool)
    new[1:] = (cells.root[1:] != cells.root[:-1]) | (band[1:] != band[:-1]) | np.isinf(band[1:])
    place = np.arange(len(band))
    place_in_run = place - np.maximum.accumulate(place * new)
    return np.flatnonzero(place_in_run % _MOST_CELLS == 0)


def _left(distance: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return the slack that is left at F = `distance`, if F² is `slope` times the cost."""
    with np.errstate(over="ignore", invalid="ignore"):
        return slack - distance**2 / slope


def _to_beat(left: np.ndarray, slack: float) -> np.ndarray:
    """Return the slack that a fit must leave to improve on one that leaves `left`."""
    excess = slack - np.maximum(left, 0)
    return np.maximum(left + _TIE * excess + _ROUNDING * slack, 0)


class _Cheapest:
    """The goal of the most slack `left` after the fit, which it updates for each effect size.

    A task is a run of cells, from its entry in `starts` on. Its score is the largest margin by
    which a stretch could beat a cell, plus the task's *credit*: what all of its cells have gained
    so far. So a score stays a bound as the cells improve, and the credit is the score needed.
    """

    def __init__(
        self,
        cells: _Cells,
        starts: np.ndarray,
        left: np.ndarray,
        slack: float,
        solver: str,
        meter: Meter,
    ) -> None:
        self._cells = cells
        self._starts = starts
        self._stops = np.append(starts, len(cells.size))[1:]
        self._left = left
        self._slack = slack
        self._solver = solver
        self._meter = meter
        self._to_beat = _to_beat(left, slack)[cells.size]
        self._credit = np.zeros(len(starts))

    def begin(self, empty: Paths) -> Paths:
        """Return each task's empty path, given those of the roots."""
        paths = empty.take(self._cells.root[self._starts])
        return paths._replace(task=np.arange(paths.size))

    def needed(self, task: np.ndarray) -> np.ndarray:
        return self._credit[task]

    def bound_line(self, task: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
        row, cell = self._cells_of(task)
        left = _left(self._cells.distance[cell], slope[row], slack[row])
        return self._scores(task, row, cell, left)

    def bound(self, task: np.ndarray, stretches: Stretches, slack: np.ndarray) -> np.ndarray:
        row, cell = self._cells_of(task)
        left = slack[row] - self._least_costs(task, stretches, row, cell)
        return self._scores(task, row, cell, left)

    def settle(self, paths: Paths, stretches: Stretches) -> np.ndarray:
        row, cell = self._cells_of(paths.task)
        size = self._cells.size[cell]
        left = paths.slack[row] - self._least_costs(paths.task, stretches, row, cell)
        # The fits at a task's ends are exact already.
        task = paths.task[row]
        at_end = (cell == self._starts[task]) | (cell == self._stops[task] - 1)
        solved = at_end & (self._solver == "reduced")
        self._record(size[solved], left[solved])

        def solve(entries: np.ndarray) -> None:
            chosen = stretches.take(row[entries])
            distance = self._cells.distance[cell[entries]]
            slack = paths.slack[row[entries]]

            def score(rows: np.ndarray, solver: str) -> np.ndarray:
                return slack[rows] - self._costs(chosen.take(rows), distance[rows], solver)

            scores = score_with(self._solver, score, self._to_beat[cell[entries]])
            left[entries] = np.fmin(left[entries], scores.bound)
            solved[entries] = True
            self._record(size[entries], scores.reached)

        # Each size's most promising stretch goes first, and usually rules the others out.
        highest = np.full(len(self._left), -np.inf)
        np.fmax.at(highest, size, left)
        for turn in (left == highest[size], True):
            entries = np.flatnonzero(turn & ~solved & ~(left <= self._to_beat[cell]))
            if len(entries):
                solve(entries)
        return self._scores(paths.task, row, cell, left)

    def favourites(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Choose the largest margins. Each may spend what its bound says that its fit needs."""
        margin = paths.bound - self.needed(paths.task)
        rows = np.argsort(-margin)[:_FAVOURITES]
        left = self._to_beat[self._starts[paths.task[rows]]] + margin[rows]
        return paths.take(rows), np.maximum(paths.slack[rows] - left, 0)

    def most_left(self, unsettled: Paths) -> np.ndarray:
        """Return the most slack that could be left at each size, given the paths still open."""
        row, cell = self._cells_of(unsettled.task)
        margin = unsettled.bound - self.needed(unsettled.task)
        bound = np.minimum(self._to_beat[cell] + margin[row], self._cells.bound[cell])
        still_open = bound > self._to_beat[cell]
        most = self._left.copy()
        np.maximum.at(most, self._cells.size[cell[still_open]], bound[still_open])
        return most

    def _cells_of(self, task: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell of each task: the index into `task`, and the cell."""
        return ranges(self._starts[task], self._stops[task])

    def _least_costs(
        self, task: np.ndarray, stretches: Stretches, row: np.ndarray, cell: np.ndarray
    ) -> np.ndarray:
        """Bound each stretch's cost in each cell from below, by the chord between its ends."""
        near = self._cells.distance[self._starts[task]]
        far = self._cells.distance[self._stops[task] - 1]
        (wide,) = (far > near).nonzero()
        both = stretches.take(np.concatenate([np.arange(len(task)), wide]))
        costs = self._costs(both, np.concatenate([near, far[wide]]), "reduced")
        near_cost = costs[: len(task)]
        slope = np.zeros(len(task))
        with np.errstate(all="ignore"):  # what overflows counts as a failed fit
            slope[wide] = (costs[len(task) :] - near_cost[wide]) / (far**2 - near**2)[wide]
            rise = slope[row] * (self._cells.distance[cell] ** 2 - near[row] ** 2)
            return near_cost[row] + np.where((far > near)[row], rise, 0)

    def _costs(self, stretches: Stretches, distance: np.ndarray, solver: str) -> np.ndarray:
        costs = batches.cheapest(stretches, distance, solver)
        if solver == "reduced":
            self._meter.count_fits(stretches, np.fmin(costs, self._slack))
        return costs

    def _scores(
        self, task: np.ndarray, row: np.ndarray, cell: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        first = row.searchsorted(np.arange(len(task)))
        return np.maximum.reduceat(left - self._to_beat[cell], first) + self._credit[task]

    def _record(self, size: np.ndarray, left: np.ndarray) -> None:
        if (left > self._left[size]).any():
            np.fmax.at(self._left, size, left)
            to_beat = _to_beat(self._left, self._slack)[self._cells.size]
            self._credit += np.minimum.reduceat(to_beat - self._to_beat, self._starts)
            self._to_beat = to_beat
