"""The first stage of `TwoStage`: an exact test of the orderings, for equal Gaussian errors."""

import numpy as np

from jaxci.checks.diagnostics import Diagnostics
from jaxci.estimators.base import Estimator
from jaxci.estimators.classical import Classical
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.first_stage import Assumption, FirstStage
from jaxci.names import Pair
from jaxci.orderings.small_rss import SmallRss


class EqualVarianceStage(FirstStage):
    """The best ordering is the maximum likelihood one, so it alone gives the estimates."""

    def __init__(self, problem: Problem, order_share: float) -> None:
        level = order_share * problem.alpha
        family = SmallRss(problem.sample, problem.rules, problem.limits, level)
        assumption = Assumption("if the errors are Gaussian, of equal variance", variance_ratio=1.0)
        super().__init__(problem, family, order_share, assumption)
        self.orderings = family.orderings

    def least_squares(self) -> Estimator:
        return Classical(self.problem.sample)

    def warn(self, diagnostics: Diagnostics, estimator: Estimator, method: str) -> None:
        diagnostics.warn_for_gaussian_method(method)

    def deciding_estimate(self, structures: np.ndarray) -> np.ndarray:
        return structures[:1]

    def estimated_directions(self, pair: Pair) -> tuple[bool, bool]:
        can_act, _ = super().estimated_directions(pair)
        acts = can_act and self.family.best_adjustment_set(pair) is not None
        return acts, not acts

    def has_best_fit(self) -> bool:
        return True
