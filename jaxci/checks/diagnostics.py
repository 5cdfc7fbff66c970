"""All the checks of one sample, each computed when it is first needed."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxci.checks import departures, variances
from jaxci.checks.residuals import Residuals, examine
from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import Rules
from jaxci.orderings.greedy import greedy_order
from jaxci.orderings.limits import Limits
from jaxci.orderings.plausible import PlausibleOrderings
from jaxci.orderings.precedence import minimax_order
from jaxci.orderings.variance_bounds import estimate_variance_bounds
from jaxci.sample.sample import Sample

# A method without a lattice of its own should not wait long for the check's.
_BORROWED_MEMORY = 150_000_000


class Diagnostics:
    """The checks of a sample.

    `best` holds the method's own orderings by their RSS. A method without such gives its residuals.
    """

    def __init__(
        self, sample: Sample, rules: Rules, limits: Limits, best: PlausibleOrderings | Residuals
    ) -> None:
        if isinstance(best, Residuals):
            limits = replace(limits, memory=min(limits.memory, _BORROWED_MEMORY))
        self._sample = sample
        self._rules = rules
        self._limits = limits
        self._best = best

    def warn_for_gaussian_method(self, method: str) -> None:
        """Give the warnings that apply to a method that assumes Gaussian errors."""
        sample = self._sample
        rules = self._rules
        if isinstance(self._best, Residuals):
            found = self._best
        else:
            # The best ordering is at hand, which spares the search for the greedy one.
            found = self._best_residuals
            trusted = not departures.doubts_about_check(found)
            variances.warn_if_unequal(sample, self.variances, trusted, not found.has_other_shape)
            if rules.description:
                best_rss = self._space_under(rules).lattice.best
                variances.warn_if_contradicted(sample, rules, best_rss, self.variances)
        departures.warn_if_not_gaussian(sample, found, method)
        departures.warn_if_dependent(sample, found, takes_clusters=False)

    @cached_property
    def variances(self) -> variances.Variances:
        """The error variances in the best ordering, or else in the greedy one."""
        order = self._best_order
        if order is None:
            known = Rules(before=self._rules.precedences(self._sample.d))
            order = greedy_order(self._sample.factor, known)
        return variances.fit_variances(self._sample, self._rules, order)

    def equal_variance_test(self) -> tuple[float, tuple[str, ...]]:
        """Return the p-value of equal error variances, and the reasons not to trust it."""
        doubts = departures.doubts_about_check(self._best_residuals)
        if self._best_order is not None and self._sample.is_simple:
            return self.variances.law.tail(self.variances.statistic), doubts
        # The distribution of Λ is that for the best ordering of independent, unweighted rows. The
        # bounds on the variances give a test that needs none of this.
        sample = self._sample
        found = self._best if isinstance(self._best, Residuals) else self._best_residuals
        variance_bounds = estimate_variance_bounds(sample, found.kurtosis, found.of_squares)
        placing = minimax_order(
            sample.factor, np.zeros((sample.d,) * 2, bool), variance_bounds.by_quantile(1.0)
        )
        return min(float(variance_bounds.alpha_at(placing.scores[-1])), 1.0), doubts

    @cached_property
    def _best_residuals(self) -> Residuals:
        return examine(self._sample, self.variances.order)

    @cached_property
    def _best_order(self) -> np.ndarray | None:
        """The best admissible ordering of all rows; None if it is too costly for this method."""
        rules = self._rules.of_order() if self._rules.removes_edges else self._rules
        try:
            return self._space_under(rules).order
        except SearchLimitError:
            if isinstance(self._best, PlausibleOrderings):
                raise
            return None

    def _space_under(self, rules: Rules) -> PlausibleOrderings:
        """Return the best orderings of all rows: the method's own, if that is what it has."""
        own = self._best
        factor = self._sample.factor
        if (
            isinstance(own, PlausibleOrderings)
            and own.rules is rules
            and np.array_equal(own.factor, factor)
        ):
            return own
        return PlausibleOrderings(factor, rules, self._limits)
