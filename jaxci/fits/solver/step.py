"""The quadratic subproblem, which box.py and dense.py each solve in their own coordinates.

From a point, the step Δ minimises gradient · Δ + ½ ‖Δ‖² subject to ``normals · Δ == −distances``.
The norm is the one whose square is the increase in the RSS. Each constraint has one normal, which
is its gradient scaled to about unit length, and one signed distance. The last constraints are
inequalities, for which ``>=`` is enough. If the constraints cannot all be met, the step comes as
near as it can.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxci.fits.solver.hessian import BfgsHessian


class ActiveSet(NamedTuple):
    """The constraints that were binding in the last step. The next step starts from this set."""

    inactive: Array  # for each inequality, whether it is not binding
    bounds: Any = None  # the `ActiveBounds`, if there are bounds
    hessian: BfgsHessian | None = None  # replaces the identity, if there are no bounds

    def inactive_among(self, count: int) -> Array:
        """Return which of all `count` constraints are inactive. An equality never is."""
        return jnp.pad(self.inactive, (count - len(self.inactive), 0))

    def violations(self, residuals: Array) -> Array:
        """Return the constraints' residuals, with 0 for the inactive inequalities that hold."""
        if not len(self.inactive):
            return residuals
        return jnp.where(self.inactive_among(len(residuals)), jnp.minimum(residuals, 0), residuals)


class QuadraticStep(NamedTuple):
    """The solution of the quadratic subproblem."""

    change: Array
    squared_norm: Array  # of the change
    multipliers: Array  # the Lagrange multipliers
    sensitivity: Array  # (constraints, constraints): how the multipliers grow with the violations
    active: ActiveSet
    solved: Array


def combine(coefficients: Array, vectors: Array) -> Array:
    """Return the linear combination of the vectors along the first axis."""
    return jnp.sum(jnp.expand_dims(coefficients, range(1, vectors.ndim)) * vectors, axis=0)


def inner_products(vectors: Array, other: Array) -> Array:
    """Return the inner product of each vector along the first axis with the other."""
    return jnp.sum(vectors * other[None], axis=range(1, vectors.ndim))


def norms_of(vectors: Array) -> Array:
    """Return the norm of each vector along the first axis, without overflow or underflow."""
    axes = tuple(range(1, vectors.ndim))
    largest = jnp.max(jnp.abs(vectors), axis=axes, keepdims=True)
    scaled = vectors / jnp.where(largest > 0, largest, 1)
    return largest.ravel() * jnp.sqrt(jnp.sum(scaled**2, axis=axes))
