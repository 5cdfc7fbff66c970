"""Impulse responses by local projections, under every order within a period that is possible.

The response of y at horizon h to a unit shock in x is the slope of x_t in the regression of y_{t+h}
on x_t, the lags, and the variables that precede x within the period (Jordà, 2005,
doi:10.1257/0002828053828518). Given those, x_t is an innovation, so HC2 errors are valid although
the residuals are autocorrelated (Montiel Olea and Plagborg-Møller, 2021, doi:10.3982/ECTA18756).

From horizon 1 on, the region is the hull of the intervals of all the cause's possible adjustment
sets. A set may contain y itself, so no ordering makes the response exactly zero. The hull is then
widened for the slopes' bias in short series. docs/two-stage.md has the details.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxci.errors import AssumptionWarning, warn
from jaxci.estimators.base import Regressions
from jaxci.estimators.sandwich import Sandwich
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawRegion, answer
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.total_effect.listed import ListedSets, TotalEffectStage
from jaxci.inference.two_stage.total_effect.objectives import JoinedIntervals
from jaxci.inference.two_stage.total_effect.unlisted import UnlistedSets
from jaxci.names import Pair
from jaxci.progress import Progress
from jaxci.sample.horizons import at_horizon, require_rows_at
from jaxci.sample.sample import Sample

# The first-order bias holds for a stationary series. A unit root about doubles it.
_BIAS_WITH_UNIT_ROOT = 2.0
# If the bias can be more than this share of the earlier responses, simulated coverage falls short.
_MAX_BIAS_SHARE = 0.35


class RawResponse(NamedTuple):
    """The numbers of an impulse response at one horizon."""

    region: RawRegion
    rows: int
    std_error: float  # of the region's estimate; NaN if that is NaN
    lowest_estimate: float  # under any possible ordering, like the next
    highest_estimate: float


def impulse_response(
    analysis: Analysis, pair: Pair, horizons: Sequence[int], simultaneous: bool
) -> dict[int, RawResponse]:
    """Return the response at each of some rising horizons. The cause can be the effect."""
    combiner = analysis.adjusting
    if not isinstance(combiner, Combiner):
        raise ValueError(
            f"The method {analysis.method.name!r} does not offer impulse_response, since it does "
            "not build its regions from one regression for each adjustment set. Use method "
            "'two_stage', 'robust' or 'non_gaussian'."
        )
    sample, last = combiner.estimator.sample, horizons[-1]
    if sample.lags is None:
        raise ValueError("An impulse response needs a time series. Fit the model with lags=....")
    require_rows_at(sample, pair[1], last)

    if last and combiner.problem.loss is not None:
        warn(
            "The loss is not used after horizon 0. The error of a local projection holds the later "
            "shocks, which need not be independent of the regressors, so least squares is used.",
            AssumptionWarning,
        )

    # One true ordering serves all the horizons, so Bonferroni's correction is for the intervals.
    count = len(horizons) if simultaneous else 1
    alpha = combiner.interval_alpha / count
    if pair[0] == pair[1]:
        responses = [RawResponse(answer(((1.0, 1.0),), False, 1.0), sample.n, 0.0, 1.0, 1.0)]
    else:
        (region,) = (
            combiner.among_simultaneous([pair], count) if count > 1 else analysis.regions([pair])
        )
        responses = [_on_impact(combiner, pair, region, alpha)]

    # The bias at one horizon depends on the responses at all the earlier ones.
    projections = _LocalProjections(combiner, pair, alpha)
    bias_weights = _BIAS_WITH_UNIT_ROOT * _leverage_by_lag(sample, last)
    hulls = np.empty((last + 1, 2))
    hulls[0] = _hull(responses[0].region)
    with Progress("Impulse response", last, "horizons") as progress:
        for horizon in range(1, last + 1):
            response = projections.at(horizon)
            weights = bias_weights[:horizon] / response.rows
            region = _allowing_for_bias(response.region, weights, hulls[:horizon][::-1])
            hulls[horizon] = _hull(region)
            responses.append(response._replace(region=region))
            progress.show(horizon)
    _warn_if_bias_is_large(np.cumsum(bias_weights) / [one.rows for one in responses[1:]])
    return {horizon: responses[horizon] for horizon in horizons}


def _on_impact(combiner: Combiner, pair: Pair, region: RawRegion, alpha: float) -> RawResponse:
    """Return the response at horizon 0, which is the total effect within a period."""
    sets, given = combiner.adjustment_sets(pair), combiner.set_behind_estimate(pair)
    _, may_not_act = combiner.directions(combiner.first_stage.zero_level, pair)
    slopes = [0.0] if may_not_act or sets is None else []
    if sets is not None:
        slopes += sets.slopes(sets.join_intervals(alpha)).tolist()
    error = math.nan if math.isnan(region.estimate) else 0.0
    if given is not None:
        error = math.sqrt(combiner.estimator.fit(given[None], pair).variance[0, 0])
    return RawResponse(region, combiner.problem.sample.n, error, min(slopes), max(slopes))


class _LocalProjections:
    """The regressions of one pair at the horizons from 1 on. They share their adjustment sets."""

    def __init__(self, combiner: Combiner, pair: Pair, alpha: float) -> None:
        self._combiner = combiner
        self._sample = combiner.estimator.sample
        self._cause, self._effect = pair
        self._alpha = alpha
        # With the cause in the place of the effect, no set is left out for containing the effect.
        columns, own = combiner.columns, (self._cause, self._cause)
        variable = columns.variables_of(own)[0]
        family, level = combiner.family, combiner.order_alpha
        listed = family.adjustment_sets(level, (variable, variable), combiner.effects.max_listed)
        # The outcome is one more column, which comes last and is in no set.
        self._sets = None if listed is None else _with_outcome(columns.of_sets(listed, own))
        if listed is None:
            before = columns.of_order(family.precedences(level), own)
            self._before = _with_outcome(np.vstack([before, np.ones(len(before), bool)]))

        # As at horizon 0, there is no estimate while the pair's direction is unsettled.
        best = family.best_adjustment_set((variable, variable))
        is_unsettled = pair != own and all(combiner.estimated_directions(pair))
        self._best = None if best is None or is_unsettled else columns.of_sets(best, own)
        # Whether a few rows carry the cause's variation is the same at all horizons.
        has_regression = pair != own and combiner.directions(level, pair)[0]
        self._was_checked_on_impact = has_regression and not combiner.estimator.is_classical

    def at(self, horizon: int) -> RawResponse:
        """Return the hull of the t intervals at one horizon, before any allowance for bias."""
        combiner, work = self._combiner, self._combiner.effects.work
        estimator = Sandwich(at_horizon(self._sample, self._effect, horizon))
        pair = self._cause, self._sample.d
        sets: ListedSets | UnlistedSets
        if self._sets is None:
            sets = UnlistedSets(estimator, self._before, pair, work)
        else:
            sets = ListedSets(TotalEffectStage(estimator, work), self._sets, pair)
        joined = sets.join_intervals(self._alpha)
        slopes = sets.slopes(joined)
        if horizon == 1 and not self._was_checked_on_impact:
            support = joined.least_supported_slope(pair[1])
            estimator.warn_about_slopes(combiner.problem, {self._cause: support})

        estimate = error = math.nan
        basis = None
        if self._best is not None:
            best = _regression_of(_with_outcome(self._best), joined, estimator, pair)
            estimate, error = float(best.slope[0]), math.sqrt(best.variance[0, 0])
            basis = combiner.estimate_basis(pair, self._best, slopes)
        region = combiner.first_stage.qualified(joined.as_region(False, estimate))
        extremes = float(slopes.min()), float(slopes.max())
        return RawResponse(region._replace(basis=basis), estimator.sample.n, error, *extremes)


def _with_outcome(masks: np.ndarray) -> np.ndarray:
    return np.append(masks, np.zeros((*masks.shape[:-1], 1), bool), axis=-1)


def _regression_of(
    given: np.ndarray, joined: JoinedIntervals, estimator: Sandwich, pair: Pair
) -> Regressions:
    """Return one set's regression, which is fitted unless the hull needed it already."""
    is_it = (joined.examined.given == given).all(axis=1)
    return joined.examined.take(is_it) if is_it.any() else estimator.fit(given[None], pair)


def _hull(region: RawRegion) -> tuple[float, float]:
    values = [end for interval in region.intervals for end in interval]
    values += [0.0] * region.includes_zero
    return min(values), max(values)


def _leverage_by_lag(sample: Sample, last: int) -> np.ndarray:
    """Return c_j = Σ_t P[t, t + j] for j = 1 … last, where P is the controls' hat matrix.

    The controls are the intercept, the covariates and the lags. Each persistent one adds about 1.
    """
    assert sample.lags is not None
    periods = sample.lags.periods[sample.in_use]
    controls = np.zeros((len(sample.lags.series), len(sample.joint) - sample.d))
    controls[periods] = sample.whitened_rows()[:, : -sample.d]
    return np.array([np.vdot(controls[j:], controls[:-j]) for j in range(1, last + 1)]) / sample.n


def _allowing_for_bias(region: RawRegion, weights: np.ndarray, earlier: np.ndarray) -> RawRegion:
    """Widen a region by the largest bias that the regions at the earlier horizons allow.

    The residual at t + h contains the cause's shocks at t + j, with the responses θ_{h−j} as their
    coefficients. Regressing out the controls mixes those shocks into the regressor at t. That gives
    the slope a bias of about −Σ_j c_j θ_{h−j} / n (Herbst and Johannsen, 2024,
    doi:10.1016/j.jeconom.2024.105655). Row j − 1 of `earlier` bounds θ_{h−j}.
    """
    terms = weights[:, None] * earlier
    ((low, high),) = region.intervals
    low += min(float(terms.min(axis=1).sum()), 0)
    high += max(float(terms.max(axis=1).sum()), 0)
    return region._replace(intervals=((low, high),), includes_zero=low <= 0 <= high)


def _warn_if_bias_is_large(shares: np.ndarray) -> None:
    """Warn from the first horizon at which the bias can be a large share of the response."""
    if (shares > _MAX_BIAS_SHARE).any():
        warn(
            f"The series are short for their persistence: from horizon "
            f"{(shares > _MAX_BIAS_SHARE).argmax() + 1} on, the estimates can be biased towards "
            "zero by a third or more. The band is widened for that, but may still be somewhat too "
            "narrow. Use shorter horizons, or the changes of variables that have a trend.",
            AssumptionWarning,
        )
