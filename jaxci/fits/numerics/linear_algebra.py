"""Linear algebra on small matrices, written as loops and with its own derivative rules.

`jnp.linalg` calls LAPACK. On jaxlib 0.10 a batched LAPACK call distributes its work over the thread
pool that runs it, so two such calls at once can deadlock. Nothing in `fits` may call it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Factors(NamedTuple):
    """The Cholesky factor C of a matrix CCᵀ, and C⁻¹."""

    lower: Array
    inverse: Array


def entry(array: Array, k: Array, axis: int = 0) -> Array:
    """Return ``array[k]`` along an axis, without the code that wraps a negative index."""
    return lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)


@jax.custom_jvp
def factorise(matrix: Array) -> Factors:
    """Factorise a symmetric matrix. The factors hold NaN unless it is positive definite."""
    d = len(matrix)
    rows = jnp.arange(d)

    def clear_column(k: Array, augmented: Array) -> Array:
        pivot_row = entry(augmented, k)
        multipliers = entry(augmented, k, axis=1) / entry(pivot_row, k)
        return augmented - jnp.outer(jnp.where(rows > k, multipliers, 0), pivot_row)

    # Gaussian elimination turns [S | I] into diag(C) [Cᵀ | C⁻¹].
    augmented = jnp.hstack([matrix, jnp.eye(d, dtype=matrix.dtype)])
    augmented = lax.fori_loop(0, d - 1, clear_column, augmented)
    augmented /= jnp.sqrt(diagonal(augmented[:, :d]))[:, None]
    return Factors(jnp.tril(augmented[:, :d].T), augmented[:, d:])


@factorise.defjvp
def _factorise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factors, Factors]:
    lower, inverse = factors = factorise(*primals)
    # C⁻¹ dS C⁻ᵀ = Φ + Φᵀ, where Φ = C⁻¹ dC is lower triangular.
    whitened = inverse @ tangents[0] @ inverse.T
    phi = (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2
    return factors, Factors(lower @ phi, -phi @ inverse)


def diagonal(square: Array) -> Array:
    """Return the diagonal as a strided slice, which XLA fuses with what follows."""
    return lax.slice(square.ravel(), (0,), (square.size,), (len(square) + 1,))


@jax.custom_jvp
def invert(matrix: Array) -> Array:
    """Return the inverse of a nonsingular matrix, by Gauss-Jordan elimination with pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)

    def clear_column(k: Array, augmented: Array) -> Array:
        column = entry(augmented, k, axis=1)
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1))
        pivot_row = entry(augmented, pivot) / entry(column, pivot)
        # Row k moves to the pivot's place, and the pivot's row to place k.
        augmented = jnp.where((rows == pivot)[:, None], entry(augmented, k)[None, :], augmented)
        cleared = augmented - jnp.outer(entry(augmented, k, axis=1), pivot_row)
        return jnp.where((rows == k)[:, None], pivot_row[None, :], cleared)

    augmented = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size, clear_column, augmented)[:, size:]


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def back_substitute(upper: Array, right: Array) -> Array:
    """Solve x = right + U x, for a strictly upper triangular U."""
    last = len(right) - 1

    def backwards(_: object, x: Array) -> Array:
        def add_column(step: Array, x: Array) -> Array:
            return x + entry(upper, last - step, axis=1) * entry(x, last - step)

        return lax.fori_loop(0, last, add_column, x)

    def forwards(_: object, x: Array) -> Array:
        return lax.fori_loop(0, last, lambda k, x: x + entry(upper, k) * entry(x, k), x)

    # A gradient then takes one more substitution, with the transpose, and stores no iterates.
    return lax.custom_linear_solve(lambda x: x - times(upper, x), right, backwards, forwards)


def times(matrix: Array, vector: Array) -> Array:
    """Return ``matrix @ vector``. In a batch of small matrices, this form is the faster."""
    return jnp.sum(matrix * vector[None, :], axis=1)
