"""The region for a total effect when hidden confounders of a stated strength are allowed for.

If they explain the share a of the cause's residual variance and the share b of the effect's, the
slope's bias is at most C S, with the strength C = √(a b / (1 − a)) (Cinelli and Hazlett, 2020).
They also void what the variances say of the order, so only the knowledge orders the variables.
"""

import math
from collections.abc import Hashable
from functools import cached_property

from jaxci.methods.base import Analysis, Answer, Pair, answer, whole_line
from jaxci.methods.robust.analysis import view_of
from jaxci.methods.robust.benchmarks import benchmarks
from jaxci.methods.robust.total_effect import as_answer


def strength_of(cause_share: float, effect_share: float) -> float:
    """Return C. Confounders that do not touch the effect cause no bias."""
    if cause_share >= 1:
        return math.inf if effect_share else 0.0
    return math.sqrt(cause_share * effect_share / (1 - cause_share))


class Confounded:
    """The numbers of a `Confounding`."""

    def __init__(self, analysis: Analysis, pair: Pair) -> None:
        self._analysis = view_of(analysis).at_ratio(math.inf)
        self._pair = pair
        self._known = self._analysis.partial_order.known
        (self.unconfounded,) = self._analysis.regions([pair], "reduced")
        self.always_adjusted = self._known[pair[0]]  # the least adjustment set
        self.is_reversed = bool(self._known[pair])
        self.all_listed = self._analysis.effects.are_listed(self._known, pair)
        self.is_directed = bool(self._known[pair[::-1]])

    def region(self, strength: float) -> Answer:
        """Return the region that allows for confounding up to this strength."""
        analysis = self._analysis
        estimate = self.unconfounded.estimate
        if self.is_reversed:
            return answer((), True, estimate)
        if math.isinf(strength):
            return whole_line(estimate)._replace(exact=True, gap=0.0)
        found = analysis.effects.hull(self._known, self._pair, analysis.t_alpha, strength)
        return as_answer(found, not self.is_directed, estimate)

    def end_towards_zero(self, strength: float) -> float:
        """Return the end of the hull that lies nearer to zero without confounding."""
        low, high = self.unconfounded.intervals[0]
        return self.region(strength).intervals[0][int(low + high < 0)]

    @cached_property
    def robustness_value(self) -> float:
        """The least share, of both variances, at which the region contains zero."""
        from scipy.optimize import brentq  # slow to import, and needed only here

        if self.unconfounded.includes_zero:
            return 0.0
        # The hull grows with the strength, and without bound.
        beyond = 1.0
        while not self.region(beyond).includes_zero:
            beyond *= 8
        strength = brentq(self.end_towards_zero, 0, beyond, xtol=1e-12, rtol=1e-10)
        # This solves a² / (1 − a) = C².
        return float(2 * strength / (strength + math.sqrt(strength**2 + 4)))

    @cached_property
    def benchmarks(self) -> dict[Hashable, tuple[float, float]]:
        """The two shares of a confounder as strong as each column that is in every regression."""
        if self.is_reversed:
            return {}
        return benchmarks(self._analysis.problem.sample, self.always_adjusted, self._pair)
