"""The warnings for the violations that `residuals.py` finds, each with its remedy."""

from jaxci.checks.residuals import Residuals
from jaxci.errors import AssumptionWarning, warn
from jaxci.sample.repeated_rows import StackedImputations, find_stacked_imputations
from jaxci.sample.sample import Sample

# With fewer rows, `robust` fell short of its level in simulations (docs/evidence.md).
ROWS_FOR_SANDWICH = 500


def warn_if_not_gaussian(sample: Sample, residuals: Residuals, method: str) -> None:
    """Warn about heavy tails and heteroscedasticity, for a method that assumes Gaussian errors."""
    if residuals.heavy_tails:
        warn(
            f"{_describe_heavy_tails(sample, residuals)} The method {method!r} assumes Gaussian "
            "errors, so it can rule out the true direction, and its region may be too narrow. Look "
            "for outliers, or use method 'robust'.",
            AssumptionWarning,
        )
    if residuals.heteroscedasticity:
        warn(
            f"{_describe_heteroscedasticity(sample, residuals)} The method {method!r} assumes "
            "homoscedastic errors, so its region may be too narrow. Use method 'robust', or "
            "transform the columns.",
            AssumptionWarning,
        )
    if residuals.volatility:
        variable, correlation = residuals.volatility
        warn(
            f"The volatility of {sample.variables[variable]!r} clusters: the size of its errors "
            f"follows that in earlier periods (correlation {correlation:.2f}). The method "
            f"{method!r} assumes one constant variance, so it can rule out the true direction, and "
            "its region may be too narrow. Use method 'robust'.",
            AssumptionWarning,
        )


def warn_if_too_few_rows_for_sandwich(
    sample: Sample, residuals: Residuals, method: str, tails_matter: bool, alpha: float
) -> None:
    """Warn if the rows are too few to correct well for heavy tails or heteroscedasticity.

    Heavy tails matter only to a method that infers the order from the error variances.
    """
    tails = residuals.heavy_tails if tails_matter else None
    if sample.dof < ROWS_FOR_SANDWICH and (tails or residuals.heteroscedasticity):
        evidence = (
            _describe_heavy_tails(sample, residuals)
            if tails
            else _describe_heteroscedasticity(sample, residuals)
        )
        warn(
            f"{evidence} The method {method!r} allows for that as the rows grow, but {sample.n} "
            "rows are too few to measure it well, so the region may be somewhat too narrow. Add "
            f"rows, or use alpha={alpha / 2:g}.",
            AssumptionWarning,
        )


def warn_if_dependent(sample: Sample, residuals: Residuals, takes_clusters: bool) -> None:
    """Warn about repeated or autocorrelated rows. `takes_clusters` says if the method does."""
    if stack := find_stacked_imputations(sample):
        warn(_describe_stack(stack), AssumptionWarning)
        return
    if not residuals.dependent_rows:
        return
    variable, correlation, lag, in_blocks = residuals.dependent_rows
    apart = "from one row to the next" if lag == 1 else f"between rows that are {lag} apart"
    evidence = (
        f"The rows do not look independent: the residuals of {sample.variables[variable]!r} "
        f"have a correlation of {correlation:.2f} {apart}"
    )
    clusters = sample.design.cluster_column
    if sample.lags is not None:
        message = (
            f"{evidence}, even with lags={sample.lags.order}. So the past may still confound the "
            "variables, and the regions may miss. Use more lags, or for seasons, pass the month or "
            "the quarter as a categorical covariate."
        )
    elif in_blocks:
        message = (
            f"{evidence}, and that runs on from each cluster of {clusters!r} into the next. Series "
            "that are so persistent can look related when they are not, so the region may be far "
            "too narrow. For a time series, use lags=... in place of the clusters."
        )
    elif sample.clusters is not None:
        message = (
            f"{evidence}, among rows in different clusters of {clusters!r}. The region treats the "
            "clusters as independent, so it may be too narrow. Use larger clusters, or add the "
            "period as a covariate. For one time series, use lags=... in place of the clusters."
        )
    else:
        by_method = "" if takes_clusters else " to method 'robust'"
        message = (
            f"{evidence}. Each row counts as new evidence, so the region may be far too narrow. "
            f"For groups or repeated measures, pass the column of groups{by_method} as "
            "cluster=... (fixed effects alone do not mend this). For a time series, use lags=... "
            "to adjust for the past. Sorting by a column that was left out can look the same, and "
            "does no harm."
        )
    warn(message, AssumptionWarning)


def doubts_about_variance_test(residuals: Residuals) -> tuple[str, ...]:
    """Name the violations that invalidate the null distribution of the equal-variance test."""
    violations = {
        "heavy tails": residuals.heavy_tails,
        "uneven spread": residuals.heteroscedasticity or residuals.volatility,
        "rows that do not look independent": residuals.dependent_rows,
    }
    return tuple(words for words, violation in violations.items() if violation)


def _describe_stack(stack: StackedImputations) -> str:
    if stack.numbering is None:
        remedy = "If a column numbers the copies, pass it as imputation=..."
    else:
        remedy = f"If {stack.numbering!r} numbers the copies, pass imputation={stack.numbering!r}"
    return (
        f"The rows repeat, as in stacked imputations: {stack.n_repeated:,} of them occur "
        f"{stack.n_copies} times each. Every copy counts as new evidence, so the region may be far "
        f"too narrow. {remedy} to the method jaxci.Robust(math.inf). For groups or repeated "
        "measures, use cluster=... instead, and if the rows were repeated by mistake, remove the "
        "duplicates."
    )


def _describe_heavy_tails(sample: Sample, residuals: Residuals) -> str:
    assert residuals.heavy_tails
    variable, kurtosis = residuals.heavy_tails
    return (
        f"The errors have heavy tails: the residuals of {sample.variables[variable]!r} have a "
        f"kurtosis of {kurtosis:.1f}, where Gaussian ones have 3."
    )


def _describe_heteroscedasticity(sample: Sample, residuals: Residuals) -> str:
    assert residuals.heteroscedasticity
    variable, correlation = residuals.heteroscedasticity
    return (
        f"The errors of {sample.variables[variable]!r} are heteroscedastic: their spread follows "
        f"its possible parents (correlation {correlation:.2f})."
    )
