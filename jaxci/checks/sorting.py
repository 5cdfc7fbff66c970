"""Tell a file that is merely sorted from one whose neighbouring rows depend on each other."""

import numpy as np
import pandas as pd

from jaxci.sample.sample import Sample

# The polynomial in a key's ranks has a higher degree with more rows, which show a smaller misfit.
_ROWS_PER_DEGREE = 50
_DEGREES = (12, 32)


def without_sorting(sample: Sample, order: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return the variables that are no sort keys, their residuals given some curves, and those.

    The residuals have one row a variable, and a mean square of 1. None says that no variable is a
    key, so that sorting explains nothing.
    """
    rows = slice(None) if sample.selection is None else sample.selection
    values = sample.rows().values[rows].T
    fixed = sample.covariate_columns
    if sample.columns.references:
        values = _with_level_numbers(sample, values, rows)
    # A later key need be monotone only where the earlier ones are tied.
    groupings = [*(codes[rows] for codes in sample.levels.values())]
    if sample.clusters is not None:
        groupings.append(sample.clusters[0])
    # A covariate's indicators are no keys: one by one, they would use up the ties.
    candidates = [k for k in range(len(values)) if k >= fixed or not sample.rows().categorical[k]]
    tied = np.ones(sample.n - 1, bool)
    keys: list[int] = []
    while tied.any():
        count = tied.sum()
        among = tied.copy()
        for k in candidates:
            column = values[k]
            steps = np.diff(column)[among]
            if k not in keys and steps.any() and not steps.min() < 0 < steps.max():
                keys.append(k)
                tied &= np.diff(column) == 0
        if tied.sum() == count:
            # The levels of a grouping can come in any order, so long as each comes once.
            for codes in groupings:
                changes = (np.diff(codes) != 0) & tied
                blocks = np.append(0, np.cumsum(~tied))
                if changes.sum() + blocks[-1] + 1 == np.unique([blocks, codes], axis=1).shape[1]:
                    tied &= ~changes
            if tied.sum() == count:
                break
    curves = [values[k] for k in keys if k >= fixed]
    if sample.clusters is not None and _clusters_are_sorted(sample.clusters[0], values[fixed:]):
        curves.append(np.arange(sample.n))
    if not curves:
        return None

    others = np.array([k for k in order if k + fixed not in keys], int)
    whitened = sample.whitened_rows()
    root = np.ones(sample.n) if sample.weights is None else np.sqrt(sample.weights)
    ranks = (np.searchsorted(np.sort(one), one) / sample.n for one in curves)
    degree = int(np.clip(sample.n // _ROWS_PER_DEGREE, *_DEGREES))
    terms = [np.polynomial.legendre.legvander(2 * one - 1, degree) for one in ranks]
    given = np.hstack([*terms, np.transpose(curves)]) * root[:, None]
    given = np.hstack([whitened[:, : -sample.d], given / np.linalg.norm(given, axis=0)])
    residuals = whitened[:, -sample.d :] @ sample.factor[:, others]
    if len(others):
        residuals = np.linalg.qr(residuals - given @ np.linalg.lstsq(given, residuals)[0])[0]
    return others, residuals.T * np.sqrt(sample.n) / root, np.hstack(terms)


def _with_level_numbers(sample: Sample, values: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """Replace each category's first indicator by its levels, numbered as they first appear."""
    wide, values = sample.copies[0], values.copy()
    columns = wide.rows().values[rows, -wide.d :]
    for name in sample.columns.references:
        own = [sample.columns.contrasts[cause] for cause in sample.causes(name)]
        levels = columns[:, own] @ np.arange(1, len(own) + 1)
        values[sample.covariate_columns + sample.position(name)] = pd.factorize(levels)[0]
    return values


def _clusters_are_sorted(clusters: np.ndarray, values: np.ndarray) -> bool:
    """Whether the clusters follow one another by their sizes, or by some variable's means."""
    sizes = np.bincount(clusters)
    if np.count_nonzero(np.diff(clusters)) >= len(sizes):
        return False
    steps = np.diff([sizes, *(np.bincount(clusters, column) / sizes for column in values)])
    is_monotone = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
    return bool((is_monotone & (np.count_nonzero(steps, axis=1) > 1)).any())
