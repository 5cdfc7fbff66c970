"""The likelihood ratio region over given orderings, as one differentiable JAX function."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc, ndtri
from jax.typing import ArrayLike

from jaxci.fits import arguments
from jaxci.fits.arguments import MatrixLike
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.linear_algebra import diagonal
from jaxci.fits.numerics.whitening import factors_in_order
from jaxci.fits.total_effect.reduced import RadiusProblem, radius_problem
from jaxci.options import check_alpha

_NEWTON_STEPS = 12  # for the quantile at a traced alpha; 5 are enough at the usual levels


class Interval(NamedTuple):
    """The span of a likelihood ratio region. In a batch, each field gains the batch's axes.

    Attributes
    ----------
    low, high
        The lowest and the highest end of the region's intervals, which may have gaps between
        them. Both are 0 if it has no interval.
    includes_zero
        Whether 0 is in the region, alone or inside one of its intervals.
    converged
        Whether every plausible ordering was solved. If not, `low` and `high` are NaN.
    """

    low: Array
    high: Array
    includes_zero: Array
    converged: Array


def lrt_interval(
    cov: MatrixLike,
    n: ArrayLike,
    orders: MatrixLike,
    cause: ArrayLike,
    effect: ArrayLike,
    alpha: ArrayLike = 0.05,
) -> Interval:
    """Return the likelihood ratio region for a total effect, over the given orderings.

    The best of them gives the reference RSS. With all d! orderings this is the region of
    `fit_covariance`. The degrees of freedom are the paper's, however few orderings are given: d,
    and d − 1 for an ordering with the effect first.

    The function composes with `jax.jit`, `jax.vmap` and `jax.grad`, and follows JAX's precision
    setting. An endpoint is smooth as long as the ordering that attains it and the best ordering
    stay the same.

    Parameters
    ----------
    cov : array, shape (d, d)
        The covariance matrix.
    n : float
        The number of rows from which it was computed.
    orders : array of int, shape (orderings, d)
        Each lists the variables from source to sink.
    cause, effect : int
        Indices into `cov`.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    Interval
        A named tuple. `low` and `high` are the lowest and the highest end of the region's
        intervals, which may have gaps between them, and are both 0 if it has none. `includes_zero`
        says whether 0 is in the region. If `converged` is False, the endpoints are NaN.

    Examples
    --------
    >>> found = lrt_interval([[1.0, 0.5], [0.5, 1.25]], 1000, [[0, 1], [1, 0]], cause=0, effect=1)
    >>> print(f"{found.low:.3f} {found.high:.3f} {found.includes_zero}")
    0.423 0.577 False
    """
    cov = arguments.as_covariance(cov)
    d = len(cov)
    orders = arguments.as_orders(orders, d, ndim=2)
    if not len(orders):
        raise ValueError("orders must hold at least one ordering.")
    cause, effect = arguments.as_pair(cause, effect, d)
    critical = _critical_values(np.array([d, d - 1.0]), alpha)
    return _interval(cov, arguments.as_row_count(n), orders, cause, effect, critical)


def _critical_values(dof: np.ndarray, alpha: ArrayLike) -> ArrayLike:
    """Return the upper `alpha` quantiles of χ² distributions."""
    if not isinstance(alpha, jax.core.Tracer):
        from scipy.special import chdtri  # slow to import, and only needed here

        return chdtri(dof, check_alpha(np.asarray(alpha).tolist()))
    (level,) = arguments.in_one_type(alpha)
    dof = dof.astype(level.dtype)

    def log_tail_ratio(log_quantile: Array) -> Array:
        return jnp.log(gammaincc(dof / 2, jnp.exp(log_quantile) / 2) / level)

    def newton(_: Array, log_quantile: Array) -> Array:
        value, slope = jax.jvp(log_tail_ratio, (log_quantile,), (jnp.ones_like(log_quantile),))
        return log_quantile - jnp.clip(value / slope, -2, 2)

    # Start from Wilson and Hilferty's approximation, which can be negative at a level near 1.
    cube_root = 1 - 2 / (9 * dof) - ndtri(level) * jnp.sqrt(2 / (9 * dof))
    return jnp.exp(
        lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.log(dof * jnp.maximum(cube_root, 0.1) ** 3))
    )


@compiled()
def _interval(
    cov: Array, n: Array, orders: Array, cause: Array, effect: Array, critical: Array
) -> Interval:
    (cov,) = arguments.in_one_type(cov)
    i, j, valid = jax.vmap(arguments.pair_positions, (0, None, None))(orders, cause, effect)
    cov, usable = arguments.usable(cov, orders[0], None)
    valid &= usable & (n > 0) & jnp.isfinite(n) & (critical[0] > 0)
    cov, n, critical = (
        jnp.where(jnp.all(valid), x.astype(cov.dtype), placeholder)
        for x, placeholder in ((cov, jnp.eye(len(cov), dtype=cov.dtype)), (n, 1), (critical, 1))
    )
    # The limit is the best RSS times 1 + growth. The sum is never formed, since in float32 it would
    # round to 1 at a large n.
    growth = jnp.expm1(critical / (n * len(cov)))
    cause_first = i < j
    # An ordering with the effect first has no segment, so it gets a trivial one as a placeholder.
    i = jnp.where(cause_first, i, 0)
    j = jnp.where(cause_first, j, 1)

    def factors(cov: Array, orders: Array) -> tuple[Array, Array]:
        lowers = jax.vmap(lambda order: factors_in_order(cov, order).lower)(orders)
        return lowers, jnp.sum(jax.vmap(diagonal)(lowers) ** 2, axis=1)

    # Solve every ordering without derivatives, to find those that matter.
    lowers, rss = factors(lax.stop_gradient(cov), orders)
    slack, zero_slack = (
        jnp.min(rss) * lax.stop_gradient(growth)[:, None] - (rss - jnp.min(rss))[None]
    )
    plausible = cause_first & (slack >= 0)
    problems = jax.vmap(radius_problem)(lowers, i, j, jnp.where(plausible, slack, 0))
    solutions = jax.vmap(RadiusProblem.solve)(problems)
    lows = jnp.where(plausible, problems.centre - solutions.reach / problems.scale, jnp.inf)
    highs = jnp.where(plausible, problems.centre + solutions.reach / problems.scale, -jnp.inf)
    includes_zero = jnp.any(jnp.where(cause_first, (lows <= 0) & (highs >= 0), zero_slack >= 0))
    converged = jnp.all(valid & solutions.converged & jnp.isfinite(rss)) & (growth[0] > 0)

    # Only the orderings at the two ends, and the best one, are differentiated.
    at_ends = jnp.stack([jnp.argmin(lows), jnp.argmax(highs)])
    lowers, rss = factors(cov, orders[jnp.append(at_ends, jnp.argmin(rss))])
    # Only the slacks' derivatives are taken from here. Their values stay those from above, since a
    # second factorisation may round differently.
    recomputed = rss[-1] * growth[0] - (rss[:2] - rss[-1])
    slacks = slack[at_ends] + (recomputed - lax.stop_gradient(recomputed))

    def end(lower: Array, k: Array, slack: Array, side: Array) -> Array:
        problem = radius_problem(lower, i[k], j[k], slack)
        return jnp.where(
            plausible[k], problem.endpoint(problem.with_derivatives(solutions.z[k]), side), 0
        )

    ends = jax.vmap(end)(lowers[:2], at_ends, slacks, jnp.array([-1, 1], cov.dtype))
    low, high = jnp.where(converged, ends, jnp.nan)
    return Interval(low, high, includes_zero, converged)
