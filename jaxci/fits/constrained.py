"""The least-squares fit of an ordering or graph: free, or under any smooth constraints."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.fits import arguments
from jaxci.fits.arguments import MatrixLike
from jaxci.fits.general.constrained_search import fit_under
from jaxci.fits.numerics.chart import Function, chart_of
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.fit import Fit, spoil
from jaxci.fits.targets.functions import as_array_function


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
    chart = chart_of(cov, order, mask)
    fit = Fit(chart.centre, chart.rss, jnp.array(True), jnp.int32(0))
    return spoil(fit, arguments.is_ordering(order) & jnp.isfinite(chart.rss))


def constrained_fit(
    cov: MatrixLike,
    order: MatrixLike,
    target: Function | None,
    psi: MatrixLike | None,
    *,
    mask: MatrixLike | None = None,
    inequality: Function | None = None,
) -> Fit:
    """Fit an ordering by least squares, subject to ``target(B) == psi``.

    The function composes with `jax.jit`, `jax.vmap` and `jax.grad`, and follows JAX's precision
    setting. Derivatives with respect to `cov`, `psi` and what the functions close over are
    implicit.

    Parameters
    ----------
    cov : array, shape (d, d)
        The covariance matrix.
    order : array of int, shape (d,)
        The variables, from source to sink.
    target : callable or None
        A smooth JAX function from the weights (``B[j, i]`` is i → j) to a scalar or a vector.
        For inequalities alone, pass None for both `target` and `psi`.
    psi : float, array or None
        The value that the target must take, in the target's shape.
    mask : array of bool, shape (d, d), optional
        ``mask[j, i]`` is False where the edge i → j is absent.
    inequality : callable, optional
        A smooth JAX function of the weights, whose values are all held at or above zero.

    Returns
    -------
    Fit
        If no fit was found that meets the constraints, `converged` is False, `rss` is infinite and
        the weights are NaN. If a function is NaN at the unrestricted fit, so is `rss`.

    Examples
    --------
    >>> cov = [[1.0, 0.5], [0.5, 1.25]]
    >>> fit = constrained_fit(cov, [0, 1], lambda B: B[1, 0] ** 3, psi=8.0)
    >>> round(float(fit.weights[1, 0]), 3), round(float(fit.rss), 3), bool(fit.converged)
    (2.0, 4.25, True)
    """
    cov = arguments.as_covariance(cov)
    d = len(cov)
    order = arguments.as_orders(order, d, ndim=1)
    if (target is None) != (psi is None) or (target is None and inequality is None):
        raise ValueError(
            "Give both target and psi, or None for both and an inequality. For a fit without "
            "constraints, use unrestricted_fit."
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
    return _fit(cov, order, function, values, arguments.as_mask(mask, d), inequality)


def _nothing(weights: Array) -> Array:
    return weights[0, :0]


def _in_words(shape: tuple[int, ...]) -> str:
    return f"an array of shape {shape}" if shape else "a scalar"


@compiled()
def _fit(
    cov: Array,
    order: Array,
    target: Function,
    psi: Array,
    mask: Array | None,
    inequality: Function | None,
) -> Fit:
    cov, psi = arguments.in_one_type(cov, psi)
    chart = chart_of(cov, order, mask)
    fit = fit_under(chart, target, psi, inequality)
    return spoil(fit, arguments.is_ordering(order) & jnp.isfinite(chart.rss))
