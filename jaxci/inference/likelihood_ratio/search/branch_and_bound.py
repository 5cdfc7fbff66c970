"""Branch and bound over the stretches that lead from a cause to one effect.

`Search.run` follows the steps under "Branch and bound" in docs/algorithm.md. A partial stretch is
bounded by solving it exactly, with one further term that stands for all the ways to finish it: a
chord from bounds.py. So the bound tightens as the stretch grows.

The scheme is that of Land and Doig (1960), doi:10.2307/1910129.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from jaxci.inference.likelihood_ratio.search import bounds
from jaxci.inference.likelihood_ratio.search.paths import (
    Paths,
    as_segments,
    extend,
    finish_cheapest,
    join,
)
from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.inference.likelihood_ratio.search.work_meter import Meter, table_time
from jaxci.orderings.lattice import Lattice
from jaxci.progress import Progress

_BATCH = 128  # paths that are extended together
_FEW_ROOTS = 16
_FITS_PER_BOUND = 10  # about, for one partial path
_MIN_KNOTS = 2
_MAX_KNOTS = 128
_REFINEMENT = 4  # each table has so many times the knots of the one before
_TIME_PER_UNIT = 3  # microseconds of a table that one unit of work on fits justifies
_SPLIT = 3  # parts into which a range of knots is cut
_BLOCK_ENTRIES = 2**20

# From a slope and a slack: the score if F² were that slope times the cost.
LineScore = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Scoreboard(Protocol):
    """What a search maximises: it holds the best score so far of each of many tasks.

    A score rises with F and with the slack. endpoints.py and profiles.py each define one.
    """

    def needed(self, task: np.ndarray) -> np.ndarray:
        """Return the score that a path must exceed to improve the answer."""

    def bound_line(self, task: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Return the score if F² were `slope` times the cost."""

    def bound(self, task: np.ndarray, segments: Segments, slack: np.ndarray) -> np.ndarray:
        """Return an upper bound on each stretch's score, by reduced fits. NaN if one failed."""

    def settle(self, paths: Paths, segments: Segments) -> np.ndarray:
        """Solve finished paths, keep the best, and return their bounds. NaN if a fit failed."""

    def favourites(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Return a few paths that are worth a guess at their best ending, and what it may spend."""


class Search:
    """The stretches from any of `causes` to `effect`. One search can serve several scoreboards."""

    def __init__(self, lattice: Lattice, causes: Sequence[int], effect: int, meter: Meter) -> None:
        self.lattice = lattice
        self.effect = effect
        self.meter = meter
        self._causes = causes

    @cached_property
    def _tables(self) -> "_Tables":
        return _Tables(self.lattice, self._causes, self.effect, self.meter)

    def run(self, roots: Paths, board: Scoreboard) -> Paths:
        """Settle the best ending of each empty path. Return the paths left open, with bounds."""
        if roots.size <= _FEW_ROOTS and self.meter.left > _BATCH * self.lattice.d:
            # If about one batch holds all the stretches, bounds would cost more than they save.
            finished, begun = extend(self.lattice, self.effect, roots, _BATCH)
            if not begun.size:
                return self._settle(finished, board)
        if roots.size <= _BATCH:
            self.settle_cheapest(roots, board)

        stack = self._start(roots, board)
        unsettled = [roots.take(slice(0))]
        limit = int(self.meter.limit)
        with Progress("Searching orderings, up to the work limit", limit, "fits") as progress:
            while stack:
                if self._tables.finer_is_due():
                    # What the coarser table could not rule out is cheaper to meet again.
                    self._tables.refine()
                    stack = self._start(roots, board)
                    continue
                if self.meter.left <= 0:
                    break
                count = self._batch_size()
                batch = _pop(stack, count, board)
                if batch:
                    finished, begun = extend(self.lattice, self.effect, join(batch), count)
                    unsettled.append(self._settle(finished, board))
                    stack += _batches(self._bounded(_promising(begun, board), board), board)
                progress.show(min(int(self.meter.spent), limit))
        return _promising(join(unsettled + stack), board)

    def settle_cheapest(self, roots: Paths, board: Scoreboard) -> None:
        """Give the board a first score for each empty path: that of its ending without regret."""
        self._settle(finish_cheapest(self.lattice, self.effect, roots), board)

    def bound_empty(self, node: np.ndarray, slack: np.ndarray, score: LineScore) -> np.ndarray:
        """Bound paths without a step. That needs no fit, as G lies below the largest chord."""
        table = self._tables.current
        row = table.row[node]
        bound = np.array(-np.inf)
        for knot in range(table.knots):
            chord = table.chord(row, knot, knot + 1)
            bound = np.maximum(bound, score(chord.slope, slack - chord.offset))
        return _infinite_if_failed(bound)

    def _start(self, roots: Paths, board: Scoreboard) -> list[Paths]:
        """Bound the empty paths, guess at the best of them, and stack those that remain open."""
        bound = self.bound_empty(roots.node, roots.slack, partial(board.bound_line, roots.task))
        roots = _promising(roots._replace(bound=np.minimum(roots.bound, bound)), board)
        favourites, budget = board.favourites(roots)
        if favourites.size:
            table = self._tables.current
            with np.errstate(over="ignore", invalid="ignore"):  # a poor guess does no harm
                guesses = bounds.follow(table, self.lattice, self.effect, favourites, budget)
            self._settle(guesses, board)
        return _batches(roots, board)

    def _batch_size(self) -> int:
        """Return how many paths to extend, so that their bounds keep near the work limit."""
        price_a_path = self.lattice.d * _FITS_PER_BOUND * self.meter.fit_price
        return int(min(max(self._tables.spare_work() / price_a_path, 1), _BATCH))

    def _settle(self, finished: Paths, board: Scoreboard) -> Paths:
        """Solve finished paths, and return those that a failed or poor fit leaves open."""
        if not finished.size:
            return finished
        bound = board.settle(finished, as_segments(self.lattice, self.effect, finished))
        return _promising(finished._replace(bound=np.fmin(finished.bound, bound)), board)

    def _bounded(self, paths: Paths, board: Scoreboard) -> Paths:
        """Tighten the bounds that partial paths have inherited."""
        bound = paths.bound.copy()
        size = max(1, _BLOCK_ENTRIES // (self._tables.current.knots * self.lattice.d))
        for start in range(0, paths.size, size):
            part = slice(start, start + size)
            bound[part] = np.minimum(bound[part], self._bound_partial(paths.take(part), board))
        return paths._replace(bound=bound)

    def _bound_partial(self, paths: Paths, board: Scoreboard) -> np.ndarray:
        """Return the best score of each path with any chord as its last term.

        One chord over many knots is loose, but often enough to rule them all out. So a range of
        knots is cut into parts, and only a part that could still win is cut again.
        """
        table = self._tables.current
        row = table.row[paths.node]
        placed = as_segments(self.lattice, self.effect, paths)
        needed = board.needed(paths.task)
        bound = np.full(paths.size, -np.inf)

        # The open ranges, from knot `low` to knot `high`. The first holds all of a path's slack.
        path = np.arange(paths.size)
        low = np.zeros(paths.size, int)
        high = np.ceil(paths.slack / table.spacing[row]).clip(1, table.knots).astype(int)
        while len(path):
            cuts = low[:, None] + (high - low)[:, None] * np.arange(_SPLIT + 1) // _SPLIT
            whole, part = (cuts[:, 1:] > cuts[:, :-1]).nonzero()
            path = path[whole]
            low = cuts[whole, part]
            high = cuts[whole, part + 1]

            chord = table.chord(row[path], low, high)
            segments = self._with_last_term(placed.take(path), paths.length[path], chord.slope)
            scores = board.bound(paths.task[path], segments, paths.slack[path] - chord.offset)
            scores = _infinite_if_failed(scores)

            again = (scores > needed[path]) & (high - low > 1)
            np.maximum.at(bound, path[~again], scores[~again])
            path = path[again]
            low = low[again]
            high = high[again]
        return bound

    def _with_last_term(self, placed: Segments, place: np.ndarray, slope: np.ndarray) -> Segments:
        """Append a term with c² / D = `slope`, which is all that matters of a last term."""
        variance = self.lattice.best  # a small one would call for further starts
        last = np.arange(len(place)), place
        placed.loadings[last] = np.sqrt(slope * variance)
        placed.variances[last] = variance
        return placed


class _Tables:
    """The `current` table of bounds, and the finer ones that the work allows."""

    def __init__(self, lattice: Lattice, causes: Sequence[int], effect: int, meter: Meter) -> None:
        self._lattice = lattice
        self._effect = effect
        self._meter = meter
        holds_a_cause = (lattice.variances[:, causes] == 0).any(axis=1)
        self._inside = holds_a_cause & (lattice.variances[:, effect] > 0)
        self._steps = int(np.count_nonzero(self._inside[lattice.source]))

        finest = _MAX_KNOTS
        while finest > _MIN_KNOTS and not meter.affords_table(self._time(finest)):
            finest -= 1
        self._knots = [finest]  # of the tables to come, with the next one last
        while self._knots[-1] >= _MIN_KNOTS * _REFINEMENT:
            self._knots.append(self._knots[-1] // _REFINEMENT)
        self.refine()

    def spare_work(self) -> float:
        """Return the work that fits may take, and still leave enough for the tables to come."""
        return self._meter.left - self._meter.price(sum(map(self._time, self._knots)))

    def finer_is_due(self) -> bool:
        """Whether the fits since the last table have cost about as much as the next one will.

        Only tables narrow a conservative region, so those that count as work are never crowded out.
        """
        if not self._knots:
            return False
        if self._meter.by_time and self.spare_work() <= 0:
            return True
        return (
            self._meter.spent - self._spent_before >= self._time(self._knots[-1]) / _TIME_PER_UNIT
        )

    def refine(self) -> None:
        """Make the next table the current one."""
        knots = self._knots.pop()
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is unbounded
            self.current = bounds.tabulate(self._lattice, self._effect, self._inside, knots)
        self._meter.count_table(self._time(knots))
        self._spent_before = self._meter.spent

    def _time(self, knots: int) -> float:
        return table_time(self._lattice, self._steps, knots)


def _infinite_if_failed(bound: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(bound), np.inf, bound)


def _promising(paths: Paths, board: Scoreboard) -> Paths:
    return paths.take(paths.bound > board.needed(paths.task))


def _batches(paths: Paths, board: Scoreboard) -> list[Paths]:
    """Cut the promising paths into batches for the stack, so with the most promising last."""
    margin = paths.bound - board.needed(paths.task)
    (rows,) = (margin > 0).nonzero()
    rows = rows[np.argsort(-margin[rows], kind="stable")]
    return [paths.take(rows[k : k + _BATCH]) for k in reversed(range(0, len(rows), _BATCH))]


def _pop(stack: list[Paths], count: int, board: Scoreboard) -> list[Paths]:
    """Take up to `count` paths that are still promising off the top of the stack."""
    parts = []
    while stack and count:
        top = _promising(stack.pop(), board)
        if top.size > count:
            stack.append(top.take(slice(count, None)))
            top = top.take(slice(count))
        if top.size:
            parts.append(top)
            count -= top.size
    return parts
