"""The region for a total effect when hidden confounders of a stated strength are allowed for.

If they explain the share a of the cause's residual variance and the share b of the effect's, the
slope's bias is at most C S, with the strength C = √(a b / (1 − a)) (Cinelli and Hazlett, 2020,
doi:10.1111/rssb.12348). They also void what the data say of the order, so only the knowledge
orders the variables.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from jaxci.inference.answers import RawRegion, answer, whole_line
from jaxci.inference.sensitivity.benchmarks import Benchmarks
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.total_effect.unlisted import UnlistedSets
from jaxci.names import Pair


def strength_of(cause_share: float, effect_share: float) -> float:
    """Return C. Confounders that do not touch the effect cause no bias."""
    if cause_share >= 1:
        return math.inf if effect_share else 0.0
    return math.sqrt(cause_share * effect_share / (1 - cause_share))


class ConfoundingBounds:
    """The numbers of a `Confounding`. The analysis must take its order from the knowledge alone."""

    def __init__(self, analysis: Combiner, pair: Pair) -> None:
        self._analysis = analysis
        self._pair = pair
        (self.unconfounded,) = analysis.regions([pair])
        self._sets = analysis.sets(pair)
        self.always_adjusted = analysis.problem.known[analysis.columns.variables_of(pair)[0]]
        self.is_reversed = self._sets is None
        self.is_directed = not analysis.directions(0.0, pair)[1]
        self.all_listed = not isinstance(self._sets, UnlistedSets)

    def region(self, strength: float) -> RawRegion:
        """Return the region that allows for confounding up to this strength."""
        estimate = self.unconfounded.estimate
        if self._sets is None:
            return answer((), True, estimate)
        if math.isinf(strength):
            return whole_line(estimate)._replace(exact=True, gap=0.0)
        found = self._sets.region(self._analysis.t_alpha, strength)
        return found.as_answer(not self.is_directed, estimate)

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
        shares = {name: self.shares([name], 1.0) for name in self.benchmark_names}
        return {name: found for name, found in shares.items() if found is not None}

    @property
    def benchmark_names(self) -> list[Hashable]:
        """The covariates, and the variables that are in every adjustment set."""
        sample = self._analysis.problem.sample
        variables = [sample.variables[k] for k in np.flatnonzero(self.always_adjusted)]
        return [] if self.is_reversed else [*sample.covariates, *variables]

    def shares(self, names: Sequence[Hashable], times: float) -> tuple[float, float] | None:
        """Return the shares of a confounder `times` as strong as some columns together.

        They are averaged over any imputations. None says that the other covariates determine them.
        """
        found = [one.shares(names, times) for one in self._by_copy]
        if None in found:
            return None
        cause_share, effect_share = np.mean(np.array(found), axis=0).tolist()
        return cause_share, effect_share

    @cached_property
    def _by_copy(self) -> list[Benchmarks]:
        sample = self._analysis.problem.sample
        adjusted = sample.columns.of_sets(self.always_adjusted, self._pair)
        return [Benchmarks(copy, adjusted, self._pair) for copy in sample.copies or [sample]]
