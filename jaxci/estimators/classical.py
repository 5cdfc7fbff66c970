"""Least squares with the classical standard errors.

Let u be the outcome's residual, r the regressor's residual on the other regressors, and ν the
residual degrees of freedom. The slope has the variance

    σ² / Σ r²,    with σ² = Σ u² / ν.

So its standard error is S / √ν, where S = |u| / |r| is called the scale.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxci.estimators.base import Estimates, Estimator, Regressions, decompose, homoscedastic
from jaxci.linalg import factor_rows_after, upper_factor
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.precision import MIN_RESIDUAL_SHARE

_MAX_CACHED_NUMBERS = 2**23


class _CachedRegressions(NamedTuple):
    """The regressions of every effect on one cause, sorted by their adjustment sets' keys."""

    cause: int
    keys: np.ndarray
    slopes_and_scales: np.ndarray  # (sets, 2, d), with one entry an effect along the last axis


class Classical(Estimator):
    """Least squares for homoscedastic errors. Its t intervals are exact if they are Gaussian."""

    is_classical = True
    _cache: _CachedRegressions | None = None

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        n_slopes = last.shape[1] - 1
        factor = self.sample.factor
        factors = (
            upper_factor(factor[:, [*np.flatnonzero(mask), *final_columns]])
            for mask, final_columns in zip(given, last, strict=True)
        )
        # The last block of R has `given` regressed out. Its last entry is |u|.
        upper = np.stack([one[-n_slopes - 1 :, -n_slopes - 1 :] for one in factors])
        inverse = np.linalg.inv(upper[:, :-1, :-1])
        scale = np.abs(upper[:, -1, -1] * inverse[:, -1, -1])
        dof = self.sample.dof - n_slopes - given.sum(axis=1)
        # The slopes' covariance is σ² (XᵀX)⁻¹ = σ² R⁻¹R⁻ᵀ. The division by √ν follows below.
        root = np.zeros((len(given), n_slopes + 1, n_slopes + 1))
        root[:, :-1, :-1] = inverse.mT * upper[:, -1:, -1:]
        root[:, -1, -1] = scale
        return Estimates(
            value=np.column_stack([(inverse @ upper[:, :-1, -1:])[..., 0], scale]),
            residual_dof=dof,
            dof=np.tile(dof[:, None, None], n_slopes).astype(float),
            root=(root / np.sqrt(dof)[:, None, None])[:, None],
            scores=np.zeros((len(given), n_slopes, 0)),
        )

    def fit(self, sets: np.ndarray, pair: Pair) -> Regressions:
        """Return the regression for each adjustment set, in order.

        One decomposition gives a set's regressions for all effects at once, so the results for the
        most recent cause are cached.
        """
        cause, effect = pair
        cache = self._cache
        keys = keys_of(sets)
        if (
            cache is None
            or cache.cause != cause
            or cache.slopes_and_scales.size > _MAX_CACHED_NUMBERS
        ):
            cache = _CachedRegressions(cause, keys[:0], np.zeros((0, 2, sets.shape[1])))
        is_new = cache.keys.searchsorted(keys) == cache.keys.searchsorted(keys, side="right")
        if is_new.any():
            columns, residual_variances = factor_rows_after(self.sample.factor, sets[is_new], cause)
            new_fits = (
                np.stack([columns, np.sqrt(residual_variances)], axis=1)
                / columns[:, cause, None, None]
            )
            all_keys = np.concatenate([cache.keys, keys[is_new]])
            order = all_keys.argsort()
            cache = _CachedRegressions(
                cause, all_keys[order], np.concatenate([cache.slopes_and_scales, new_fits])[order]
            )
        self._cache = cache
        slope, scale = cache.slopes_and_scales[cache.keys.searchsorted(keys), :, effect].T
        dof = self.sample.dof - 1.0 - sets.sum(axis=1)
        standard_error = scale / np.sqrt(dof)
        return homoscedastic(sets, slope, scale, standard_error, dof)

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Apply the exact formulas for deleting one row from a least squares fit."""
        basis, upper = decompose(self.sample, np.array([*np.flatnonzero(given), *pair]))
        row_values = basis @ self.rows.values
        r, u = row_values[-2:]
        one_minus_leverage = np.maximum(
            1 - self.rows.leverage - (row_values[:-1] ** 2).sum(axis=0), MIN_RESIDUAL_SHARE
        )
        dof = self.sample.dof - len(basis) + 1
        variance_ratio = (
            np.maximum(1 - u**2 / one_minus_leverage, 0)
            * (1 + r**2 / one_minus_leverage)
            * dof
            / max(dof - 1, 1)
        )
        return r * u / one_minus_leverage * upper[-1, -1] / upper[-2, -2], np.sqrt(variance_ratio)

    def notes(self) -> Iterator[str]:
        if self.sample.table is None:
            yield "without rows, assumes Gaussian tails (kurtosis 3) and homoscedastic errors"
