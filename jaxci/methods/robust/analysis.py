"""The method's settings, and its regions and p-values from the two stages."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, NoReturn

import numpy as np

from jaxci.checks import FIRM, departures, few_rows
from jaxci.checks.review import Review
from jaxci.errors import AssumptionWarning, SearchLimitError, warn
from jaxci.methods.any_target import pvalues, ranges
from jaxci.methods.any_target.joint import JointTest
from jaxci.methods.any_target.quantity import Quantity, bind
from jaxci.methods.base import Analysis, Answer, Joint, Method, Pair, Problem, TargetLike, Tests
from jaxci.methods.robust.ellipsoids import EllipsoidPool, Stages
from jaxci.methods.robust.equations import Equations
from jaxci.methods.robust.influence import influence
from jaxci.methods.robust.notes import on_the_errors, on_the_knowledge, on_the_order
from jaxci.methods.robust.order import PartialOrder, least_ratio
from jaxci.methods.robust.regressions import Sandwich
from jaxci.methods.robust.total_effect import Found, TotalEffects, as_answer
from jaxci.options import check_share
from jaxci.progress import Progress
from jaxci.sample.sample import Sample
from jaxci.text import ratio as spelled

MOST_VARIABLES = 500
_LEAST_PVALUE = 1e-300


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

    def _check_columns(self, sample: Sample) -> None:
        if sample.d > MOST_VARIABLES:
            raise SearchLimitError(
                f"There are {sample.d} variables, and the method 'robust' handles at most "
                f"{MOST_VARIABLES}. Pass variables that are upstream of all the others as "
                "covariates, and drop those that are downstream of the pairs that matter."
            )
        if math.isfinite(self.variance_ratio):
            super()._check_columns(sample)

    def _analyse(self, problem: Problem) -> Analysis:
        sample, _, rules, limits = problem
        return RobustAnalysis(self, problem, Review(sample, rules, limits, None))


class Precedences(NamedTuple):
    """The numbers of a `Precedence`. ``[j, i]`` says that i precedes j."""

    before: np.ndarray
    known: np.ndarray
    variance_ratio: float
    rejected: bool


class RobustAnalysis(Analysis):
    """The hull of t intervals, over the sets that the precedences leave possible."""

    method: Robust

    def __init__(
        self, method: Robust, problem: Problem, review: Review, effects: TotalEffects | None = None
    ) -> None:
        super().__init__(method, problem)
        sample, alpha, rules, limits = problem
        self.review = review
        self.partial_order = PartialOrder(sample.factor, review, method.variance_ratio)
        # One candidate graph is a single structure, but it can have many orderings.
        one_ordering = rules.single and rules.graphs is None
        self.share = (
            0.0 if math.isinf(method.variance_ratio) or one_ordering else method.order_share
        )
        self.t_alpha = (1 - self.share) * alpha
        self.effects = effects or TotalEffects(Sandwich(sample), limits.work)

    def at_ratio(self, ratio: float) -> "RobustAnalysis":
        """Return the analysis for another variance ratio. It shares the work on the rows."""
        method = replace(self.method, variance_ratio=ratio)
        return RobustAnalysis(method, self.problem, self.review, self.effects)

    def warn_about_assumptions(self) -> None:
        sample = self.problem.sample
        if self.partial_order.rejected:
            warn(self._rejection(), AssumptionWarning)
        few_rows.warn_if_few_units(sample)
        departures.warn_if_few_for_robust(
            sample, self.review.residuals, self.partial_order.uses_variances
        )
        departures.warn_if_dependent(sample, self.review.residuals, self.method.name)

    def orderings(self) -> NoReturn:
        raise ValueError(
            "The method 'robust' does not offer orderings of all variables. Use model.precedence() "
            "for what it knows of the order, or method 'lrt', 'slrt' or 'two_stage'."
        )

    def precedence(self) -> Precedences:
        """Return the precedences at the model's level."""
        order = self.partial_order
        before = order.at(self.problem.alpha)
        return Precedences(before, order.known, self.method.variance_ratio, order.rejected)

    @cached_property
    def least_ratio(self) -> tuple[float, np.ndarray]:
        """A lower confidence bound on the variance ratio, and an ordering that allows it."""
        return least_ratio(self.problem.sample.factor, self.review, self.problem.alpha)

    def regions(self, pairs: Sequence[Pair], solver: str) -> list[Answer]:
        return self._regions(pairs, solver, self.problem.alpha, self.t_alpha)

    def simultaneous_regions(self, pairs: Sequence[Pair], solver: str) -> list[Answer]:
        """One first stage serves all pairs, zeros included. The t intervals share the rest."""
        alpha = self.problem.alpha
        zero_alpha = alpha if len(pairs) == 1 else self.share * alpha
        return self._regions(pairs, solver, zero_alpha, self.t_alpha / len(pairs))

    def profile(self, pair: Pair, psi: np.ndarray, solver: str) -> Tests:
        """The p-value is the largest α whose region contains ψ, and the statistic is −2 log p."""
        self.require_no_solver(solver)
        cause, effect = pair
        least, most = self.effects.pvalue_bounds(
            self.partial_order, self.share, self.problem.alpha, pair, psi, self.hull(pair)
        )
        # Zero is also in the region wherever the cause need not come first.
        for bound in (least, most):
            bound[psi == 0] = np.maximum(bound[psi == 0], self.partial_order.pvalues[effect, cause])
        possible = (psi == 0) | ~self.partial_order.known[cause, effect]
        pvalue = np.clip(most, _LEAST_PVALUE * possible, 1)
        exact = least >= pvalue
        with np.errstate(divide="ignore"):
            statistic = 0.0 - 2 * np.log(pvalue)
        ceiling = float(statistic[~exact].min(initial=np.inf))
        return Tests(statistic, pvalue, exact, ceiling, -2 * math.log(self.problem.alpha))

    def target_region(self, target: TargetLike) -> Answer:
        quantity = bind(target, self.problem.sample)
        if quantity.is_total_effect and quantity.pair is not None:
            return self.regions([quantity.pair], "reduced")[0]
        return ranges.region(self._pool([quantity]))

    def target_profile(self, target: TargetLike, psi: np.ndarray) -> Tests:
        quantity = bind(target, self.problem.sample)
        if quantity.is_total_effect and quantity.pair is not None:
            return self.profile(quantity.pair, psi, "reduced")
        critical = -2 * math.log(self.problem.alpha)
        return pvalues.profile_within_region(self._pool([quantity]), psi, critical)

    def joint_region(self, first: TargetLike, second: TargetLike) -> Joint:
        return JointTest(self._pool([bind(one, self.problem.sample) for one in (first, second)]))

    def influence(self, pair: Pair) -> tuple[np.ndarray, Answer]:
        sample = self.problem.sample
        sample.rows("influence")  # refuses a sample without them
        before = self.precedences_for_sets()
        found = self.hull(pair)
        if found is None:
            units = sample.n if sample.clusters is None else len(sample.clusters[1])
            changes = np.zeros((units, 2))
        else:
            changes = influence(self.effects, before, pair, self.t_alpha, found)
        return changes, self.answer(pair, found, self.problem.alpha)

    def hull(self, pair: Pair) -> Found | None:
        """Return one pair's hull at the model's level, and warn if it rests on few units."""
        found = self.effects.hull(self.precedences_for_sets(), pair, self.t_alpha)
        if found is not None:
            self._warn_if_few_units({pair[0]: found.at_ends().dof.min()})
        return found

    def precedences_for_sets(self) -> np.ndarray:
        """Return the precedences at the share of alpha that is spent on the order."""
        return self.partial_order.at(self.share * self.problem.alpha)

    def answer(self, pair: Pair, found: Found | None, zero_alpha: float) -> Answer:
        """Add zero to a hull, unless the cause precedes the effect at the level `zero_alpha`."""
        given = self.set_behind_estimate(pair)
        if given is not None:
            estimate = float(self.effects.sandwich.directions(given[None], pair)[1][0])
        else:
            estimate = 0.0 if self.partial_order.at(self.problem.alpha)[pair] else math.nan
        return as_answer(found, not self.partial_order.at(zero_alpha)[pair[::-1]], estimate)

    def set_behind_estimate(self, pair: Pair) -> np.ndarray | None:
        """Return one possible adjustment set, if the cause is known to precede the effect."""
        cause, effect = pair
        order = self.partial_order
        before = order.at(self.problem.alpha)
        if not before[effect, cause]:
            return None
        return _earlier(order.placing.order, cause) if order.uses_variances else before[cause]

    def _regions(
        self, pairs: Sequence[Pair], solver: str, zero_alpha: float, t_alpha: float
    ) -> list[Answer]:
        self.require_no_solver(solver)
        answers = []
        least_dof: dict[int, float] = {}  # by cause
        with Progress("Regions", len(pairs), "pairs") as progress:
            for pair in pairs:
                found = self.effects.hull(self.precedences_for_sets(), pair, t_alpha)
                answers.append(self.answer(pair, found, zero_alpha))
                if found is not None:
                    least_dof[pair[0]] = found.at_ends().dof.min(
                        initial=least_dof.get(pair[0], np.inf)
                    )
                progress.show(len(answers))
        self._warn_if_few_units(least_dof)
        return answers

    def _pool(self, quantities: Sequence[Quantity]) -> EllipsoidPool:
        equations = Equations(self.effects.sandwich)
        pool = EllipsoidPool(
            Stages(self.problem, self.partial_order, self.share, equations), quantities
        )
        self._warn_if_few_units(pool.least_dof)
        return pool

    def _warn_if_few_units(self, dof: Mapping[int, float]) -> None:
        """Warn about regressors whose slopes have few degrees of freedom, unless `fit` has."""
        sample = self.problem.sample
        few_rows.warn_if_slopes_rest_on_few_clusters(sample, dof)
        if self.review.residuals.uneven_spread and sample.dof >= departures.ROWS_FOR_ROBUST:
            few_rows.warn_if_slopes_rest_on_few_rows(sample, dof)

    def _rejection(self) -> str:
        known = self.problem.rules.description
        proviso = f" together with the knowledge ({known})" if known else ""
        return (
            f"The data reject a variance ratio of {spelled(self.method.variance_ratio)}{proviso} "
            f"(p < {FIRM}): the ratio is at least {spelled(self.least_ratio[0])}. So the regions "
            "drop that ratio, and take the order from the knowledge alone. Do not use the lower "
            "bound as the ratio, which voids the guarantee, since the true one can be far larger. "
            "Take the ratio from what you know of the measurements, or use the method "
            "jaxci.Robust(math.inf) and give tiers in jaxci.Knowledge. "
            "model.sensitivity() shows the region at each ratio."
        )

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return (
            *on_the_order(self.method.variance_ratio, self.partial_order.rejected, self.share),
            *on_the_errors(self.effects, self.precedences_for_sets()),
            *on_the_knowledge(self.problem.rules),
        )


def view_of(analysis: Analysis) -> RobustAnalysis:
    """Return the analysis if it is robust, or else a robust one with its data and knowledge."""
    if isinstance(analysis, RobustAnalysis):
        return analysis
    return RobustAnalysis(Robust(), analysis.problem, analysis.review)


def _earlier(order: np.ndarray, variable: int) -> np.ndarray:
    """Return the mask of the variables before `variable` in `order`."""
    places = np.argsort(order)
    return np.asarray(places < places[variable])
