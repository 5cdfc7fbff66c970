"""The least-squares fit of an ordering or graph: free, or under any smooth constraints."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.fits import arguments
from jaxci.fits.arguments import Checked, MatrixLike
from jaxci.fits.bounded.search import fit_within
from jaxci.fits.general.constrained_search import fit_under
from jaxci.fits.numerics.chart import Function, chart_of
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.fit import Fit, spoil
from jaxci.fits.targets.functions import (
    as_array_function,
    is_multilinear,
    stated_bounds,
    states_bounds,
)


def unrestricted_fit(cov: MatrixLike, order: MatrixLike, *, mask: MatrixLike | None = None) -> Fit:
    """Regress each variable on those before it in the ordering.

    The function composes with `jax.jit`, `jax.vmap` and `jax.grad`, and follows JAX's precision
    setting.

    Parameters
    ----------
    cov : array, shape (d, d)
        The covariance matrix.
    order : array of int, shape (d,)
        The variables, from source to sink.
    mask : array of bool, shape (d, d), optional
        ``mask[j, i]`` is False where the edge i → j is absent.

    Returns
    -------
    Fit
        Invalid traced arguments give NaN and ``converged=False``.

    Examples
    --------
    >>> fit = unrestricted_fit([[1.0, 0.5], [0.5, 1.25]], [0, 1])
    >>> float(fit.weights[1, 0]), float(fit.rss)
    (0.5, 2.0)
    """
    cov = arguments.as_covariance(cov)
    d = len(cov)
    return _regress(cov, arguments.as_orders(order, d, ndim=1), arguments.as_mask(mask, d))


@compiled()
def _regress(cov: Array, order: Array, mask: Array | None) -> Fit:
    (cov,) = arguments.in_one_type(cov)
    cov, valid = arguments.usable(cov, order, mask)
    chart = chart_of(cov, order, mask)
    return spoil(Fit(chart.centre, chart.rss, jnp.array(True), jnp.int32(0)), valid)


def constrained_fit(
    cov: MatrixLike,
    order: MatrixLike,
    target: Function | None,
    psi: MatrixLike | None,
    *,
    mask: MatrixLike | None = None,
    inequality: Function | None = None,
    bounds: tuple[MatrixLike | None, MatrixLike | None] | None = None,
) -> Fit:
    """Fit an ordering by least squares, subject to ``target(B) == psi``.

    The function composes with `jax.jit`, `jax.vmap` and `jax.grad`, and follows JAX's precision
    setting. Derivatives with respect to `cov`, `psi`, `bounds` and what the functions close over
    are implicit.

    Parameters
    ----------
    cov : array, shape (d, d)
        The covariance matrix.
    order : array of int, shape (d,)
        The variables, from source to sink.
    target : callable or None
        A smooth JAX function from the weights (``B[j, i]`` is i → j) to a scalar or a vector.
        For bounds or inequalities alone, pass None for both `target` and `psi`.
    psi : float, array or None
        The value that the target must take, in the target's shape.
    mask : array of bool, shape (d, d), optional
        ``mask[j, i]`` is False where the edge i → j is absent.
    inequality : callable, optional
        A smooth JAX function of the weights, whose values are all held at or above zero.
    bounds : (low, high), optional
        The least and the greatest weights, as numbers or in shape (d, d), with ±inf for no bound.
        They apply only to the edges that the ordering and the mask allow.

    Returns
    -------
    Fit
        If no fit was found that meets the constraints, `converged` is False, `rss` is infinite and
        the weights are NaN; `status` says why. If a function is NaN at the unrestricted fit, so is
        `rss`.

    Examples
    --------
    >>> cov = [[1.0, 0.5], [0.5, 1.25]]
    >>> fit = constrained_fit(cov, [0, 1], lambda B: B[1, 0] ** 3, psi=8.0)
    >>> round(float(fit.weights[1, 0]), 3), round(float(fit.rss), 3), bool(fit.converged)
    (2.0, 4.25, True)
    >>> constrained_fit(cov, [0, 1], lambda B: B[1, 0] ** 3, psi=8.0, bounds=(0, 1)).status
    <Status.INFEASIBLE: 1>
    """
    cov = arguments.as_covariance(cov)
    d = len(cov)
    order = arguments.as_orders(order, d, ndim=1)
    if (target is None) != (psi is None) or (
        target is None and inequality is None and bounds is None
    ):
        raise ValueError(
            "Give both target and psi, or None for both and an inequality or bounds. For a fit "
            "without constraints, use unrestricted_fit."
        )
    values = arguments.as_values(np.zeros(0, np.float32) if psi is None else psi)
    dtype = arguments.float_type(cov, values)
    function = Partial(_nothing)
    shape = values.shape
    if target is not None:
        function, shape = as_array_function(target, "target", d, dtype)
    if shape != values.shape:
        raise ValueError(
            f"The target returns {_in_words(shape)}, but psi is {_in_words(values.shape)}. They "
            "must match. For many fits, use jax.vmap."
        )
    if inequality is not None:
        inequality, _ = as_array_function(inequality, "inequality", d, dtype)
    mask = arguments.as_mask(mask, d)
    if bounds is not None:
        bounds = arguments.as_bounds(bounds, d, _known_edges(order, mask))
    fit = _fit if inequality is None and bounds is None else _hasty_fit
    return fit(cov, order, function, values, mask, inequality, bounds)


def _known_edges(order: Checked, mask: Checked | None) -> np.ndarray | bool:
    """Return the edges that the fit is sure to have. Of traced arguments nothing is known."""
    if not isinstance(order, np.ndarray) or not isinstance(mask, np.ndarray | None):
        return False
    place = np.argsort(order)
    return (place[:, None] > place[None, :]) & (True if mask is None else mask)


def _nothing(weights: Array) -> Array:
    return weights[0, :0]


def _in_words(shape: tuple[int, ...]) -> str:
    return f"an array of shape {shape}" if shape else "a scalar"


def _solve(
    cov: Array,
    order: Array,
    target: Function,
    psi: Array,
    mask: Array | None,
    inequality: Function | None,
    bounds: tuple[Array, Array] | None,
) -> Fit:
    cov, psi = arguments.in_one_type(cov, psi)
    cov, valid = arguments.usable(cov, order, mask)
    valid &= jnp.all(jnp.isfinite(psi))
    psi = jnp.where(valid, psi, 0)
    chart = chart_of(cov, order, mask)
    # Bounds that are written as an inequality go to their own solver too, unless the target may
    # bend so strongly that it needs the general solver's estimate of the Hessian.
    as_bounds = states_bounds(inequality) and (bounds is not None or is_multilinear(target))
    margins = None if inequality is None or as_bounds else Partial(_margins, inequality)
    if bounds is None and not as_bounds:
        return spoil(fit_under(chart, target, psi, margins), valid)

    edges = chart.place[:, None] > chart.place[None, :]
    edges = edges if mask is None else edges & mask
    low, high = (
        jnp.where(edges, jnp.asarray(side, cov.dtype), none)
        for side, none in zip(bounds or (-np.inf, np.inf), (-np.inf, np.inf), strict=True)
    )
    if inequality is not None and as_bounds:
        # Unlike `bounds`, an inequality must hold for the zeros of the absent edges too.
        least, most = stated_bounds(inequality, cov)
        low, high = jnp.maximum(low, least), jnp.minimum(high, most)
    low, high = (
        jnp.where(edges, low, jnp.maximum(low, 0)),
        jnp.where(edges, high, jnp.minimum(high, 0)),
    )
    return spoil(fit_within(chart, cov, (low, high), target, psi, margins), valid)


_fit = compiled()(_solve)
_hasty_fit = compiled(hasty=True)(_solve)


def _margins(inequality: Function, weights: Array) -> Array:
    """Return by how much the constraints hold. An infinite margin is a constant of its sign."""
    margins = inequality(weights).ravel()
    return jnp.where(jnp.isinf(margins), jnp.sign(margins), margins)
