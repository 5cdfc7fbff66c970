"""The objective of Strieder and Drton (2023), arXiv:2309.04298, to be read beside the paper.

With equal error variances the profiled log-likelihood is −(nd/2)(log(2π RSS/d) + 1), so the
maximum likelihood fit is the one with the least RSS.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxci.fits import arguments
from jaxci.fits.arguments import MatrixLike
from jaxci.fits.numerics.compiling import mesh_aware
from jaxci.fits.numerics.whitening import places


def rss(weights: MatrixLike, cov: MatrixLike) -> Array:
    """Return the sum of the residual variances, tr((I − B) S (I − B)ᵀ).

    Parameters
    ----------
    weights : array, shape (d, d)
        B, where ``B[j, i]`` is the direct effect of i on j.
    cov : array, shape (d, d) or (d, d, d)
        The covariance matrix S, or one for each equation: ``cov[j]`` is that for variable j.

    Returns
    -------
    array, shape ()
        The residual sum of squares per row, summed over the d structural equations.

    Examples
    --------
    >>> float(rss([[0, 0], [0.5, 0]], [[1.0, 0.5], [0.5, 1.25]]))
    2.0
    """
    cov = arguments.as_covariance(cov, by_equation=True)
    return _rss(*arguments.in_one_type(arguments.as_weights(weights, len(cov)), cov))


def path_sum_objective(
    weights: MatrixLike,
    cov: MatrixLike,
    order: MatrixLike,
    cause: ArrayLike,
    effect: ArrayLike,
    psi: ArrayLike,
) -> Array:
    """Return the RSS once the direct edge is set to make the total effect `psi`.

    Edges that go against the ordering are ignored. So is ``weights[effect, cause]``, which becomes
    ψ − Σ_{m≥2} (B^m)[effect, cause]. The minimum over `weights` is `restricted_fit`'s RSS. So if
    the effect comes first in `order`, the result is infinite unless `psi` is 0.

    Parameters
    ----------
    weights : array, shape (d, d)
        B, where ``B[j, i]`` is the direct effect of i on j.
    cov, order, cause, effect, psi
        As in `restricted_fit`.

    Returns
    -------
    array, shape ()
        The RSS of `path_sum_weights`. Invalid traced arguments give NaN.

    Examples
    --------
    >>> cov = [[1.0, 0.5], [0.5, 1.25]]
    >>> float(path_sum_objective(jnp.zeros((2, 2)), cov, [0, 1], cause=0, effect=1, psi=1.0))
    2.25
    """
    cov = arguments.as_covariance(cov)
    d = len(cov)
    weights = arguments.as_weights(weights, d)
    order = arguments.as_orders(order, d, ndim=1)
    cause, effect = arguments.as_pair(cause, effect, d)
    return _path_sum_objective(
        weights, cov, order, cause, effect, arguments.as_effect_sizes(psi, 0)
    )


def path_sum_weights(
    weights: MatrixLike, order: MatrixLike, cause: ArrayLike, effect: ArrayLike, psi: ArrayLike
) -> Array:
    """Return the weights with the direct edge set so that the total effect is `psi`.

    This is the paper's way to remove the constraint. Any loss of the result can be minimised over
    `weights` freely, and `path_sum_objective` is ``rss(path_sum_weights(...), cov)``.

    Parameters
    ----------
    weights : array, shape (d, d)
        B, where ``B[j, i]`` is the direct effect of i on j.
    order, cause, effect, psi
        As in `restricted_fit`.

    Returns
    -------
    array, shape (d, d)
        The weights, with zeros against the ordering, and with ``weights[effect, cause]`` replaced
        by ψ − Σ_{m≥2} (B^m)[effect, cause]. If the effect comes first in `order`, no weights give
        a total effect other than 0, and the result is NaN unless `psi` is 0. It is also NaN for
        invalid traced arguments.

    Examples
    --------
    The path 0 → 1 → 2 contributes 6 to the total effect, so the direct edge must be 4.

    >>> weights = [[0, 0, 0], [2, 0, 0], [0, 3, 0]]
    >>> path_sum_weights(weights, [0, 1, 2], cause=0, effect=2, psi=10.0).tolist()
    [[0.0, 0.0, 0.0], [2.0, 0.0, 0.0], [4.0, 3.0, 0.0]]
    """
    weights = arguments.as_weights(weights)
    d = len(weights)
    order = arguments.as_orders(order, d, ndim=1)
    cause, effect = arguments.as_pair(cause, effect, d)
    return _path_sum_weights(weights, order, cause, effect, arguments.as_effect_sizes(psi, 0))


def _rss(weights: Array, cov: Array) -> Array:
    residual = jnp.eye(len(cov), dtype=cov.dtype) - weights
    if cov.ndim == 3:
        return jnp.einsum("ja,jab,jb->", residual, cov, residual)
    return jnp.trace(residual @ cov @ residual.T)


def _set_direct_edge(
    weights: Array, order: Array, cause: Array, effect: Array, psi: Array
) -> tuple[Array, Array, Array]:
    """Set the direct edge so that the total effect is `psi`, and return the weights.

    Also return whether the ordering allows that total effect, and whether the arguments are valid.
    """
    place = places(order)
    variables = jnp.arange(len(order))
    direct = (variables == effect)[:, None] & (variables == cause)[None, :]
    weights = jnp.where((place[:, None] > place[None, :]) & ~direct, weights, 0)

    def extend_paths(paths: Array, _: None) -> tuple[Array, Array]:
        paths = weights @ paths  # the cause's column of the next power of B
        return paths, paths[effect]

    _, by_length = lax.scan(extend_paths, weights[:, cause], length=len(order) - 2)
    i, j, valid = arguments.pair_positions(order, cause, effect)
    weights = jnp.where(direct & (i < j), psi - jnp.sum(by_length), weights)
    return weights, (i < j) | (psi == 0), valid


@mesh_aware
@jax.jit
def _path_sum_weights(
    weights: Array, order: Array, cause: Array, effect: Array, psi: Array
) -> Array:
    weights, psi = arguments.in_one_type(weights, psi)
    weights, possible, valid = _set_direct_edge(weights, order, cause, effect, psi)
    return jnp.where(possible & valid, weights, jnp.nan)


@mesh_aware
@jax.jit
def _path_sum_objective(
    weights: Array, cov: Array, order: Array, cause: Array, effect: Array, psi: Array
) -> Array:
    weights, cov, psi = arguments.in_one_type(weights, cov, psi)
    weights, possible, valid = _set_direct_edge(weights, order, cause, effect, psi)
    return jnp.where(valid, jnp.where(possible, _rss(weights, cov), jnp.inf), jnp.nan)
