"""L-BFGS for batches, with one function evaluation an iteration.

Under `vmap` a nested line search makes every problem wait for the slowest search, at every
step. Here a rejected step is simply shortened and tried again in the next iteration.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.chart import Function
from jaxci.fits.numerics.starts import Minimum, select, unsolved

SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the decrease that the slope promises


class _State(NamedTuple):
    found: Minimum
    gradient: Array
    step: Array  # to be tried next
    # The last steps s and the changes y in the gradient, newest first, scaled to sᵀy = 1. A pair
    # of zeros has no effect.
    memory: tuple[tuple[Array, Array], ...]


def minimise(
    objective: Function,
    start: Array,
    tolerance: float | Array,
    floor: float = 0.0,
    noise: float | Array = 0.0,
    most_iterations: int | Array = 500,
    pairs: int = 5,
    far_enough: Callable[[Array, Array], Array] | None = None,
) -> Minimum:
    """Descend until ‖gradient‖² ≤ tolerance · (floor + |value|).

    Scale the problem so that its Hessian is near the identity. `noise` is the objective's
    rounding error, where that is more than its own size explains. The memory holds `pairs` steps.
    A descent also counts as converged once ``far_enough(point, value)``.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def iterate(state: _State) -> _State:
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
        allowed = last.value + SUFFICIENT_DECREASE * slope + 100 * eps * jnp.abs(last.value) + noise
        accepted = (value <= allowed) & jnp.isfinite(value + steepness)

        # Negative curvature would spoil the memory. Forget it, and lengthen the step to get away.
        convex = curvature > 0
        pair = step * lax.rsqrt(curvature), change * lax.rsqrt(curvature)
        memory = jax.tree.map(lambda x: jnp.where(convex, x, 0), (pair, *state.memory[:-1]))
        escape = jnp.maximum(1, 2 * jnp.sqrt(step_square / steepness))
        onwards = -_newton(memory, jnp.where(convex, curvature / change_square, escape), gradient)

        converged = steepness <= tolerance * (floor + jnp.abs(value))
        if far_enough is not None:
            converged |= far_enough(point, value)
        moved = _State(Minimum(point, value, converged, last.iterations), gradient, onwards, memory)
        state = select(accepted, moved, state._replace(step=step / 4))
        return state._replace(found=state.found._replace(iterations=last.iterations + 1))

    def unfinished(state: _State) -> Array:
        found = state.found
        alive = (found.iterations == 0) | jnp.isfinite(found.value)
        return ~found.converged & (found.iterations < most_iterations) & alive

    zeros = jnp.zeros_like(start)
    blank = _State(unsolved(start), zeros, zeros, ((zeros, zeros),) * pairs)
    return lax.while_loop(unfinished, iterate, blank).found


def _dots(*pairs: tuple[Array, Array]) -> Sequence[Array]:
    """Return several inner products from one kernel, which compiles faster than one each."""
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
