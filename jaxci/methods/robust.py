"""Regions for any error distribution, with error variances within a stated ratio ρ.

This method is not from the paper. docs/two-stage.md has its derivation.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from jaxci.errors import SearchLimitError
from jaxci.inference.analysis import Analysis
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.constrained import under_constraints
from jaxci.inference.two_stage.total_effect.listed import TotalEffectStage
from jaxci.inference.two_stage.variance_ratio import (
    DEFAULT_ORDER_SHARE,
    VarianceRatioStage,
    check_variance_ratio,
)
from jaxci.methods.method import EVIDENCE_OPTIONS, Method
from jaxci.options import check_share
from jaxci.sample.sample import Sample

MAX_VARIABLES = 500


@dataclass(frozen=True)
class Robust(Method):
    """Any error distribution, with error variances within a stated ratio: ``method="robust"``.

    It finds which variables must come before which, and joins the t intervals of all the
    adjustment sets that remain possible. Its standard errors allow for heteroscedasticity,
    clusters and sampling weights. It is asymptotically valid, and takes up to 500 variables.

    Parameters
    ----------
    variance_ratio
        A bound on the largest error variance over the smallest, from what you know of the
        measurements. Choosing it from the data voids the guarantee. With ``math.inf``
        nothing is assumed of the variances: units do not matter, and only `Knowledge`,
        experiments and a `step_test` order the variables.
    order_share
        The share of alpha that is spent on the order. The t intervals get the rest.

    Examples
    --------
    >>> import jaxci
    >>> cov = [[1.0, 5.0], [5.0, 125.0]]
    >>> print(jaxci.fit_covariance(cov, 1000, Robust(math.inf)).region(0, 1))
    0 → 1, 95% robust: {0} ∪ [4.379, 5.621]
    """

    name: ClassVar[str] = "robust"
    variance_ratio: float = 1.0
    order_share: float = DEFAULT_ORDER_SHARE

    def __post_init__(self) -> None:
        object.__setattr__(self, "variance_ratio", check_variance_ratio(self.variance_ratio))
        object.__setattr__(self, "order_share", check_share(self.order_share, "order_share"))

    def _options(self) -> set[str]:
        options = {"cluster", "sample_weight", "loss", *EVIDENCE_OPTIONS}
        if math.isinf(self.variance_ratio):  # the bounds on the variances do not allow for these
            options |= {"curved", "imputation", "categories", "two-way clusters"}
        return options

    def _default_reports(self, has_loss: bool) -> set[str]:
        assumes_what_check_tests = has_loss or self.variance_ratio == 1
        return {"precedence", "check"} if assumes_what_check_tests else {"precedence"}

    def _check_columns(self, sample: Sample) -> None:
        if sample.d > MAX_VARIABLES:
            raise SearchLimitError(
                f"There are {sample.d} variables, and the method 'robust' handles at most "
                f"{MAX_VARIABLES}. Pass variables that are upstream of all the others as "
                "covariates, and drop those that are downstream of the pairs that matter."
            )
        if math.isfinite(self.variance_ratio):
            super()._check_columns(sample)

    def _analyse(self, problem: Problem) -> Analysis:
        effects = TotalEffectStage.for_problem(problem)
        first_stage = VarianceRatioStage(problem, self.variance_ratio, self.order_share)
        return under_constraints(Combiner(self, first_stage, effects))
