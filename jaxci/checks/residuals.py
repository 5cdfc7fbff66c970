"""Test the residuals for heavy tails, heteroscedasticity and autocorrelation.

The statistics come from one pass over the rows. With Gaussian errors, the standardised residuals
are independent of the covariance matrix, and have the same distribution in every ordering. So the
tests remain valid although the ordering was chosen from the data.

With sampling weights, every mean is a weighted one. With weights or clusters, the tests use the
effective number of units in place of the number of rows.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack
from scipy.special import ndtr, ndtri

from jaxci.checks import HARMLESS_CORRELATION, STRICT_LEVEL
from jaxci.checks.dependent_rows import Autocorrelation, find_dependence, largest_or_sum_rejects
from jaxci.linalg import row_blocks, upper_factor
from jaxci.orderings.variance_bounds import VarianceOfSquares
from jaxci.sample.sample import Sample

_MIN_DOF = 10  # with fewer, no test here has power, and the approximations fail
# With very many rows, an excess kurtosis can be significant and yet too small to affect a region.
_HARMLESS_KURTOSIS = 3.3
_PERIODS_OF_VOLATILITY = 8
# Allowing for volatility that clusters only widens a region, so weak evidence of it is enough.
_SUSPECTED_VOLATILITY = 0.1


class Violation(NamedTuple):
    """The variable that violates an assumption most, and the size of the violation."""

    variable: int
    size: float


class Residuals(NamedTuple):
    """Each variable's kurtosis, and the results of the tests. None means that a test passed."""

    # Under heavy tails the sample kurtosis is biased low, so one standard error is then added.
    kurtosis: np.ndarray
    heavy_tails: Violation | None = None  # its size is a kurtosis
    heteroscedasticity: Violation | None = None  # a correlation with the residual's absolute value
    dependent_rows: Autocorrelation | None = None
    volatility: Violation | None = None  # a correlation with its absolute values in earlier periods
    of_squares: VarianceOfSquares | None = None  # None if the squares are independent and alike
    is_non_gaussian: bool = False  # some residual is significantly skewed, light- or heavy-tailed


class _Moments(NamedTuple):
    """Means over the rows, for each position in the ordering.

    Here e is a residual and f a fitted value, each scaled to a mean square of 1.
    """

    third: np.ndarray  # e³
    fourth: np.ndarray  # e⁴
    eighth: np.ndarray  # e⁸
    absolute: np.ndarray  # |e|
    absolute_products: np.ndarray  # |e_k| |e_l|, shape (d, d)
    fitted: np.ndarray  # f and |f|, shape (2, d)
    absolute_by_fitted: np.ndarray  # |e| f and |e| |f|, shape (2, d)
    lagged: np.ndarray  # each whitened column times its lag 1; intercept and covariates first
    unexplained: np.ndarray  # (1 − h)², for the leverage h of the intercept and the covariates


def examine(sample: Sample, order: np.ndarray) -> Residuals:
    """Test the residuals of each variable's regression on all those before it in `order`.

    A category or a curved variable enters the later regressions with all its columns.
    """
    if sample.table is None:
        return Residuals(np.full(sample.d, 3.0))
    columns = sample.columns.in_order(order)
    moments, stored_residuals = _moments(sample.expanded, columns)
    own = np.flatnonzero(columns < sample.d)  # the position of each variable's own column
    if sample.columns.owner:
        stored_residuals = stored_residuals[own]
    # Covariates with uneven leverage give the residuals unequal variances. That raises the kurtosis
    # even of Gaussian errors, and this factor undoes it.
    correction = (sample.dof / sample.n) ** 2 / moments.unexplained
    kurtosis = correction * moments.fourth[own]
    places = np.argsort(order)
    volatility, volatility_pvalue = _test_volatility(sample, stored_residuals)
    of_squares = None
    if volatility_pvalue < _SUSPECTED_VOLATILITY:
        # The blocks must outlast the volatility, so their number grows slowly with the rows.
        blocks = np.arange(sample.n) * round(sample.n ** (1 / 3) + 1) // sample.n
        of_squares = _variance_of_squares(sample, order, stored_residuals, blocks)
    elif not sample.is_simple:
        clusters = None if sample.clusters is None else sample.clusters[0]
        of_squares = _variance_of_squares(sample, order, stored_residuals, clusters)
    dependent_rows = None
    if sample.dof >= _MIN_DOF:
        # Regressing out the intercept and smooth covariates biases the correlation at lag 1
        # downwards by a known amount, which is added back.
        of_fixed, of_columns = np.split(moments.lagged, [-len(columns)])
        at_lag_one = of_columns[own] + of_fixed.sum() / sample.dof
        dependent_rows = find_dependence(sample, order, stored_residuals, at_lag_one)
    if sample.effective_rows < _MIN_DOF:
        return Residuals(kurtosis[places], dependent_rows=dependent_rows, of_squares=of_squares)
    has_heavy_tails = _has_heavy_tails(kurtosis, sample)
    kurtosis_error = correction * np.sqrt(
        np.maximum(moments.eighth - moments.fourth**2, 0)[own] / sample.n
    )

    def worst(sizes: np.ndarray, failed: bool) -> Violation | None:
        place = np.abs(sizes).argmax()
        return Violation(int(order[place]), float(sizes[place])) if failed else None

    skewness = moments.third[own]
    is_non_gaussian = has_heavy_tails or _is_skewed_or_light_tailed(skewness, kurtosis, sample)
    correlations, is_heteroscedastic = _test_heteroscedasticity(moments, sample, columns)
    return Residuals(
        kurtosis=(kurtosis + has_heavy_tails * kurtosis_error)[places],
        heavy_tails=worst(kurtosis, has_heavy_tails),
        heteroscedasticity=worst(correlations[own], is_heteroscedastic),
        dependent_rows=dependent_rows,
        volatility=worst(volatility, volatility_pvalue < STRICT_LEVEL),
        of_squares=of_squares,
        is_non_gaussian=is_non_gaussian,
    )


def _moments(sample: Sample, order: np.ndarray) -> tuple[_Moments, np.ndarray]:
    """Compute the moments in one pass over the rows, in blocks that fit in the processor's cache.

    Also return the residuals, of shape (d, rows). With clusters, weights or lags they cover all
    rows, and otherwise only the first block.
    """
    d = sample.d
    n_fixed = len(sample.joint) - d  # the columns of the intercept and the covariates
    columns = np.concatenate([np.arange(n_fixed), n_fixed + order])
    upper = upper_factor(sample.joint[:, columns])
    whiten = lapack.dtrtri(upper)[0][np.argsort(columns)].T
    predict = np.triu(upper[n_fixed:, n_fixed:], 1).T
    predict /= np.maximum(np.sqrt((predict**2).sum(axis=1, keepdims=True)), 1e-300)

    totals = None
    stored: list[np.ndarray] = []
    last_row = np.zeros(len(upper))
    done = 0
    for block in row_blocks(sample.rows().values, sample.selection):
        if not len(block):
            continue
        weights = np.ones(len(block))
        # The block is transposed, so that each sum runs over contiguous memory.
        design = np.ones((len(upper), len(block)))
        np.subtract(block.T, sample.shift[:, None], out=design[-block.shape[1] :])
        whitened = weighted = whiten @ design
        if sample.weights is not None:
            weights = sample.weights[done : done + len(block)]
            weighted = whitened * np.sqrt(weights)
        done += len(block)
        residuals = whitened[n_fixed:]
        absolute = np.abs(residuals)
        weighted_absolute = absolute * weights
        squares = residuals**2
        fourth = np.square(squares)
        fitted = np.empty((2, *residuals.shape))
        np.matmul(predict, residuals, out=fitted[0])
        np.abs(fitted[0], out=fitted[1])
        unexplained = 1 - (weighted[:n_fixed] ** 2).sum(axis=0) / sample.n
        sums = _Moments(
            third=(squares * residuals) @ weights,
            fourth=fourth @ weights,
            eighth=np.square(fourth) @ weights,
            absolute=weighted_absolute.sum(axis=1),
            absolute_products=weighted_absolute @ absolute.T,
            fitted=fitted @ weights,
            absolute_by_fitted=np.vecdot(fitted, weighted_absolute),
            lagged=np.vecdot(weighted[:, 1:], weighted[:, :-1]) + last_row * weighted[:, 0],
            unexplained=unexplained @ unexplained,
        )
        last_row = weighted[:, -1]
        totals = sums if totals is None else _Moments(*map(np.add, totals, sums))
        if not stored or not sample.is_simple or sample.lags:
            stored.append(residuals.copy())
    assert totals is not None  # a sample has rows
    return _Moments(*(total / sample.n for total in totals)), np.hstack(stored)


def _variance_of_squares(
    sample: Sample, order: np.ndarray, residuals: np.ndarray, clusters: np.ndarray | None
) -> VarianceOfSquares:
    """Return the largest sandwich variance of a weighted mean of e², in this order or its reverse.

    The reverse is included because the estimated order is wrong precisely when a clustered error
    happens to look small. The residuals then mix that error with others, and understate how much
    its mean square varies.
    """
    upper = upper_factor(sample.factor[:, order])
    reverse = np.linalg.qr(upper[:, ::-1])[0].T @ residuals
    weights = 1 if sample.weights is None else sample.weights
    largest = 0.0
    for residual in (*residuals, *reverse):
        terms = (residual**2 - 1) * weights / sample.n
        if clusters is not None:
            terms = np.bincount(clusters, terms)
        largest = max(largest, terms @ terms * len(terms) / (len(terms) - 1))
    return VarianceOfSquares(float(largest), min(sample.effective_units, len(terms)))


def _test_volatility(sample: Sample, residuals: np.ndarray) -> tuple[np.ndarray, float]:
    """In a time series, correlate each |e| with its sum over the last few periods.

    Return each position's correlation, and a p-value for the largest of them or for their sum.
    """
    d, n = residuals.shape
    if sample.lags is None or n < _MIN_DOF + _PERIODS_OF_VOLATILITY:
        return np.zeros(d), 1.0
    sizes = np.abs(residuals) - np.abs(residuals).mean(axis=1, keepdims=True)
    recent = sliding_window_view(sizes[:, :-1], _PERIODS_OF_VOLATILITY, axis=1).sum(axis=2)
    covariances = np.vecdot(sizes[:, _PERIODS_OF_VOLATILITY:], recent) / n
    correlations = covariances / (sizes.var(axis=1) * math.sqrt(_PERIODS_OF_VOLATILITY) + 1e-12)
    z_scores = correlations * math.sqrt(n)
    # The largest score is skewed, and the factor allows for that.
    pvalue = min(10 * d * ndtr(-z_scores.max()), ndtr(-z_scores.sum() / math.sqrt(d)))
    matters = correlations.max() > HARMLESS_CORRELATION
    return np.minimum(correlations.clip(0), 1), float(pvalue) if matters else 1.0


def _has_heavy_tails(kurtosis: np.ndarray, sample: Sample) -> bool:
    """Test the largest kurtosis, and the sum over all variables, each at the strict level."""
    if kurtosis.max() <= _HARMLESS_KURTOSIS:
        return False
    z_scores = _kurtosis_z_scores(kurtosis, sample.effective_rows + 1)
    return largest_or_sum_rejects(z_scores, sides=1)


def _is_skewed_or_light_tailed(skewness: np.ndarray, kurtosis: np.ndarray, sample: Sample) -> bool:
    rows = sample.effective_rows
    scores = np.maximum(
        np.abs(skewness) * math.sqrt(rows / 6), (3 - kurtosis) * math.sqrt(rows / 24)
    )
    return bool(scores.max() > -ndtri(STRICT_LEVEL / (3 * sample.d)))


def _kurtosis_z_scores(kurtosis: np.ndarray, n: float) -> np.ndarray:
    """Transform the sample kurtosis of n Gaussian values to a standard normal statistic.

    A reciprocal χ² distribution is matched to its first three moments (Anscombe and Glynn, 1983).
    """
    mean = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skewness = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    dof = 6 + 8 / skewness * (2 / skewness + math.sqrt(1 + 4 / skewness**2))
    reciprocal = 1 + (kurtosis - mean) * math.sqrt(2 / (dof - 4) / variance)
    # Very light tails lie outside the matched distribution's range, and get a very low score.
    cube_root = np.cbrt((1 - 2 / dof) / np.maximum(reciprocal, 1e-3))
    return np.asarray((1 - 2 / (9 * dof) - cube_root) / math.sqrt(2 / (9 * dof)))


def _test_heteroscedasticity(
    moments: _Moments, sample: Sample, columns: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Correlate each |e| with its fitted value f, with |f|, and with each earlier |e|.

    Absolute values have far lighter tails than squares, so the normal approximation holds even for
    small n. Return each position's strongest correlation, and whether the test rejects. The
    residuals of indicators and spline terms are uneven by construction, and are not tested.
    """
    is_tested = sample.can_be_effect(columns)

    def deviation(mean: np.ndarray) -> np.ndarray:
        # A two-valued residual can have a constant absolute value, whose variance is 0.
        return np.sqrt(np.maximum(1 - mean**2, 1e-6))

    absolute_sd = deviation(moments.absolute)
    fitted_covariance = moments.absolute_by_fitted - moments.fitted * moments.absolute
    absolute_covariance = moments.absolute_products - np.outer(moments.absolute, moments.absolute)
    with_fitted = fitted_covariance / deviation(moments.fitted)
    with_earlier = np.triu(absolute_covariance, 1) / absolute_sd[:, None]
    correlations = np.abs(np.vstack([with_fitted, with_earlier])).max(axis=0) / absolute_sd
    correlations *= is_tested
    positions = np.flatnonzero(is_tested[1:]) + 1
    n_tests = max((2 + positions).sum(), 1)
    # Both factors of a product have a skewness of about 1. The second term of the critical value is
    # the Cornish–Fisher correction for that.
    normal = -ndtri(STRICT_LEVEL / (2 * n_tests))
    rows = sample.effective_rows
    critical = normal / math.sqrt(rows) + (normal**2 - 1) / (6 * rows)
    # A row with high leverage in the covariates has small residuals for all variables, which
    # correlates their absolute values.
    critical += moments.unexplained * (sample.n / sample.dof) ** 2 - 1
    return correlations, bool(correlations.max() > max(critical, HARMLESS_CORRELATION))
