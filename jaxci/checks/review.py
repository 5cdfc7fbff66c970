"""All the checks of one sample, each computed when it is first needed."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxci.checks import departures, variances
from jaxci.checks.residuals import Residuals, examine
from jaxci.checks.variance_bounds import Caps, estimate_caps
from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import Rules, closure
from jaxci.sample.sample import Sample
from jaxci.search.adjustment.precedence import place_all
from jaxci.search.limits import Limits
from jaxci.search.orderings.greedy import greedy_order
from jaxci.search.orderings.space import Space

# A method without a lattice of its own should not wait long for the check's.
_BORROWED_MEMORY = 150_000_000


class Review:
    """The checks of a sample. `space` holds the method's own orderings, if it has any."""

    def __init__(self, sample: Sample, rules: Rules, limits: Limits, space: Space | None) -> None:
        if space is None:
            limits = replace(limits, memory=min(limits.memory, _BORROWED_MEMORY))
        self._sample = sample
        self._rules = rules
        self._limits = limits
        self._space = space

    def warn_for_gaussian_method(self, method: str) -> None:
        """Give the warnings that apply to a method that assumes Gaussian errors."""
        sample = self._sample
        rules = self._rules
        if self._space is None:
            found = self.residuals
        else:
            # The best ordering is at hand, which spares the search for the greedy one.
            found = self._best_residuals
            trusted = not departures.doubts_about_check(found)
            variances.warn_if_unequal(sample, self.variances, trusted)
            if rules.description:
                best_rss = self._space_under(rules).lattice.best
                variances.warn_if_contradicted(sample, rules, best_rss, self.variances)
        departures.warn_if_not_gaussian(sample, found, method)
        departures.warn_if_dependent(sample, found, method)

    @cached_property
    def greedy_order(self) -> np.ndarray:
        """The least conditional variance next, within the knowledge of order."""
        return greedy_order(self._sample.factor, Rules(before=self.known_precedences))

    @cached_property
    def known_precedences(self) -> np.ndarray:
        """``[j, i]`` says that every ordering that the knowledge admits has i before j."""
        rules = self._rules
        d = self._sample.d
        before = np.zeros((d, d), bool) if rules.before is None else rules.before
        if rules.graphs is not None:
            # A graph has many orderings. They all agree on who is whose ancestor.
            return np.logical_and.reduce([closure(graph | before) for graph in rules.graphs])
        if rules.orders is None:
            return before
        shared = np.ones((d, d), bool)
        for places in np.argsort(rules.orders, axis=1):
            shared &= places[:, None] > places
        return shared

    @cached_property
    def residuals(self) -> Residuals:
        """The tests of the residuals in the greedy order."""
        return examine(self._sample, self.greedy_order)

    @cached_property
    def caps(self) -> Caps:
        """The upper limits for the error variances."""
        return estimate_caps(self._sample, self.residuals.kurtosis, self.residuals.of_squares)

    @cached_property
    def variances(self) -> variances.Variances:
        """The error variances in the best ordering, or else in the greedy one."""
        order = self.greedy_order if self._best_order is None else self._best_order
        return variances.fit_variances(self._sample, self._rules, order)

    def equal_variance_test(self) -> tuple[float, tuple[str, ...]]:
        """Return the p-value of equal error variances, and the reasons not to trust it."""
        doubts = departures.doubts_about_check(self._best_residuals)
        if self._best_order is not None and self._sample.is_simple:
            return self.variances.law.tail(self.variances.statistic), doubts
        # The distribution of Λ is that for the best ordering of independent, unweighted rows. The
        # bounds on the variances give a test that needs none of this.
        unknown = np.zeros_like(self.known_precedences)
        placing = place_all(self._sample.factor, unknown, self.caps.by_quantile(1.0))
        return min(float(self.caps.alpha_at(placing.scores[-1])), 1.0), doubts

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
            if self._space is not None:
                raise
            return None

    def _space_under(self, rules: Rules) -> Space:
        """Return the best orderings of all rows: the method's own, if that is what it has."""
        own = self._space
        factor = self._sample.factor
        if own is not None and own.rules is rules and np.array_equal(own.factor, factor):
            return own
        return Space(factor, rules, self._limits)
