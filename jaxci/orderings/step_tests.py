"""The ordering family that any test of a step leaves: a lattice grown from the steps that pass."""

import itertools
from typing import Protocol

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.inference.problem import Problem
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.orderings.entropies import StepScores
from jaxci.orderings.families import LatticeFamily, OrderingFamily, PartialOrder
from jaxci.orderings.lattice import Lattice, Layer, prune, reduced_costs
from jaxci.orderings.limits import MAX_VARIABLES
from jaxci.orderings.plausible import TAIL_WORK
from jaxci.progress import Progress

_BYTES_PER_VARIABLE = 100  # for each set that is scored
_ANY_COST = 1e9  # the costs rank the orderings, and rule none out


class StepTest(Protocol):
    """Scores the placing of a variable after a set. An ordering has its worst step's score."""

    work: int

    def __call__(self, members: np.ndarray, most_work: float = ...) -> StepScores | None:
        """Score the steps out of sets of one size, unless `work` would pass `most_work`."""

    def critical(self, level: float) -> float:
        """Return the greatest score that passes at the level."""

    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        """Return the p-values of orderings with these scores."""


def surviving(problem: Problem, test: StepTest, level: float) -> OrderingFamily | None:
    """Return the family of the orderings that pass at `level`, or None if none does.

    At the limits, the variables that are not yet placed stay unordered.
    """
    family = TestedSteps(problem, test, level)
    if problem.rules.orders is not None:
        return family if family.pvalues_of(problem.rules.orders).max() >= level else None
    levels = family.grow(test.critical(level), problem.limits.work)
    if not len(levels[-1].variances):
        return None
    if levels[-1].variances.any():
        return _Unfinished(family, test, level, levels)
    family.keep(level, levels)
    return family


class TestedSteps(LatticeFamily):
    """Each level has a lattice of its own. All share the scores of the sets that they meet."""

    scores_worst_step = True

    def __init__(self, problem: Problem, test: StepTest, level: float) -> None:
        super().__init__(problem)
        self._level = level
        self._test = test
        self._scored: dict[bytes, np.ndarray] = {}
        self._lattices: dict[float, tuple[Lattice, np.ndarray] | None] = {}
        self._best_score = -np.inf

    def lattice(self, level: float) -> Lattice:
        return self._at(level)[0]

    def scores(self, level: float, steps: np.ndarray) -> np.ndarray:
        return np.asarray(self._at(level)[1][steps])

    def critical(self, level: float) -> float:
        return max(self._test.critical(level), self._best_score)

    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        return np.where(scores <= self._best_score, np.inf, self._test.pvalues(scores))

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        places = np.argsort(orders, axis=1)
        worst = np.full(len(orders), -np.inf)
        for size, variables in enumerate(orders.T):
            found = self._score(places < size, np.inf)
            assert found is not None
            worst = np.maximum(worst, found.score[np.arange(len(orders)), variables])
        return self._test.pvalues(worst)

    def grow(self, critical: float, most_work: float) -> list[Layer]:
        """Return the levels, in which a variable that still waits has the variance 1.

        The last has no steps. It has the full set, or no set, or those at which the limits fell.
        """
        d = self.problem.sample.d
        members = np.zeros((1, d), bool)
        levels: list[Layer] = []
        with Progress("Testing orderings", d, "levels") as progress:
            while len(members) and len(levels) < d <= MAX_VARIABLES:
                found = self._score(members, most_work)
                if found is None:
                    break
                source, variable = ((found.score <= critical) & (found.score < np.inf)).nonzero()
                larger = members[source] | np.eye(d, dtype=bool)[variable]
                _, first, target = np.unique(
                    keys_of(larger), return_index=True, return_inverse=True
                )
                cost = found.cost[source, variable]
                levels.append(Layer(1.0 * ~members, source, target, variable, cost))
                members = larger[first]
                progress.show(len(levels))
        none = np.zeros(0, int)
        return [*levels, Layer(1.0 * ~members, none, none, none, np.zeros(0))]

    def keep(self, level: float, levels: list[Layer]) -> None:
        """Drop the dead ends of complete levels, and keep them as the lattice at `level`."""
        total, levels = reduced_costs(levels)
        lattice = prune(levels, total, _ANY_COST)
        own = self.step_scores(lattice.variances, lattice.source, lattice.variable)
        # The least score of a way to each node, and of a way on from it.
        to, on = np.full((2, len(lattice.least_excess)), np.inf)
        to[0] = on[-1] = -np.inf
        layers = [lattice.layer(size) for size in range(lattice.d)]
        for least, tails, heads, order in (
            (to, lattice.source, lattice.target, layers),
            (on, lattice.target, lattice.source, layers[::-1]),
        ):
            for steps in order:
                np.minimum.at(least, heads[steps], np.maximum(least[tails[steps]], own[steps]))
        self._best_score = float(on[0])
        self._lattices[level] = (
            lattice,
            np.max([to[lattice.source], own, on[lattice.target]], axis=0),
        )

    def step_scores(
        self, waiting: np.ndarray, source: np.ndarray, variable: np.ndarray
    ) -> np.ndarray:
        """Return the scores of steps out of sets that have been scored."""
        rows = [self._scored[members.tobytes()][0] for members in waiting[: source.max() + 1] == 0]
        return np.asarray(np.array(rows)[source, variable])

    def _at(self, level: float) -> tuple[Lattice, np.ndarray]:
        level = min(level, self._level)  # the model's own lattice serves the higher levels
        if level not in self._lattices:
            self._lattices[level] = None
            work = self._test.work + min(self.problem.limits.work, TAIL_WORK)
            levels = self.grow(self.critical(level), work)
            if not levels[-1].variances.any():
                self.keep(level, levels)
        found = self._lattices[level]
        if found is None:
            raise SearchLimitError("The orderings at this level are too many to test.")
        return found

    def _score(self, members: np.ndarray, most_work: float) -> StepScores | None:
        keys = [one.tobytes() for one in members]
        fresh = {key: row for row, key in enumerate(keys) if key not in self._scored}
        if fresh:
            size = _BYTES_PER_VARIABLE * members.shape[1] * (len(self._scored) + len(fresh))
            fits = size <= self.problem.limits.memory or np.isinf(most_work)
            found = self._test(members[list(fresh.values())], most_work) if fits else None
            if found is None:
                return None
            self._scored.update(zip(fresh, np.stack(found, axis=1), strict=True))
        return StepScores(*np.stack([self._scored[key] for key in keys], axis=1))


class _Unfinished(PartialOrder):
    """The precedences that the beginnings of orderings share, when the rest was not tested."""

    is_tested = True
    is_finished = False

    def __init__(
        self, steps: TestedSteps, test: StepTest, level: float, levels: list[Layer]
    ) -> None:
        super().__init__(steps.problem)
        d = self.problem.sample.d
        least = np.full((d, d), np.inf)  # the least score with the row before the column
        reached = np.array([-np.inf])
        for layer, following in itertools.pairwise(levels):
            own = steps.step_scores(layer.variances, layer.source, layer.variable)
            scores = np.maximum(reached[layer.source], own)
            waiting = layer.variances[layer.source] > 0
            np.minimum.at(least, layer.variable, np.where(waiting, scores[:, None], np.inf))
            reached = np.full(len(following.variances), np.inf)
            np.minimum.at(reached, layer.target, scores)
        waiting = levels[-1].variances > 0
        for variable, rows in enumerate(waiting.T):
            after = np.where(waiting[rows], reached[rows, None], np.inf).min(axis=0, initial=np.inf)
            least[variable] = np.minimum(least[variable], after)
        # Nothing is known of the levels below the one at which the orderings were grown.
        pvalues = np.maximum(test.pvalues(least), np.nextafter(level, 0))
        pvalues[(least <= reached.min()) | np.eye(d, dtype=bool)] = np.inf
        self.pvalues = np.where(self.problem.known, 0.0, pvalues)
