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
# An outlier lies further from the central values than their range times this factor.
_OUTLIER_RANGES = 3
_SHARE_IN_EACH_TAIL = 0.02  # the other values are the central ones
_MIN_ROWS_IN_CLUMP = 5
_MAX_TAIL_DEVIATIONS = 40  # the 2% tails of a Cauchy distribution begin at 16 of them


def heaped_columns(sample: Sample) -> np.ndarray:
    """Return the mask of the variables that are discrete or heaped, as entropies see them."""
    return np.array([_is_discrete_or_heaped(column) for column in _in_spacings(sample)])


def heaped_apart_from_outliers(sample: Sample) -> np.ndarray:
    """Return the mask of the variables that are discrete or heaped, as a loss sees them.

    A few outliers can inflate a column's standard deviation until all its other values look like
    one heap, so they are set aside. Skewed counts are included, however many values they have.
    """
    is_heaped = []
    for values, column in zip(_values(sample), _in_spacings(sample), strict=True):
        low = np.quantile(values, _SHARE_IN_EACH_TAIL, method="higher")
        high = np.quantile(values, 1 - _SHARE_IN_EACH_TAIL, method="lower")
        if low == high:  # the outliers are the rare events of a discrete column
            is_heaped.append(True)
            continue
        reach = _OUTLIER_RANGES * (high - low)
        is_kept = (low - reach <= values) & (values <= high + reach)
        # The spacing shrinks if the outliers had inflated it.
        column = column[is_kept] / min(_SPACING * column[is_kept].std(), 1)
        is_heaped.append(_is_skewed_count(values[is_kept]) or _is_discrete_or_heaped(column))
    return np.array(is_heaped)


def columns_in_clumps(sample: Sample) -> np.ndarray:
    """Return the mask of the variables that look like a discrete one measured with a little noise.

    Their highest or lowest values form a clump. It is parted from the rest by a gap that is wider
    than the clump, and than a standard deviation. A long tail is hardly ever so compact.
    """
    return _have_clumps(_values(sample))


def residuals_in_clumps(sample: Sample, variable: int, given: np.ndarray) -> bool:
    """Whether a variable has a clump that the covariates and the `given` columns leave."""
    residuals = sample.standardised_residual(variable, given)
    sqrt_weights = 1 if sample.weights is None else np.sqrt(sample.weights)
    return bool(_have_clumps((residuals / sqrt_weights)[None])[0])


def _have_clumps(columns: np.ndarray) -> np.ndarray:
    columns = np.sort(columns, axis=1)
    from_either_end = np.stack([columns, -columns[:, ::-1]])[..., : columns.shape[1] // 2 + 1]
    widths = from_either_end[..., :-1] - from_either_end[..., :1]
    is_parted = np.diff(from_either_end) > np.maximum(widths, columns.std(axis=1, keepdims=True))
    return np.asarray(is_parted[..., _MIN_ROWS_IN_CLUMP - 1 :].any(axis=(0, 2)))


def nearly_constant_columns(sample: Sample) -> np.ndarray:
    """Return the mask of the variables that look mostly zero, but measured with a little noise.

    Their tails begin very many median absolute deviations from the median.
    """
    shares = [_SHARE_IN_EACH_TAIL, 0.5, 1 - _SHARE_IN_EACH_TAIL]
    columns = _values(sample)
    low, median, high = np.quantile(columns, shares, axis=1)
    deviation = np.median(np.abs(columns - median[:, None]), axis=1)
    return np.asarray(np.maximum(high - median, median - low) > _MAX_TAIL_DEVIATIONS * deviation)


def _values(sample: Sample) -> np.ndarray:
    """Return the variables in the rows in use: (variables, rows)."""
    return sample.rows().values[sample.in_use, -sample.d :].T


def _in_spacings(sample: Sample) -> np.ndarray:
    """Return the variables divided by their spacings, which follow their residual variances."""
    return np.asarray(_values(sample) / (_SPACING * np.linalg.norm(sample.factor, axis=0))[:, None])


def _is_skewed_count(values: np.ndarray) -> bool:
    """Whether the values are whole numbers that often repeat, and lie close above zero."""
    is_count = values.min() >= 0 and not (values % 1).any()
    return bool(
        is_count and values.mean() < 2 * values.std() and len(np.unique(values)) < len(values) / 2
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
