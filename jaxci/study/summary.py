"""Averages over replications, with their Monte Carlo errors."""

import numpy as np
import pandas as pd

from jaxci.names import listing
from jaxci.study.plan import OPTIONAL, SETTING_COLUMNS

_OUTCOMES = ["covered", "includes_zero", "width", "exact", "seconds"]


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """Reduce the table from `run` to one row for each setting and method.

    Parameters
    ----------
    results
        The table that `run` returns, or several of them joined by `pandas.concat`.

    Returns
    -------
    DataFrame
        The setting's columns and `method`, then:

        replications, failures
            All rows, and those with an error.
        coverage, coverage_se
            The share of all replications whose region covers the true effect, and its standard
            error. A failure counts as a miss, so failing never improves coverage.
        includes_zero, includes_zero_se, width, width_se
            The share of regions that contain zero and their mean width, with standard errors.
        exact, seconds
            The share of exact regions, and the mean time. A method's first call in a process
            includes its compilation.

        All but the first four average over the replications that did not fail.

    Examples
    --------
    >>> from jaxci import study
    >>> results = study.run({"d": 3, "n": 200}, "lrt", replications=5, progress=False)
    >>> summarize(results)[["method", "replications", "failures", "coverage"]]
      method  replications  failures  coverage
    0    lrt             5         0       1.0
    """
    columns = getattr(results, "columns", ())
    keys = [
        name for name in (*SETTING_COLUMNS, "method") if name in columns or name not in OPTIONAL
    ]
    absent = [name for name in (*keys, *_OUTCOMES, "error") if name not in columns]
    if absent:
        raise ValueError(f"Pass the table that study.run returns. This lacks {listing(absent)}.")

    failed = results["error"].notna()
    outcomes = results[_OUTCOMES].astype("Float64").astype(float).mask(failed, axis=0)
    table = results[keys].assign(**outcomes.fillna({"covered": 0.0}), failed=failed)
    summary = table.groupby(keys, sort=False, dropna=False).agg(
        replications=("failed", "size"),
        failures=("failed", "sum"),
        coverage=("covered", "mean"),
        coverage_se=("covered", _share_error),
        includes_zero=("includes_zero", "mean"),
        includes_zero_se=("includes_zero", _share_error),
        width=("width", "mean"),
        width_se=("width", "sem"),
        exact=("exact", "mean"),
        seconds=("seconds", "mean"),
    )
    return summary.reset_index()


def _share_error(hits: pd.Series) -> float:
    """Return the binomial standard error, √(p(1 − p) / count)."""
    return float(np.sqrt(hits.var(ddof=0) / max(hits.count(), 1)))
