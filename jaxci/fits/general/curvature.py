"""Two ways to plan a step from the linearised constraints and the curvature met so far.

The plain step to the solution of the linearised problem ignores how the constraints bend, and
cycles where they bend strongly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxci.fits.general.constraints import Constraints, Projection, Tangent, project
from jaxci.fits.numerics.linear_algebra import times

_LEAST_CURVATURE = 0.2  # Powell's share of the expected curvature, below which an update is damped


class Plan(NamedTuple):
    """The next step, and the linearised problem that it comes from."""

    step: Array
    decrease: Array  # of the merit function along the step, to first order
    projection: Projection
    weights: Array  # from the residuals to the distances of that problem


class StepLength(NamedTuple):
    """Barzilai and Borwein's length for the step along the surface. It suits a few equalities."""

    along: Array  # the plain step along the surface, at the last point

    def plan(
        self, constraints: Constraints, tangent: Tangent, point: Array, last: Array, margin: Array
    ) -> tuple[Plan, "StepLength"]:
        """Plan the step from a point that the step `last` has led to."""
        projection = project(constraints, tangent, point)
        across, along = projection.across, projection.along
        progress = jnp.sum(self.along * last)
        rate = progress / jnp.sum((self.along - along) * self.along)
        rate = jnp.where(progress > 0, jnp.where(rate > 0, jnp.clip(rate, 0.1, 4), 2), 1)
        decrease = jnp.sum(rate * along**2 + across**2)
        return Plan(across + rate * along, decrease, projection, tangent.weights), StepLength(along)


class QuasiNewton(NamedTuple):
    """A damped BFGS estimate W of the Lagrangian's Hessian, as in sequential quadratic programming.

    Under inequalities a step cannot be rescaled without leaving them. So the linearised problem is
    solved in coordinates where W is the identity.
    """

    factor: Array  # L, with W⁻¹ = LLᵀ
    multipliers: Array  # of the residuals as they are, at the last point
    force: Array  # Jᵀ multipliers, there
    response: Array  # W times the last step's unit vector; zero if that step teaches nothing

    def plan(
        self, constraints: Constraints, tangent: Tangent, point: Array, last: Array, margin: Array
    ) -> tuple[Plan, "QuasiNewton"]:
        """Plan the step from a point that the step `last` has led to."""
        factor = self._updated(tangent, last)
        normals = tangent.normals @ factor
        lengths = jnp.where(tangent.weights > 0, jnp.linalg.norm(normals, axis=1), 1)
        weights = tangent.weights / lengths
        whitened = tangent._replace(normals=normals / lengths[:, None], weights=weights)
        projection = project(constraints, whitened, times(factor.T, point), margin / lengths)
        move = projection.across + projection.along
        step = times(factor, move)

        force = times(tangent.normals.T, projection.multipliers / lengths)
        regular = (projection.shortfall == 0) & (margin == 0)
        response = jnp.where(regular, (force - point) / jnp.linalg.norm(step), 0)
        learnt = QuasiNewton(factor, projection.multipliers * weights, force, response)
        return Plan(step, jnp.sum(move**2), projection, weights), learnt

    def _updated(self, tangent: Tangent, step: Array) -> Array:
        """Return L after the BFGS update, in its product form."""
        pulls = jnp.where(tangent.weights > 0, self.multipliers / tangent.weights, 0)
        change = step - times(tangent.normals.T, pulls) + self.force
        expected_change = self.response * jnp.linalg.norm(step)
        met, expected = times(jnp.stack([change, expected_change]), step)
        curvature = jnp.maximum(met, _LEAST_CURVATURE * expected)
        trust = jnp.where(curvature > met, (expected - curvature) / (expected - met), 1)
        change = trust * change + (1 - trust) * expected_change
        turn = expected_change / jnp.sqrt(curvature * expected) - change / curvature
        turn = jnp.where((expected > 0) & jnp.isfinite(turn), turn, 0)
        return self.factor + jnp.outer(step, times(self.factor.T, turn))


Curvature = StepLength | QuasiNewton


def unknown_curvature(constraints: Constraints, in_full: bool) -> Curvature:
    """Return the state before the first step: one number will do, unless it is wanted `in_full`."""
    zeros = constraints.chart.origin()
    if not in_full:
        return StepLength(zeros)
    identity = jnp.eye(len(zeros), dtype=zeros.dtype)
    return QuasiNewton(identity, jnp.zeros_like(constraints.noise), zeros, zeros)
