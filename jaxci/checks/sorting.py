"""Distinguish a table that is merely sorted from one whose neighbouring rows are dependent.

Sorting by a variable makes the residuals autocorrelated, but does no harm. So the sort keys are
found, smooth functions of them are regressed out, and the residuals are tested again.
"""

import numpy as np
import pandas as pd

from jaxci.sample.sample import Sample

# The degree of the polynomial in a key's ranks grows with the number of rows, since more rows can
# detect a smaller lack of fit.
_ROWS_PER_DEGREE = 50
_DEGREE_RANGE = (12, 32)


def residuals_given_sort_keys(sample: Sample, order: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Regress polynomials in the ranks of the sort keys out of the other variables.

    Return the indices of those variables, their residuals, and the polynomials. The residuals have
    one row a variable, and a mean square of 1. Return None if the table is sorted neither by a
    variable nor by a summary of its clusters.
    """
    rows = slice(None) if sample.selection is None else sample.selection
    values = sample.rows().values[rows].T
    n_covariates = sample.covariate_columns
    if sample.columns.references:
        values = _with_level_numbers(sample, values, rows)
    groupings = [*(codes[rows] for codes in sample.levels.values())]
    if sample.clusters is not None:
        groupings.append(sample.clusters[0])
    # A covariate's indicators are not tried as keys. Taken one by one, they would break all the
    # ties, and any column would then look sorted.
    candidates = [
        k for k in range(len(values)) if k >= n_covariates or not sample.rows().categorical[k]
    ]
    # A later key need be monotone only between neighbouring rows that tie on all earlier keys.
    tied = np.ones(sample.n - 1, bool)
    keys: list[int] = []
    while tied.any():
        n_tied = tied.sum()
        tied_before = tied.copy()
        for k in candidates:
            column = values[k]
            steps = np.diff(column)[tied_before]
            if k not in keys and steps.any() and not steps.min() < 0 < steps.max():
                keys.append(k)
                tied &= np.diff(column) == 0
        if tied.sum() == n_tied:
            # A grouping also counts as a key if the rows of each level are together, in whatever
            # order the levels come.
            for codes in groupings:
                changes = (np.diff(codes) != 0) & tied
                blocks = np.append(0, np.cumsum(~tied))
                if changes.sum() + blocks[-1] + 1 == np.unique([blocks, codes], axis=1).shape[1]:
                    tied &= ~changes
            if tied.sum() == n_tied:
                break
    key_values = [values[k] for k in keys if k >= n_covariates]
    if sample.clusters is not None and _clusters_are_sorted(
        sample.clusters[0], values[n_covariates:]
    ):
        key_values.append(np.arange(sample.n))
    if not key_values:
        return None

    others = np.array([k for k in order if k + n_covariates not in keys], int)
    whitened = sample.whitened_rows()
    sqrt_weights = np.ones(sample.n) if sample.weights is None else np.sqrt(sample.weights)
    ranks = (np.searchsorted(np.sort(one), one) / sample.n for one in key_values)
    degree = int(np.clip(sample.n // _ROWS_PER_DEGREE, *_DEGREE_RANGE))
    terms = [np.polynomial.legendre.legvander(2 * one - 1, degree) for one in ranks]
    given = np.hstack([*terms, np.transpose(key_values)]) * sqrt_weights[:, None]
    given = np.hstack([whitened[:, : -sample.d], given / np.linalg.norm(given, axis=0)])
    residuals = whitened[:, -sample.d :] @ sample.factor[:, others]
    if len(others):
        residuals = np.linalg.qr(residuals - given @ np.linalg.lstsq(given, residuals)[0])[0]
    return others, residuals.T * np.sqrt(sample.n) / sqrt_weights, np.hstack(terms)


def _with_level_numbers(sample: Sample, values: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """Replace each category's first indicator by its levels, numbered as they first appear."""
    expanded, values = sample.copies[0], values.copy()
    columns = expanded.rows().values[rows, -expanded.d :]
    for name in sample.columns.references:
        indicator_columns = [sample.columns.contrasts[cause] for cause in sample.causes(name)]
        levels = columns[:, indicator_columns] @ np.arange(1, len(indicator_columns) + 1)
        values[sample.covariate_columns + sample.position(name)] = pd.factorize(levels)[0]
    return values


def _clusters_are_sorted(clusters: np.ndarray, values: np.ndarray) -> bool:
    """Return whether the clusters are contiguous, and sorted by size or by a variable's mean."""
    sizes = np.bincount(clusters)
    if np.count_nonzero(np.diff(clusters)) >= len(sizes):
        return False
    steps = np.diff([sizes, *(np.bincount(clusters, column) / sizes for column in values)])
    is_monotone = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
    return bool((is_monotone & (np.count_nonzero(steps, axis=1) > 1)).any())
