"""A family restricted to the user's list of candidate orderings or graphs."""

import numpy as np

from jaxci.knowledge.rules import Rules, allowed_edges, closure
from jaxci.names import Pair
from jaxci.orderings.family import OrderingFamily, PairPvalues, listed_set_pvalues, never_rejected
from jaxci.orderings.structures import Dependence, Structures


class UserCandidates(OrderingFamily):
    """The candidates, each with the p-value that another family gives it.

    Every ordering of a true graph is a true ordering, so a graph is tested by one of its orderings.
    Its adjustment set is the cause's ancestors. If it has no path from the cause to the effect,
    the effect is zero.
    """

    def __init__(self, family: OrderingFamily) -> None:
        super().__init__(family.d, family.rules, family.limits)
        rules = self.rules
        assert rules.orders is not None
        pvalues = family.pvalues_of(rules.orders)
        ranking = np.argsort(-pvalues, kind="stable")
        # The best candidates are possible at every level.
        self._pvalues = np.where(pvalues == pvalues.max(), np.inf, pvalues)[ranking]
        orders = rules.orders[ranking]
        edges = allowed_edges(orders) if rules.graphs is None else rules.graphs[ranking]
        edges = edges if rules.forbidden is None else edges & ~rules.forbidden
        self._structures = Structures(orders, edges, np.zeros(len(orders)))
        self._before, self._paths = ancestors(self._structures, rules, self.known)

    def precedences(self, level: float) -> np.ndarray:
        return np.asarray(self._before[self._pvalues >= level].all(axis=0))

    def directions(self, level: float, pair: Pair) -> tuple[bool, bool]:
        has_path = self._has_path(pair)[self._pvalues >= level]
        return bool(has_path.any()), not has_path.all()

    def adjustment_sets(self, level: float, pair: Pair, max_sets: int) -> np.ndarray:
        rows = self._has_path(pair) & (self._pvalues >= level)
        return np.unique(self._before[rows, pair[0]], axis=0)

    def best_adjustment_set(self, pair: Pair) -> np.ndarray | None:
        """If several candidates are best, this is the smallest of their sets."""
        sets = self._before[self._has_path(pair) & np.isinf(self._pvalues), pair[0]]
        return sets[sets.sum(axis=1).argmin()] if len(sets) else None

    def pair_pvalues(self, level: float, pair: Pair) -> PairPvalues:
        has_path = self._has_path(pair)
        no_effect = float(self._pvalues[~has_path].max(initial=0))
        sets, pvalues = self._before[has_path, pair[0]], self._pvalues[has_path]
        of_sets = never_rejected if np.isinf(pvalues).all() else listed_set_pvalues(sets, pvalues)
        return PairPvalues(no_effect, of_sets)

    def structures(
        self, level: float, dependence: Dependence, max_count: int
    ) -> tuple[Structures, np.ndarray]:
        possible = self._pvalues >= level
        return self._structures.take(possible), self._pvalues[possible]

    def best(self, level: float, count: int) -> Structures:
        return self._structures.take(slice(min(count, self.count(level, False)[0])))

    def count(self, level: float, quick: bool) -> tuple[int, int]:
        count = int((self._pvalues >= level).sum())
        return count, count

    def _has_path(self, pair: Pair) -> np.ndarray:
        return np.asarray(self._paths[:, pair[1], pair[0]] | (pair[0] == pair[1]))


def among_candidates(family: OrderingFamily) -> OrderingFamily:
    """Return a family, restricted to the user's candidates if there are any."""
    return family if family.rules.orders is None else UserCandidates(family)


def ancestors(
    structures: Structures, rules: Rules, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's adjustment set as a cause, and the variables with a path to it.

    Forbidden edges remove paths only in the user's candidates.
    """
    if rules.graphs is not None:
        return closure(structures.edges | known), closure(structures.edges)
    before = allowed_edges(structures.orders)
    lacks_edges = rules.orders is not None and rules.forbidden is not None
    return before, closure(structures.edges) if lacks_edges else before
