"""The cluster jackknife variance, CR3 (MacKinnon, Nielsen and Webb, 2023, arXiv:2205.03288).

With β₋g for the slope without cluster g, the slope β has the variance

    Σ_g (β − β₋g)²,    where β − β₋g = r_gᵀ (I − H_g)⁻¹ u_g / Σ r².

Here u is the outcome's residual, r is the regressor's residual on the other regressors, and H_g is
the cluster's diagonal block of the hat matrix. So no regression is refitted. The sum is not
multiplied by (G − 1) / G for G clusters.
"""

from collections.abc import Iterator

import numpy as np

from jaxci.estimators.contributions import (
    BLOCK_ENTRIES,
    Contributions,
    Directions,
    stack_directions,
)
from jaxci.linalg import upper_factor
from jaxci.precision import MIN_RESIDUAL_SHARE
from jaxci.sample.sample import Sample

_RIDGE = 1e-11  # keeps I − H_g invertible when one cluster alone determines a coefficient


class ClusterContributions:
    """Each cluster's score in the jackknife variance.

    Leaving out a cluster also changes the fit of the intercept and the covariates. That change is
    the same in every regression, so it is computed once, and each cluster is then reduced to at
    most d rows. A fixed effect that is nested in a cluster is left out together with that cluster,
    and needs no special treatment.
    """

    def __init__(self, sample: Sample, numbers: np.ndarray) -> None:
        sizes = np.bincount(numbers)
        self.count = len(sizes)
        # The clusters' numbers, in the order in which `contributions` yields them.
        self.order = np.argsort(sizes, kind="stable")
        rows = sample.whitened_rows()
        rows /= np.sqrt(sample.n)
        by_row_count: dict[int, list[np.ndarray]] = {}
        for _, members in clusters_by_size(numbers):
            factors = _cluster_factors(*np.split(rows[members], [-sample.d], axis=2))
            by_row_count.setdefault(factors.shape[2], []).append(factors)
        self._groups = [np.concatenate(parts, axis=1) for parts in by_row_count.values()]

    def contributions(self, directions: Directions) -> Iterator[Contributions]:
        """Yield the contributions of all the clusters, block by block, in `order`."""
        n_regressions, regressors, d = directions.span.shape
        stacked = stack_directions(directions).swapaxes(1, 2)
        for group in self._groups:
            n_rows = group.shape[2]
            block_size = max(BLOCK_ENTRIES // (n_regressions * n_rows * d), 1)
            for start in range(0, group.shape[1], block_size):
                # Axes from here on: regression, cluster, row, direction.
                original, refitted = (
                    (part.reshape(-1, d) @ stacked).reshape(n_regressions, len(part), n_rows, -1)
                    for part in group[:, start : start + block_size]
                )
                span, r, u = np.split(refitted, [regressors, -1], axis=3)
                identity_minus_hat = (1 + _RIDGE) * np.eye(n_rows) - span @ span.swapaxes(2, 3)
                # β − β₋g = r_gᵀ (I − H_g)⁻¹ u_g, as Σ r² = 1. This is also the cluster's score.
                inflated = np.linalg.solve(identity_minus_hat, r)
                is_inestimable = np.abs((inflated * r).sum(axis=2)) > 1 / MIN_RESIDUAL_SHARE
                drop = np.where(is_inestimable, np.nan, (inflated * u).sum(axis=2)).swapaxes(1, 2)
                shares = np.square(original[..., regressors:]).sum(axis=2).swapaxes(1, 2)
                yield Contributions(drop, drop, shares[:, :-1], shares[:, -1:])


def clusters_by_size(numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the clusters of each size, smallest first, and their row numbers: (clusters, size)."""
    sizes = np.bincount(numbers)
    by_cluster = np.argsort(numbers, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        (clusters,) = (sizes == size).nonzero()
        yield clusters, by_cluster[starts[clusters, None] + np.arange(size)]


def inflate_for_leverage(design: np.ndarray, values: np.ndarray, power: float) -> np.ndarray:
    """Multiply `values` by (I − XXᵀ)^(−power), for a cluster's rows X of an orthonormal design.

    Components that the cluster alone determines, such as its fixed effect, are set to zero.
    """
    basis, singular, _ = np.linalg.svd(design, full_matrices=False)
    one_minus_leverage = 1 - singular**2
    inflation = np.where(
        one_minus_leverage < MIN_RESIDUAL_SHARE,
        0,
        np.maximum(one_minus_leverage, MIN_RESIDUAL_SHARE) ** -power,
    )
    return np.asarray(values + basis @ ((inflation - 1)[..., None] * (basis.mT @ values)))


def _cluster_factors(fixed: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Return square roots of two cross-products, for clusters of one size: (2, clusters, rows, d).

    Let F be a cluster's rows of the intercept and the covariates, and V its rows of the variables.
    The first cross-product is VᵀV. The second is Vᵀ(I − FFᵀ)⁺V, by which the variables' residual
    cross-product falls when the cluster is left out and the covariates are refitted.
    """
    refitted = inflate_for_leverage(fixed, variables, power=0.5) if fixed.shape[2] else variables
    both = np.stack([variables, refitted])
    return upper_factor(both) if both.shape[2] > both.shape[3] else both
