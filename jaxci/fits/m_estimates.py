"""Linear regression under any smooth loss (Huber, 1964, doi:10.1214/aoms/1177703732)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

Loss = Callable[[Array], Array]

_HUBER_THRESHOLD = 1.345  # the usual threshold, with 95% efficiency under Gaussian errors
_MAX_STEPS = 200


def huber(u: Array) -> Array:
    """Return Huber's loss, which is quadratic near zero and linear in the tails."""
    return jnp.where(
        jnp.abs(u) <= _HUBER_THRESHOLD,
        u**2 / 2,
        _HUBER_THRESHOLD * (jnp.abs(u) - _HUBER_THRESHOLD / 2),
    )


def derivatives(loss: Loss, u: Array) -> tuple[Array, Array, Array]:
    """Return the loss of each residual, and its first and second derivatives."""

    def loss_at(value: Array) -> Array:
        return jnp.sum(loss(value[None]))  # so it does not matter if the loss sums or averages

    first = jax.grad(loss_at)
    return jax.vmap(loss_at)(u), jax.vmap(first)(u), jax.vmap(jax.grad(first))(u)


class MEstimate(NamedTuple):
    """The residuals of the fit, the loss's two derivatives at them, and whether it converged."""

    residual: Array
    first: Array
    second: Array
    converged: Array


def m_estimate(loss: Loss, columns: Array, weights: Array, span: Array, start: Array) -> MEstimate:
    """Minimise Σ w loss(u), where u is `start` minus a linear combination of the regressors.

    `columns` has one row for each regressor, and these are orthonormal in the weighted mean. `span`
    is the projection onto the combinations that the regression may use. The method is Newton's,
    with Levenberg-Marquardt damping. Each step is solved by conjugate gradients, since the Hessian
    is close to a multiple of the identity.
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
        # The damping is scaled by mean |loss′(u)| / mean |u|. That has the units of a second
        # derivative, and stays positive where the loss is linear.
        ridge = damping * jnp.sum(weights * jnp.abs(first)) / jnp.sum(weights * jnp.abs(u))
        move, _ = cg(
            lambda v: gradient(curvature * (v @ columns)) + ridge * v, gradient(first), tol=1e-4
        )
        trial = u - move @ columns
        at_trial = derivatives(loss, trial)
        rounding = 100 * precision * jnp.sum(weights * jnp.abs(value))
        better = jnp.sum(weights * (at_trial[0] - value)) <= rounding
        kept = (
            jnp.where(better, new, old) for new, old in zip((trial, *at_trial), state, strict=False)
        )
        return *kept, jnp.where(better, damping / 10, jnp.maximum(10 * damping, 1e-3)), count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return ~is_stationary(state[2]) & (state[-1] < _MAX_STEPS)

    state: tuple[Array, ...] = (
        start,
        *derivatives(loss, start),
        jnp.asarray(1e-2, start.dtype),
        jnp.asarray(0),
    )
    u, value, first, second, *_ = jax.lax.while_loop(unfinished, step, state)
    finite = jnp.isfinite(jnp.sum(weights * (value + first**2 + second)))
    return MEstimate(u, first, second, is_stationary(first) & finite)
