"""Warnings that the rows or clusters are too few for a method that is only asymptotically valid."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtr

from jaxci.errors import AssumptionWarning, warn, warn_with_advice
from jaxci.knowledge.rules import Rules
from jaxci.names import listing
from jaxci.sample.sample import Sample

# Coverage is always judged at the 95% level, so that the warning does not depend on alpha.
_NOMINAL_MISS_RATE = 0.05
_MAX_MISS_RATE = 0.065
_MAX_COVARIATES_PER_ROW = 0.2
# The χ²(2) critical value of `partial` is not conservative. At this ratio, its coverage with strong
# confounders is 0.93.
_MAX_COEFFICIENTS_PER_ROW_FOR_PARTIAL = 0.125
_FEW_CLUSTERS = 10
_FEW_ROWS = 30
# This is below `_FEW_CLUSTERS`, since the effective number for a Gaussian cause is only about a
# third of the clusters over which it varies.
_FEW_CLUSTERS_FOR_SLOPE = 6


class SlopeSupport(NamedTuple):
    """The regression in which a regressor's slope has the fewest degrees of freedom."""

    dof: float
    outcome: int
    given: np.ndarray  # the mask of the other regressors


def warn_if_few_for_lrt(sample: Sample, rules: Rules) -> None:
    """Warn if the LRT's critical value is too small for the largest regression.

    The LRT divides a sum of squares by n, where the exact t test divides by the degrees of freedom.
    So its miss rate under a known ordering follows from the t distribution. With several orderings
    the critical value is conservative. That makes up for the coefficients of the other variables,
    but not for those of the covariates.
    """
    coefficients = _largest_regression(sample, rules)
    dof = sample.n - coefficients
    critical = chdtri(1 if rules.single else sample.d, _NOMINAL_MISS_RATE)
    miss_rate = 2 * stdtr(dof, -math.sqrt(critical * dof / sample.n))
    if miss_rate > _MAX_MISS_RATE or sample.n - sample.dof > _MAX_COVARIATES_PER_ROW * sample.n:
        _warn_of_too_few_rows(coefficients, sample.n)


def warn_if_few_for_partial(sample: Sample) -> None:
    """Warn if a regression is large enough to bias the two variances that `partial` compares."""
    coefficients = _largest_regression(sample, Rules())
    if coefficients > _MAX_COEFFICIENTS_PER_ROW_FOR_PARTIAL * sample.n:
        _warn_of_too_few_rows(coefficients, sample.n)


def warn_if_few_units(sample: Sample) -> None:
    """Warn if the clusters are few, or if a few clusters or rows have most of the weight."""
    weighted_rows = sample.clusters is None and sample.weights is not None
    if weighted_rows and sample.effective_units < min(_FEW_ROWS, sample.n / 2):
        warn(
            f"A few rows carry most of the sampling weight in {sample.design.weight_column!r}: the "
            f"effective number is {sample.effective_units:.1f} of {sample.n:,}. The region allows "
            "for that, but its level is only approximate. Check the largest weights.",
            AssumptionWarning,
        )
    if sample.clusters is not None and sample.effective_units < _FEW_CLUSTERS:
        warn_with_advice(
            f"Few clusters: {sample.design.cluster_column!r} has {len(sample.clusters[1]):,}, and "
            f"given their sizes the effective number is {sample.effective_units:.1f}.",
            "The t intervals allow for that by their degrees of freedom, but with fewer than "
            f"{_FEW_CLUSTERS} their level is only approximate. Report the number with the region.",
            AssumptionWarning,
        )


def warn_if_slopes_rest_on_few_clusters(sample: Sample, dof: Mapping[int, float]) -> None:
    """Warn about regressors that vary in few clusters, given their slopes' degrees of freedom.

    If the whole sample has few clusters, `warn_if_few_units` has already said so.
    """
    too_few = {
        cause: value + 1 for cause, value in dof.items() if value + 1 < _FEW_CLUSTERS_FOR_SLOPE
    }
    if too_few and sample.clusters is not None and sample.effective_units >= _FEW_CLUSTERS:
        warn(
            "Few clusters carry the variation of "
            f"{listing(sample.variables[k] for k in too_few)}: the "
            f"effective number is {min(too_few.values()):.1f} of {len(sample.clusters[1]):,}. The "
            "t intervals allow for that by their degrees of freedom, but their level is only "
            "approximate. Report the number with the region, and look at model.influence().",
            AssumptionWarning,
        )


def warn_if_slopes_rest_on_few_rows(sample: Sample, dof: Mapping[int, float], alpha: float) -> None:
    """Warn about regressors that vary in few independent rows. Call it for heteroscedastic data."""
    too_few = {cause: value + 1 for cause, value in dof.items() if value + 1 < _FEW_ROWS}
    if too_few and sample.clusters is None:
        warn(
            f"Few rows carry the variation of {listing(sample.variables[k] for k in too_few)}: "
            f"the effective number is {min(too_few.values()):.1f} of {sample.n:,}. The errors are "
            "also heteroscedastic, so the region may be somewhat too narrow. Transform a skewed "
            f"variable, use alpha={alpha / 2:g}, and look at model.influence().",
            AssumptionWarning,
        )


def warn_if_slope_rests_on_one_row(sample: Sample, cause: int, slope: SlopeSupport) -> bool:
    """Warn if one row has over half of a cause's residual sum of squares. Return whether it has."""
    # Such a row leaves fewer than 3 degrees of freedom, so most slopes need no pass over the rows.
    if not slope.dof < 3 or sample.n < _FEW_CLUSTERS:
        return False
    shares = sample.standardised_residual(cause, slope.given) ** 2 / sample.n
    if shares.max() <= 0.5:
        return False
    row = sample.rows().index[sample.in_use][[shares.argmax()]]
    others = dict.fromkeys(sample.variables[k] for k in np.flatnonzero(slope.given))
    given = f", given {listing(others, most=6)}" * bool(others)
    warn_with_advice(
        f"One row carries {shares.max():.0%} of the variation of {sample.variables[cause]!r}"
        f"{given}: the row {listing(row.tolist())}. That leaves its slope {slope.dof:.1f} degrees "
        "of freedom, so the region is wide.",
        "Check such a row for a slip or a code, and look at model.influence().",
        AssumptionWarning,
    )
    return True


def _largest_regression(sample: Sample, rules: Rules) -> int:
    """Return the most coefficients in any regression: parents, covariates and the intercept."""
    parents = sample.d - 1 if rules.graphs is None else int(rules.graphs.sum(axis=2).max())
    return parents + sample.n - sample.dof


def _warn_of_too_few_rows(coefficients: int, n: int) -> None:
    warn(
        f"Too few rows: the largest regression has {coefficients} coefficients, and there are only "
        f"{n} rows. This method is only asymptotically valid, so the region may be too narrow. The "
        "methods 'two_stage' and 'slrt' are valid at every sample size.",
        AssumptionWarning,
    )
