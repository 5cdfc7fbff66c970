"""Categorical covariates, as columns of 0 and 1."""

from collections.abc import Hashable

import numpy as np
from scipy.linalg import qr

from jaxci.errors import DataError
from jaxci.linalg import factor_of_rows, row_blocks
from jaxci.sample.table import Table

# Past these, the factorisation takes minutes or the indicators take gigabytes.
_MAX_LEVELS = 2000
_MAX_CELLS = 200_000_000
# An indicator with a smaller residual is redundant. Any other has a residual of about 1 in some
# row.
_NEGLIGIBLE = 1e-6


def expand_covariates(table: Table, selection: np.ndarray | None, d: int) -> Table:
    """Replace each column of level numbers by one indicator for each level in the selected rows.

    The levels must leave a degree of freedom for each of the `d` variables.
    """
    rows = slice(None) if selection is None else selection
    levels = {
        k: _levels(table.values[rows, k], table.labels[k], d)
        for k in np.flatnonzero(table.categorical).tolist()
    }
    counts = [len(levels[k]) if k in levels else 1 for k in range(len(table.labels))]
    expanded = table.take(np.repeat(range(len(counts)), counts).tolist())
    for k, present in levels.items():
        start = sum(counts[:k])
        expanded.values[:, start : start + len(present)] = table.values[:, [k]] == present
    return expanded


def without_redundant(table: Table, selection: np.ndarray | None, d: int, center: bool) -> Table:
    """Drop indicators until none is a combination of the other covariates in the selected rows.

    That removes a reference level, a level that none of the rows has, and the overlap of nested
    groupings. The span of the covariates stays the same, so no fit changes.
    """
    indicators = np.flatnonzero(table.categorical)
    if not indicators.size:
        return table
    numeric = np.flatnonzero(~table.categorical[:-d])
    columns = np.concatenate([numeric, indicators])
    blocks = (block[:, columns] for block in row_blocks(table.values, selection))
    shift = np.zeros(len(columns))
    if center:  # subtracting one row's values removes any large offset, which would cost digits
        shift[: len(numeric)] = table.values[
            0 if selection is None else selection.argmax(), numeric
        ]
    factor = factor_of_rows(blocks, shift, center)

    # The last block holds the indicators' residuals on the intercept and the numeric covariates.
    remainder = factor[-len(indicators) :, -len(indicators) :]
    triangle, pivots = qr(remainder, mode="r", pivoting=True)
    redundant = indicators[pivots[np.abs(np.diag(triangle)) < _NEGLIGIBLE]]
    if not redundant.size:
        return table
    return table.take(np.delete(np.arange(len(table.labels)), redundant).tolist())


def _levels(numbers: np.ndarray, label: Hashable, d: int) -> np.ndarray:
    """Return the distinct level numbers, or raise if there is only one or there are too many."""
    levels = np.unique(numbers)
    n = len(numbers)
    if len(levels) == 1:
        raise DataError(f"Constant column: {label!r}. All rows in use have one level. Drop it.")
    if n - len(levels) < d:
        raise DataError(
            f"The covariate {label!r} has {len(levels):,} levels in {n:,} rows, which leaves too "
            f"few degrees of freedom: {n - len(levels)}, where at least {d} are needed. Drop it if "
            "it labels the rows, convert it if it holds numbers as text, or merge rare levels."
        )
    max_levels = min(_MAX_LEVELS, _MAX_CELLS // max(n, 1))
    if len(levels) > max_levels:
        raise DataError(
            f"The covariate {label!r} has {len(levels):,} levels, and with {n:,} rows the limit "
            f"is {max_levels:,}. Merge levels. For a panel, subtract each unit's means from all "
            "columns instead, and pass the units as cluster=... to method 'robust'."
        )
    return levels
