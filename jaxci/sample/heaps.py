"""Recognise discrete or heaped columns, such as binary, rounded or zero-inflated ones.

Such a column cannot be a linear function of its causes plus an independent error. The shape of its
distribution reflects how it was recorded, more than its position in the causal order.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxci.sample.sample import Sample

# A column is discrete if its values are typically this many standard deviations apart. A finer
# spacing is smoothed away by the noise that the entropy estimates add.
_SPACING = 0.4
_BINS_PER_SPACING = 8
_MIN_SHARE_IN_HEAPS = 0.05  # a column is heaped if its heaps hold this share of the rows


def heaped_columns(sample: Sample) -> np.ndarray:
    """Return the mask of the variables that are discrete or heaped."""
    rows = slice(None) if sample.selection is None else sample.selection
    spacings = _SPACING * np.linalg.norm(sample.factor, axis=0)
    columns = sample.rows().values[:, -sample.d :].T
    return np.array(
        [
            _is_discrete_or_heaped(one[rows] / spacing)
            for one, spacing in zip(columns, spacings, strict=True)
        ]
    )


def _is_discrete_or_heaped(column: np.ndarray) -> bool:
    """Judge one column, whose values have been divided by the spacing."""
    values, counts = np.unique(column, return_counts=True)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    if np.median(np.minimum(gaps[:-1], gaps[1:]).repeat(counts)) >= 1:
        return True

    # A heap is a bin with far more rows than any other bin within the spacing. The two adjacent
    # bins are not compared, since a heap can straddle two. Long gaps between values are shortened,
    # so that an outlier does not create many empty bins.
    steps = np.diff(np.floor((values - values[0]) * _BINS_PER_SPACING), prepend=0)
    bins = np.minimum(steps, _BINS_PER_SPACING).astype(int).cumsum()
    bin_counts = np.bincount(bins, counts)
    around = sliding_window_view(
        np.pad(bin_counts, _BINS_PER_SPACING - 1), 2 * _BINS_PER_SPACING - 1
    )
    largest_nearby = np.maximum(
        around[:, : _BINS_PER_SPACING - 2].max(axis=1),
        around[:, _BINS_PER_SPACING + 1 :].max(axis=1),
    )
    is_heap = bin_counts > 1.5 * largest_nearby + 3 * np.sqrt(largest_nearby) + 3
    if bin_counts[is_heap].sum() < _MIN_SHARE_IN_HEAPS * len(column):
        return False
    # A single heap without many tied values is just the mode of a long-tailed distribution.
    return bool(np.ptp(is_heap.nonzero()) > 1 or counts.max() >= _MIN_SHARE_IN_HEAPS * len(column))
