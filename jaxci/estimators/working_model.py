"""The homoscedastic working model, whose interval is used where the sandwich's is narrower."""

import numpy as np

from jaxci.estimators.contributions import count_regressors
from jaxci.precision import MIN_RESIDUAL_SHARE
from jaxci.sample.sample import Sample


class WorkingModel:
    """Errors with a common variance σ², and a common correlation c within each cluster.

    Let w be the sampling weights, u the outcome's residual, r the regressor's residual on the other
    regressors with Σ r² = 1, and h the leverages. Both residuals include the factor √w. The slope
    has the variance

        σ² [(1 − c) Σ w r² + c Σ_g (Σ_{t in g} √w r)²],    σ² = Σ u² / Σ w (1 − h).

    Each sum is a quadratic form in a residual's direction (see `contributions.py`), so one pass
    over the rows serves all regressions. For independent rows of equal weight, this is the
    classical variance.
    """

    def __init__(self, sample: Sample) -> None:
        self._is_simple = sample.is_simple
        self._n = sample.n
        # Σ w (1 − h), with the leverage of the intercept and the covariates alone.
        self._variance_divisor = float(sample.dof)
        self._pair_weight = 0.0  # Σ w w′, over the pairs of different rows in one cluster
        # The matrices of the quadratic forms Σ w r² and Σ_g (Σ √w r)².
        self._by_row = self._by_cluster = np.eye(sample.d)
        if sample.is_simple:
            return
        weights = np.ones(sample.n) if sample.weights is None else sample.weights
        rows = sample.whitened_rows()
        rows *= np.sqrt(weights / sample.n)[:, None]
        fixed, variables = np.split(rows, [-sample.d], axis=1)
        self._variance_divisor = sample.n - float(np.einsum("tk,tk->", fixed, fixed))
        self._by_row = variables.T @ variables
        if sample.clusters is not None:
            numbers = sample.clusters[0]
            sums = np.array([np.bincount(numbers, column) for column in variables.T])
            self._by_cluster = sums @ sums.T
            self._pair_weight = float(weights @ (np.bincount(numbers, weights)[numbers] - weights))

    def covariance(
        self, span: np.ndarray, directions: np.ndarray, residual: np.ndarray
    ) -> np.ndarray:
        """Return the covariance of the coefficients of orthonormal `directions` in each span."""
        if self._is_simple:
            dof = self._variance_divisor - count_regressors(span)
            return np.asarray(np.eye(directions.shape[1]) / dof[:, None, None])
        covariance = directions @ self._by_row @ directions.mT
        if self._pair_weight:
            c = self.correlation(residual)[:, None, None]
            covariance = (1 - c) * covariance + c * (directions @ self._by_cluster @ directions.mT)
        return np.asarray(covariance / self._variance_divisor_after(span)[:, None, None])

    def correlation(self, residual: np.ndarray) -> np.ndarray:
        """Return the correlation c within clusters, for residuals with these directions."""
        if not self._pair_weight:
            return np.zeros(residual.shape[:-1])
        products = np.vecdot(residual @ (self._by_cluster - self._by_row), residual)
        return np.asarray(np.clip(self._n * products / self._pair_weight, 0, 1))

    def bound(
        self, largest_span: np.ndarray, r: np.ndarray, basis: np.ndarray, dof: np.ndarray
    ) -> np.ndarray:
        """Bound the variances from above, for independent rows and regressors in `largest_span`.

        Each row of `r` holds the direction of one regression's r, as coordinates in `basis`.
        """
        if self._is_simple:
            return 1 / dof
        by_row = np.vecdot(r @ (basis @ self._by_row @ basis.T), r)
        return np.asarray(by_row / self._variance_divisor_after(largest_span))

    def _variance_divisor_after(self, span: np.ndarray) -> np.ndarray:
        """Return Σ w (1 − h), where the leverage h also includes the regressors in `span`."""
        used = np.vecdot(span @ self._by_row, span).sum(axis=-1)
        return np.asarray(np.maximum(self._variance_divisor - used, MIN_RESIDUAL_SHARE))
