"""The least RSS at given effect sizes, over all orderings with the cause first.

A *cell* is an effect size with a root. It asks for F = δ, the size's distance from the root's
estimate. A stretch's cost is concave in δ², so fits at two distances bound it at all those between.
Neighbouring cells of a root are therefore searched together, as one task. This takes the place of
Algorithm 3 of Strieder and Drton (2023), arXiv:2309.04298.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.inference.likelihood_ratio.search import segment_fits
from jaxci.inference.likelihood_ratio.search.branch_and_bound import Search
from jaxci.inference.likelihood_ratio.search.paths import Paths, as_segments, begin
from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.inference.likelihood_ratio.search.sets_before_cause import Roots
from jaxci.inference.likelihood_ratio.search.work_meter import Meter
from jaxci.orderings.lattice import Lattice, ranges
from jaxci.precision import TIE

_BLOCK_SIZES = 2048
_BLOCK_CELLS = 2**18
_SIZES_PER_ALLOWANCE = 250  # so many effect sizes share one `max_work`
_FAVOURITES = 128
_MAX_CELLS = 64  # of one task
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


class _Best(NamedTuple):
    """The best fit so far at each effect size."""

    left: np.ndarray  # the slack that it leaves; −∞ if there is none
    paths: Paths
    distance: np.ndarray


def least_excess_at(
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
            meter.limit = max_work * (start + len(block)) / min(len(psi), _SIZES_PER_ALLOWANCE)
            best, most[block] = _search(search, roots, psi[block])
            found[block] = best.left
            if solver == "path_sum":
                found[block], most[block] = _refit_by_path_sum(search, best, most[block])
    excess = lattice.slack - most.clip(0, lattice.slack)
    return Least(excess, beyond=most < 0, unsettled=most > found)


def _refit_by_path_sum(
    search: Search, best: _Best, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the best stretches again, the paper's way. Return the slack left, and a bound on it.

    Where a fit falls short, the reduced fit remains the bound, so a local minimum rejects nothing.
    """
    left = best.left.copy()
    (rows,) = (left >= 0).nonzero()
    paths = best.paths.take(rows)
    segments = as_segments(search.lattice, search.effect, paths)
    increases = segment_fits.cheapest(segments, best.distance[rows], "path_sum")
    left[rows] = np.fmax(paths.slack - increases, -np.inf)
    still_open = (most > best.left) | (most >= _to_beat(left, search.lattice.slack))
    return left, np.where(still_open, np.maximum(most, left), left)


def _search(search: Search, roots: Roots, psi: np.ndarray) -> tuple[_Best, np.ndarray]:
    """Return the best fit found at each `psi`, and a bound on the slack that any fit leaves."""
    lattice = search.lattice
    empty = begin(lattice, roots.step)
    # Axes: effect size, root.
    size, root = np.indices((len(psi), empty.size))
    distance = np.abs(psi[:, None] - roots.centre) * roots.scale
    bound = search.bound_empty(empty.node, empty.slack, partial(_left, distance))
    cells = _Cells(size, root, distance, bound)
    best = _Best(np.full(len(psi), -np.inf), empty.take(root[:, 0]), np.zeros(len(psi)))

    # The cheapest stretch of each size's most promising root rules most other cells out.
    first = cells.take((np.arange(len(psi)), bound.argmax(axis=1)))
    first = first.take(first.bound >= 0)
    board = _Cheapest(first, np.arange(len(first.size)), best, lattice.slack, search.meter)
    search.settle_cheapest(board.begin(empty), board)

    cells = cells.take(bound > _to_beat(best.left, lattice.slack)[size])
    if not len(cells.size):
        return best, best.left
    cells = cells.take(np.lexsort((cells.distance, cells.root)))
    starts = _task_starts(cells, _SPAN * lattice.best_variances.min())
    board = _Cheapest(cells, starts, best, lattice.slack, search.meter)
    unsettled = search.run(board.begin(empty), board)
    return best, board.most_left(unsettled)


def _task_starts(cells: _Cells, span: float) -> np.ndarray:
    """Cut sorted cells into runs of one root whose costs lie within about `span`."""
    with np.errstate(over="ignore"):
        band = np.floor(cells.bound / span)
    new = np.ones(len(band), bool)
    new[1:] = (cells.root[1:] != cells.root[:-1]) | (band[1:] != band[:-1]) | np.isinf(band[1:])
    place = np.arange(len(band))
    place_in_run = place - np.maximum.accumulate(place * new)
    return np.flatnonzero(place_in_run % _MAX_CELLS == 0)


def _left(distance: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return the slack that is left at F = `distance`, if F² is `slope` times the cost."""
    with np.errstate(over="ignore", invalid="ignore"):
        return slack - distance**2 / slope


def _to_beat(left: np.ndarray, slack: float) -> np.ndarray:
    """Return the slack that a fit must leave to improve on one that leaves `left`."""
    excess = slack - np.maximum(left, 0)
    # An excess is a difference from the slack, and so is uncertain in the slack's last digits.
    return np.maximum(left + TIE * excess + 8 * np.spacing(slack), 0)


class _Cheapest:
    """The scoreboard of the most slack left after the fit. It updates each effect size's `best`.

    A task is a run of cells, from its entry in `starts` on. Its score is the largest margin by
    which a stretch could beat a cell, plus the task's *credit*: what all of its cells have gained
    so far. So a score stays a bound as the cells improve, and the credit is the score needed.
    """

    def __init__(
        self, cells: _Cells, starts: np.ndarray, best: _Best, slack: float, meter: Meter
    ) -> None:
        self._cells = cells
        self._starts = starts
        self._stops = np.append(starts, len(cells.size))[1:]
        self._best = best
        self._slack = slack
        self._meter = meter
        self._to_beat = _to_beat(best.left, slack)[cells.size]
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

    def bound(self, task: np.ndarray, segments: Segments, slack: np.ndarray) -> np.ndarray:
        row, cell = self._cells_of(task)
        left = slack[row] - self._least_increases(task, segments, row, cell)
        return self._scores(task, row, cell, left)

    def settle(self, paths: Paths, segments: Segments) -> np.ndarray:
        row, cell = self._cells_of(paths.task)
        size = self._cells.size[cell]
        left = paths.slack[row] - self._least_increases(paths.task, segments, row, cell)
        # The fits at a task's ends are exact already.
        task = paths.task[row]
        solved = (cell == self._starts[task]) | (cell == self._stops[task] - 1)
        self._record(paths, row[solved], cell[solved], left[solved])

        # Each size's most promising stretch goes first, and usually rules the others out.
        highest = np.full(len(self._best.left), -np.inf)
        np.fmax.at(highest, size, left)
        for turn in (left == highest[size], True):
            due = np.flatnonzero(turn & ~solved & ~(left <= self._to_beat[cell]))
            if len(due):
                increases = self._increases(
                    segments.take(row[due]), self._cells.distance[cell[due]]
                )
                exact = paths.slack[row[due]] - increases
                left[due] = np.fmin(left[due], exact)
                solved[due] = True
                self._record(paths, row[due], cell[due], exact)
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
        most = self._best.left.copy()
        np.maximum.at(most, self._cells.size[cell[still_open]], bound[still_open])
        return most

    def _cells_of(self, task: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell of each task: the index into `task`, and the cell."""
        return ranges(self._starts[task], self._stops[task])

    def _least_increases(
        self, task: np.ndarray, segments: Segments, row: np.ndarray, cell: np.ndarray
    ) -> np.ndarray:
        """Bound each stretch's cost in each cell from below, by the chord between its ends."""
        near = self._cells.distance[self._starts[task]]
        far = self._cells.distance[self._stops[task] - 1]
        (wide,) = (far > near).nonzero()
        both = segments.take(np.concatenate([np.arange(len(task)), wide]))
        increases = self._increases(both, np.concatenate([near, far[wide]]))
        near_increase = increases[: len(task)]
        slope = np.zeros(len(task))
        with np.errstate(all="ignore"):  # what overflows counts as a failed fit
            slope[wide] = (increases[len(task) :] - near_increase[wide]) / (far**2 - near**2)[wide]
            rise = slope[row] * (self._cells.distance[cell] ** 2 - near[row] ** 2)
            return near_increase[row] + np.where((far > near)[row], rise, 0)

    def _increases(self, segments: Segments, distance: np.ndarray) -> np.ndarray:
        increases = segment_fits.cheapest(segments, distance)
        self._meter.count_fits(segments, np.fmin(increases, self._slack))
        return increases

    def _scores(
        self, task: np.ndarray, row: np.ndarray, cell: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        first = row.searchsorted(np.arange(len(task)))
        return np.maximum.reduceat(left - self._to_beat[cell], first) + self._credit[task]

    def _record(self, paths: Paths, row: np.ndarray, cell: np.ndarray, left: np.ndarray) -> None:
        """Keep the best of some fits, each of the path in `row` and in its `cell`."""
        best = self._best
        size = self._cells.size[cell]
        if (left > best.left[size]).any():
            np.fmax.at(best.left, size, left)
            won = left == best.left[size]
            best.paths.put(size[won], paths.take(row[won]))
            best.distance[size[won]] = self._cells.distance[cell[won]]
            to_beat = _to_beat(best.left, self._slack)[self._cells.size]
            self._credit += np.minimum.reduceat(to_beat - self._to_beat, self._starts)
            self._to_beat = to_beat
