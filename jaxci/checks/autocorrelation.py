"""Tests for autocorrelation of the residuals at higher lags, and between clusters.

Lags are counted in the order of the table's rows. In this module, `residuals` has the shape
(variables, rows), and each variable's residuals have a mean square of 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from jaxci.checks import STRICT_LEVEL

# With very many rows, a correlation can be significant and yet too small to affect a region.
HARMLESS_CORRELATION = 0.03


class Autocorrelation(NamedTuple):
    """The strongest autocorrelation that a test found."""

    position: int  # the variable's index in `residuals`
    correlation: float
    lag: int


def higher_lag_autocorrelation(
    residuals: np.ndarray, trends: np.ndarray | None = None
) -> Autocorrelation | None:
    """Test every lag above 1, as seasons or stacked survey waves would need. None if all pass.

    The test uses only the signs of the residuals, since two outliers would otherwise look like
    autocorrelation at the lag between them. The signs of a binary or skewed column can have a trend
    even if its mean has none, so `trends`, of shape (rows, terms), is regressed out of them.
    """
    d, n = residuals.shape
    lags = np.arange(2, n // 2 + 1)
    if not lags.size:
        return None
    signs = np.sign(residuals).astype(np.float32)
    signs -= signs.mean(axis=1, keepdims=True)
    if trends is not None:
        signs -= (trends[:n] @ np.linalg.lstsq(trends[:n], signs.T)[0]).T
    length = fft.next_fast_len(n + lags[-1], real=True)  # padded, so that no lag wraps around
    spectra = fft.rfft(signs, length)
    products = fft.irfft(np.square(np.abs(spectra)).sum(axis=0), length)[lags]
    # Under independence, each of the d (n − lag) products has a variance of at most 1.
    z_scores = products / np.sqrt(d * (n - lags))
    if z_scores.max() <= -ndtri(STRICT_LEVEL / len(lags)):
        return None
    lag = int(lags[z_scores.argmax()])
    correlations = np.array([_correlation(one, np.arange(n - lag), lag) for one in residuals])
    position = correlations.argmax()
    # Where fixed effects fit some rows closely, their residuals can agree in sign and yet be too
    # small to matter. So the residuals themselves must be correlated too.
    matters = correlations[position] > HARMLESS_CORRELATION
    return Autocorrelation(int(position), float(correlations[position]), lag) if matters else None


def autocorrelation_across_clusters(
    residuals: np.ndarray,
    clusters: np.ndarray,
    higher_lag: Autocorrelation | None,
    second_clusters: np.ndarray | None = None,
) -> Autocorrelation | None:
    """Test for autocorrelation between rows in different clusters. Return None if there is none.

    The lags tested are 1 and that of `higher_lag`. The products of residuals are summed for each
    pair of clusters. If the clusters are independent, those sums are uncorrelated, whatever the
    dependence within a cluster. With two-way clustering, two rows must also differ in
    `second_clusters`.
    """
    d, n = residuals.shape
    for lag in (1,) if higher_lag is None else (1, higher_lag.lag):
        differ = clusters[lag:] != clusters[:-lag]
        (rows,) = (
            differ
            if second_clusters is None
            else differ & (second_clusters[lag:] != second_clusters[:-lag])
        ).nonzero()
        first, second = np.sort([clusters[rows], clusters[rows + lag]], axis=0)
        _, pairs = np.unique(first * n + second, return_inverse=True)
        sums = np.array([np.bincount(pairs, row[rows] * row[rows + lag]) for row in residuals])
        totals = sums.sum(axis=1)
        z_scores = totals / np.maximum(np.linalg.norm(sums, axis=1), 1e-300)
        largest_rejects = z_scores.max() > -ndtri(STRICT_LEVEL / d)
        sum_rejects = z_scores.sum() / math.sqrt(d) > -ndtri(STRICT_LEVEL)
        if (largest_rejects or sum_rejects) and totals.max() > HARMLESS_CORRELATION * n:
            position = int(totals.argmax())
            return Autocorrelation(position, _correlation(residuals[position], rows, lag), lag)
    return None


def _correlation(residual: np.ndarray, rows: np.ndarray, lag: int) -> float:
    """Return the correlation between `rows` and the rows `lag` later.

    These rows need not have a mean square of 1, so they are normalised again.
    """
    first, second = residual[rows], residual[rows + lag]
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))
