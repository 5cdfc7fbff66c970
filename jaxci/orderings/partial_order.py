"""Families that consist of all the orderings that obey some precedences."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import allowed_edges, closure
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import list_sets
from jaxci.orderings.family import OrderingFamily, PairPvalues, PossibleSteps, never_rejected
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.limits import MAX_VARIABLES
from jaxci.orderings.plausible import (
    MAX_LOG_THRESHOLD,
    PlausibleOrderings,
    count_within,
    list_best,
)
from jaxci.orderings.structures import Dependence, Structures, distinct_structures


class PartialOrder(OrderingFamily):
    """An ordering's p-value is the least among those of the precedences that it breaks."""

    @property
    @abstractmethod
    def precedence_pvalues(self) -> np.ndarray:
        """``[j, i]`` tests that j can come before i. At higher levels, i must precede j.

        The p-values are Bonferroni bounds, so they can exceed 1.
        """

    @cached_property
    def best_order(self) -> np.ndarray:
        """An ordering that is possible at every level."""
        return np.argsort((self.precedence_pvalues <= 1).sum(axis=1), kind="stable")

    def precedences(self, level: float) -> np.ndarray:
        return np.asarray(self.known | (self.precedence_pvalues < level))

    def adjustment_sets(self, level: float, pair: Pair, max_sets: int) -> np.ndarray | None:
        return list_sets(self.precedences(level), *pair, max_sets)

    def best_adjustment_set(self, pair: Pair) -> np.ndarray | None:
        before = allowed_edges(self.best_order)
        return None if before[pair] else before[pair[0]]

    def pair_pvalues(self, level: float, pair: Pair) -> PairPvalues:
        of_sets = partial(set_pvalues, self.precedence_pvalues, pair[0])
        return PairPvalues(float(self.precedence_pvalues[pair[::-1]]), of_sets)

    def structures(
        self, level: float, dependence: Dependence, max_count: int
    ) -> tuple[Structures, np.ndarray] | None:
        try:
            lattice = self._lattice(self._with_irrelevant_variables_ordered(level, dependence))
        except SearchLimitError:
            return None
        pvalues = self._step_pvalues(lattice.members, lattice.source, lattice.variable)
        lattice = replace(lattice, worst_step=-pvalues)
        listed = distinct_structures(lattice, self.rules, dependence.relevant, max_count)
        return listed and (listed, -listed.excess)

    def best(self, level: float, count: int) -> Structures:
        return list_best(self._lattice(self.precedences(level)), self.rules, self.limits, count)

    def count(self, level: float, quick: bool) -> tuple[int, int]:
        lattice = self._lattice(self.precedences(level))
        return count_within(lattice, lattice.slack, self.limits, quick)

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        return _least_pvalue(self.precedence_pvalues, allowed_edges(orders).mT)

    def steps(self, level: float, members: np.ndarray) -> PossibleSteps:
        steps = super().steps(level, members)
        is_possible = np.isfinite(steps.cost)
        steps.pvalue[is_possible] = self._step_pvalues(members, *is_possible.nonzero())
        return steps

    def _step_pvalues(
        self, members: np.ndarray, source: np.ndarray, variable: np.ndarray
    ) -> np.ndarray:
        """Return the p-values of steps that obey the knowledge. `source` indexes `members`.

        A step breaks any precedence of an unplaced variable over the one that it places, and has
        the least p-value of those.
        """
        of_precedences = self.precedence_pvalues
        pvalues = np.full(len(source), np.inf)
        for other in np.flatnonzero((np.isfinite(of_precedences) & ~self.known).any(axis=0)):
            unplaced = ~members[source, other]
            pvalues[unplaced] = np.minimum(pvalues, of_precedences[variable, other])[unplaced]
        return pvalues

    def _lattice(
        self, before: np.ndarray, factor: np.ndarray | None = None, best_only: bool = False
    ) -> Lattice:
        """Return the orderings that obey `before`, ranked by their RSS if `factor` is given."""
        # If the variables are uncorrelated, all orderings have the same RSS.
        factor = np.eye(self.d) if factor is None else factor
        rules = replace(self.rules.order_only(), before=before)
        log_threshold = 0.0 if best_only else MAX_LOG_THRESHOLD
        try:
            return PlausibleOrderings(factor, rules, self.limits, lambda _: log_threshold).lattice
        except SearchLimitError:
            raise SearchLimitError(
                f"Too many orderings are possible to list or count within max_memory, or there are "
                f"over {MAX_VARIABLES} variables. model.precedence() says what they share. Give "
                "tiers or other knowledge of the order, or raise max_memory."
            ) from None

    def _with_irrelevant_variables_ordered(
        self, level: float, dependence: Dependence
    ) -> np.ndarray:
        """Return the precedences, with one order fixed where it cannot matter to the target.

        That is among the variables before all its causes, and among those after all its effects.
        """
        before = self.precedences(level)
        if dependence.pairs is None:
            return before
        causes, effects = np.array(dependence.pairs, int).reshape(-1, 2).T
        in_best_order = allowed_edges(self.best_order)
        for group in np.array([before[causes].all(axis=0), before[:, effects].all(axis=1)]):
            before = before | (in_best_order & group & group[:, None])
        return closure(before)


class KnownOrder(PartialOrder):
    """All the orderings that the knowledge allows. The data reject none."""

    @cached_property
    def precedence_pvalues(self) -> np.ndarray:
        return np.where(self.known, 0.0, np.inf)

    def best_adjustment_set(self, pair: Pair) -> np.ndarray | None:
        """No ordering is better than another, so this is the smallest set."""
        return None if self.known[pair] else self.known[pair[0]]

    def pair_pvalues(self, level: float, pair: Pair) -> PairPvalues:
        return super().pair_pvalues(level, pair)._replace(of_sets=never_rejected)


def set_pvalues(
    precedence_pvalues: np.ndarray, cause: int, least: np.ndarray, greatest: np.ndarray
) -> np.ndarray:
    """The `SetPvalues` that follow from the p-values of the precedences.

    A set is possible unless a variable outside it must precede a member or the cause.
    """
    inside = least.copy()
    inside[:, cause] = True
    return _least_pvalue(precedence_pvalues, inside[:, :, None] & ~greatest[:, None, :])


def _least_pvalue(precedence_pvalues: np.ndarray, broken: np.ndarray) -> np.ndarray:
    return np.asarray(np.where(broken, precedence_pvalues, np.inf).min(axis=(1, 2)))
