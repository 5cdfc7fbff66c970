"""The least-squares fit of an ordering or graph, with no constraint."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxci.fits import arguments
from jaxci.fits.arguments import MatrixLike
from jaxci.fits.numerics.chart import chart_of
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.fit import Fit, spoil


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
    return _fit(cov, arguments.as_orders(order, d, ndim=1), arguments.as_mask(mask, d))


@compiled()
def _fit(cov: Array, order: Array, mask: Array | None) -> Fit:
    (cov,) = arguments.in_one_type(cov)
    chart = chart_of(cov, order, mask)
    fit = Fit(chart.centre, chart.rss, jnp.array(True), jnp.int32(0))
    return spoil(fit, arguments.is_ordering(order) & jnp.isfinite(chart.rss))
