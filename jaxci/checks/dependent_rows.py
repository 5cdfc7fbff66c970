"""Test whether the rows are dependent, by the correlation of residuals along the table.

There is one rule. The rows are dependent if the residuals of rows that are some distance apart are
correlated, both as they stand and given a smooth function of the table's sort keys. Sorting makes
the residuals autocorrelated, but rows that were independent stay so given the keys. A time series
does not, even if one of its variables rises in every period.

Two rows in one cluster may be correlated, so such pairs do not count. The exception is clusters
that are blocks of one series, since its correlation runs on from block to block.

In this module, `residuals` has the shape (variables, rows), and each variable's residuals have a
mean square of 1.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.linalg import orth
from scipy.special import ndtri, stdtr

from jaxci.checks import HARMLESS_CORRELATION, STRICT_LEVEL
from jaxci.precision import AGREEMENT, MIN_RESIDUAL_SHARE
from jaxci.sample.sample import Sample

_ROWS_FOR_HIGHER_LAGS = 4096
_MAX_DEGREE = 32
_MAX_BOUNDARY_SHARE = 0.75  # with more, too few pairs of neighbours share a cluster
_CLEAR_BREAK = math.log(20)  # a log likelihood ratio


class Autocorrelation(NamedTuple):
    """The strongest correlation between rows that a test found."""

    variable: int
    correlation: float
    lag: int
    in_blocks: bool = False  # whether the clusters are blocks of one series


def find_dependence(
    sample: Sample, order: np.ndarray, residuals: np.ndarray, at_lag_one: np.ndarray
) -> Autocorrelation | None:
    """Test the residuals of the variables in `order`. Return None if the rows look independent.

    `at_lag_one` holds their correlations from one row to the next, over all rows. For independent
    rows of equal weight, `residuals` then need cover only the first few thousand.
    """
    blocks = None  # the clusters, if they are blocks of one series
    if sample.clusters is None:
        found = _durbin_watson(at_lag_one, sample.effective_rows)
        found = found or _strongest_higher_lag(residuals)
    elif _are_blocks_of_one_series(sample.clusters[0], residuals):
        blocks = sample.clusters[0]
        found = _durbin_watson(at_lag_one, sample.dof)
    else:
        found = _between_units(sample, residuals, _strongest_higher_lag(residuals))

    # With lags, the user has said that the order of the rows is that of time.
    keys = _sort_keys(sample, blocks is not None) if found and sample.lags is None else {}
    if keys:
        order = np.array([variable for variable in order if variable not in keys], int)
        if not len(order):
            return None
        residuals, trends, bias = _given_keys(sample, order, list(keys.values()))
        lag = _strongest_higher_lag(residuals, trends)
        # A table can be sorted by the variable that defines its clusters, such as age bands. Only
        # the key then runs on, and the other residuals break at the boundaries.
        if blocks is not None:
            runs_on = _boundary_log_likelihood_ratios(blocks, residuals).max() > -_CLEAR_BREAK
            blocks = blocks if runs_on else None
        found = _between_units(sample, residuals, lag, bias, blocks is not None)
    if found is None or (blocks is not None and not _outlasts_blocks(blocks, found.correlation)):
        return None
    return found._replace(variable=int(order[found.variable]), in_blocks=blocks is not None)


# The tests. In what they return, `variable` is an index of `residuals`.


def _durbin_watson(correlations: np.ndarray, n_rows: float) -> Autocorrelation | None:
    """Test the correlations at lag 1, for rows that are exchangeable if they are independent."""
    strongest = int(np.abs(correlations).argmax())
    z_scores = correlations * math.sqrt(n_rows)
    rejects = (
        largest_or_sum_rejects(z_scores, sides=2)
        and abs(correlations[strongest]) > HARMLESS_CORRELATION
    )
    return Autocorrelation(strongest, float(correlations[strongest]), 1) if rejects else None


def _strongest_higher_lag(
    residuals: np.ndarray, trends: np.ndarray | None = None
) -> Autocorrelation | None:
    """Test every lag above 1, as seasons or stacked survey waves would need.

    The test uses only the signs of the residuals, since two outliers would otherwise look like
    autocorrelation at the lag between them. The signs of a binary or skewed column can have a trend
    even if its mean has none, so `trends`, of shape (rows, terms), is regressed out of them.
    """
    residuals = residuals[:, :_ROWS_FOR_HIGHER_LAGS]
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
    correlations = _correlations(residuals[:, :-lag], residuals[:, lag:])
    strongest = int(correlations.argmax())
    # Where fixed effects fit some rows closely, their residuals can agree in sign and yet be too
    # small to matter. So the residuals themselves must be correlated too.
    matters = correlations[strongest] > HARMLESS_CORRELATION
    return Autocorrelation(strongest, float(correlations[strongest]), lag) if matters else None


def _between_units(
    sample: Sample,
    residuals: np.ndarray,
    higher: Autocorrelation | None,
    bias: float = 0.0,
    ignores_clusters: bool = False,
) -> Autocorrelation | None:
    """Test lag 1 and a `higher` lag, among the pairs of rows that share no cluster.

    The variance of sorted or clustered residuals can change along the table. So each residual is
    regressed on its own lag, with a jackknife standard error over the pairs of units. `bias` is
    what regressing out the keys has taken from the correlation at lag 1.
    """
    n = sample.n
    units = ([] if ignores_clusters else sample.ways_of_clustering) or [np.arange(n)]
    for lag in (1,) if higher is None else (1, higher.lag):
        (rows,) = np.all([unit[lag:] != unit[:-lag] for unit in units], axis=0).nonzero()
        first, second = np.sort([units[0][rows], units[0][rows + lag]], axis=0)
        distinct, pairs = np.unique(first * n + second, return_inverse=True)
        if len(distinct) < 3:
            continue
        earlier, later = residuals[:, rows], residuals[:, rows + lag]
        products = np.array([np.bincount(pairs, one) for one in earlier * later])
        squares = np.array([np.bincount(pairs, one) for one in earlier**2])
        total, total_square = products.sum(axis=1), squares.sum(axis=1) + MIN_RESIDUAL_SHARE
        slope = total / total_square
        without_pair = (total[:, None] - products) / (total_square[:, None] - squares)
        error = np.linalg.norm(without_pair - slope[:, None], axis=1) + MIN_RESIDUAL_SHARE
        t = (slope + bias * (lag == 1 and len(rows) == n - 1)) / error
        z_scores = -ndtri(stdtr(len(distinct) - 1, -t).clip(1e-300, 1 - 1e-16))
        if largest_or_sum_rejects(z_scores, sides=1) and total.max() > HARMLESS_CORRELATION * n:
            strongest = int(total.argmax())
            return Autocorrelation(strongest, float(_correlations(earlier, later)[strongest]), lag)
    return None


def largest_or_sum_rejects(z_scores: np.ndarray, sides: int) -> bool:
    """Test the largest score, and the sum over the variables, each at the strict level."""
    d = len(z_scores)
    largest = (np.abs(z_scores) if sides == 2 else z_scores).max()
    largest_rejects = largest > -ndtri(STRICT_LEVEL / (sides * d))
    return bool(largest_rejects or z_scores.sum() / math.sqrt(d) > -ndtri(STRICT_LEVEL))


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each variable's correlation. Parts of the residuals need to be normalised again."""
    sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return np.asarray(np.vecdot(first, second) / np.maximum(sizes, 1e-300))


# Clusters that are blocks of one series


def _are_blocks_of_one_series(clusters: np.ndarray, residuals: np.ndarray) -> bool:
    """Whether the residuals run on across the clusters' boundaries, as they do within clusters."""
    is_boundary = np.diff(clusters) != 0
    are_runs = is_boundary.sum() == clusters.max() and is_boundary.mean() <= _MAX_BOUNDARY_SHARE
    return bool(
        are_runs
        and _boundary_log_likelihood_ratios(clusters, residuals).sum() > -math.log(STRICT_LEVEL)
    )


def _boundary_log_likelihood_ratios(clusters: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return each variable's log likelihood ratio for the first rows of the clusters.

    It compares the autoregression that fits within the clusters with independence of the row above.
    """
    is_boundary = np.diff(clusters) != 0
    earlier, later = residuals[:, :-1], residuals[:, 1:]
    within = earlier[:, ~is_boundary]
    slope = np.vecdot(within, later[:, ~is_boundary]) / (np.vecdot(within, within) + 1e-300)
    squared_errors = np.square(later - slope[:, None] * earlier)
    variance = squared_errors[:, ~is_boundary].mean(axis=1) + MIN_RESIDUAL_SHARE
    if_independent = np.square(later[:, is_boundary]).mean(axis=1) + MIN_RESIDUAL_SHARE
    misfit = squared_errors[:, is_boundary].mean(axis=1) / variance
    return np.asarray(is_boundary.sum() * (np.log(if_independent / variance) + 1 - misfit) / 2)


def _outlasts_blocks(clusters: np.ndarray, correlation: float) -> bool:
    """Whether blocks of this length miss more of an AR(1) series' dependence than is harmless."""
    length = len(clusters) / clusters.max()
    return bool(correlation > HARMLESS_CORRELATION * length * (1 - correlation**2))


# The sort keys


def _sort_keys(sample: Sample, in_blocks: bool) -> dict[int | None, np.ndarray]:
    """Return the values of the variables by which the table is sorted, by their indices.

    If the clusters are sorted by a summary of theirs, the rows' numbers are a key too, under None.
    The blocks of a series with a trend look like that, but are not sorted.
    """
    rows = sample.in_use
    variables, table = _variables_as_numbers(sample, rows), sample.rows()
    # A covariate's indicators are not tried. Taken one by one, they would break all the ties, and
    # any column would then look sorted.
    numeric = np.flatnonzero(~table.categorical[: sample.covariate_columns])
    columns = dict(enumerate([*variables, *table.values[rows][:, numeric].T]))
    groupings = [codes[rows] for codes in sample.levels.values()]
    groupings += [] if sample.clusters is None else [sample.clusters[0]]

    keys: dict[int | None, np.ndarray] = {}
    # A later key need be monotone only between neighbouring rows that tie on all earlier keys.
    tied = np.ones(sample.n - 1, bool)
    while tied.any():
        steps = {k: np.diff(column)[tied] for k, column in columns.items()}
        monotone = [k for k, one in steps.items() if (one > 0).any() != (one < 0).any()]
        if monotone:
            key = min(monotone, key=lambda k: np.count_nonzero(steps[k]))
            keys |= {key: columns[key]} if key < sample.d else {}
            changes = np.diff(columns[key]) != 0
            # Sorting by a key with few ties makes no other column monotone. Two series that both
            # rise are therefore not two keys.
            if changes.mean() > 0.5:
                columns = {k: column for k, column in columns.items() if k not in monotone}
        else:
            changes = np.any([_starts_of_groups(codes, tied) for codes in groupings], axis=0)
        if not (tied & changes).any():
            break
        tied &= ~changes
    if sample.clusters and not in_blocks and _clusters_are_sorted(sample.clusters[0], variables):
        keys[None] = np.arange(sample.n)
    return keys


def _variables_as_numbers(sample: Sample, rows: slice | np.ndarray) -> np.ndarray:
    """Return the variables, with each category's levels numbered as they first appear."""
    values = sample.rows().values[rows, -sample.d :].T.copy()
    for name in sample.columns.references:
        values[sample.position(name)] = pd.factorize(sample.level_numbers(name))[0]
    return np.asarray(values)


def _starts_of_groups(codes: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """Return where a grouping changes, if among tied rows those of each level are together."""
    changes = (np.diff(codes) != 0) & tied
    runs = np.append(0, np.cumsum(~tied))
    n_groups = np.unique([runs, codes], axis=1).shape[1]
    return np.asarray(changes & (changes.sum() + runs[-1] + 1 == n_groups))


def _clusters_are_sorted(clusters: np.ndarray, values: np.ndarray) -> bool:
    """Return whether the clusters are contiguous, and sorted by size or by a variable's mean."""
    sizes = np.bincount(clusters)
    if np.count_nonzero(np.diff(clusters)) >= len(sizes):
        return False
    steps = np.diff([sizes, *(np.bincount(clusters, column) / sizes for column in values)])
    is_monotone = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
    return bool((is_monotone & (np.count_nonzero(steps, axis=1) > 1)).any())


def _given_keys(
    sample: Sample, variables: np.ndarray, keys: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Regress the keys, and polynomials in their ranks, out of some variables.

    Return the residuals, the polynomials, and what the regression takes from a correlation at lag
    1. More rows can detect a smaller lack of fit, so the degree grows with them. With few rows it
    must be low, or the polynomials would follow a random walk.
    """
    columns = sample.columns.in_order(variables)
    is_own = columns < sample.d
    sample, n = sample.expanded, sample.n
    degree = min(max(min(n // 20 - 1, 12), n // 50), _MAX_DEGREE)
    ranks = (np.searchsorted(np.sort(key), key) / n for key in keys)
    trends = np.hstack([np.polynomial.legendre.legvander(2 * one - 1, degree) for one in ranks])
    whitened = sample.whitened_rows()
    sqrt_weights = np.ones(n) if sample.weights is None else np.sqrt(sample.weights)
    given = np.hstack([trends, np.transpose(keys)]) * sqrt_weights[:, None]
    given = np.hstack([whitened[:, : -sample.d], given])
    basis = orth(given / np.linalg.norm(given, axis=0), AGREEMENT)
    residuals = whitened[:, -sample.d :] @ sample.factor[:, columns]
    residuals = np.linalg.qr(residuals - basis @ (basis.T @ residuals))[0][:, is_own]
    bias = float(np.vdot(basis[1:], basis[:-1])) / max(n - basis.shape[1], 1)
    # With several keys, their interaction remains in the residuals, and offsets that.
    return residuals.T * np.sqrt(n) / sqrt_weights, trends, bias if len(keys) == 1 else 0.0
