"""Recognise the columns whose values come in heaps: binary, rounded or zero-inflated ones.

Such a column is not a line plus an independent error, and the shape of its distribution says more
of how it was recorded than of its place in the order.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxci.sample.sample import Sample

_SPACING = 0.4  # standard deviations; the entropies' noise smooths a finer one away
_BINS = 8  # to that spacing
_MIN_SHARE = 0.05  # of the rows


def heaped_columns(sample: Sample) -> np.ndarray:
    """Return which of the variables have widely spaced values, or heaps."""
    rows = slice(None) if sample.selection is None else sample.selection
    spacings = _SPACING * np.linalg.norm(sample.factor, axis=0)
    columns = sample.rows().values[:, -sample.d :].T
    return np.array(
        [_is_coarse(one[rows] / spacing) for one, spacing in zip(columns, spacings, strict=True)]
    )


def _is_coarse(column: np.ndarray) -> bool:
    """The column is in units of the spacing."""
    values, counts = np.unique(column, return_counts=True)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    if np.median(np.minimum(gaps[:-1], gaps[1:]).repeat(counts)) >= 1:
        return True

    # A heap is a bin with far more rows than any other within the spacing. It can straddle two.
    # Long empty stretches are shortened, so that an outlier costs no bins.
    steps = np.diff(np.floor((values - values[0]) * _BINS), prepend=0)
    bins = np.minimum(steps, _BINS).astype(int).cumsum()
    mass = np.bincount(bins, counts)
    around = sliding_window_view(np.pad(mass, _BINS - 1), 2 * _BINS - 1)
    rival = np.maximum(around[:, : _BINS - 2].max(axis=1), around[:, _BINS + 1 :].max(axis=1))
    is_heap = mass > 1.5 * rival + 3 * np.sqrt(rival) + 3
    if mass[is_heap].sum() < _MIN_SHARE * len(column):
        return False
    # One heap of distinct values is just the peak of a distribution with a long tail.
    return bool(np.ptp(is_heap.nonzero()) > 1 or counts.max() >= _MIN_SHARE * len(column))
