"""The precedences that follow if the error variances lie within a stated ratio.

variance_bounds.py gives an upper confidence bound on each error variance. An ordering is rejected
if it leaves some variable a residual variance above its bound, and precedence.py finds what the
other orderings share.
"""

import math
from functools import cached_property

import numpy as np

from jaxci.knowledge.rules import Rules, closure
from jaxci.linalg import residuals_on_sets
from jaxci.orderings.family import PossibleSteps
from jaxci.orderings.limits import Limits
from jaxci.orderings.partial_order import PartialOrder
from jaxci.orderings.plausible import list_best
from jaxci.orderings.precedence import minimax_order, precedence_thresholds
from jaxci.orderings.structures import Structures
from jaxci.orderings.variance_bounds import VarianceBounds
from jaxci.precision import MIN_PVALUE

# A variance that is exactly at its bound in one pass must not exceed it by rounding in the next.
_MARGIN = 1e-7
_SETS_AT_ONCE = 256


class BoundedVariances(PartialOrder):
    """The orderings within the bounds, at a finite variance ratio.

    Attributes
    ----------
    least_z
        The least normal quantile at which some ordering is within the bounds. A large value speaks
        against the ratio. It replaces any smaller quantile, which can only widen a region.
    """

    def __init__(
        self, factor: np.ndarray, rules: Rules, limits: Limits, bounds: VarianceBounds, ratio: float
    ) -> None:
        super().__init__(len(factor), rules, limits)
        self._factor, self._bounds = factor, bounds
        self._score = bounds.by_quantile(ratio)
        self._by_level: dict[float, np.ndarray] = {}
        minimax = minimax_order(factor, self.known, self._score)
        self.best_order = minimax.order
        self.least_z = float(minimax.scores[-1]) + _MARGIN

    @cached_property
    def precedence_pvalues(self) -> np.ndarray:
        z = self._thresholds(self.least_z, np.inf)
        return np.where(z == -np.inf, np.inf, self._bounds.alpha_at(z))

    def precedences(self, level: float) -> np.ndarray:
        """Reject every ordering with j before i, at each True entry [j, i] of the result.

        An entry is True if all such orderings break a variance bound at this level's normal
        quantile z. Deciding that for one z takes far less work than all the p-values do.
        """
        if level <= MIN_PVALUE:
            return self.known
        if level not in self._by_level:
            z = max(self._bounds.quantile(level), self.least_z)
            self._by_level[level] = closure(self._thresholds(z, z) > z)
        return self._by_level[level]

    def best(self, level: float, count: int) -> Structures:
        """With similar error variances, a smaller RSS is a better fit."""
        lattice = self._lattice(self.precedences(level), self._factor, best_only=count <= 1)
        return list_best(lattice, self.rules, self.limits, count)

    def steps(self, level: float, members: np.ndarray) -> PossibleSteps:
        """As in `best`, a step costs its residual variance, here as a share of all the variance."""
        pvalue, cost = super().steps(level, members)
        factor = self._factor / np.linalg.norm(self._factor)
        for start in range(0, len(members), _SETS_AT_ONCE):
            part = slice(start, start + _SETS_AT_ONCE)
            unplaced, _, residuals = residuals_on_sets(factor, members[part])
            rows = start + np.arange(len(unplaced))[:, None]
            cost[rows, unplaced] += np.vecdot(residuals, residuals)
        return PossibleSteps(pvalue, cost)

    def _thresholds(self, lowest: float, highest: float) -> np.ndarray:
        """Return the quantile below which each precedence holds, for quantiles in this range."""
        return precedence_thresholds(
            self._factor, self.known, self._score, self.best_order, (lowest, highest)
        )


class PlausibleRatios:
    """What the data say of the variance ratio itself, under the precedences that are `known`.

    Attributes
    ----------
    least
        A lower confidence bound on the ratio, at the level 1 − `alpha`.
    """

    def __init__(
        self, factor: np.ndarray, known: np.ndarray, bounds: VarianceBounds, alpha: float
    ) -> None:
        self._factor, self._known, self._bounds = factor, known, bounds
        minimax = minimax_order(factor, known, bounds.by_log_ratio(alpha))
        self._order = minimax.order
        self.least = math.exp(max(minimax.scores[-1] + _MARGIN, 0))

    def losing_precedences(self, level: float) -> np.ndarray:
        """Return the ratio, of at least `least`, from which each precedence no longer follows."""
        score = self._bounds.by_log_ratio(level)
        span = math.log(self.least), math.inf
        logarithms = precedence_thresholds(self._factor, self._known, score, self._order, span)
        return np.maximum(np.exp(logarithms + _MARGIN), self.least)
