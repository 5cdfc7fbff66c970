"""Least squares with the classical standard errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxci.estimators.base import Estimates, Estimator, Regressions, decompose, homoscedastic
from jaxci.linalg import factor_rows_after, upper_factor
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.precision import MIN_RESIDUAL_SHARE

_MAX_KEPT = 2**23  # numbers


class _Kept(NamedTuple):
    """One cause's regressions for all effects, sorted by the keys of their sets."""

    cause: int
    keys: np.ndarray
    numbers: np.ndarray  # (sets, 2, d): each effect's slope and scale


class Classical(Estimator):
    """Least squares for homoscedastic errors. Its t intervals are exact if they are Gaussian."""

    is_classical = True
    _kept: _Kept | None = None

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        count = last.shape[1] - 1
        factor = self.sample.factor
        whole = (
            upper_factor(factor[:, [*np.flatnonzero(one), *end]])
            for one, end in zip(given, last, strict=True)
        )
        upper = np.stack([one[-count - 1 :, -count - 1 :] for one in whole])
        inverse = np.linalg.inv(upper[:, :-1, :-1])
        scale = np.abs(upper[:, -1, -1] * inverse[:, -1, -1])
        dof = self.sample.dof - count - given.sum(axis=1)
        root = np.zeros((len(given), count + 1, count + 1))
        root[:, :-1, :-1] = inverse.mT * upper[:, -1:, -1:]
        root[:, -1, -1] = scale
        return Estimates(
            value=np.column_stack([(inverse @ upper[:, :-1, -1:])[..., 0], scale]),
            residual_dof=dof,
            dof=np.tile(dof[:, None, None], count).astype(float),
            root=(root / np.sqrt(dof)[:, None, None])[:, None],
            scores=np.zeros((len(given), count, 0)),
        )

    def fit(self, sets: np.ndarray, pair: Pair) -> Regressions:
        """One decomposition gives a set's regressions for all effects, so the last are kept."""
        cause, effect = pair
        kept = self._kept
        keys = keys_of(sets)
        if kept is None or kept.cause != cause or kept.numbers.size > _MAX_KEPT:
            kept = _Kept(cause, keys[:0], np.zeros((0, 2, sets.shape[1])))
        fresh = kept.keys.searchsorted(keys) == kept.keys.searchsorted(keys, side="right")
        if fresh.any():
            columns, rest = factor_rows_after(self.sample.factor, sets[fresh], cause)
            numbers = np.stack([columns, np.sqrt(rest)], axis=1) / columns[:, cause, None, None]
            every = np.concatenate([kept.keys, keys[fresh]])
            order = every.argsort()
            kept = _Kept(cause, every[order], np.concatenate([kept.numbers, numbers])[order])
        self._kept = kept
        slope, scale = kept.numbers[kept.keys.searchsorted(keys), :, effect].T
        dof = self.sample.dof - 1.0 - sets.sum(axis=1)
        return homoscedastic(sets, slope, scale, scale / np.sqrt(dof), dof)

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        basis, upper = decompose(self.sample, np.array([*np.flatnonzero(given), *pair]))
        along = basis @ self.rows.values
        r, u = along[-2:]
        freedom = np.maximum(
            1 - self.rows.leverage - (along[:-1] ** 2).sum(axis=0), MIN_RESIDUAL_SHARE
        )
        dof = self.sample.dof - len(basis) + 1
        variance = np.maximum(1 - u**2 / freedom, 0) * (1 + r**2 / freedom) * dof / max(dof - 1, 1)
        return r * u / freedom * upper[-1, -1] / upper[-2, -2], np.sqrt(variance)

    def notes(self) -> Iterator[str]:
        if self.sample.table is None:
            yield "without rows, assumes Gaussian tails (kurtosis 3) and homoscedastic errors"
