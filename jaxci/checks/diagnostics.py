"""All the checks of one sample, each computed when it is first needed."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxci.checks import equal_variances, residual_warnings
from jaxci.checks.residuals import Residuals, examine
from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import Rules
from jaxci.orderings.greedy import greedy_order
from jaxci.orderings.limits import Limits
from jaxci.orderings.plausible import PlausibleOrderings
from jaxci.orderings.precedence import minimax_order
from jaxci.orderings.variance_bounds import estimate_variance_bounds
from jaxci.sample.sample import Sample

# The test of equal variances searches for the best ordering. If the method does not need that
# search itself, it is limited to this many bytes, so that the test stays quick.
_MEMORY_FOR_CHECK = 150_000_000


class Diagnostics:
    """The checks of a sample.

    A method that ranks the orderings by their RSS passes its plausible orderings as `best`. Any
    other method passes the results of the tests on its residuals.
    """

    def __init__(
        self, sample: Sample, rules: Rules, limits: Limits, best: PlausibleOrderings | Residuals
    ) -> None:
        if isinstance(best, Residuals):
            limits = replace(limits, memory=min(limits.memory, _MEMORY_FOR_CHECK))
        self._sample = sample
        self._rules = rules
        self._limits = limits
        self._best = best

    def warn_for_gaussian_method(self, method: str) -> None:
        """Give the warnings that apply to a method that assumes Gaussian errors."""
        sample = self._sample
        rules = self._rules
        if isinstance(self._best, Residuals):
            residuals = self._best
        else:
            # The best ordering is already known, so there is no need to find the greedy one.
            residuals = self._best_residuals
            trusted = not residual_warnings.doubts_about_variance_test(residuals)
            equal_variances.warn_if_unequal(
                sample, self.variances, trusted, not residuals.is_non_gaussian
            )
            if rules.description:
                best_rss = self._orderings_under(rules).lattice.best
                equal_variances.warn_if_contradicted(sample, rules, best_rss, self.variances)
        residual_warnings.warn_if_not_gaussian(sample, residuals, method)
        residual_warnings.warn_if_dependent(sample, residuals, takes_clusters=False)

    @cached_property
    def variances(self) -> equal_variances.FittedVariances:
        """The error variances in the best ordering, or in the greedy one if that is too costly."""
        order = self._best_order
        if order is None:
            known = Rules(before=self._rules.precedences(self._sample.d))
            order = greedy_order(self._sample.factor, known)
        return equal_variances.fit_variances(self._sample, self._rules, order)

    def equal_variance_test(self) -> tuple[float, tuple[str, ...]]:
        """Return the p-value of equal error variances, and the reasons not to trust it."""
        doubts = residual_warnings.doubts_about_variance_test(self._best_residuals)
        if self._best_order is not None and self._sample.is_simple:
            return self.variances.null_distribution.tail(self.variances.statistic), doubts
        # The null distribution of Λ needs the best ordering, and independent rows of equal weight.
        # Otherwise the test uses the upper confidence bounds on the variances, which need neither.
        sample = self._sample
        residuals = self._best if isinstance(self._best, Residuals) else self._best_residuals
        variance_bounds = estimate_variance_bounds(sample, residuals.kurtosis, residuals.of_squares)
        minimax = minimax_order(
            sample.factor, np.zeros((sample.d,) * 2, bool), variance_bounds.by_quantile(1.0)
        )
        return min(float(variance_bounds.alpha_at(minimax.scores[-1])), 1.0), doubts

    @cached_property
    def _best_residuals(self) -> Residuals:
        return examine(self._sample, self.variances.order)

    @cached_property
    def _best_order(self) -> np.ndarray | None:
        """The admissible ordering with the least RSS on all rows; None if it is too costly."""
        rules = self._rules.order_only() if self._rules.removes_edges else self._rules
        try:
            return self._orderings_under(rules).order
        except SearchLimitError:
            if isinstance(self._best, PlausibleOrderings):
                raise
            return None

    def _orderings_under(self, rules: Rules) -> PlausibleOrderings:
        """Return the plausible orderings on all rows, reusing the method's own if they match."""
        of_method = self._best
        factor = self._sample.factor
        if (
            isinstance(of_method, PlausibleOrderings)
            and of_method.rules is rules
            and np.array_equal(of_method.factor, factor)
        ):
            return of_method
        return PlausibleOrderings(factor, rules, self._limits)
