"""What a departure that the residuals show means for a method's region, and what to try."""

from jaxci.checks.residuals import Residuals
from jaxci.errors import AssumptionWarning, warn
from jaxci.sample.sample import Sample

# With fewer rows, `robust` fell short of its level in simulations (docs/evidence.md).
ROWS_FOR_SANDWICH = 500


def warn_if_not_gaussian(sample: Sample, found: Residuals, method: str) -> None:
    """Warn about tails and spread, for a method that assumes Gaussian errors."""
    if found.heavy_tails:
        warn(
            f"{_tails(sample, found)} The method {method!r} assumes Gaussian errors, so it can "
            "rule out the true direction, and its region may be too narrow. Look for outliers, or "
            "use method 'robust'.",
            AssumptionWarning,
        )
    if found.uneven_spread:
        warn(
            f"{_spread(sample, found)} The method {method!r} assumes homoscedastic errors, so its "
            "region may be too narrow. Use method 'robust', or transform the columns.",
            AssumptionWarning,
        )


def warn_if_few_for_sandwich(
    sample: Sample, found: Residuals, method: str, tails_matter: bool, alpha: float
) -> None:
    """Warn if a method must correct for tails or spread, and has too few rows to measure them.

    Tails matter only where the order comes from the variances.
    """
    tails = found.heavy_tails if tails_matter else None
    if sample.dof < ROWS_FOR_SANDWICH and (tails or found.uneven_spread):
        evidence = _tails(sample, found) if tails else _spread(sample, found)
        warn(
            f"{evidence} The method {method!r} allows for that as the rows grow, but {sample.n} "
            "rows are too few to measure it well, so the region may be somewhat too narrow. Add "
            f"rows, or use alpha={alpha / 2:g}.",
            AssumptionWarning,
        )


def warn_if_dependent(sample: Sample, found: Residuals, takes_clusters: bool) -> None:
    """Warn about rows that resemble one another. Only `cluster` allows for that."""
    if found.dependent_rows:
        variable, size, lag = found.dependent_rows
        apart = "from one row to the next" if lag == 1 else f"between rows that are {lag} apart"
        found_here = (
            f"The rows do not look independent: the residuals of {sample.variables[variable]!r} "
            f"have a correlation of {size:.2f} {apart}"
        )
        if sample.clusters is not None:
            warn(
                f"{found_here}, among rows in different clusters of "
                f"{sample.design.cluster_column!r}. The region treats the clusters as independent, "
                "so it may be too narrow. Use larger clusters, or add the period or the lagged "
                "variables as covariates.",
                AssumptionWarning,
            )
            return
        by_method = "" if takes_clusters else " to method 'robust'"
        warn(
            f"{found_here}. Each row counts as new evidence, so the region may be far too narrow. "
            f"For groups or repeated measures, pass the column of groups{by_method} as "
            "cluster=... (fixed effects alone do not mend this). For a time series, use blocks of "
            "rows as clusters. Sorting by a column that was left out can look the same, and does "
            "no harm.",
            AssumptionWarning,
        )


def doubts_about_check(found: Residuals) -> tuple[str, ...]:
    """Return what keeps the equal-variance statistic from its null distribution."""
    findings = {
        "heavy tails": found.heavy_tails,
        "uneven spread": found.uneven_spread,
        "rows that do not look independent": found.dependent_rows,
    }
    return tuple(words for words, finding in findings.items() if finding)


def _tails(sample: Sample, found: Residuals) -> str:
    assert found.heavy_tails
    variable, kurtosis, _ = found.heavy_tails
    return (
        f"The errors have heavy tails: the residuals of {sample.variables[variable]!r} have a "
        f"kurtosis of {kurtosis:.1f}, where Gaussian ones have 3."
    )


def _spread(sample: Sample, found: Residuals) -> str:
    assert found.uneven_spread
    variable, size, _ = found.uneven_spread
    return (
        f"The errors of {sample.variables[variable]!r} are heteroscedastic: their spread follows "
        f"its possible parents (correlation {size:.2f})."
    )
