"""The test of a user's own `Method`, which states only a limit on the RSS.

The critical values follow directly from that limit. A p-value is found by searching for the level
at which the limit equals the fit's RSS.
"""

import math
import numbers
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.special import expit, logit

from jaxci.inference.likelihood_ratio.ratio_test import Counts, Numbers, RatioTest
from jaxci.precision import MIN_PVALUE, ROUNDING

_MAX_PVALUE = 1 - ROUNDING
_MAX_LOGARITHM = 1e3  # replaces an infinite log threshold, since root finding needs finite values


class HasLimit(Protocol):
    """A user's subclass of `Method`."""

    def limit(self, best: float, n: int, d: int, dof: int, alpha: float) -> float:
        """Return the largest RSS that the test accepts."""


@dataclass(frozen=True)
class UserLimitTest(RatioTest):
    """A test with the LRT's statistic. The critical value is that statistic at the user's limit."""

    method: HasLimit
    best: float
    _cache: dict[tuple[float, int], float] = field(default_factory=dict, init=False, compare=False)

    def critical(self, dof: Counts) -> np.ndarray:
        distinct, index = np.unique(dof, return_inverse=True)
        log_threshold = [
            max(self._log_threshold(self.best, int(count), self.alpha), 0) for count in distinct
        ]
        return np.asarray(self.n * self.d * np.array(log_threshold)[index]).reshape(np.shape(dof))

    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        arguments = np.broadcast(statistic, dof)
        pvalues = [self._pvalue(float(value), int(count)) for value, count in arguments]
        return np.reshape(pvalues, arguments.shape)

    def check(self) -> None:
        """Check the limit at a few arguments, and raise if it lacks what the search relies on.

        It must be at least the best RSS. It must not fall when the degrees of freedom or the best
        RSS rise, or when alpha falls.
        """
        counts = range(max(int(self.dof(constant=True)), 1), int(self.most_dof(targets=2)) + 1)
        for dof in counts:
            log_threshold = self._log_threshold(self.best, dof, self.alpha)
            if log_threshold < -ROUNDING:
                raise ValueError(
                    f"{self._label} is below best={self.best:.6g} at dof={dof}, so it rejects even "
                    "the best fit. Return the largest RSS that is accepted, not a critical value."
                )
            after_change = {
                "dof rises": self._log_threshold(self.best, dof + 1, self.alpha),
                "alpha falls": self._log_threshold(self.best, dof, self.alpha / 2),
                "best rises": min(
                    self._log_threshold(factor * self.best, dof, self.alpha) + math.log(factor)
                    for factor in (1.001, 1.1, 2.0)
                ),
            }
            for change, changed in after_change.items():
                if changed < log_threshold - ROUNDING:
                    raise ValueError(
                        f"{self._label} must not fall as {change}, but it does from "
                        f"best={self.best:.6g}, dof={dof}, alpha={self.alpha:g}. The search could "
                        "then miss orderings that the test accepts."
                    )

    @property
    def _label(self) -> str:
        return f"{type(self.method).__name__}.limit"

    def _log_threshold(self, best: float, dof: int, alpha: float) -> float:
        """Return log(limit / best)."""
        if dof == 0:  # the target is constant in the only structure, so there is nothing to test
            return 0.0
        try:
            limit = self.method.limit(best, self.n, self.d, dof, alpha)
        except OverflowError:
            limit = math.inf
        number = np.asarray(limit)[()]
        if not isinstance(number, numbers.Real) or math.isnan(number):
            raise ValueError(
                f"{self._label} must return one number. For best={best:.6g}, n={self.n}, "
                f"d={self.d}, dof={dof} and alpha={alpha:.6g} it returns {limit!r}."
            )
        if number <= 0:
            return -_MAX_LOGARITHM
        return min(math.log(float(number) / best), _MAX_LOGARITHM)

    def _pvalue(self, statistic: float, dof: int) -> float:
        """Return the largest level whose limit accepts the statistic."""
        if (statistic, dof) not in self._cache:
            with np.errstate(over="ignore"):
                self._cache[statistic, dof] = self._largest_accepting_level(statistic, dof)
        return self._cache[statistic, dof]

    def _largest_accepting_level(self, statistic: float, dof: int) -> float:
        from scipy.optimize import brentq  # slow to import, and rarely needed

        def margin(alpha: float) -> float:
            """Return the critical value at this level, minus the statistic."""
            return self.n * self.d * max(self._log_threshold(self.best, dof, alpha), 0) - statistic

        # First decide on which side of the model's level the p-value lies. It then agrees with the
        # region, whatever error the root finding leaves.
        if margin(self.alpha) >= 0:
            low = self.alpha
            high = _MAX_PVALUE
        else:
            low = MIN_PVALUE
            high = float(np.nextafter(self.alpha, 0))
        if margin(high) >= 0:
            return 1.0 if high > self.alpha else high
        if margin(low) < 0:
            return 0.0

        def margin_at_log_odds(x: float) -> float:
            # Use the exact levels at the ends, so that rounding cannot change the signs there.
            # A margin of 0 is an acceptance. Making it positive sends the search to the largest
            # such level, if the margin is 0 over a whole range.
            alpha = low if x <= logit(low) else high if x >= logit(high) else float(expit(x))
            return margin(alpha) or math.ulp(0)

        log_odds = brentq(margin_at_log_odds, logit(low), logit(high), xtol=1e-10, maxiter=500)
        return float(np.clip(expit(log_odds), low, high))
