"""The likelihood ratio region of Strieder and Drton (2023)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import chdtrc, chdtri

from jaxci.checks.few_rows import warn_if_few_for_lrt
from jaxci.inference.analysis import Analysis
from jaxci.inference.likelihood_ratio.choice import invert
from jaxci.inference.likelihood_ratio.influence import InfluenceAnalysis
from jaxci.inference.likelihood_ratio.ratio_test import Counts, Numbers, RatioTest
from jaxci.inference.problem import Problem
from jaxci.methods.method import Method
from jaxci.orderings.plausible import reference_rss


@dataclass(frozen=True)
class LRT(Method):
    """The likelihood ratio test, with χ² critical values: ``method="lrt"``.

    It is asymptotically valid. It has no settings.

    Examples
    --------
    >>> import jaxci
    >>> data = jaxci.study.simulate(3, 1000, effect=True).data
    >>> print(jaxci.fit(data, jaxci.LRT()).region(0, 1))
    0 → 1, 95% LRT: [0.4059, 0.5864]
    """

    name: ClassVar[str] = "lrt"

    def _analyse(self, problem: Problem) -> Analysis:
        sample, rules = problem.sample, problem.rules
        warn_if_few_for_lrt(sample, rules)
        reference = reference_rss(sample.factor, rules, problem.limits)
        test = _ChiSquare(sample.n, sample.d, problem.alpha, rules, reference=reference)
        # `InfluenceAnalysis` is the paper's analysis of complete graphs, with `influence` added.
        return invert(self, problem, test, sample.factor, complete=InfluenceAnalysis)


class _ChiSquare(RatioTest):
    """Compares with the best RSS. With no degrees of freedom, the critical value is 0."""

    def critical(self, dof: Counts) -> np.ndarray:
        return np.where(dof > 0, chdtri(np.maximum(dof, 1), self.alpha), 0.0)

    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        return np.asarray(chdtrc(np.maximum(dof, 1), statistic))

    def for_pairs(self, count: int) -> RatioTest:
        """Take Bonferroni's test or that of all of B, whichever has the smaller critical value.

        The same choice is made for every structure. Choosing for each separately would add up the
        two tests' error rates.
        """
        bonferroni = super().for_pairs(count)
        all_weights = _AllWeights(self.n, self.d, self.alpha, self.rules, reference=self.reference)
        is_smaller = all_weights.critical(all_weights.dof()) < bonferroni.critical(self.dof())
        return all_weights if is_smaller else bonferroni


class _AllWeights(_ChiSquare):
    """The test of one whole matrix B. If it accepts the true one, every region covers."""

    def dof(self, constant: bool | np.ndarray = False) -> np.ndarray:
        if self.rules.single:
            count = self.d * (self.d - 1) // 2 - self.rules.most_absent  # the structure's weights
        else:
            count = (
                self.d * (self.d + 1) // 2 - 1
            )  # a covariance's parameters, less the error variance
        return np.full(np.shape(constant), count)
