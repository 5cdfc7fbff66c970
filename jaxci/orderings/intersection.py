"""The orderings of a family that also pass a test of each step.

The family and the test divide the level between them, by Bonferroni's inequality. An ordering's
p-value is the smaller of its two p-values, after each is divided by its share of the level.
"""

import math

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.orderings.family import OrderingFamily, PairPvalues
from jaxci.orderings.lattice import Layer, as_lattice
from jaxci.orderings.partial_order import set_pvalues
from jaxci.orderings.step_tests import StepScores, StepTest, StepTestFamily
from jaxci.orderings.structures import Dependence, Structures

# The precedences, which stand in for a list of the adjustment sets, say less than the lattice does.
# And every set has been tested already. So this many times the usual number are listed.
_MORE_SETS = 16


class Intersection(StepTestFamily):
    """The orderings of the family `within` whose steps all pass `test`.

    Parameters
    ----------
    test
        Its score is minus a p-value, which is already divided by the test's share of the level.
    level
        The model's level for the family and the test together.
    within_level
        The family's part of that level, or 0 if it rejects no ordering. A family that rejects
        orderings also ranks those that remain. Otherwise the test's costs rank them.
    """

    def __init__(
        self, test: StepTest, level: float, within: OrderingFamily, within_level: float
    ) -> None:
        super().__init__(test, level, within.d, within.rules, within.limits)
        self._within, self._within_level = within, within_level

    def level_of_within(self, level: float) -> float:
        """Return the enclosing family's part of a level."""
        return self._within_level * (level / self._level)

    def search(self) -> OrderingFamily | None:
        """Return this family, or None if no ordering passes. Raise an error at a limit."""
        found = super().search()
        return found if self._best_score < np.inf else None

    def adjustment_sets(self, level: float, pair: Pair, max_sets: int) -> np.ndarray | None:
        """If the sets are far too many, and the enclosing family lists none, return None too."""
        sets = super().adjustment_sets(level, pair, max_sets)
        assert sets is not None
        if len(sets) <= _MORE_SETS * max_sets:
            return sets
        of_within = self._within.adjustment_sets(self.level_of_within(level), pair, max_sets)
        return None if of_within is None else sets

    def best_adjustment_set(self, pair: Pair) -> np.ndarray | None:
        """If the enclosing family ranks no orderings, this is the smallest possible set."""
        if self._within_level:
            return super().best_adjustment_set(pair)
        cause, effect = pair
        steps = self._steps_placing(self._level, cause)
        (rows,) = (~steps.members[:, effect]).nonzero()
        rows = rows[np.lexsort((steps.scores[rows], steps.members[rows].sum(axis=1)))]
        return steps.members[rows[0]] if len(rows) else None

    def pair_pvalues(self, level: float, pair: Pair) -> PairPvalues:
        listed = super().pair_pvalues(level, pair)
        in_lattice = np.sort(keys_of(self._steps_placing(level, pair[0]).members))

        def of_sets(least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
            # Where the precedences stand in for the list, they also give the p-values.
            keys = keys_of(least)
            nearest = in_lattice.take(in_lattice.searchsorted(keys), mode="clip")
            is_listed = (least == greatest).all(axis=1) & (nearest == keys)
            pvalues = np.empty(len(least))
            pvalues[is_listed] = listed.of_sets(least[is_listed], greatest[is_listed])
            if not is_listed.all():
                of_precedences = np.maximum(self.pvalues(self._precedence_scores(level)), 0)
                others = least[~is_listed], greatest[~is_listed]
                pvalues[~is_listed] = set_pvalues(of_precedences, pair[0], *others)
            return pvalues

        return listed._replace(of_sets=of_sets)

    def structures(
        self, level: float, dependence: Dependence, max_count: int
    ) -> tuple[Structures, np.ndarray] | None:
        """If this lattice has too many, the enclosing family may still be able to list its own."""
        listed = super().structures(level, dependence, max_count)
        if listed is None:
            of_within = self._within.structures(self.level_of_within(level), dependence, max_count)
            return of_within and (of_within[0], self._for_whole_level(of_within[1]))
        return listed

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        of_within = self._for_whole_level(self._within.pvalues_of(orders))
        of_within[of_within == of_within.max()] = np.inf
        pvalues = np.minimum(self._tested_pvalues(orders, self.limits.work), of_within)
        (possible,) = (pvalues >= self._level).nonzero()
        if self._within_level and len(possible):
            pvalues[possible[of_within[possible].argmax()]] = np.inf  # the best of them
        return pvalues

    def _stopped_at_limit(self, layers: list[Layer]) -> OrderingFamily:
        raise SearchLimitError("The orderings are too many to test.")

    def _scores(self, level: float, members: np.ndarray, max_work: float) -> StepScores | None:
        of_within = self._within.steps(self.level_of_within(level), members)
        tested = self._cached_scores(members, np.isfinite(of_within.cost), max_work)
        if tested is None or not self._within_level:
            return tested
        # These steps are possible in the enclosing family, so rounding must not reject them here.
        pvalues = np.maximum(self._for_whole_level(of_within.pvalue), level)
        return StepScores(np.maximum(tested.score, -pvalues), of_within.cost)

    def _keep(self, level: float, layers: list[Layer]) -> None:
        max_cost = self._within.max_cost(self.level_of_within(level))
        lattice = self._lattices[level] = as_lattice(layers, lambda best: max_cost - best)
        assert lattice.worst_step is not None
        if level == self._level:
            self._best_score = float(lattice.worst_step.min(initial=math.inf))
            if self._within_level and len(lattice.source):
                # The best ordering is possible at every level.
                lattice.worst_step[lattice.best_path] = -np.inf

    def _for_whole_level(self, pvalues: np.ndarray) -> np.ndarray:
        """Divide the enclosing family's p-values by its share of the level."""
        if not self._within_level:
            return np.full(pvalues.shape, np.inf)
        return pvalues * (self._level / self._within_level)
