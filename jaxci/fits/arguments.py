"""Checks on the core functions' arguments.

A wrong concrete value raises an error. A traced value cannot be inspected, so `usable` computes a
flag for it, and `nan_unless_valid` then makes the fit NaN and not converged.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxci.errors import DataError
from jaxci.fits.numerics.whitening import whitened_fit

MatrixLike = ArrayLike | Sequence[ArrayLike] | Sequence[Sequence[ArrayLike]]
Checked = Array | np.ndarray  # traced, or concrete


def _as_array(value: MatrixLike) -> Checked:
    """Return a NumPy array, unless the value is or holds a traced one."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    return np.asarray(value)


def as_covariance(cov: MatrixLike, by_equation: bool = False) -> Checked:
    """Return a square matrix of floats. With `by_equation`, it can be one for each variable."""
    cov = _as_array(cov)
    is_square = cov.ndim in (2, 2 + by_equation) and len(set(cov.shape)) == 1
    if not is_square or len(cov) < 2 or cov.dtype.kind not in "fiu":
        stack = ", or one for each variable's equation" * by_equation
        raise DataError(
            f"cov must be a square matrix of real numbers, at least 2 by 2{stack}; got shape "
            f"{cov.shape} and type {cov.dtype}. For several data sets, use jax.vmap."
        )
    if isinstance(cov, np.ndarray):
        if not np.isfinite(cov).all():
            raise DataError("cov holds NaN or infinite values.")
        scale = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1)))
        # Loose enough for finite differences in one entry; the two triangles are averaged.
        if (np.abs(cov - cov.mT) > 1e-3 * scale[..., None] * scale[..., None, :]).any():
            raise DataError("cov is not symmetric.")
        try:
            np.linalg.cholesky(cov.astype(float))
        except np.linalg.LinAlgError:
            raise DataError("cov is not positive definite; look for collinear variables.") from None
    return cov if cov.dtype.kind == "f" else cov.astype(float)


def as_orders(orders: MatrixLike, d: int, ndim: int) -> Checked:
    """Return one ordering (`ndim` 1) or a stack of them (`ndim` 2)."""
    orders = _as_array(orders)
    name, shape = ("order", f"({d},)") if ndim == 1 else ("orders", f"(orderings, {d})")
    if orders.ndim != ndim or orders.shape[-1] != d or orders.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must hold integer indices in shape {shape}; got shape {orders.shape} and "
            f"type {orders.dtype}."
        )
    if isinstance(orders, np.ndarray):
        rows = orders.reshape(-1, d)
        wrong = (np.sort(rows) != np.arange(d)).any(axis=1)
        if wrong.any():
            raise ValueError(
                f"An ordering must list each of 0 … {d - 1} once; got {rows[wrong][0].tolist()}."
            )
    return orders.astype(int)


def as_pair(cause: ArrayLike, effect: ArrayLike, d: int) -> tuple[Checked, Checked]:
    """Return the indices of two different variables."""
    cause, effect = map(_as_array, (cause, effect))
    for name, index in (("cause", cause), ("effect", effect)):
        integer = index.ndim == 0 and index.dtype.kind in "iu"
        if not integer or (isinstance(index, np.ndarray) and not 0 <= index < d):
            raise ValueError(f"{name} must be one index from 0 to {d - 1}; got {index}.")
    if isinstance(cause, np.ndarray) and isinstance(effect, np.ndarray) and cause == effect:
        raise ValueError(f"The cause and the effect must differ; both are {cause}.")
    return cause.astype(int), effect.astype(int)


def as_effect_sizes(psi: MatrixLike, ndim: int) -> Checked:
    """Return one effect size (`ndim` 0) or a vector of them (`ndim` 1)."""
    psi = _as_array(psi)
    if psi.ndim != ndim or psi.dtype.kind not in "fiu":
        wanted = "psis must be a vector of numbers" if ndim else "psi must be one number"
        advice = "" if ndim else " For many, use jax.vmap or restricted_fit_grid."
        raise ValueError(f"{wanted}; got shape {psi.shape} and type {psi.dtype}.{advice}")
    return as_values(psi)


def as_values(psi: MatrixLike) -> Checked:
    """Return the values of a target, in any shape."""
    psi = _as_array(psi)
    if psi.dtype.kind not in "fiu":
        raise ValueError(f"psi must be a number or an array of numbers; got type {psi.dtype}.")
    return psi if psi.dtype.kind == "f" else psi.astype(float)


def as_row_count(n: ArrayLike) -> Checked:
    """Return a number of rows. It need not be whole, so that it can be differentiated."""
    rows = _as_array(n)
    number = rows.ndim == 0 and rows.dtype.kind in "fiu"
    if not number or (isinstance(rows, np.ndarray) and not 0 < rows < np.inf):
        raise ValueError(f"n must be one positive number, the number of rows; got {n!r}.")
    return rows


def as_limit(limit: ArrayLike) -> Checked:
    """Return a limit on the RSS."""
    limit = _as_array(limit)
    number = limit.ndim == 0 and limit.dtype.kind in "fiu"
    if not number or (isinstance(limit, np.ndarray) and not np.isfinite(limit)):
        raise ValueError(
            f"limit must be one finite number, the largest RSS that is accepted; got {limit}. For "
            "many, use jax.vmap."
        )
    return as_values(limit)


def as_weights(weights: MatrixLike, d: int | None = None) -> Checked:
    """Return a square matrix of floats, with `d` rows if that is given."""
    weights = _as_array(weights)
    size = d or max(2, *weights.shape[:1], 0)
    if weights.shape != (size, size) or weights.dtype.kind not in "fiu":
        wanted = f"{d} by {d}, like cov" if d else "square and at least 2 by 2"
        raise ValueError(
            f"weights must be a matrix of real numbers, {wanted}; got shape {weights.shape} "
            f"and type {weights.dtype}. For several matrices, use jax.vmap."
        )
    return weights if weights.dtype.kind == "f" else weights.astype(float)


def as_mask(mask: MatrixLike | None, d: int) -> Checked | None:
    """Return a d by d matrix of truth values. Zeros and ones are accepted too."""
    if mask is None:
        return None
    mask = _as_array(mask)
    numeric = mask.dtype.kind in "bfiu"
    binary = numeric and (not isinstance(mask, np.ndarray) or np.isin(mask, (0, 1)).all())
    if mask.shape != (d, d) or not binary:
        raise ValueError(
            f"mask must be a {d} by {d} matrix of True and False, with mask[j, i] False where the "
            f"edge i → j is absent; got shape {mask.shape} and type {mask.dtype}."
        )
    return mask.astype(bool)


def as_bounds(bounds: object, d: int, edges: np.ndarray | bool) -> tuple[Checked, Checked]:
    """Return the lower and the upper bounds, which must be in that order on the given `edges`."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high); got {bounds!r}.")
    low, high = (
        _as_array(unbounded if side is None else side)
        for side, unbounded in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    for side in (low, high):
        if side.shape not in ((), (d, d)) or side.dtype.kind not in "fiu":
            raise ValueError(
                f"Each of the bounds must be a number or a {d} by {d} matrix of numbers; got shape "
                f"{side.shape} and type {side.dtype}."
            )
        if isinstance(side, np.ndarray) and np.isnan(side).any():
            raise ValueError("The bounds hold NaN. For no bound, use -inf or inf.")
    if isinstance(low, np.ndarray) and isinstance(high, np.ndarray):
        crossed = np.broadcast_to((low > high) & edges, (d, d))
        if crossed.any():
            j, i = np.argwhere(crossed)[0]
            raise ValueError(f"The lower bound is above the upper one for the edge {i} → {j}.")
    return as_values(low), as_values(high)


def float_type(*arrays: ArrayLike) -> np.dtype:
    """Return the type to compute in: the widest of the arrays', and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*arrays, jnp.float32)


def in_one_type(*arrays: Checked) -> tuple[Array, ...]:
    """Return the arrays in their `float_type`."""
    return tuple(jnp.asarray(array, float_type(*arrays)) for array in arrays)


def is_ordering(order: Array) -> Array:
    """Whether `order` lists each variable."""
    return jnp.all(jnp.any(order[:, None] == jnp.arange(len(order))[None, :], axis=0))


def usable(cov: Array, order: Array, mask: Array | None) -> tuple[Array, Array]:
    """Return the covariance and True, or the identity and False if the arguments allow no fit.

    The replacement is made beforehand, because a NaN that is discarded only afterwards would still
    spread to the gradients of a whole batch.
    """
    valid = is_ordering(order) & jnp.isfinite(whitened_fit(lax.stop_gradient(cov), order, mask).rss)
    return jnp.where(valid, cov, jnp.eye(len(cov), dtype=cov.dtype)), valid


def pair_positions(order: Array, cause: Array, effect: Array) -> tuple[Array, Array, Array]:
    """Return the positions of the cause and the effect, and whether all three are valid."""
    d = len(order)
    i = jnp.sum(jnp.where(order == cause, jnp.arange(d), 0))
    j = jnp.sum(jnp.where(order == effect, jnp.arange(d), 0))
    in_range = (cause >= 0) & (cause < d) & (effect >= 0) & (effect < d)
    return i, j, in_range & (cause != effect) & is_ordering(order)
