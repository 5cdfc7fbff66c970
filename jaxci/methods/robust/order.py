"""The first stage: what the data and the knowledge say of the order, at one variance ratio."""

import math
from functools import cached_property

import numpy as np

from jaxci.checks import FIRM
from jaxci.checks.review import Review
from jaxci.knowledge.rules import closure
from jaxci.search.adjustment.precedence import Placing, place_all, thresholds

# A variable that is just ready in one pass must not miss by rounding error in the next.
ROUNDING = 1e-7


class PartialOrder:
    """The precedences at each level. As in B, ``[j, i]`` of a matrix says that i precedes j."""

    def __init__(self, factor: np.ndarray, review: Review, ratio: float) -> None:
        self._factor = factor
        self._review = review
        self._ratio = ratio
        self._by_level: dict[float, np.ndarray] = {}
        self.known = review.known_precedences
        self.rejected = math.isfinite(ratio) and self._least_z > review.caps.quantile(FIRM)
        self.uses_variances = math.isfinite(ratio) and not self.rejected

    @cached_property
    def placing(self) -> Placing:
        """The ordering that needs the lowest caps. It obeys the precedences at every level."""
        return place_all(self._factor, self.known, self._review.caps.by_quantile(self._ratio))

    def at(self, alpha: float) -> np.ndarray:
        """Return precedences that all hold with probability 1 − `alpha`."""
        if not self.uses_variances or alpha == 0:
            return self.known
        if alpha not in self._by_level:
            z = max(self._review.caps.quantile(alpha), self._least_z)
            self._by_level[alpha] = closure(self._thresholds(z, z) > z)
        return self._by_level[alpha]

    @cached_property
    def pvalues(self) -> np.ndarray:
        """Each precedence holds at the levels above its p-value, which can exceed 1."""
        if not self.uses_variances:
            return np.where(self.known, 0.0, np.inf)
        needed = self._thresholds(self._least_z, np.inf)
        return np.where(needed == -np.inf, np.inf, self._review.caps.alpha_at(needed))

    @property
    def _least_z(self) -> float:
        """z*: below it no ordering fits within the caps. Using it instead only widens a region."""
        return float(self.placing.scores[-1]) + ROUNDING

    def _thresholds(self, lowest: float, highest: float) -> np.ndarray:
        scale = self._review.caps.by_quantile(self._ratio)
        return thresholds(self._factor, self.known, scale, self.placing.order, (lowest, highest))


def least_ratio(factor: np.ndarray, review: Review, alpha: float) -> tuple[float, np.ndarray]:
    """Return the least ratio that is not rejected at `alpha`, and an ordering that allows it."""
    placing = place_all(factor, review.known_precedences, review.caps.by_log_ratio(alpha))
    return math.exp(max(placing.scores[-1] + ROUNDING, 0)), placing.order
