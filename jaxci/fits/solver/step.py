"""The quadratic step, which box.py and dense.py each solve in their own coordinates.

From a point, the step Δ minimises slope · Δ + ½ ‖Δ‖² subject to ``normals · Δ == −misses``. The
length is the one whose square is the increase in the RSS. The last rows are inequalities, for which
``>=`` is enough. If the rows cannot all be met, the step comes as near as it can.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxci.fits.solver.hessian import Hessian


class ActiveSet(NamedTuple):
    """What held the last step back. The next step starts its search from there."""

    released: Array  # which inequalities do not bind
    face: Any = None  # in a box, which weights are held at their bounds
    hessian: Hessian | None = None  # without bounds, one to use in place of the identity

    def idle(self, rows: int) -> Array:
        """Return which of so many rows have no multiplier."""
        return jnp.pad(self.released, (rows - len(self.released), 0))

    def misses(self, values: Array) -> Array:
        """Return the rows' values, with 0 for the released inequalities that hold."""
        if not len(self.released):
            return values
        return jnp.where(self.idle(len(values)), jnp.minimum(values, 0), values)


class Step(NamedTuple):
    """The solution of the quadratic problem."""

    change: Array
    square: Array  # its squared length
    multipliers: Array
    stiffness: Array  # (rows, rows): how the multipliers grow with the misses
    active: ActiveSet
    solved: Array


def combine(coefficients: Array, vectors: Array) -> Array:
    """Return the linear combination of the vectors along the first axis."""
    return jnp.sum(jnp.expand_dims(coefficients, range(1, vectors.ndim)) * vectors, axis=0)


def products(vectors: Array, other: Array) -> Array:
    """Return the inner product of each vector along the first axis with the other."""
    return jnp.sum(vectors * other[None], axis=range(1, vectors.ndim))


def lengths_of(vectors: Array) -> Array:
    """Return the length of each vector along the first axis, however tiny or huge it is."""
    axes = tuple(range(1, vectors.ndim))
    largest = jnp.max(jnp.abs(vectors), axis=axes, keepdims=True)
    scaled = vectors / jnp.where(largest > 0, largest, 1)
    return largest.ravel() * jnp.sqrt(jnp.sum(scaled**2, axis=axes))
