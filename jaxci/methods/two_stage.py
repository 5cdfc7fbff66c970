"""A region that is valid at every sample size: exact tests of orderings, then t intervals.

This method is not from the paper. docs/two-stage.md has its proof.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from jaxci.checks.diagnostics import Diagnostics
from jaxci.checks.null_distribution import EqualVarianceNull
from jaxci.errors import SearchLimitError
from jaxci.estimators.classical import Classical
from jaxci.inference.analysis import Analysis
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.total_effect.listed import TotalEffects
from jaxci.linalg import ordered_factors
from jaxci.methods.method import Method
from jaxci.options import check_share
from jaxci.orderings.families import Assumption, LatticeFamily
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.plausible import PlausibleOrderings, reference_rss, slack_at


@dataclass(frozen=True)
class TwoStage(Method):
    """Keep the orderings that an exact test allows, and join their t intervals: ``"two_stage"``.

    For total and direct effects it is valid at every sample size, and for other targets
    asymptotically. It is usually narrower than the LRT.

    Parameters
    ----------
    order_share
        The share of alpha that is spent on the orderings. The t intervals get the rest.

    Examples
    --------
    >>> import jaxci
    >>> data = jaxci.study.simulate(3, 1000, effect=True).data
    >>> print(jaxci.fit(data, jaxci.TwoStage()).region(0, 1))
    0 → 1, 95% two-stage: [0.4285, 0.5637]
    """

    name: ClassVar[str] = "two_stage"
    order_share: float = 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "order_share", check_share(self.order_share, "order_share"))

    def _analyse(self, problem: Problem) -> Analysis:
        effects = TotalEffects(Classical(problem.sample), problem.limits.work, as_union=True)
        source = SmallRss(problem, self.order_share * problem.alpha)
        return Combiner(self, source, self.order_share, effects)


class SmallRss(LatticeFamily):
    """An ordering's score is the excess of its complete graph's RSS over the best.

    `level` is the least that the model's own lattice must serve.
    """

    trusts_best = True
    orderings: PlausibleOrderings
    assumption = Assumption("if the errors are Gaussian, of equal variance", variance_ratio=1.0)

    def __init__(self, problem: Problem, level: float) -> None:
        super().__init__(problem)
        sample = problem.sample
        self._level = level
        self._law = EqualVarianceNull(sample.n, sample.dof, sample.d)
        self._scale = sample.n * sample.d
        # Absent edges would change the statistic's distribution. Without them, the test is exact.
        rules = problem.rules.of_order() if problem.rules.removes_edges else problem.rules
        # An order that bounds imply must not make the other orderings look better.
        stated = problem.rules if problem.rules.graphs is None else rules.stated_order()
        self._reference = reference_rss(sample.factor, stated, problem.limits)
        self.orderings = PlausibleOrderings(
            sample.factor, rules, problem.limits, partial(self._log_threshold, level)
        )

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
        return self._law.tails(self._scale * (np.log1p(scores / best) + offset))

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        lower = ordered_factors(self.orderings.factor, orders)
        rss = np.square(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return self.pvalues(rss - rss.min())

    def warn(self, diagnostics: Diagnostics) -> None:
        diagnostics.warn_for_gaussian_method(TwoStage.name)

    def _log_threshold(self, level: float, best: float) -> float:
        return max(self._law.quantile(level) / self._scale - self._offset(best), 0)

    def _offset(self, best: float) -> float:
        return 0.0 if self._reference is None else math.log(best / self._reference)
