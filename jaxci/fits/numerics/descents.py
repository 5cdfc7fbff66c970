"""Descend from one start without constraints: by L-BFGS, or by a caller's optax optimizer."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.starts import Minimum, select, unsolved
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import Function

SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the decrease that the slope promises
_MAX_LBFGS_STEPS = 500
_MAX_OPTAX_STEPS = 20_000  # enough for plain gradient descent at a rate of 0.001


class _LbfgsState(NamedTuple):
    found: Minimum
    gradient: Array
    step: Array  # to be tried next
    # The last steps s and the changes y in the gradient, newest first, scaled to sᵀy = 1. A pair
    # of zeros has no effect.
    memory: tuple[tuple[Array, Array], ...]


def lbfgs(
    objective: Function,
    start: Array,
    tolerance: float | Array,
    floor: float = 0.0,
    noise: float | Array = 0.0,
    pairs: int = 5,
    far_enough: Callable[[Array, Array], Array] | None = None,
) -> tuple[Minimum, Array]:
    """Descend until ‖gradient‖² ≤ tolerance · (floor + |value|), and return that gradient too.

    Scale the problem so that its Hessian is near the identity. `noise` is the objective's
    rounding error, where that is more than its own size explains. The memory holds `pairs` steps.
    A descent also counts as converged once ``far_enough(point, value)``.

    This is the L-BFGS of Liu and Nocedal (1989), doi:10.1007/BF01589116, with one evaluation an
    iteration. Under `vmap` a nested line search would make every problem wait for the slowest, at
    every step. Here a rejected step is shortened and tried again in the next iteration.
    """
    tol = tolerances(start)

    def iterate(state: _LbfgsState) -> _LbfgsState:
        last = state.found
        step = state.step
        point = last.point + step
        value, gradient = jax.value_and_grad(objective)(point)
        change = gradient - state.gradient
        steepness, slope, curvature, step_square, change_square = _dots(
            (gradient, gradient),
            (state.gradient, step),
            (change, step),
            (step, step),
            (change, change),
        )
        # Near the end the decrease is below rounding error, and only the gradient can guide.
        allowed = (
            last.value + SUFFICIENT_DECREASE * slope + tol.rounding * jnp.abs(last.value) + noise
        )
        accepted = (value <= allowed) & jnp.isfinite(value + steepness)

        # Negative curvature would spoil the memory. Forget it, and lengthen the step to get away.
        convex = curvature > 0
        pair = step * lax.rsqrt(curvature), change * lax.rsqrt(curvature)
        memory = jax.tree.map(lambda x: jnp.where(convex, x, 0), (pair, *state.memory[:-1]))
        escape = jnp.maximum(1, 2 * jnp.sqrt(step_square / steepness))
        scale = jnp.where(convex, curvature / change_square, escape)
        onwards = -_newton(memory, scale, gradient)

        converged = steepness <= tolerance * (floor + jnp.abs(value))
        if far_enough is not None:
            converged |= far_enough(point, value)
        moved = _LbfgsState(
            Minimum(point, value, converged, last.iterations), gradient, onwards, memory
        )
        state = select(accepted, moved, state._replace(step=step / 4))
        return state._replace(found=state.found._replace(iterations=last.iterations + 1))

    def unfinished(state: _LbfgsState) -> Array:
        found = state.found
        alive = (found.iterations == 0) | jnp.isfinite(found.value)
        return ~found.converged & (found.iterations < _MAX_LBFGS_STEPS) & alive

    zeros = jnp.zeros_like(start)
    blank = _LbfgsState(unsolved(start), zeros, zeros, ((zeros, zeros),) * pairs)
    end = lax.while_loop(unfinished, iterate, blank)
    return end.found, end.gradient


def _dots(*pairs: tuple[Array, Array]) -> Sequence[Array]:
    """Return several inner products from one kernel, which is faster than one each."""
    products = [a * b for a, b in pairs]
    zeros = [jnp.zeros((), product.dtype) for product in products]
    return lax.reduce(products, zeros, lambda x, y: list(map(jnp.add, x, y)), (0,))


def _newton(memory: Sequence[tuple[Array, Array]], scale: Array, gradient: Array) -> Array:
    """Multiply by the estimate of the inverse Hessian: Nocedal's two-loop recursion."""
    vector = gradient
    shares = []
    for step, change in memory:
        shares.append(jnp.sum(step * vector))
        vector -= shares[-1] * change
    vector *= scale
    for (step, change), share in zip(memory[::-1], shares[::-1], strict=True):
        vector += (share - jnp.sum(change * vector)) * step
    return vector


class Optimizer(Protocol):
    """An `optax.GradientTransformation`, named without importing optax."""

    @property
    def init(self) -> Callable: ...

    @property
    def update(self) -> Callable: ...


class _OptaxState(NamedTuple):
    found: Minimum
    point: Array  # to be tried next
    inner: object  # the optimizer's own state


def with_optimizer(optimizer: Optimizer, function: Function, start: Array) -> Minimum:
    """Descend until the gradient vanishes. The function's Hessian should be near the identity."""
    import optax  # slow to import, and only needed here

    # The value is then right to about this share. A line search that compares values cannot
    # get as far as eps itself.
    tolerance = tolerances(start).eps ** 0.8
    optimizer = optax.with_extra_args_support(optimizer)
    # optax's line searches keep their own numbers in JAX's default type, so they must work in it.
    own_type = start.dtype
    start = start.astype(float)

    def objective(point: Array) -> Array:
        return function(point.astype(own_type)).astype(point.dtype)

    def iterate(state: _OptaxState) -> _OptaxState:
        value, gradient = jax.value_and_grad(objective)(state.point)
        converged = (jnp.vdot(gradient, gradient) <= tolerance * value) & jnp.isfinite(value)
        found = Minimum(state.point, value, converged, state.found.iterations + 1)
        # Line searches need the last three arguments, and other optimizers ignore them.
        updates, inner = optimizer.update(
            gradient, state.inner, state.point, value=value, grad=gradient, value_fn=objective
        )
        # A loop must keep its types, also if the optimizer's state changes its own.
        moved = _OptaxState(found, state.point + updates, inner)
        return jax.tree.map(_like, moved, state)

    def unfinished(state: _OptaxState) -> Array:
        found = state.found
        alive = (found.iterations == 0) | jnp.isfinite(found.value)
        return ~found.converged & (found.iterations < _MAX_OPTAX_STEPS) & alive

    # optax relies on promotion, whatever the caller has set for their own code.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        blank = _OptaxState(unsolved(start), start, optimizer.init(start))
        found = lax.while_loop(unfinished, iterate, blank).found
    return found._replace(point=found.point.astype(own_type), value=found.value.astype(own_type))


def _like(new: Array, old: Array) -> Array:
    return new if jnp.result_type(new) == jnp.result_type(old) else new.astype(old.dtype)
