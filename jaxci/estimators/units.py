"""What each independent unit, a row or a cluster, contributes to a regression.

The rows are held after the mean and the covariates are regressed out, in coordinates where the
variables are orthonormal. Any residual of a regression among the variables is then a direction in
d dimensions, and a product with the rows gives its values, whose squares sum to 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxci.linalg import upper_factor
from jaxci.precision import MIN_RESIDUAL_SHARE
from jaxci.sample.sample import Sample

_BLOCK_ENTRIES = 2**17  # a block stays in the cache
_RIDGE = 1e-11
# Past this many rows for each effective one, the heavy rows' errors are too large for HC2.
_MAX_DESIGN_EFFECT = 4


class Directions(NamedTuple):
    """Several regressions with equally many regressors, as unit vectors."""

    span: np.ndarray  # (regressions, regressors, d): orthonormal
    slopes: np.ndarray  # (regressions, slopes, d): r, a regressor's residual on the others
    residual: np.ndarray  # (regressions, d): u, the outcome's residual


class Terms(NamedTuple):
    """The terms of a block of units: (regressions, slopes, units).

    A slope is measured in units of |u| / |r|. Its terms are NaN for a cluster without which it
    cannot be estimated.
    """

    score: np.ndarray  # the squares sum to the slope's sandwich variance
    drop: np.ndarray  # the slope, less the slope without the unit
    share: np.ndarray  # of Σ r²
    residual_share: np.ndarray  # of Σ u², with one entry for all the slopes


class Rows:
    """Independent rows. The variance is HC2, or HC3 if the weights are very uneven."""

    def __init__(self, sample: Sample) -> None:
        self.count = sample.n
        self.values = np.empty((sample.d, sample.n))
        self.leverage = np.empty(sample.n)  # of the mean and the covariates
        self.power = self.power_for(sample)
        self._dof = sample.dof
        self._weights = np.ones(sample.n) if sample.weights is None else sample.weights
        done = 0
        for block in sample.whitened_blocks():
            fixed, variables = np.split(block / np.sqrt(sample.n), [-sample.d], axis=1)
            self.values[:, done : done + len(block)] = variables.T
            self.leverage[done : done + len(block)] = np.vecdot(fixed, fixed)
            done += len(block)

    @property
    def order(self) -> np.ndarray:
        """The rows' numbers, as `terms` has them."""
        return np.arange(self.count)

    @staticmethod
    def power_for(sample: Sample) -> int:
        """Return the power of 1 − h that divides a squared residual: 1 for HC2, and 2 for HC3."""
        return 2 if sample.n > _MAX_DESIGN_EFFECT * sample.effective_units else 1

    def terms(self, directions: Directions) -> Iterator[Terms]:
        """Yield the terms of all the rows, in their order."""
        _, regressors, d = directions.span.shape
        stacked = _stacked(directions)
        size = max(_BLOCK_ENTRIES * d // stacked.size, 256)
        for start in range(0, self.count, size):
            block = slice(start, start + size)
            along = (stacked.reshape(-1, d) @ self.values[:, block]).reshape(*stacked.shape[:2], -1)
            span, r, u = np.split(along, [regressors, -1], axis=1)
            freedom = (1 - self.leverage[block] - np.einsum("ckb,ckb->cb", span, span))[:, None]
            # A row that is fitted exactly shows nothing of its error, so it gets the typical one.
            exact = freedom < MIN_RESIDUAL_SHARE
            typical = np.sqrt(np.maximum(self._weights[block], 1) / (self._dof - regressors))
            freedom = np.maximum(freedom, MIN_RESIDUAL_SHARE)
            divisor = np.sqrt(freedom) if self.power == 1 else freedom
            score = r * np.where(exact, typical, u / divisor)
            yield Terms(score, score * (divisor / freedom), r * r, u * u)


class Clusters:
    """Independent clusters. The variance is the jackknife's (CR3).

    Leaving a cluster out also changes the fit of the mean and the covariates. That is worked out
    once, and leaves at most d rows for each cluster. Fixed effects that are nested in the clusters
    leave with their cluster, and so need no case of their own.
    """

    def __init__(self, sample: Sample, numbers: np.ndarray) -> None:
        sizes = np.bincount(numbers)
        self.count = len(sizes)
        self.order = np.argsort(sizes, kind="stable")  # the clusters' numbers, as `terms` has them
        rows = sample.whitened_rows()
        rows /= np.sqrt(sample.n)
        by_height: dict[int, list[np.ndarray]] = {}
        for _, members in clusters_by_size(numbers):
            summary = _summarise(*np.split(rows[members], [-sample.d], axis=2))
            by_height.setdefault(summary.shape[2], []).append(summary)
        self._groups = [np.concatenate(parts, axis=1) for parts in by_height.values()]

    def terms(self, directions: Directions) -> Iterator[Terms]:
        """Yield the terms of all the clusters, in `order`."""
        count, regressors, d = directions.span.shape
        stacked = _stacked(directions).swapaxes(1, 2)
        for group in self._groups:
            height = group.shape[2]
            size = max(_BLOCK_ENTRIES // (count * height * d), 1)
            for start in range(0, group.shape[1], size):
                # Axes from here on: regression, cluster, row, direction.
                plain, refitted = (
                    (part.reshape(-1, d) @ stacked).reshape(count, len(part), height, -1)
                    for part in group[:, start : start + size]
                )
                span, r, u = np.split(refitted, [regressors, -1], axis=3)
                freedom = (1 + _RIDGE) * np.eye(height) - span @ span.swapaxes(2, 3)
                inflated = np.linalg.solve(freedom, r)
                lost = np.abs((inflated * r).sum(axis=2)) > 1 / MIN_RESIDUAL_SHARE
                drop = np.where(lost, np.nan, (inflated * u).sum(axis=2)).swapaxes(1, 2)
                shares = np.square(plain[..., regressors:]).sum(axis=2).swapaxes(1, 2)
                yield Terms(drop, drop, shares[:, :-1], shares[:, -1:])


class WorkingModel:
    """Errors of one variance σ², with one correlation c within the clusters.

    With sampling weights w, a slope then has the variance

        σ² [(1 − c) Σ w r² + c Σ_g (Σ_{t in g} √w r)²],    σ² = Σ u² / Σ w (1 − h).

    Each sum is a quadratic form in a direction, so one pass over the rows serves all regressions.
    For independent rows of equal weight, this is the classical variance.
    """

    def __init__(self, sample: Sample) -> None:
        self._is_simple = sample.is_simple
        self._n = sample.n
        self._freedom = float(sample.dof)  # Σ w (1 − h), for the mean and the covariates alone
        self._pairs = 0.0  # Σ w w′, over the pairs of different rows in one cluster
        self._by_row = self._by_cluster = np.eye(sample.d)
        if sample.is_simple:
            return
        weights = np.ones(sample.n) if sample.weights is None else sample.weights
        rows = sample.whitened_rows()
        rows *= np.sqrt(weights / sample.n)[:, None]
        fixed, variables = np.split(rows, [-sample.d], axis=1)
        self._freedom = sample.n - float(np.einsum("tk,tk->", fixed, fixed))
        self._by_row = variables.T @ variables
        if sample.clusters is not None:
            numbers = sample.clusters[0]
            sums = np.array([np.bincount(numbers, column) for column in variables.T])
            self._by_cluster = sums @ sums.T
            self._pairs = float(weights @ (np.bincount(numbers, weights)[numbers] - weights))

    def covariance(self, span: np.ndarray, along: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return the covariance of the coefficients of orthonormal directions within each span."""
        if self._is_simple:
            return np.eye(along.shape[1]) / (self._freedom - span.shape[1])
        covariance = along @ self._by_row @ along.mT
        if self._pairs:
            products = np.vecdot(residual @ (self._by_cluster - self._by_row), residual)
            c = np.clip(self._n * products / self._pairs, 0, 1)[:, None, None]
            covariance = (1 - c) * covariance + c * (along @ self._by_cluster @ along.mT)
        return np.asarray(covariance / self._freedom_after(span)[:, None, None])

    def bound(
        self, greatest: np.ndarray, r: np.ndarray, basis: np.ndarray, dof: np.ndarray
    ) -> np.ndarray:
        """Bound the variances for independent rows, in regressions within the span `greatest`.

        Each row of `r` holds one regression's direction, as coordinates in `basis`.
        """
        if self._is_simple:
            return 1 / dof
        by_row = np.vecdot(r @ (basis @ self._by_row @ basis.T), r)
        return np.asarray(by_row / self._freedom_after(greatest))

    def _freedom_after(self, span: np.ndarray) -> np.ndarray:
        used = np.vecdot(span @ self._by_row, span).sum(axis=-1)
        return np.asarray(np.maximum(self._freedom - used, MIN_RESIDUAL_SHARE))


def clusters_by_size(numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the clusters of each size, smallest first, and their rows: (clusters, size)."""
    sizes = np.bincount(numbers)
    by_cluster = np.argsort(numbers, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        (clusters,) = (sizes == size).nonzero()
        yield clusters, by_cluster[starts[clusters, None] + np.arange(size)]


def without_own_fit(design: np.ndarray, values: np.ndarray, power: float) -> np.ndarray:
    """Divide by a power of I − XXᵀ, for a cluster's rows X of an orthonormal design.

    What the cluster alone determines, such as its fixed effect, is dropped.
    """
    basis, singular, _ = np.linalg.svd(design, full_matrices=False)
    freedom = 1 - singular**2
    stretch = np.where(
        freedom < MIN_RESIDUAL_SHARE, 0, np.maximum(freedom, MIN_RESIDUAL_SHARE) ** -power
    )
    return np.asarray(values + basis @ ((stretch - 1)[..., None] * (basis.mT @ values)))


def _stacked(directions: Directions) -> np.ndarray:
    span, slopes, residual = directions
    return np.concatenate([span, slopes, residual[:, None]], axis=1)


def _summarise(fixed: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Return roots of two cross-products for clusters of one size: (2, clusters, rows, d).

    With F and V a cluster's rows of the covariates and the variables, the first is VᵀV. The second
    is Vᵀ(I − FFᵀ)⁺V, which is what the variables' cross-product loses without the cluster.
    """
    refitted = without_own_fit(fixed, variables, power=0.5) if fixed.shape[2] else variables
    both = np.stack([variables, refitted])
    return upper_factor(both) if both.shape[2] > both.shape[3] else both
