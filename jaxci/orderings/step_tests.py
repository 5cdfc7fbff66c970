"""The family of the orderings in which every step passes a test."""

import itertools
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import Rules
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.orderings.family import AMPLE_SLACK, OrderingFamily
from jaxci.orderings.growth import WORST_STEP, Frontier, ScoredSteps, grow
from jaxci.orderings.lattice import Lattice, Layer, as_lattice
from jaxci.orderings.lattice_family import LatticeFamily
from jaxci.orderings.limits import MAX_VARIABLES, Limits
from jaxci.orderings.partial_order import PartialOrder
from jaxci.orderings.plausible import TAIL_WORK

# The bytes for each variable of each set that is scored, and again while the set is extended.
_STORED_BYTES = 60
_PASSING_BYTES = 150


class StepScores(NamedTuple):
    """What a test says of placing each variable after each of some sets: (sets, d)."""

    score: np.ndarray  # the test statistic; infinite for a step that is ruled out
    cost: np.ndarray  # the orderings that pass are ranked by the sum of these


class StepTest(Protocol):
    """Tests that a variable can come next after a set. An ordering has its worst step's score."""

    work: int  # what the tests so far have cost, in the units of `max_work`

    def __call__(
        self, members: np.ndarray, wanted: np.ndarray, max_work: float = ...
    ) -> StepScores | None:
        """Score the `wanted` steps out of sets of one size. The other entries are not read.

        Return None if `work` would pass `max_work`.
        """

    def critical(self, level: float) -> float:
        """Return the greatest score that is not rejected at the level."""

    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        """Return the p-values of orderings with these scores."""


class StepTestFamily(LatticeFamily):
    """The orderings that obey the knowledge, and whose steps all pass `test`.

    `level` is the model's, and its lattice also serves all higher levels. A lower level, which the
    p-value of a rejected effect needs, gets a lattice of its own. No step is scored twice.
    """

    def __init__(self, test: StepTest, level: float, d: int, rules: Rules, limits: Limits) -> None:
        super().__init__(d, rules, limits)
        self._test, self._level = test, level
        self._scores_by_set: dict[bytes, np.ndarray] = {}  # NaN for a step that is not yet scored
        self._lattices: dict[float, Lattice | None] = {}  # None if a limit was reached
        self._best_score = -np.inf

    def search(self) -> OrderingFamily | None:
        """Test the orderings. Return the family of those that pass, or None if none does.

        If the search reaches a limit, the result is a `PartlyTested`.
        """
        if self.rules.orders is not None:
            return self if self.pvalues_of(self.rules.orders).max() >= self._level else None
        layers = self._grow(self._level, self.limits.work)
        if not len(layers[-1].members):
            return None
        if not layers[-1].members.all():
            return self._stopped_at_limit(layers)
        self._keep(self._level, layers)
        return self

    def lattice(self, level: float) -> Lattice:
        level = min(level, self._level)
        if level not in self._lattices:
            self._lattices[level] = None
            layers = self._grow(level, self._test.work + min(self.limits.work, TAIL_WORK))
            if layers[-1].members.all():
                self._keep(level, layers)
        lattice = self._lattices[level]
        if lattice is None:
            raise SearchLimitError("The orderings at this level are too many to test.")
        return lattice

    def critical(self, level: float) -> float:
        return max(self._test.critical(level), self._best_score)

    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        return np.where(scores <= self._best_score, np.inf, self._test.pvalues(scores))

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        return self._tested_pvalues(orders, np.inf)

    def _stopped_at_limit(self, layers: list[Layer]) -> OrderingFamily:
        return PartlyTested(self._test, self._level, self, layers)

    def _tested_pvalues(self, orders: np.ndarray, max_work: float) -> np.ndarray:
        places = np.argsort(orders, axis=1)
        worst = np.full(len(orders), -np.inf)
        for size, variables in enumerate(orders.T):
            steps = self._cached_scores(places < size, places == size, max_work)
            if steps is None:
                raise SearchLimitError("The candidates are too many to test.")
            worst = np.maximum(worst, steps.score[np.arange(len(orders)), variables])
        return self._test.pvalues(worst)

    def _grow(self, level: float, max_work: float) -> list[Layer]:
        def score_steps(frontier: Frontier) -> ScoredSteps | None:
            count = len(frontier.members)
            if self.d > MAX_VARIABLES or not self._fits_in_memory(count, count):
                return None
            steps = self._scores(level, frontier.members, max_work)
            if steps is None:
                return None
            score, cost = (np.take_along_axis(field, frontier.unplaced, axis=1) for field in steps)
            return ScoredSteps(score, cost)

        # Many orderings share their worst step. Ties go by the bit order of `np.packbits`, which
        # reverses each byte. Another order would change which of them `Model.order` reports.
        variables, critical = np.arange(self.d), self.critical(level)
        return grow(score_steps, WORST_STEP, critical, variables, bit_of=lambda k: k ^ 7)

    def _scores(self, level: float, members: np.ndarray, max_work: float) -> StepScores | None:
        """Score the steps out of some sets. Return None if that would pass a limit."""
        return self._cached_scores(members, self.rules.may_come_next(~members), max_work)

    def _keep(self, level: float, layers: list[Layer]) -> None:
        lattice = self._lattices[level] = as_lattice(layers, lambda _: AMPLE_SLACK)
        self._best_score = float(lattice.least_score(np.arange(len(lattice.source))).min())

    def _cached_scores(
        self, members: np.ndarray, wanted: np.ndarray, max_work: float
    ) -> StepScores | None:
        """Like `_scores`, for the `wanted` steps. The others get an infinite score."""
        cache = self._scores_by_set
        # Candidate orderings can share a set.
        _, first, index = np.unique(keys_of(members), return_index=True, return_inverse=True)
        keys = [row.tobytes() for row in members[first]]
        unscored = np.full((2, self.d), np.nan)
        table = np.array([cache.get(key, unscored) for key in keys])
        missing = np.zeros((len(keys), self.d), bool)
        rows, variables = wanted.nonzero()
        missing[index[rows], variables] = True
        missing &= np.isnan(table[:, 0])
        new = np.flatnonzero(missing.any(axis=1))
        if len(new):
            n_sets = len(cache) + sum(key not in cache for key in keys)
            if not self._fits_in_memory(n_sets, len(keys)) and max_work < np.inf:
                return None
            new = new[np.argsort(first[new])]  # in the order in which they were given
            steps = self._test(members[first[new]], missing[new], max_work)
            if steps is None:
                return None
            table[new] = np.where(missing[new, None], np.stack(steps, axis=1), table[new])
            cache.update((keys[row], table[row]) for row in new.tolist())
        score, cost = table[index].swapaxes(0, 1)
        return StepScores(np.where(wanted, score, np.inf), cost)

    def _fits_in_memory(self, n_sets: int, n_extended: int) -> bool:
        n_sets += sum(len(lattice.members) for lattice in self._lattices.values() if lattice)
        return self.d * (_STORED_BYTES * n_sets + _PASSING_BYTES * n_extended) <= self.limits.memory


class PartlyTested(PartialOrder):
    """The precedences that follow from the first `layers`, when a limit stopped the search.

    The variables that were not placed by then may come in any order.
    """

    def __init__(
        self, test: StepTest, level: float, stopped: OrderingFamily, layers: list[Layer]
    ) -> None:
        super().__init__(stopped.d, stopped.rules, stopped.limits)
        # ``[a, b]`` is the least score of an ordering that places a before b.
        least = np.full((self.d, self.d), np.inf)
        at_end = np.array([-np.inf])  # the least score of a path to each set of the last layer
        for layer, following in itertools.pairwise(layers):
            assert layer.worst_step is not None
            scores = np.where(layer.members[layer.source], np.inf, layer.worst_step[:, None])
            np.minimum.at(least, layer.variable, scores)
            at_end = np.full(len(following.members), np.inf)
            np.minimum.at(at_end, layer.target, layer.worst_step)
        unplaced = ~layers[-1].members
        for variable, rows in enumerate(unplaced.T):
            scores = np.where(unplaced[rows], at_end[rows, None], np.inf)
            least[variable] = np.minimum(least[variable], scores.min(axis=0, initial=np.inf))

        # Of a rejected ordering, it is known only that its p-value is below `level`.
        self._pvalues = np.maximum(test.pvalues(least), np.nextafter(level, 0))
        self._pvalues[(least <= at_end.min()) | np.eye(self.d, dtype=bool)] = np.inf

    @cached_property
    def precedence_pvalues(self) -> np.ndarray:
        return np.where(self.known, 0.0, self._pvalues)
