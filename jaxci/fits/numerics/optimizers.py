"""Descend with a caller's optax optimizer, in place of our L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.chart import Function
from jaxci.fits.numerics.starts import Minimum, unsolved

MOST_ITERATIONS = 20_000  # a start; enough for plain gradient descent at a rate of 0.001


class Optimizer(Protocol):
    """An `optax.GradientTransformation`, named without importing optax."""

    @property
    def init(self) -> Callable: ...

    @property
    def update(self) -> Callable: ...


class _State(NamedTuple):
    found: Minimum
    point: Array  # to be tried next
    inner: object  # the optimizer's own state


def descend(optimizer: Optimizer, objective: Function, start: Array) -> Minimum:
    """Descend until the gradient vanishes. The objective's Hessian should be near the identity."""
    import optax  # slow to import, and only needed here

    # The value is then right to about this share. A line search that compares values cannot
    # get as far as eps itself.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.8
    optimizer = optax.with_extra_args_support(optimizer)

    def iterate(state: _State) -> _State:
        value, gradient = jax.value_and_grad(objective)(state.point)
        converged = (jnp.vdot(gradient, gradient) <= tolerance * value) & jnp.isfinite(value)
        found = Minimum(state.point, value, converged, state.found.iterations + 1)
        # Line searches need the last three arguments, and other optimizers ignore them.
        updates, inner = optimizer.update(
            gradient, state.inner, state.point, value=value, grad=gradient, value_fn=objective
        )
        # A loop must keep its types, and a schedule in float64 would widen float32.
        moved = _State(found, state.point + updates, inner)
        return jax.tree.map(_like, moved, state)

    def unfinished(state: _State) -> Array:
        found = state.found
        alive = (found.iterations == 0) | jnp.isfinite(found.value)
        return ~found.converged & (found.iterations < MOST_ITERATIONS) & alive

    # optax relies on promotion, whatever the caller has set for their own code.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        blank = _State(unsolved(start), start, optimizer.init(start))
        return lax.while_loop(unfinished, iterate, blank).found


def _like(new: Array, old: Array) -> Array:
    return new if jnp.result_type(new) == jnp.result_type(old) else new.astype(old.dtype)
