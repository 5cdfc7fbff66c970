"""Families whose orderings are the paths through a lattice."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxci.knowledge.rules import Rules, allowed_edges
from jaxci.names import Pair
from jaxci.orderings.family import OrderingFamily, PairPvalues, PossibleSteps, listed_set_pvalues
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.limits import Limits
from jaxci.orderings.plausible import count_within, list_best
from jaxci.orderings.structures import Dependence, Structures, distinct_structures


class _StepsPlacing(NamedTuple):
    """The steps that place one variable."""

    members: np.ndarray  # (steps, d): its predecessors
    scores: np.ndarray  # the least score of an ordering through each step
    least_before: np.ndarray  # (d,): the least score with the variable before each other one
    least_after: np.ndarray


class LatticeFamily(OrderingFamily):
    """An ordering is rejected if its score (`Lattice.least_score`) exceeds a critical value."""

    def __init__(self, d: int, rules: Rules, limits: Limits) -> None:
        super().__init__(d, rules, limits)
        self._cache: dict[tuple[Lattice, int], _StepsPlacing] = {}
        self._precedence_cache: dict[Lattice, np.ndarray] = {}
        self._step_pvalues: dict[Lattice, np.ndarray] = {}

    @abstractmethod
    def lattice(self, level: float) -> Lattice:
        """Return a lattice with all that is possible at the level, or raise `SearchLimitError`."""

    @abstractmethod
    def critical(self, level: float) -> float:
        """Return the greatest score that is not rejected at the level."""

    @abstractmethod
    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        """Return the p-value of each score."""

    def precedences(self, level: float) -> np.ndarray:
        return np.asarray(self._precedence_scores(level) > self.critical(level))

    def directions(self, level: float, pair: Pair) -> tuple[bool, bool]:
        cause, effect = pair
        steps = self._steps_placing(level, cause)
        scores = np.array([steps.least_before[effect], steps.least_after[effect]])
        cause_first, effect_first = (scores <= self.critical(level)) & (scores < np.inf)
        return bool(cause_first), bool(effect_first)

    def adjustment_sets(self, level: float, pair: Pair, max_sets: int) -> np.ndarray | None:
        cause, effect = pair
        steps = self._steps_placing(level, cause)
        return steps.members[~steps.members[:, effect] & (steps.scores <= self.critical(level))]

    def best_adjustment_set(self, pair: Pair) -> np.ndarray | None:
        return None if self._best_precedences[pair] else self._best_precedences[pair[0]]

    def pair_pvalues(self, level: float, pair: Pair) -> PairPvalues:
        cause, effect = pair
        steps = self._steps_placing(level, cause)
        reverse = steps.least_after[effect]
        no_effect = float(self.pvalues(np.array([reverse]))[0]) if reverse < np.inf else 0.0
        return PairPvalues(no_effect, listed_set_pvalues(steps.members, self.pvalues(steps.scores)))

    def structures(
        self, level: float, dependence: Dependence, max_count: int
    ) -> tuple[Structures, np.ndarray] | None:
        lattice = self.lattice(level)
        listed = distinct_structures(lattice, self.rules, dependence.relevant, max_count)
        return listed and (listed, self.pvalues(listed.excess))

    def best(self, level: float, count: int) -> Structures:
        return list_best(self.lattice(level), self.rules, self.limits, count)

    def count(self, level: float, quick: bool) -> tuple[int, int]:
        lattice = self.lattice(level)
        return count_within(lattice, lattice.slack, self.limits, quick)

    def steps(self, level: float, members: np.ndarray) -> PossibleSteps:
        lattice = self.lattice(level)
        steps = lattice.steps_after(members)
        is_possible = (steps >= 0) & (lattice.least_score(steps) <= self.critical(level))
        if lattice not in self._step_pvalues:  # one call for all the layers is much faster
            scores = lattice.least_score(np.arange(len(lattice.source)))
            self._step_pvalues[lattice] = self.pvalues(scores)
        cost = np.where(is_possible, lattice.reduced_cost[steps], np.inf)
        return PossibleSteps(self._step_pvalues[lattice][steps], cost)

    def max_cost(self, level: float) -> float:
        return self.lattice(level).slack

    def _precedence_scores(self, level: float) -> np.ndarray:
        """Return, at ``[j, i]``, the least score of an ordering that has j before i."""
        lattice = self.lattice(level)
        if lattice not in self._precedence_cache:
            scores = [self._steps_placing(level, k).least_before for k in range(self.d)]
            self._precedence_cache[lattice] = np.array(scores)
        return self._precedence_cache[lattice]

    @cached_property
    def _best_precedences(self) -> np.ndarray:
        return allowed_edges(self.lattice(1.0).order_through())

    def _steps_placing(self, level: float, variable: int) -> _StepsPlacing:
        """The result for the last variable is cached, since successive pairs share their cause."""
        lattice = self.lattice(level)
        if (lattice, variable) not in self._cache:
            self._cache = {key: kept for key, kept in self._cache.items() if key[1] == variable}
            steps = np.flatnonzero(lattice.variable == variable)
            members = lattice.members[lattice.source[steps]]
            scores = lattice.least_score(steps)
            least = np.where([~members, members], scores[:, None], np.inf).min(axis=1)
            self._cache[lattice, variable] = _StepsPlacing(members, scores, *least)
        return self._cache[lattice, variable]
