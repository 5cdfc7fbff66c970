"""Regions for any error distribution, with error variances within a stated ratio ρ.

This method is not from the paper. docs/two-stage.md has its derivation.
"""

import bisect
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from jaxci.checks import STRICT_LEVEL
from jaxci.checks.diagnostics import Diagnostics
from jaxci.checks.units import warn_if_standardised
from jaxci.errors import AssumptionWarning, SearchLimitError, warn
from jaxci.estimators.choice import estimator_for
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawRegion
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.total_effect.listed import TotalEffects
from jaxci.knowledge.rules import closure
from jaxci.methods.method import Method
from jaxci.names import Pair, as_names
from jaxci.options import check_share
from jaxci.orderings.families import Assumption, PartialOrder
from jaxci.orderings.precedence import MinimaxOrder, minimax_order, thresholds
from jaxci.orderings.variance_bounds import estimate_variance_bounds
from jaxci.precision import MIN_PVALUE
from jaxci.progress import Progress
from jaxci.sample.sample import Sample
from jaxci.text import ratio as spelled

MAX_VARIABLES = 500
# A variable that is just ready in one pass must not miss by rounding error in the next.
_LEEWAY = 1e-7
_ROUND_NUMBERS = (1, 1.2, 1.5, 2, 3, 5, 7)
_MAX_DEFAULT_RATIOS = 8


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
        nothing is assumed of the variances: units do not matter, and only `Knowledge`
        orders the variables.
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
    order_share: float = 0.2

    def __post_init__(self) -> None:
        ratio = self.variance_ratio
        if isinstance(ratio, bool) or not isinstance(ratio, numbers.Real) or not ratio >= 1:
            raise ValueError(
                "variance_ratio bounds the largest error variance over the smallest, so it must be "
                f"a number of at least 1, or math.inf for no bound; got {ratio!r}."
            )
        object.__setattr__(self, "variance_ratio", float(ratio))
        object.__setattr__(self, "order_share", check_share(self.order_share, "order_share"))

    def _options(self) -> set[str]:
        untested = {"curved", "imputation", "categories", "two-way clusters"}
        return {"cluster", "sample_weight", "loss"} | (
            untested if math.isinf(self.variance_ratio) else set()
        )

    def _check_columns(self, sample: Sample) -> None:
        if sample.d > MAX_VARIABLES:
            raise SearchLimitError(
                f"There are {sample.d} variables, and the method 'robust' handles at most "
                f"{MAX_VARIABLES}. Pass variables that are upstream of all the others as "
                "covariates, and drop those that are downstream of the pairs that matter."
            )
        if math.isfinite(self.variance_ratio):
            super()._check_columns(sample)

    def _analyse(self, problem: Problem, effects: TotalEffects | None = None) -> Combiner:
        effects = effects or TotalEffects(
            estimator_for(problem.sample, problem.loss), problem.limits.work
        )
        share = self.order_share if math.isfinite(self.variance_ratio) else 0.0
        return Combiner(self, BoundedVariances(problem, self.variance_ratio), share, effects)


def least_squares_view(analysis: Analysis) -> Combiner:
    """Return the analysis by least squares in which only the knowledge orders the variables."""
    if analysis.problem.loss is None:
        return robust_view(analysis, math.inf)
    return Robust(math.inf)._analyse(replace(analysis.problem.without_constraints(), loss=None))


def robust_view(analysis: Analysis, ratio: float | None = None) -> Combiner:
    """Return the robust analysis of the same problem. By default its ratio is the model's, or 1."""
    method, effects = Robust(), None
    if isinstance(analysis, Combiner) and isinstance(analysis.method, Robust):
        method, effects = analysis.method, analysis.effects  # shares the work on the rows
    if ratio is not None:
        method = replace(method, variance_ratio=ratio)
    return method._analyse(analysis.problem.without_constraints(), effects)


class BoundedVariances(PartialOrder):
    """The precedences that follow from a cap on each error variance."""

    def __init__(self, problem: Problem, ratio: float) -> None:
        super().__init__(problem)
        self._ratio = ratio
        self._by_level: dict[float, np.ndarray] = {}
        self.variance_bounds = estimate_variance_bounds(
            problem.sample, problem.residuals.kurtosis, problem.residuals.of_squares
        )
        self.rejected = math.isfinite(ratio) and self._least_z > self.variance_bounds.quantile(
            STRICT_LEVEL
        )
        self.is_tested = self.uses_kurtosis = math.isfinite(ratio) and not self.rejected
        if self.rejected:
            self.notes = (
                f"the data reject a variance ratio of {spelled(ratio)}, so it is not used",
            )
            instead = (
                f"The data reject a variance ratio of {spelled(ratio)}, so they add nothing here. "
                "Give the ratio that your measurements justify as variance_ratio, or give tiers. "
                "model.sensitivity() compares ratios."
            )
            self.assumption = Assumption("", ratio, instead)
        elif math.isinf(ratio):
            self.notes = (
                "assumes nothing of the error variances, so only knowledge gives an order",
            )
            instead = "Without a bound on the variances the data cannot order a pair. Give tiers."
            self.assumption = Assumption("", ratio, "" if problem.known.any() else instead)
        elif ratio == 1:
            self.notes = ("assumes equal error variances",)
            self.assumption = Assumption("if the error variances are equal", ratio)
        else:
            self.notes = (f"assumes error variances within a ratio of {spelled(ratio)}",)
            self.assumption = Assumption(
                f"if the variance ratio is at most {spelled(ratio)}", ratio
            )

    @cached_property
    def pvalues(self) -> np.ndarray:
        if not self.is_tested:
            return super().pvalues
        needed = self._thresholds(self._least_z, np.inf)
        return np.where(needed == -np.inf, np.inf, self.variance_bounds.alpha_at(needed))

    @cached_property
    def line(self) -> np.ndarray:
        return self._placing.order if self.is_tested else super().line

    def precedences(self, level: float) -> np.ndarray:
        """One level takes far less work than all the p-values."""
        if not self.is_tested or level <= MIN_PVALUE:
            return self.problem.known
        if level not in self._by_level:
            z = max(self.variance_bounds.quantile(level), self._least_z)
            self._by_level[level] = closure(self._thresholds(z, z) > z)
        return self._by_level[level]

    @cached_property
    def least_ratio(self) -> tuple[float, np.ndarray]:
        """A lower confidence bound on the variance ratio, and an ordering that allows it."""
        problem = self.problem
        scale = self.variance_bounds.by_log_ratio(problem.alpha)
        placing = minimax_order(problem.sample.factor, problem.known, scale)
        return math.exp(max(placing.scores[-1] + _LEEWAY, 0)), placing.order

    def lost_at(self, level: float) -> np.ndarray:
        """Return the ratio, from the least plausible one on, at which each precedence is lost."""
        least, order = self.least_ratio
        problem = self.problem
        scale = self.variance_bounds.by_log_ratio(level)
        span = math.log(least), math.inf
        logarithms = thresholds(problem.sample.factor, problem.known, scale, order, span)
        return np.maximum(np.exp(logarithms + _LEEWAY), least)

    def warn(self, diagnostics: Diagnostics) -> None:
        if not self.rejected:
            return
        known = self.problem.rules.description
        proviso = f" together with the knowledge ({known})" if known else ""
        warn(
            f"The data reject a variance ratio of {spelled(self._ratio)}{proviso} "
            f"(p < {STRICT_LEVEL}): the ratio is at least {spelled(self.least_ratio[0])}. So the regions "
            "drop that ratio, and take the order from the knowledge alone. Do not use the lower "
            "bound as the ratio, which voids the guarantee, since the true one can be far larger. "
            "Take the ratio from what you know of the measurements, or use the method "
            "jaxci.Robust(math.inf) and give tiers in jaxci.Knowledge. "
            "model.sensitivity() shows the region at each ratio.",
            AssumptionWarning,
        )

    @cached_property
    def _placing(self) -> MinimaxOrder:
        """The ordering that needs the lowest caps."""
        problem = self.problem
        return minimax_order(
            problem.sample.factor, problem.known, self.variance_bounds.by_quantile(self._ratio)
        )

    @property
    def _least_z(self) -> float:
        """z*: below it no ordering fits within the caps. Using it instead only widens a region."""
        return float(self._placing.scores[-1]) + _LEEWAY

    def _thresholds(self, lowest: float, highest: float) -> np.ndarray:
        problem = self.problem
        scale = self.variance_bounds.by_quantile(self._ratio)
        return thresholds(problem.sample.factor, problem.known, scale, self.line, (lowest, highest))


class RawSensitivity(NamedTuple):
    """The numbers of a `Sensitivity`."""

    answers: dict[float, RawRegion]
    least_ratio: float
    breakdown: float
    rejected: frozenset[float]


def sensitivity(analysis: Analysis, pair: Pair, ratios: Iterable[float] | None) -> RawSensitivity:
    """Return the robust region at each ratio, and the ratio at which it first contains zero."""
    chosen = sorted({Robust(ratio).variance_ratio for ratio in as_names(ratios)})  # type: ignore[arg-type]
    if ratios is not None and not chosen:
        raise ValueError("ratios is empty. Give numbers from 1 to math.inf, or leave it out.")
    sample = analysis.problem.sample
    if sample.copies or sample.design.second:
        raise ValueError(
            "With imputations, categories, curved variables or two-way clusters, the error "
            "variances cannot be bounded, so there is no sensitivity to their ratio."
        )
    if math.isinf(getattr(analysis.method, "variance_ratio", 1)) and chosen != [math.inf]:
        warn_if_standardised(sample)  # `fit` had no reason to
    robust = robust_view(analysis, 1.0)
    source = BoundedVariances(analysis.problem, math.inf)
    least = source.least_ratio[0]
    breakdown = _breakdown(robust, source, pair)
    answers = {}
    chosen = chosen or _default_ratios(least, breakdown)
    with Progress("Regions", len(chosen), "ratios") as progress:
        rejected = set()
        for ratio in chosen:
            bounded = robust_view(robust, ratio)
            (answers[ratio],) = bounded.regions([pair])
            if math.isfinite(ratio) and not bounded.source.is_tested:
                rejected.add(ratio)
            progress.show(len(answers))
    return RawSensitivity(answers, least, breakdown, frozenset(rejected))


def _breakdown(robust: Combiner, source: BoundedVariances, pair: Pair) -> float:
    """Return the least ratio, from the least plausible one on, whose region contains zero.

    The region grows with the ratio, and changes only where a precedence is lost.
    """

    def holds_zero(ratio: float) -> bool:
        return robust_view(robust, ratio).regions([pair])[0].includes_zero

    lost = source.lost_at(robust.problem.alpha)
    changes = np.append(source.lost_at(robust.level or robust.problem.alpha), source.least_ratio[0])
    if robust.problem.rules.orders is None:  # the search can end where the direction is lost
        changes = changes[changes < lost[pair[::-1]]]
        lost = lost[pair[::-1]]
    changes = np.union1d(changes, lost)
    changes = changes[np.isfinite(changes)].tolist()
    if not holds_zero(changes[-1]):
        return math.inf
    return float(changes[bisect.bisect_left(changes, True, hi=len(changes) - 1, key=holds_zero)])


def _default_ratios(least: float, breakdown: float) -> list[float]:
    """Return 1, infinity, and round numbers from the least ratio to well past the breakdown."""
    top = max(10 * least, 3 * breakdown if math.isfinite(breakdown) else 0)
    decades = range(math.floor(math.log10(least)), math.ceil(math.log10(top)) + 1)
    ladder = [float(f"{number}e{decade}") for decade in decades for number in _ROUND_NUMBERS]
    ladder = [ratio for ratio in ladder if least <= ratio <= top]
    stride = math.ceil(len(ladder) / _MAX_DEFAULT_RATIOS)
    # The last round number before the breakdown and the first after it are the telling ones.
    turn = bisect.bisect_left(ladder, breakdown)
    return sorted({1.0, *ladder[::stride], *ladder[max(turn - 1, 0) : turn + 1], math.inf})
