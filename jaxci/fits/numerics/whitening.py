"""The whitened parametrisation of the fits of one ordering or graph.

Permute S by the ordering and write S = CCᵀ with C lower triangular. The unrestricted fit B̂ has
I − B̂ = diag(C) C⁻¹, and any other fit is

    B = B̂ + X C⁻¹,   X strictly lower triangular,   RSS(B) = Σ C_kk² + ‖X‖².

X is the `change`, and its d(d − 1)/2 free entries are a `point`. Where edges are absent, each row
of B is whitened by its own parents. Positions are masked, never sliced, so that the ordering, the
cause and the effect can all be traced values.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.numerics.linear_algebra import Factors, diagonal, factorise, times

Function = Callable[[Array], Array]


class WhitenedFit(NamedTuple):
    """The unrestricted fit of an ordering, and the map from a change to its weights.

    The `basis` takes X to the difference M = B − B̂, whose rows are in position order and whose
    columns are in the covariance's order. It need be neither triangular nor of full rank.

    - Shape (d, d), shared by all equations: M[r, c] = Σ_m X[r, m] basis[m, c].
    - Shape (d, d, d), one for each equation: M[r, c] = Σ_m X[r, m] basis[r, m, c].
    - Shape (d, d, d, d), which couples the equations: M[r, c] = Σ_km X[k, m] basis[k, m, r, c].
    """

    centre: Array  # B̂, (d, d), in the covariance's own order
    basis: Array
    place: Array  # each variable's position in the ordering
    rss: Array

    def weights(self, change: Array) -> Array:
        """Return B for the change X."""
        if self.basis.ndim == 4:
            difference = jnp.tensordot(change, self.basis, 2)
        elif self.basis.ndim == 3:
            difference = jnp.sum(change[:, :, None] * self.basis, axis=1)
        else:
            difference = change @ self.basis
        return self.centre + _permutation(self.place, difference) @ difference

    def at(self, point: Array) -> Array:
        """Return B at a point."""
        return self.weights(unpack(point, len(self.place)))

    def direction(self, amounts: Array) -> Array:
        """Return a point that moves each weight by about its amount, in standardised units.

        For each weight, take the unit vector along which it grows fastest. The point is the sum of
        those vectors, times `amounts`, which has the shape of B. Absent edges are ignored.
        """
        squares = jnp.sum(self.basis**2, axis=(0, 1) if self.basis.ndim == 4 else -2)
        edges = self.place[:, None] > self.place[None, :]
        if self.basis.ndim == 2:
            # Each row has only the part of the basis before its position.
            squares = jnp.cumsum(self.basis**2, axis=0) - self.basis**2
        gradient_norms = jnp.sqrt(jnp.abs(_permutation(self.place, squares) @ squares))
        scaled = jnp.where(edges & (gradient_norms > 0), amounts / gradient_norms, 0)
        return jax.vjp(self.at, self.origin())[1](scaled)[0]

    def origin(self) -> Array:
        """Return the point of the unrestricted fit."""
        d = len(self.place)
        return jnp.zeros(d * (d - 1) // 2, self.centre.dtype)

    def scale(self) -> Array:
        """Return the errors' typical standard deviation, which is the length of a large change."""
        return jnp.sqrt(self.rss / len(self.place))


def _permutation(indices: Array, like: Array) -> Array:
    """Return P with ``P @ a == a[indices]``. Its transpose needs no scatter, which is slow."""
    return (indices[:, None] == jnp.arange(len(indices), dtype=indices.dtype)[None, :]).astype(
        like.dtype
    )


def reorder(square: Array, indices: Array) -> Array:
    """Return ``square[indices][:, indices]``."""
    return square.at[indices[:, None], indices[None, :]].get(
        mode="clip", wrap_negative_indices=False
    )


def places(order: Array) -> Array:
    """Return each variable's position in the ordering."""
    positions = jnp.arange(len(order))
    return jnp.sum(jnp.where(order[None, :] == positions[:, None], positions[None, :], 0), axis=1)


def factors_in_order(cov: Array, order: Array) -> Factors:
    """Return C and C⁻¹ for the ordering."""
    return factorise(reorder((cov + cov.T) / 2, order))


def whitened_complete_fit(factors: Factors, order: Array) -> WhitenedFit:
    """Return the whitened fit of an ordering with all its edges."""
    scales = diagonal(factors.lower)
    place = places(order)
    centre = jnp.tril(-scales[:, None] * factors.inverse, -1)
    return WhitenedFit(reorder(centre, place), factors.inverse[:, place], place, jnp.sum(scales**2))


def whitened_fit(cov: Array, order: Array, mask: Array | None) -> WhitenedFit:
    """Return the whitened fit of an ordering, without the edges where `mask` is False.

    `cov` can hold one matrix for each variable's equation.
    """
    if mask is None and cov.ndim == 2:
        return whitened_complete_fit(factors_in_order(cov, order), order)
    d = len(order)
    mask = jnp.ones((d, d), bool) if mask is None else mask
    covs = jnp.broadcast_to((cov + cov.mT) / 2, (d, d, d))
    covs = jax.vmap(reorder, (0, None))(covs.at[order].get(mode="clip"), order)
    identity = jnp.eye(d, dtype=cov.dtype)

    def regress(parents: Array, cov: Array, is_response: Array) -> tuple[Array, Array, Array]:
        # The rows and columns of non-parents are replaced by the identity's for the factorisation,
        # and are set to zero afterwards.
        among_parents = parents[:, None] & parents[None, :]
        inverse = factorise(jnp.where(among_parents, cov, identity)).inverse
        basis = jnp.where(among_parents, inverse, 0)
        covariances = times(cov, is_response)
        loadings = times(basis, covariances)
        return loadings @ basis, basis, jnp.sum(is_response * covariances) - jnp.sum(loadings**2)

    parents = jnp.tril(reorder(mask, order), -1)
    centre, bases, variances = jax.vmap(regress)(parents, covs, identity)
    place = places(order)
    rss = jnp.sum(jnp.where(variances > 0, variances, jnp.nan))  # NaN unless S is positive definite
    return WhitenedFit(reorder(centre, place), bases[:, :, place], place, rss)


def unpack(point: Array, d: int) -> Array:
    """Arrange d(d − 1)/2 numbers in a strictly lower triangle, by reshaping alone."""
    square = jnp.concatenate([point[d - 1 :], point[::-1]]).reshape(d - 1, d - 1)
    return jnp.pad(jnp.tril(square), ((1, 0), (0, 1)))


def triangle_indices(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column in which `unpack` puts each entry of a point."""
    entries = np.arange(d * (d - 1) // 2)
    square = np.concatenate([entries[d - 1 :], entries[::-1]]).reshape(d - 1, d - 1)
    rows, columns = np.tril_indices(d - 1)
    by_entry = np.argsort(square[rows, columns])
    return rows[by_entry] + 1, columns[by_entry]
