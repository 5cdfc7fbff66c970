"""Branch and bound over the segments that lead from a cause to one effect.

`SegmentSearch.run` follows the steps under "Branch and bound" in docs/algorithm.md. To bound a
partial segment, it solves the reduced fit of the variables placed so far, with one further term
that covers all the ways to finish the segment. That term is a linear bound from bounds.py. The more
variables are placed, the less that term has to cover, so the bound tightens as the segment grows.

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
    finish_with_least_rss,
    join,
)
from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.inference.likelihood_ratio.search.work_budget import WorkBudget, table_time
from jaxci.orderings.lattice import Lattice
from jaxci.progress import Progress

_BATCH = 128  # paths that are extended together
_FEW_TASKS = 16  # with no more than these, the search first tries to list all the segments
_FITS_PER_BOUND = 10  # about this many fits bound one partial path
_MIN_KNOTS = 2
_MAX_KNOTS = 128
_REFINEMENT = 4  # each table has this many times the knots of the one before
_TABLE_TIME_PER_WORK = 3  # microseconds on the next table, for each unit of work spent on fits
_PARTS_PER_RANGE = 3  # into which a range of knots is cut
_BLOCK_ENTRIES = 2**20  # paths × knots × d that are bounded at once

# From a slope and a slack to the score, if F² were the slope times the increase in the RSS.
LinearScore = Callable[[np.ndarray, np.ndarray], np.ndarray]


class SegmentObjective(Protocol):
    """What a search maximises, together with the best results so far.

    One search solves many maximisation problems at once. Each is called a *task*, and is over the
    segments that follow one adjustment set. A segment's *score* must rise with its slack, and with
    the distance F that it attains for a given increase in the RSS. endpoints.py and profiles.py
    each define an objective.
    """

    def score_to_beat(self, task: np.ndarray) -> np.ndarray:
        """Return the score that a path must exceed to improve the answer."""

    def linear_score(self, task: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Return the score if F² were `slope` times the increase in the RSS."""

    def bound(self, task: np.ndarray, segments: Segments, slack: np.ndarray) -> np.ndarray:
        """Return an upper bound on each segment's score from reduced fits, or NaN if they fail."""

    def solve(self, paths: Paths, segments: Segments) -> np.ndarray:
        """Fit finished paths and record the best. Return bounds on their scores, like `bound`."""

    def paths_to_try_first(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Choose a few empty paths to finish greedily. Return them, and the slack each may use."""


class SegmentSearch:
    """A search over the segments from any of `causes` to `effect`.

    It can be run with several objectives, which then share its tables of bounds.
    """

    def __init__(
        self, lattice: Lattice, causes: Sequence[int], effect: int, budget: WorkBudget
    ) -> None:
        self.lattice = lattice
        self.effect = effect
        self.budget = budget
        self._causes = causes

    @cached_property
    def _tables(self) -> "_TableSequence":
        return _TableSequence(self.lattice, self._causes, self.effect, self.budget)

    def run(self, empty: Paths, objective: SegmentObjective) -> Paths:
        """Find the best completion of each empty path, and record it in the objective.

        Return the *unresolved* paths, with their bounds. These could still improve the answer,
        because the work ran out or a fit failed. If there are none, the answer is exact.
        """
        if empty.size <= _FEW_TASKS and self.budget.remaining > _BATCH * self.lattice.d:
            # If about one batch holds all the segments, solving them is quicker than bounding them.
            finished, unfinished = extend(self.lattice, self.effect, empty, _BATCH)
            if not unfinished.size:
                return self._solve(finished, objective)
        if empty.size <= _BATCH:
            self.solve_least_rss_segments(empty, objective)

        stack = self._initial_stack(empty, objective)
        unresolved = [empty.take(slice(0))]
        limit = int(self.budget.limit)
        with Progress("Searching orderings, up to the work limit", limit, "fits") as progress:
            while stack:
                if self._tables.should_refine():
                    # Starting again with the finer table takes less work than going on with all
                    # the paths that the coarser one could not rule out.
                    self._tables.refine()
                    stack = self._initial_stack(empty, objective)
                    continue
                if self.budget.remaining <= 0:
                    break
                count = self._batch_size()
                batch = _pop(stack, count, objective)
                if batch:
                    finished, unfinished = extend(self.lattice, self.effect, join(batch), count)
                    unresolved.append(self._solve(finished, objective))
                    unfinished = self._tighten_bounds(_prune(unfinished, objective), objective)
                    stack += _batches(unfinished, objective)
                progress.show(min(int(self.budget.spent), limit))
        return _prune(join(unresolved + stack), objective)

    def solve_least_rss_segments(self, empty: Paths, objective: SegmentObjective) -> None:
        """Give each empty path a first score, from its completion with the least RSS."""
        self._solve(finish_with_least_rss(self.lattice, self.effect, empty), objective)

    def bound_empty(self, node: np.ndarray, slack: np.ndarray, score: LinearScore) -> np.ndarray:
        """Bound the scores of empty paths.

        This needs no fit, since G lies below the highest of the lines between adjacent knots.
        """
        table = self._tables.current
        row = table.row[node]
        bound = np.array(-np.inf)
        for knot in range(table.knots):
            line = table.line(row, knot, knot + 1)
            bound = np.maximum(bound, score(line.slope, slack - line.offset))
        return _infinite_if_failed(bound)

    def _initial_stack(self, empty: Paths, objective: SegmentObjective) -> list[Paths]:
        """Bound the empty paths, finish a few greedily, and stack those that are not ruled out."""
        score = partial(objective.linear_score, empty.task)
        bound = self.bound_empty(empty.node, empty.slack, score)
        empty = _prune(empty._replace(bound=np.minimum(empty.bound, bound)), objective)
        chosen, slack = objective.paths_to_try_first(empty)
        if chosen.size:
            table = self._tables.current
            with np.errstate(over="ignore", invalid="ignore"):  # a poor guess does no harm
                guesses = bounds.finish_greedily(table, self.lattice, self.effect, chosen, slack)
            self._solve(guesses, objective)
        return _batches(empty, objective)

    def _batch_size(self) -> int:
        """Return how many paths to extend, so that bounding the results stays near the limit."""
        work_per_path = self.lattice.d * _FITS_PER_BOUND * self.budget.work_per_fit
        return int(min(max(self._tables.work_left_for_fits() / work_per_path, 1), _BATCH))

    def _solve(self, finished: Paths, objective: SegmentObjective) -> Paths:
        """Solve finished paths, and return those that a failed or poor fit leaves unresolved."""
        if not finished.size:
            return finished
        bound = objective.solve(finished, as_segments(self.lattice, self.effect, finished))
        return _prune(finished._replace(bound=np.fmin(finished.bound, bound)), objective)

    def _tighten_bounds(self, paths: Paths, objective: SegmentObjective) -> Paths:
        """Tighten the bounds that partial paths have inherited from the paths that they extend."""
        bound = paths.bound.copy()
        size = max(1, _BLOCK_ENTRIES // (self._tables.current.knots * self.lattice.d))
        for start in range(0, paths.size, size):
            part = slice(start, start + size)
            bound[part] = np.minimum(bound[part], self._bound_partial(paths.take(part), objective))
        return paths._replace(bound=bound)

    def _bound_partial(self, paths: Paths, objective: SegmentObjective) -> np.ndarray:
        """Bound the score of each partial path, with a linear bound in place of its later steps.

        The slack that the later steps use lies in some range of knots, and each range has its own
        line. So the bound is the highest score over the ranges. One line over many knots is a loose
        bound, but is often enough to rule them all out. A range is therefore cut into parts, and a
        part is cut again only if it could still improve the answer.
        """
        table = self._tables.current
        row = table.row[paths.node]
        placed = as_segments(self.lattice, self.effect, paths)
        to_beat = objective.score_to_beat(paths.task)
        bound = np.full(paths.size, -np.inf)

        # The ranges still to be cut, from knot `low` to knot `high`. At first each path has one,
        # which covers all of its slack.
        path = np.arange(paths.size)
        low = np.zeros(paths.size, int)
        high = np.ceil(paths.slack / table.spacing[row]).clip(1, table.knots).astype(int)
        while len(path):
            offsets = (high - low)[:, None] * np.arange(_PARTS_PER_RANGE + 1) // _PARTS_PER_RANGE
            cuts = low[:, None] + offsets
            whole, part = (cuts[:, 1:] > cuts[:, :-1]).nonzero()
            path = path[whole]
            low = cuts[whole, part]
            high = cuts[whole, part + 1]

            line = table.line(row[path], low, high)
            segments = self._with_last_term(placed.take(path), paths.length[path], line.slope)
            scores = objective.bound(paths.task[path], segments, paths.slack[path] - line.offset)
            scores = _infinite_if_failed(scores)

            cut_again = (scores > to_beat[path]) & (high - low > 1)
            np.maximum.at(bound, path[~cut_again], scores[~cut_again])
            path = path[cut_again]
            low = low[cut_again]
            high = high[cut_again]
        return bound

    def _with_last_term(self, placed: Segments, length: np.ndarray, slope: np.ndarray) -> Segments:
        """Append a term with c² / D = `slope` to each segment, in place.

        The fit depends on its last term only through that quotient, so D is free. It is chosen
        large, because a small variance would make the solver use further starting points.
        """
        variance = self.lattice.best
        last = np.arange(len(length)), length
        placed.loadings[last] = np.sqrt(slope * variance)
        placed.variances[last] = variance
        return placed


class _TableSequence:
    """The `current` table of bounds, and the plan for the finer ones that the budget allows."""

    def __init__(
        self, lattice: Lattice, causes: Sequence[int], effect: int, budget: WorkBudget
    ) -> None:
        self._lattice = lattice
        self._effect = effect
        self._budget = budget
        holds_a_cause = lattice.members[:, causes].any(axis=1)
        self._in_table = holds_a_cause & ~lattice.members[:, effect]
        self._n_steps = int(np.count_nonzero(self._in_table[lattice.source]))

        finest = _MAX_KNOTS
        while finest > _MIN_KNOTS and not budget.allows_table(self._time(finest)):
            finest -= 1
        self._planned_knots = [finest]  # of the tables still to be made, with the next one last
        while self._planned_knots[-1] >= _MIN_KNOTS * _REFINEMENT:
            self._planned_knots.append(self._planned_knots[-1] // _REFINEMENT)
        self.refine()

    def work_left_for_fits(self) -> float:
        """Return the remaining work, minus what the planned tables will take."""
        planned_time = sum(map(self._time, self._planned_knots))
        return self._budget.remaining - self._budget.work_for(planned_time)

    def should_refine(self) -> bool:
        """Whether the fits since the last table have taken about as long as the next table will.

        With very unequal variances, further fits hardly narrow a conservative region, but a finer
        table does. So the next table is also made as soon as fits would use up its work.
        """
        if not self._planned_knots:
            return False
        if self._budget.counts_time and self.work_left_for_fits() <= 0:
            return True
        spent_on_fits = self._budget.spent - self._spent_at_last_table
        return spent_on_fits >= self._time(self._planned_knots[-1]) / _TABLE_TIME_PER_WORK

    def refine(self) -> None:
        """Compute the next table, and make it the current one."""
        knots = self._planned_knots.pop()
        with np.errstate(over="ignore", invalid="ignore"):  # an overflow gives an infinite bound
            self.current = bounds.tabulate(self._lattice, self._effect, self._in_table, knots)
        self._budget.count_table(self._time(knots))
        self._spent_at_last_table = self._budget.spent

    def _time(self, knots: int) -> float:
        return table_time(self._lattice, self._n_steps, knots)


def _infinite_if_failed(bound: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(bound), np.inf, bound)


def _prune(paths: Paths, objective: SegmentObjective) -> Paths:
    """Keep only the paths whose bounds allow them to improve the answer."""
    return paths.take(paths.bound > objective.score_to_beat(paths.task))


def _batches(paths: Paths, objective: SegmentObjective) -> list[Paths]:
    """Prune the paths and cut them into batches for the stack.

    The paths whose bounds exceed the score to beat by most are in the last batch, the stack's top.
    """
    margin = paths.bound - objective.score_to_beat(paths.task)
    (rows,) = (margin > 0).nonzero()
    rows = rows[np.argsort(-margin[rows], kind="stable")]
    return [paths.take(rows[k : k + _BATCH]) for k in reversed(range(0, len(rows), _BATCH))]


def _pop(stack: list[Paths], count: int, objective: SegmentObjective) -> list[Paths]:
    """Take up to `count` paths off the top of the stack, dropping those ruled out meanwhile."""
    parts = []
    while stack and count:
        top = _prune(stack.pop(), objective)
        if top.size > count:
            stack.append(top.take(slice(count, None)))
            top = top.take(slice(count))
        if top.size:
            parts.append(top)
            count -= top.size
    return parts
