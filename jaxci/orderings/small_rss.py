"""The orderings that an exact test keeps, if the errors are Gaussian and of equal variance.

The statistic is n d log(RSS / best RSS). For a true ordering, it is bounded by the statistic of
the test of equal variances, whose distribution is known. docs/two-stage.md has the proof.
"""

import math
from functools import partial

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import Rules
from jaxci.linalg import ordered_factors
from jaxci.orderings.equal_variance_null import EqualVarianceNull
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.lattice_family import LatticeFamily
from jaxci.orderings.limits import Limits
from jaxci.orderings.plausible import PlausibleOrderings, reference_rss, slack_at
from jaxci.sample.sample import Sample


class SmallRss(LatticeFamily):
    """An ordering's score is the excess of its complete graph's RSS over the best.

    `orderings` holds those that are possible at `level`, which is the model's.
    """

    def __init__(self, sample: Sample, rules: Rules, limits: Limits, level: float) -> None:
        super().__init__(sample.d, rules, limits)
        self._level = level
        self._null = EqualVarianceNull(sample.n, sample.dof, sample.d)
        self._scale = sample.n * sample.d
        # The test is exact for complete graphs. Absent edges would change its distribution.
        tested = rules.order_only() if rules.removes_edges else rules
        # Bounds on the weights can imply an order. Measuring against the best RSS under that order
        # would accept more orderings than without the bounds, so the reference leaves it out.
        stated = rules if rules.graphs is None else tested.stated_order()
        self._reference = reference_rss(sample.factor, stated, limits)
        log_threshold = partial(self._log_threshold, level)
        self.orderings = PlausibleOrderings(sample.factor, tested, limits, log_threshold)

    def lattice(self, level: float) -> Lattice:
        orderings = self.orderings
        log_threshold = self._log_threshold(level, orderings.lattice.best)
        lattice = orderings.lattice if level >= self._level else orderings.wider(log_threshold)
        if lattice is None:
            raise SearchLimitError("The orderings at this level do not fit in memory.")
        return lattice

    def critical(self, level: float) -> float:
        best = self.orderings.lattice.best
        return float(slack_at(best, self._log_threshold(level, best)))

    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        best = self.orderings.lattice.best
        offset = np.where(scores > 0, self._offset(best), 0)  # the best ordering is always possible
        return self._null.tails(self._scale * (np.log1p(scores / best) + offset))

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        lower = ordered_factors(self.orderings.factor, orders)
        rss = np.square(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return self.pvalues(rss - rss.min())

    def _log_threshold(self, level: float, best: float) -> float:
        """Return log(T / best), where T is the largest RSS that is not rejected."""
        return max(self._null.quantile(level) / self._scale - self._offset(best), 0)

    def _offset(self, best: float) -> float:
        """Return log(best / reference RSS)."""
        return 0.0 if self._reference is None else math.log(best / self._reference)
