"""The result of a descent from one starting point, and the choice between two such results."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


class Minimum(NamedTuple):
    """Where a descent ended."""

    point: Array
    value: Array
    converged: Array
    iterations: Array


def better_of(best: Minimum, new: Minimum, tie_margin: Array) -> Minimum:
    """Return the lower minimum, with the iterations of both. Values within the margin are a tie."""
    # In a tie the earlier minimum is kept, unless only the later one converged.
    offset = jnp.where(new.converged & ~best.converged, -tie_margin, tie_margin)
    is_better = (new.value + offset < best.value) | ~(best.value < jnp.inf)
    return select(is_better, new, best)._replace(iterations=best.iterations + new.iterations)


def unsolved(point: Array, is_optimal: Array | bool = False) -> Minimum:
    """Return the state before any descent: of infinite value, or of 0 if the point `is_optimal`."""
    value = jnp.where(is_optimal, 0, jnp.inf).astype(point.dtype)
    return Minimum(point, value, jnp.asarray(is_optimal, bool), jnp.int32(0))


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
