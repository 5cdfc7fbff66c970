"""Descend from one start without constraints: by L-BFGS, or by a caller's optax optimizer."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.minimum import Minimum, select, unsolved
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import Function

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant: the required fraction of the predicted decrease
_MAX_LBFGS_STEPS = 500
_MAX_OPTAX_STEPS = 20_000  # enough for plain gradient descent at a rate of 0.001


class _LbfgsState(NamedTuple):
    current: Minimum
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
    can_stop: Callable[[Array, Array], Array] | None = None,
) -> tuple[Minimum, Array]:
    """Descend until ‖gradient‖² ≤ tolerance · (floor + |value|), and return that gradient too.

    Scale the problem so that its Hessian is near the identity. `noise` is the objective's
    rounding error beyond that which is proportional to its value. The memory holds `pairs` steps.
    A descent also counts as converged once ``can_stop(point, value)`` is true.

    This is the L-BFGS of Liu and Nocedal (1989), doi:10.1007/BF01589116, with one evaluation an
    iteration. Under `vmap` a nested line search would make every problem wait for the slowest, at
    every step. Here a rejected step is shortened and tried again in the next iteration.
    """
    tol = tolerances(start)

    def iterate(state: _LbfgsState) -> _LbfgsState:
        last = state.current
        step = state.step
        point = last.point + step
        value, gradient = jax.value_and_grad(objective)(point)
        change = gradient - state.gradient
        gradient_square, slope, curvature, step_square, change_square = _inner_products(
            (gradient, gradient),
            (state.gradient, step),
            (change, step),
            (step, step),
            (change, change),
        )
        # Near the minimum the decrease is below rounding error, so a rise of that size is accepted.
        max_value = (
            last.value + SUFFICIENT_DECREASE * slope + tol.rounding * jnp.abs(last.value) + noise
        )
        accepted = (value <= max_value) & jnp.isfinite(value + gradient_square)

        # Negative curvature would make the estimated Hessian indefinite. In that case, clear the
        # memory and lengthen the step, to leave the concave region.
        convex = curvature > 0
        pair = step * lax.rsqrt(curvature), change * lax.rsqrt(curvature)
        memory = jax.tree.map(lambda x: jnp.where(convex, x, 0), (pair, *state.memory[:-1]))
        concave_scale = jnp.maximum(1, 2 * jnp.sqrt(step_square / gradient_square))
        scale = jnp.where(convex, curvature / change_square, concave_scale)
        next_step = -_inverse_hessian_times(memory, scale, gradient)

        converged = gradient_square <= tolerance * (floor + jnp.abs(value))
        if can_stop is not None:
            converged |= can_stop(point, value)
        moved = _LbfgsState(
            Minimum(point, value, converged, last.iterations), gradient, next_step, memory
        )
        state = select(accepted, moved, state._replace(step=step / 4))
        return state._replace(current=state.current._replace(iterations=last.iterations + 1))

    def unfinished(state: _LbfgsState) -> Array:
        current = state.current
        is_finite = (current.iterations == 0) | jnp.isfinite(current.value)
        return ~current.converged & (current.iterations < _MAX_LBFGS_STEPS) & is_finite

    zeros = jnp.zeros_like(start)
    initial = _LbfgsState(unsolved(start), zeros, zeros, ((zeros, zeros),) * pairs)
    end = lax.while_loop(unfinished, iterate, initial)
    return end.current, end.gradient


def _inner_products(*pairs: tuple[Array, Array]) -> Sequence[Array]:
    """Return several inner products from one kernel, which is faster than one each."""
    products = [a * b for a, b in pairs]
    zeros = [jnp.zeros((), product.dtype) for product in products]
    return lax.reduce(products, zeros, lambda x, y: list(map(jnp.add, x, y)), (0,))


def _inverse_hessian_times(
    memory: Sequence[tuple[Array, Array]], scale: Array, gradient: Array
) -> Array:
    """Multiply by the estimate of the inverse Hessian: Nocedal's two-loop recursion."""
    vector = gradient
    coefficients = []
    for step, change in memory:
        coefficients.append(jnp.sum(step * vector))
        vector -= coefficients[-1] * change
    vector *= scale
    for (step, change), coefficient in zip(memory[::-1], coefficients[::-1], strict=True):
        vector += (coefficient - jnp.sum(change * vector)) * step
    return vector


class Optimizer(Protocol):
    """An `optax.GradientTransformation`, named without importing optax."""

    @property
    def init(self) -> Callable: ...

    @property
    def update(self) -> Callable: ...


class _OptaxState(NamedTuple):
    current: Minimum
    point: Array  # to be tried next
    optimizer_state: object  # the optimizer's own state


def with_optimizer(optimizer: Optimizer, function: Function, start: Array) -> Minimum:
    """Descend until the gradient vanishes. The function's Hessian should be near the identity."""
    import optax  # slow to import, and only needed here

    # This is about the relative error of the final value. A line search that compares values
    # cannot reach the machine precision itself.
    tolerance = tolerances(start).eps ** 0.8
    optimizer = optax.with_extra_args_support(optimizer)
    # optax's line searches keep their own numbers in JAX's default type, so they must work in it.
    caller_type = start.dtype
    start = start.astype(float)

    def objective(point: Array) -> Array:
        return function(point.astype(caller_type)).astype(point.dtype)

    def iterate(state: _OptaxState) -> _OptaxState:
        value, gradient = jax.value_and_grad(objective)(state.point)
        converged = (jnp.vdot(gradient, gradient) <= tolerance * value) & jnp.isfinite(value)
        current = Minimum(state.point, value, converged, state.current.iterations + 1)
        # Line searches need the last three arguments, and other optimizers ignore them.
        updates, optimizer_state = optimizer.update(
            gradient,
            state.optimizer_state,
            state.point,
            value=value,
            grad=gradient,
            value_fn=objective,
        )
        # A loop's state must keep its types, but an optimizer's update may change them.
        moved = _OptaxState(current, state.point + updates, optimizer_state)
        return jax.tree.map(_in_type_of, moved, state)

    def unfinished(state: _OptaxState) -> Array:
        current = state.current
        is_finite = (current.iterations == 0) | jnp.isfinite(current.value)
        return ~current.converged & (current.iterations < _MAX_OPTAX_STEPS) & is_finite

    # optax relies on promotion, whatever the caller has set for their own code.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        initial = _OptaxState(unsolved(start), start, optimizer.init(start))
        current = lax.while_loop(unfinished, iterate, initial).current
    return current._replace(
        point=current.point.astype(caller_type), value=current.value.astype(caller_type)
    )


def _in_type_of(new: Array, old: Array) -> Array:
    return new if jnp.result_type(new) == jnp.result_type(old) else new.astype(old.dtype)
