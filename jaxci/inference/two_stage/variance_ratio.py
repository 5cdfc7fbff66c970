"""The first stage of `Robust`: the error variances lie within a stated ratio."""

import math
import numbers
from collections.abc import Sequence

from jaxci import text
from jaxci.checks import STRICT_LEVEL
from jaxci.checks.diagnostics import Diagnostics
from jaxci.errors import AssumptionWarning, warn
from jaxci.estimators.base import Estimator
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.evidence.source import Source
from jaxci.inference.two_stage.first_stage import Assumption, FirstStage
from jaxci.orderings.bounded_variances import BoundedVariances, PlausibleRatios
from jaxci.orderings.variance_bounds import VarianceBounds, estimate_variance_bounds

DEFAULT_ORDER_SHARE = 0.2


def check_variance_ratio(ratio: object) -> float:
    """Return a user's bound on the ratio as a float, or refuse it."""
    if isinstance(ratio, bool) or not isinstance(ratio, numbers.Real) or not float(ratio) >= 1:
        raise ValueError(
            "variance_ratio bounds the largest error variance over the smallest, so it must be "
            f"a number of at least 1, or math.inf for no bound; got {ratio!r}."
        )
    return float(ratio)


class VarianceRatioStage(FirstStage):
    """With an infinite ratio, or one that the data reject, only the knowledge gives an order."""

    def __init__(
        self,
        problem: Problem,
        ratio: float,
        order_share: float,
        sources: Sequence[Source] | None = None,
    ) -> None:
        self.order_share = order_share
        self.ratio_is_rejected = False
        family = None
        if math.isfinite(ratio):
            bounds = _variance_bounds(problem)
            sample, rules, limits = problem.sample, problem.rules, problem.limits
            family = BoundedVariances(sample.factor, rules, limits, bounds, ratio)
            if family.least_z > bounds.quantile(STRICT_LEVEL):
                self.ratio_is_rejected, family = True, None
        self._uses_bounds = family is not None
        note, assumption = _describe(ratio, self.ratio_is_rejected, bool(problem.known.any()))
        share = order_share if math.isfinite(ratio) else 0.0
        super().__init__(problem, family, share, assumption, sources)
        self.notes = (note + self._only_knowledge() * math.isinf(ratio),)

    def warn(self, diagnostics: Diagnostics, estimator: Estimator, method: str) -> None:
        if self.ratio_is_rejected:
            known = self.problem.rules.description
            proviso = f" together with the knowledge ({known})" if known else ""
            stated, least = self.assumption.variance_ratio, plausible_ratios(self.problem).least
            warn(
                f"The data reject a variance ratio of {text.ratio(stated)}{proviso} "
                f"(p < {STRICT_LEVEL}): the ratio is at least {text.ratio(least)}. So the regions "
                "drop that ratio, and take the order from the knowledge alone. Do not use the "
                "lower bound as the ratio, which voids the guarantee, since the true one can be "
                "far larger. Take the ratio from what you know of the measurements, or use the "
                "method jaxci.Robust(math.inf) and give tiers in jaxci.Knowledge. "
                "model.sensitivity() shows the region at each ratio.",
                AssumptionWarning,
            )
        # The bounds rest on an estimate of the kurtosis, which heavy tails make unreliable.
        estimator.warn(self.problem, method, self._uses_bounds)


def plausible_ratios(problem: Problem) -> PlausibleRatios:
    """Return what the data say of the variance ratio."""
    bounds = _variance_bounds(problem)
    return PlausibleRatios(problem.sample.factor, problem.known, bounds, problem.alpha)


def _variance_bounds(problem: Problem) -> VarianceBounds:
    residuals = problem.residuals
    return estimate_variance_bounds(problem.sample, residuals.kurtosis, residuals.of_squares)


def _describe(ratio: float, is_rejected: bool, has_known_order: bool) -> tuple[str, Assumption]:
    """Return the line for the model's summary, and the words for `Model.precedence`."""
    if math.isinf(ratio):
        instead = "Without a bound on the variances the data cannot order a pair. Give tiers."
        note = "assumes nothing of the error variances"
        return note, Assumption("", ratio, "" if has_known_order else instead)
    spelled = text.ratio(ratio)
    if is_rejected:
        instead = (
            f"The data reject a variance ratio of {spelled}, so they add nothing here. "
            "Give the ratio that your measurements justify as variance_ratio, or give tiers. "
            "model.sensitivity() compares ratios."
        )
        note = f"the data reject a variance ratio of {spelled}, so it is not used"
        return note, Assumption("", ratio, instead)
    if ratio == 1:
        return "assumes equal error variances", Assumption("if the error variances are equal", 1.0)
    note = f"assumes error variances within a ratio of {spelled}"
    return note, Assumption(f"if the variance ratio is at most {spelled}", ratio)
