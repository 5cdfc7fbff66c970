"""Whether there are enough rows, or clusters, for a method that is asymptotically valid."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtr

from jaxci.errors import AssumptionWarning, warn
from jaxci.knowledge.rules import Rules
from jaxci.names import listing
from jaxci.sample.sample import Sample

# The level is judged at 95%, so that the warning is about the data and not about alpha.
_NOMINAL_MISSES = 0.05
_MAX_MISSES = 0.065
# The most rows that the coefficients can use up, as a share.
_MAX_FOR_COVARIATES = 0.2
_MAX_FOR_PARTIAL = 0.125  # its χ²(2) has no margin; with strong confounders it then covers 0.93
_FEW_CLUSTERS = 10
_FEW_ROWS = 30
_FEW_CLUSTERS_FOR_PER_CAUSE = (
    6  # a Gaussian cause counts a third of the clusters that it varies over
)


class SlopeSupport(NamedTuple):
    """The regression in which a regressor's slope has the fewest degrees of freedom."""

    dof: float
    outcome: int
    given: np.ndarray  # the mask of the other regressors


def warn_if_few_for_lrt(sample: Sample, rules: Rules) -> None:
    """Warn if the LRT's critical value is too small for the largest regression.

    The LRT divides a sum of squares by n, where the exact t test divides by the degrees of freedom.
    So its miss rate under a known ordering follows from the t distribution. With several orderings
    the critical value has a margin, which covers the other variables but not the covariates.
    """
    coefficients = _largest_regression(sample, rules)
    dof = sample.n - coefficients
    critical = chdtri(1 if rules.single else sample.d, _NOMINAL_MISSES)
    misses = 2 * stdtr(dof, -math.sqrt(critical * dof / sample.n))
    if misses > _MAX_MISSES or sample.n - sample.dof > _MAX_FOR_COVARIATES * sample.n:
        _warn(coefficients, sample.n)


def warn_if_few_for_partial(sample: Sample) -> None:
    """Warn if a regression is large enough to bias the two variances that `partial` compares."""
    coefficients = _largest_regression(sample, Rules())
    if coefficients > _MAX_FOR_PARTIAL * sample.n:
        _warn(coefficients, sample.n)


def warn_if_few_units(sample: Sample) -> None:
    """Warn if the clusters are few, or if a few large clusters or heavy rows dominate."""
    weighted_rows = sample.clusters is None and sample.weights is not None
    if weighted_rows and sample.effective_units < min(_FEW_ROWS, sample.n / 2):
        warn(
            f"A few rows carry most of the sampling weight in {sample.design.weight_column!r}: the "
            f"effective number is {sample.effective_units:.1f} of {sample.n:,}. The region allows "
            "for that, but its level is only approximate. Check the largest weights.",
            AssumptionWarning,
        )
    if sample.clusters is not None and sample.effective_units < _FEW_CLUSTERS:
        warn(
            f"Few clusters: {sample.design.cluster_column!r} has {len(sample.clusters[1]):,}, and "
            f"given their sizes the effective number is {sample.effective_units:.1f}. The t "
            "intervals allow for that by their degrees of freedom, but with fewer than "
            f"{_FEW_CLUSTERS} their level is only approximate. Report the number with the region.",
            AssumptionWarning,
        )


def warn_if_slopes_rest_on_few_clusters(sample: Sample, dof: Mapping[int, float]) -> None:
    """Warn about regressors whose slopes have few degrees of freedom, unless `fit` has warned."""
    few = {
        cause: value + 1 for cause, value in dof.items() if value + 1 < _FEW_CLUSTERS_FOR_PER_CAUSE
    }
    if few and sample.clusters is not None and sample.effective_units >= _FEW_CLUSTERS:
        warn(
            f"Few clusters carry the variation of {listing(sample.variables[k] for k in few)}: the "
            f"effective number is {min(few.values()):.1f} of {len(sample.clusters[1]):,}. The t "
            "intervals allow for that by their degrees of freedom, but their level is only "
            "approximate. Report the number with the region, and look at model.influence().",
            AssumptionWarning,
        )


def warn_if_slopes_rest_on_few_rows(sample: Sample, dof: Mapping[int, float], alpha: float) -> None:
    """Warn about such regressors among independent rows, whose errors are heteroscedastic."""
    few = {cause: value + 1 for cause, value in dof.items() if value + 1 < _FEW_ROWS}
    if few and sample.clusters is None:
        warn(
            f"Few rows carry the variation of {listing(sample.variables[k] for k in few)}: the "
            f"effective number is {min(few.values()):.1f} of {sample.n:,}. The errors are also "
            "heteroscedastic, so the region may be somewhat too narrow. Transform a skewed "
            f"variable, use alpha={alpha / 2:g}, and look at model.influence().",
            AssumptionWarning,
        )


def warn_if_slope_rests_on_one_row(sample: Sample, cause: int, slope: SlopeSupport) -> bool:
    """Warn if one row has most of what the other regressors leave of a cause. Return whether."""
    if not slope.dof < 3 or sample.n < _FEW_CLUSTERS:  # such a row leaves fewer
        return False
    direction = np.linalg.qr(sample.factor[:, [*np.flatnonzero(slope.given), cause]])[0][:, -1]
    blocks = [block[:, -sample.d :] @ direction for block in sample.whitened_blocks()]
    shares = np.concatenate(blocks) ** 2 / sample.n
    if shares.max() <= 0.5:
        return False
    index = sample.rows().index
    row = (index if sample.selection is None else index[sample.selection])[[shares.argmax()]]
    others = dict.fromkeys(sample.variables[k] for k in np.flatnonzero(slope.given))
    given = f", given {listing(others, most=6)}" * bool(others)
    warn(
        f"One row carries {shares.max():.0%} of the variation of {sample.variables[cause]!r}"
        f"{given}: the row {listing(row.tolist())}. That leaves its slope {slope.dof:.1f} degrees "
        "of freedom, so the region is wide. Check the row for a slip or a code, and look at "
        "model.influence().",
        AssumptionWarning,
    )
    return True


def _largest_regression(sample: Sample, rules: Rules) -> int:
    """Return the most coefficients that any variable has: parents, covariates and the mean."""
    parents = sample.d - 1 if rules.graphs is None else int(rules.graphs.sum(axis=2).max())
    return parents + sample.n - sample.dof


def _warn(coefficients: int, n: int) -> None:
    warn(
        f"Too few rows: the largest regression has {coefficients} coefficients, and there are only "
        f"{n} rows. This method is only asymptotically valid, so the region may be too narrow. The "
        "methods 'two_stage' and 'slrt' are valid at every sample size.",
        AssumptionWarning,
    )
