"""Linear regression under any smooth loss (Huber, 1964, doi:10.1214/aoms/1177703732)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

Loss = Callable[[Array], Array]

_HUBER = 1.345  # gives up 5% of the efficiency under Gaussian errors
_MAX_STEPS = 200


def huber(u: Array) -> Array:
    """Return Huber's loss, which is quadratic near zero and linear far out."""
    return jnp.where(jnp.abs(u) <= _HUBER, u**2 / 2, _HUBER * (jnp.abs(u) - _HUBER / 2))


def derivatives(loss: Loss, u: Array) -> tuple[Array, Array, Array]:
    """Return the loss of each residual, and its first and second derivatives."""

    def of_one(value: Array) -> Array:
        return jnp.sum(loss(value[None]))  # so it does not matter if the loss sums or averages

    first = jax.grad(of_one)
    return jax.vmap(of_one)(u), jax.vmap(first)(u), jax.vmap(jax.grad(first))(u)


class MEstimate(NamedTuple):
    """The residuals of the fit, the loss's two derivatives at them, and whether it converged."""

    residual: Array
    first: Array
    second: Array
    converged: Array


def m_estimate(loss: Loss, columns: Array, weights: Array, span: Array, start: Array) -> MEstimate:
    """Minimise Σ w loss(u), where u is `start` less a combination of `columns` within a span.

    `columns` has one row a regressor, and is orthonormal in the mean under the weights. `span`
    projects onto the combinations that the regression may use. Newton's steps are damped as
    Levenberg and Marquardt's are, and found by conjugate gradients, since the Hessian is close to a
    multiple of the identity.
    """
    weights = weights / jnp.sum(weights)
    precision = jnp.finfo(start.dtype).eps

    def gradient(terms: Array) -> Array:
        return span @ (columns @ (weights * terms))

    def is_stationary(first: Array) -> Array:
        return jnp.sum(gradient(first) ** 2) <= 1e-4 * precision * jnp.sum(weights * first**2)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, value, first, second, damping, count = state
        curvature = jnp.maximum(second, 0)
        # The slope over the residual is a curvature too, and one that does not vanish.
        ridge = damping * jnp.sum(weights * jnp.abs(first)) / jnp.sum(weights * jnp.abs(u))
        move, _ = cg(
            lambda v: gradient(curvature * (v @ columns)) + ridge * v, gradient(first), tol=1e-4
        )
        trial = u - move @ columns
        found = derivatives(loss, trial)
        rounding = 100 * precision * jnp.sum(weights * jnp.abs(value))
        better = jnp.sum(weights * (found[0] - value)) <= rounding
        kept = (
            jnp.where(better, new, old) for new, old in zip((trial, *found), state, strict=False)
        )
        return *kept, jnp.where(better, damping / 10, jnp.maximum(10 * damping, 1e-3)), count + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        return ~is_stationary(state[2]) & (state[-1] < _MAX_STEPS)

    state: tuple[Array, ...] = (
        start,
        *derivatives(loss, start),
        jnp.asarray(1e-2, start.dtype),
        jnp.asarray(0),
    )
    u, value, first, second, *_ = jax.lax.while_loop(goes_on, step, state)
    finite = jnp.isfinite(jnp.sum(weights * (value + first**2 + second)))
    return MEstimate(u, first, second, is_stationary(first) & finite)
