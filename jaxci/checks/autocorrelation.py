"""Autocorrelation of the residuals in the order of the rows: at distant lags, and across clusters.

`residuals` has one row a variable, each with a mean square of 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from jaxci.checks import STRICT_LEVEL

# With very many rows, a correlation can be certain and yet too small to matter to a region.
HARMLESS_CORRELATION = 0.03


class Echo(NamedTuple):
    """The row of `residuals` with the strongest autocorrelation."""

    place: int
    correlation: float
    lag: int


def distant_echo(residuals: np.ndarray, trends: np.ndarray | None = None) -> Echo | None:
    """Seek autocorrelation at a lag above 1, as with seasons, or waves stacked in one file.

    Only the residuals' signs are used, since two outliers would look like an echo at their lag.
    The signs of a binary or skewed column can follow `trends`, (rows, terms), that its mean lacks.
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
    scores = products / np.sqrt(d * (n - lags))
    if scores.max() <= -ndtri(STRICT_LEVEL / len(lags)):
        return None
    lag = int(lags[scores.argmax()])
    correlations = np.array([_correlation(one, np.arange(n - lag), lag) for one in residuals])
    place = correlations.argmax()
    # Rows that fixed effects fit closely can agree in sign, and yet carry no weight.
    matters = correlations[place] > HARMLESS_CORRELATION
    return Echo(int(place), float(correlations[place]), lag) if matters else None


def across_clusters(
    residuals: np.ndarray, clusters: np.ndarray, echo: Echo | None, others: np.ndarray | None = None
) -> Echo | None:
    """Test the lag 1, and that of an `echo`, among rows that lie in different clusters.

    The products are summed for each pair of clusters. Those sums are uncorrelated if the clusters
    are independent, whatever happens within them. `others` are the clusters of a second way.
    """
    d, n = residuals.shape
    for lag in (1,) if echo is None else (1, echo.lag):
        apart = clusters[lag:] != clusters[:-lag]
        (rows,) = (apart if others is None else apart & (others[lag:] != others[:-lag])).nonzero()
        first, second = np.sort([clusters[rows], clusters[rows + lag]], axis=0)
        _, pairs = np.unique(first * n + second, return_inverse=True)
        sums = np.array([np.bincount(pairs, row[rows] * row[rows + lag]) for row in residuals])
        totals = sums.sum(axis=1)
        scores = totals / np.maximum(np.linalg.norm(sums, axis=1), 1e-300)
        alone = scores.max() > -ndtri(STRICT_LEVEL / d)
        together = scores.sum() / math.sqrt(d) > -ndtri(STRICT_LEVEL)
        if (alone or together) and totals.max() > HARMLESS_CORRELATION * n:
            place = int(totals.argmax())
            return Echo(place, _correlation(residuals[place], rows, lag), lag)
    return None


def _correlation(residual: np.ndarray, rows: np.ndarray, lag: int) -> float:
    """The rows that have a partner need not have the mean square of all the rows."""
    first, second = residual[rows], residual[rows + lag]
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))
