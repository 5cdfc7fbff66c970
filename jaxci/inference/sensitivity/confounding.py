"""The region for a total effect when hidden confounders of a stated strength are allowed for.

Suppose that they explain the share a of the cause's residual variance, and the share b of the
effect's. The slope's bias is then at most C S (Cinelli and Hazlett, 2020, doi:10.1111/rssb.12348).
Here C = √(a b / (1 − a)) is their *strength*, and S is the effect's residual standard deviation
over the cause's. With hidden confounders the tests of the orderings are not valid, so only the
knowledge orders the variables.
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
    """Return the strength C. Confounders that explain none of the effect cause no bias."""
    if cause_share >= 1:
        return math.inf if effect_share else 0.0
    return math.sqrt(cause_share * effect_share / (1 - cause_share))


class ConfoundingBounds:
    """The numbers of a `Confounding`. The analysis must take its order from the knowledge alone.

    Attributes
    ----------
    unconfounded
        The region without hidden confounders.
    always_adjusted
        The mask of the variables that are in every adjustment set.
    is_reversed
        Whether the knowledge says that the cause cannot act on the effect.
    is_directed
        Whether the cause can act on it in every ordering that the knowledge allows.
    all_listed
        Whether the adjustment sets were few enough to be listed.
    """

    def __init__(self, analysis: Combiner, pair: Pair) -> None:
        self._analysis = analysis
        self._pair = pair
        (self.unconfounded,) = analysis.regions([pair])
        self._sets = analysis.adjustment_sets(pair)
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
        joined = self._sets.join_intervals(self._analysis.interval_alpha, strength)
        return joined.as_region(not self.is_directed, estimate)

    def end_towards_zero(self, strength: float) -> float:
        """Return the region's end at this strength, on the side that faces zero at strength 0."""
        low, high = self.unconfounded.intervals[0]
        return self.region(strength).intervals[0][int(low + high < 0)]

    @cached_property
    def robustness_value(self) -> float:
        """The smallest share a = b at which the region contains zero."""
        from scipy.optimize import brentq  # slow to import, and needed only here

        if self.unconfounded.includes_zero:
            return 0.0
        # The region grows without bound as the strength does, so this loop ends.
        upper = 1.0
        while not self.region(upper).includes_zero:
            upper *= 8
        strength = brentq(self.end_towards_zero, 0, upper, xtol=1e-12, rtol=1e-10)
        # This solves a² / (1 − a) = C².
        return float(2 * strength / (strength + math.sqrt(strength**2 + 4)))

    @cached_property
    def benchmarks(self) -> dict[Hashable, tuple[float, float]]:
        """For each of `benchmark_names`, the shares a and b of a confounder as strong as it."""
        by_name = {name: self.shares([name], 1.0) for name in self.benchmark_names}
        return {name: shares for name, shares in by_name.items() if shares is not None}

    @property
    def benchmark_names(self) -> list[Hashable]:
        """The covariates, the lags, and the variables that are in every adjustment set."""
        sample = self._analysis.problem.sample
        variables = [sample.variables[k] for k in np.flatnonzero(self.always_adjusted)]
        return (
            [] if self.is_reversed else [*sample.covariates, *sample.lagged_variables, *variables]
        )

    def shares(self, names: Sequence[Hashable], times: float) -> tuple[float, float] | None:
        """Return the shares a and b of a confounder `times` as strong as some columns together.

        The shares are averaged over any imputations. Return None if the other covariates determine
        these columns.
        """
        by_imputation = [benchmarks.shares(names, times) for benchmarks in self._by_imputation]
        if None in by_imputation:
            return None
        cause_share, effect_share = np.mean(np.array(by_imputation), axis=0).tolist()
        return cause_share, effect_share

    @cached_property
    def _by_imputation(self) -> list[Benchmarks]:
        sample = self._analysis.problem.sample
        adjusted = sample.columns.of_sets(self.always_adjusted, self._pair)
        return [Benchmarks(copy, adjusted, self._pair) for copy in sample.copies or [sample]]
