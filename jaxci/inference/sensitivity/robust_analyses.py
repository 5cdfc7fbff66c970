"""The analyses by `Robust` of a problem that any method was fitted to."""

import math
from dataclasses import replace
from typing import ClassVar

from jaxci.errors import AssumptionWarning, warn
from jaxci.inference.analysis import Analysis
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.total_effect.listed import TotalEffectStage
from jaxci.inference.two_stage.variance_ratio import DEFAULT_ORDER_SHARE, VarianceRatioStage


class _Robust:
    name: ClassVar[str] = "robust"


def robust_analysis(analysis: Analysis, ratio: float, confounded: bool = False) -> Combiner:
    """Return the analysis at a variance ratio, without any constraints on the weights.

    If the model's own method is `Robust`, its settings and its regressions are used again. If the
    analysis is to allow for hidden confounders, it has no loss and no evidence on the order.
    """
    problem = analysis.stated_problem.without_constraints()
    share, effects, sources = DEFAULT_ORDER_SHARE, None, None
    if problem.loss is not None and confounded:
        warn(
            "The loss is not used for hidden confounders, since the bound on their bias is that of "
            "least squares. So these regions can differ from the model's own.",
            AssumptionWarning,
        )
        problem = replace(problem, loss=None)
    elif isinstance(analysis, Combiner) and isinstance(analysis.first_stage, VarianceRatioStage):
        share, effects = analysis.first_stage.order_share, analysis.effects
        sources = analysis.first_stage.evidence.sources
    if effects is None:
        effects = TotalEffectStage.for_problem(problem)
    first_stage = VarianceRatioStage(problem, ratio, share, () if confounded else sources)
    return Combiner(_Robust(), first_stage, effects)


def ordered_by_knowledge(analysis: Analysis) -> Combiner:
    """Return the analysis by least squares in which only the knowledge orders the variables."""
    return robust_analysis(analysis, math.inf, confounded=True)


def with_precedences(analysis: Analysis) -> Combiner:
    """Return a two-stage analysis itself, and for any other that of equal error variances."""
    return analysis if isinstance(analysis, Combiner) else robust_analysis(analysis, 1.0)
