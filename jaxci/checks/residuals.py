"""What the residuals say of tails, spread and the order of the rows, from one pass over them.

With Gaussian errors, the standardised residuals are independent of the covariance matrix, and have
the same distribution in every ordering. So it does no harm that the data chose the ordering.

With sampling weights, every mean is a weighted one. With weights or clusters, the tests count the
effective number of units in place of the rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from jaxci.checks import STRICT_LEVEL
from jaxci.checks.autocorrelation import HARMLESS_CORRELATION, across_clusters, distant_echo
from jaxci.checks.sorting import without_sorting
from jaxci.linalg import row_blocks, upper_factor
from jaxci.sample.sample import Sample

_MIN_DOF = 10  # with fewer, no test here has power, and the approximations fail
# With very many rows, a departure can be certain and yet too small to matter to a region.
_HARMLESS_KURTOSIS = 3.3
_ECHO_ROWS = 4096


class Finding(NamedTuple):
    """The variable that departs most from an assumption, and by how much."""

    variable: int
    size: float
    lag: int = 1  # of a correlation between rows


class Residuals(NamedTuple):
    """Each variable's kurtosis, and what the tests found. None means that a test passed."""

    kurtosis: np.ndarray  # under heavy tails it errs low, so one standard error is then added
    heavy_tails: Finding | None = None  # its size is a kurtosis
    uneven_spread: Finding | None = None  # a correlation with the residual's absolute value
    dependent_rows: Finding | None = None  # a correlation between rows
    # With clusters or weights: the largest variance of a mean of e², from the units' sums.
    of_squares: float | None = None
    has_other_shape: bool = False  # than the Gaussian: a residual is firmly skewed, flat or heavy


class _Means(NamedTuple):
    """Means over the rows, by position in the ordering.

    e is a residual and f a fitted value, each with a mean square of 1.
    """

    third: np.ndarray  # e³
    fourth: np.ndarray  # e⁴
    eighth: np.ndarray  # e⁸
    size: np.ndarray  # |e|
    size_by_size: np.ndarray  # |e_k| |e_l|, shape (d, d)
    fitted: np.ndarray  # f and |f|, shape (2, d)
    size_by_fitted: np.ndarray  # |e| f and |e| |f|, shape (2, d)
    lagged: np.ndarray  # a column times its next row; the mean and the covariates come first
    unexplained: np.ndarray  # (1 − h)², for the leverage h of the mean and the covariates


def examine(sample: Sample, order: np.ndarray) -> Residuals:
    """Test the residuals of each variable's regression on all those before it in `order`."""
    if sample.table is None:
        return Residuals(np.full(sample.d, 3.0))
    means, kept = _means(sample, order)
    # Covariates that fit some rows closely make the residuals' variances uneven, which is no tail.
    correction = (sample.dof / sample.n) ** 2 / means.unexplained
    kurtosis = correction * means.fourth
    places = np.argsort(order)
    of_squares = None if sample.is_simple else _variance_of_squares(sample, order, kept)
    if _evidence(sample) < _MIN_DOF:
        return Residuals(kurtosis[places], of_squares=of_squares)
    heavy = _has_heavy_tails(kurtosis, sample)
    error = correction * np.sqrt(np.maximum(means.eighth - means.fourth**2, 0) / sample.n)

    def worst(sizes: np.ndarray, failed: bool) -> Finding | None:
        place = np.abs(sizes).argmax()
        return Finding(int(order[place]), float(sizes[place])) if failed else None

    neighbours = None if sample.clusters else worst(*_test_neighbours(means, sample))
    dependent = neighbours or _dependence(sample, kept, order)
    if dependent and (unsorted := without_sorting(sample, order)) is not None:
        variables, residuals, trends = unsorted
        dependent = _dependence(sample, residuals, variables, trends) if len(variables) else None
    return Residuals(
        kurtosis=(kurtosis + heavy * error)[places],
        heavy_tails=worst(kurtosis, heavy),
        uneven_spread=worst(*_test_spread(means, sample)),
        dependent_rows=dependent,
        of_squares=of_squares,
        has_other_shape=heavy or _is_skewed_or_flat(means.third, kurtosis, sample),
    )


def _evidence(sample: Sample) -> float:
    """Return the number of independent rows that the tests may count on."""
    return min(sample.dof, sample.effective_units)


def _dependence(
    sample: Sample, residuals: np.ndarray, variables: np.ndarray, trends: np.ndarray | None = None
) -> Finding | None:
    """Seek autocorrelation. With clusters, only pairs of rows that share no cluster count.

    A sorted file has `trends`. Its residuals are uneven along them, so their products decide.
    """
    echo = distant_echo(residuals[:, :_ECHO_ROWS], trends)
    if sample.clusters is not None:
        second = sample.design.second and sample.design.second.clusters_of(sample.selection)
        echo = across_clusters(residuals, sample.clusters[0], echo, second[0] if second else None)
    elif trends is not None:
        echo = across_clusters(residuals, np.arange(sample.n), echo)
    return echo and Finding(int(variables[echo.place]), echo.correlation, echo.lag)


def _means(sample: Sample, order: np.ndarray) -> tuple[_Means, np.ndarray]:
    """Make the pass over the rows, in blocks that stay in the cache.

    Also return residuals, (d, rows): all if there are clusters or weights, or else the first.
    """
    d = sample.d
    fixed = len(sample.joint) - d  # the columns of the mean and the covariates
    columns = np.concatenate([np.arange(fixed), fixed + order])
    upper = upper_factor(sample.joint[:, columns])
    whiten = lapack.dtrtri(upper)[0][np.argsort(columns)].T
    predict = np.triu(upper[fixed:, fixed:], 1).T
    predict /= np.maximum(np.sqrt((predict**2).sum(axis=1, keepdims=True)), 1e-300)

    totals = None
    kept: list[np.ndarray] = []
    last_row = np.zeros(len(upper))
    done = 0
    for block in row_blocks(sample.rows().values, sample.selection):
        if not len(block):
            continue
        weights = np.ones(len(block))
        # One variable a row from here on, so that each sum runs along memory.
        design = np.ones((len(upper), len(block)))
        np.subtract(block.T, sample.shift[:, None], out=design[-block.shape[1] :])
        whitened = weighted = whiten @ design
        if sample.weights is not None:
            weights = sample.weights[done : done + len(block)]
            weighted = whitened * np.sqrt(weights)
        done += len(block)
        residuals = whitened[fixed:]
        size = np.abs(residuals)
        weighted_size = size * weights
        squares = residuals**2
        fourth = np.square(squares)
        fitted = np.empty((2, *residuals.shape))
        np.matmul(predict, residuals, out=fitted[0])
        np.abs(fitted[0], out=fitted[1])
        unexplained = 1 - (weighted[:fixed] ** 2).sum(axis=0) / sample.n
        sums = _Means(
            third=(squares * residuals) @ weights,
            fourth=fourth @ weights,
            eighth=np.square(fourth) @ weights,
            size=weighted_size.sum(axis=1),
            size_by_size=weighted_size @ size.T,
            fitted=fitted @ weights,
            size_by_fitted=np.vecdot(fitted, weighted_size),
            lagged=np.vecdot(weighted[:, 1:], weighted[:, :-1]) + last_row * weighted[:, 0],
            unexplained=unexplained @ unexplained,
        )
        last_row = weighted[:, -1]
        totals = sums if totals is None else _Means(*map(np.add, totals, sums))
        if not kept or not sample.is_simple:
            kept.append(residuals.copy())
    assert totals is not None  # a sample has rows
    return _Means(*(total / sample.n for total in totals)), np.hstack(kept)


def _variance_of_squares(sample: Sample, order: np.ndarray, residuals: np.ndarray) -> float:
    """Return the largest sandwich variance of a weighted mean of e², in this order or its reverse.

    The order is wrong just when a clustered error happens to look small. Its residuals then mix
    that error with others, and hide how much it varies.
    """
    upper = upper_factor(sample.factor[:, order])
    reverse = np.linalg.qr(upper[:, ::-1])[0].T @ residuals
    weights = 1 if sample.weights is None else sample.weights
    largest = 0.0
    for residual in (*residuals, *reverse):
        terms = (residual**2 - 1) * weights / sample.n
        if sample.clusters is not None:
            terms = np.bincount(sample.clusters[0], terms)
        largest = max(largest, terms @ terms * len(terms) / (len(terms) - 1))
    return float(largest)


def _has_heavy_tails(kurtosis: np.ndarray, sample: Sample) -> bool:
    """Test the largest kurtosis, and all of them together, each at the firm level."""
    if kurtosis.max() <= _HARMLESS_KURTOSIS:
        return False
    scores = _normal_scores(kurtosis, _evidence(sample) + 1)
    alone = scores.max() > -ndtri(STRICT_LEVEL / sample.d)
    together = scores.sum() / math.sqrt(sample.d) > -ndtri(STRICT_LEVEL)
    return bool(alone or together)


def _is_skewed_or_flat(skewness: np.ndarray, kurtosis: np.ndarray, sample: Sample) -> bool:
    rows = _evidence(sample)
    scores = np.maximum(
        np.abs(skewness) * math.sqrt(rows / 6), (3 - kurtosis) * math.sqrt(rows / 24)
    )
    return bool(scores.max() > -ndtri(STRICT_LEVEL / (3 * sample.d)))


def _normal_scores(kurtosis: np.ndarray, n: float) -> np.ndarray:
    """Transform the kurtosis of n Gaussian values to a standard normal one.

    A reciprocal χ² law is matched to its first three moments (Anscombe and Glynn, 1983).
    """
    mean = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skewness = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    dof = 6 + 8 / skewness * (2 / skewness + math.sqrt(1 + 4 / skewness**2))
    reciprocal = 1 + (kurtosis - mean) * math.sqrt(2 / (dof - 4) / variance)
    # Very light tails lie outside the matched law's range; they get a very low score.
    root = np.cbrt((1 - 2 / dof) / np.maximum(reciprocal, 1e-3))
    return np.asarray((1 - 2 / (9 * dof) - root) / math.sqrt(2 / (9 * dof)))


def _test_spread(means: _Means, sample: Sample) -> tuple[np.ndarray, bool]:
    """Correlate each |e| with its fitted value, that value's size, and each earlier |e|.

    Absolute values have far lighter tails than squares, so the normal law serves at small n.
    Return each position's strongest correlation, and whether the test fails.
    """
    d = sample.d

    def deviation(mean: np.ndarray) -> np.ndarray:
        # A two-valued residual can have a constant size, which correlates with nothing.
        return np.sqrt(np.maximum(1 - mean**2, 1e-6))

    own = deviation(means.size)
    with_fitted = (means.size_by_fitted - means.fitted * means.size) / deviation(means.fitted)
    with_earlier = np.triu(means.size_by_size - np.outer(means.size, means.size), 1) / own[:, None]
    correlations = np.abs(np.vstack([with_fitted, with_earlier])).max(axis=0) / own
    tests = 2 * (d - 1) + d * (d - 1) // 2
    # Both factors have a skewness of about 1: the second term is Cornish and Fisher's for that.
    normal = -ndtri(STRICT_LEVEL / (2 * tests))
    rows = _evidence(sample)
    critical = normal / math.sqrt(rows) + (normal**2 - 1) / (6 * rows)
    # Covariates with leverage shrink all the residuals of a row alike.
    critical += means.unexplained * (sample.n / sample.dof) ** 2 - 1
    return correlations, bool(correlations.max() > max(critical, HARMLESS_CORRELATION))


def _test_neighbours(means: _Means, sample: Sample) -> tuple[np.ndarray, bool]:
    """Correlate each residual with that of the next row, as the Durbin-Watson test does."""
    d = sample.d
    # Taking out smooth covariates, and the mean, leaves a known negative correlation.
    correlations = means.lagged[-d:] + means.lagged[:-d].sum() / sample.dof
    scores = correlations * math.sqrt(_evidence(sample))
    alone = np.abs(scores).max() > -ndtri(STRICT_LEVEL / (2 * d))
    together = scores.sum() / math.sqrt(d) > -ndtri(STRICT_LEVEL)
    matters = np.abs(correlations).max() > HARMLESS_CORRELATION
    return correlations, bool((alone or together) and matters)
