"""Constraints on the points of a chart, and their linearisation.

RSS = RSS_G + ‖x‖², so a constrained fit is the point nearest to zero where the residuals r(x) are
zero (the equalities) or at least zero (the inequalities). There are m rows in all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.general.active_set import active_set
from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.linear_algebra import times


class Constraints(NamedTuple):
    """``target(B) == psi`` and ``inequality(B) >= 0``, on a chart."""

    chart: Chart
    target: Function
    psi: Array
    inequality: Function | None
    noise: Array  # (m,): the rounding error of the rows that are constant, and zero for the others

    def residuals(self, point: Array) -> Array:
        """Return r(x): the equalities, then the inequalities."""
        weights = self.chart.at(point)
        misses = jnp.ravel(self.target(weights) - self.psi)
        if self.inequality is None:
            return misses
        return jnp.concatenate([misses, jnp.ravel(self.inequality(weights))])

    def equalities(self) -> np.ndarray:
        """Return which rows are equalities."""
        return np.arange(len(self.noise)) < self.psi.size

    def violations(self, residuals: Array) -> Array:
        """Return the residuals, with 0 for the inequalities that hold."""
        return jnp.where(self.equalities(), residuals, jnp.minimum(residuals, 0))

    def sizes(self) -> Array:
        """Return |ψ| for each equality, and 0 for each inequality."""
        return jnp.pad(jnp.abs(self.psi).ravel(), (0, len(self.noise) - self.psi.size))

    def hold(self, residuals: Array) -> Array:
        """Return which rows hold, up to rounding."""
        eps = float(jnp.finfo(residuals.dtype).eps)
        return jnp.abs(self.violations(residuals)) <= self.noise + 100 * eps * self.sizes()


class Tangent(NamedTuple):
    """The constraints near a point, each row divided by the length of its gradient."""

    residuals: Array  # r, as it is
    normals: Array  # (m, unknowns), of length 1; zero for a flat row
    weights: Array  # 1 / the gradient's length; zero for a flat row
    stuck: Array  # whether a row is violated and gives no direction, or is not finite

    @property
    def distances(self) -> Array:
        """The signed distance from each row's surface, to first order."""
        return self.residuals * self.weights


class Projection(NamedTuple):
    """The point nearest to zero under the linearised constraints: x + across + along."""

    across: Array  # the part of the step that meets the constraints
    along: Array  # the part that keeps them, and shortens x
    multipliers: Array  # that point is normalsᵀ multipliers
    active: Array  # the rows that hold it back
    shortfall: Array  # the most that it leaves a row violated by; 0 unless they are inconsistent


def linearise(constraints: Constraints, point: Array) -> Tangent:
    """Return the tangent at a point, by one reverse pass for each row."""
    residuals, pull_back = jax.vjp(constraints.residuals, point)
    identity = np.eye(len(residuals), dtype=point.dtype)
    if len(residuals) == 1:
        jacobian = pull_back(identity[0])[0][None]
    else:
        jacobian = jax.vmap(pull_back)(identity)[0]
    # Dividing by the largest entry keeps the squares of a tiny or huge gradient in range.
    largest = jnp.max(jnp.abs(jacobian), axis=1)
    scaled = jacobian / jnp.where(largest > 0, largest, 1)[:, None]
    lengths = largest * jnp.sqrt(jnp.sum(scaled**2, axis=1))
    # A row that even a large change would move by rounding error alone is constant here. The
    # direction of its gradient is noise.
    holds = constraints.hold(residuals)
    eps = float(jnp.finfo(point.dtype).eps)
    error = constraints.noise + jnp.where(holds, 100 * eps * constraints.sizes(), 0)
    flat = lengths * constraints.chart.scale() <= error
    weights = jnp.where(flat, 0, 1 / lengths)
    # Where a gradient is infinite, the distance to the surface would only look like zero.
    stuck = jnp.any((flat & ~holds) | ~jnp.isfinite(residuals + lengths))
    return Tangent(residuals, jacobian * weights[:, None], weights, stuck)


def tolerance(constraints: Constraints, tangent: Tangent, point: Array) -> Array:
    """Return the distance by which each row may be missed at a solution."""
    eps = float(jnp.finfo(point.dtype).eps)
    return eps**0.75 * jnp.linalg.norm(point) + rounding(constraints, tangent)


def rounding(constraints: Constraints, tangent: Tangent) -> Array:
    """Return the rounding error in each row's distance: from ψ, and from the weights B̂."""
    eps = float(jnp.finfo(tangent.weights.dtype).eps)
    return 8 * eps * (constraints.sizes() * tangent.weights + constraints.chart.scale())


def project(
    constraints: Constraints, tangent: Tangent, point: Array, margin: Array | float = 0.0
) -> Projection:
    """Solve the linearised problem, staying a `margin` inside the inequalities."""
    normals = tangent.normals
    equalities = constraints.equalities()
    distances = tangent.distances - jnp.where(equalities | (tangent.weights == 0), 0, margin)
    levels = times(normals, point) - distances
    allowed = tolerance(constraints, tangent, point)
    found = active_set(normals, levels, equalities, allowed / 2)
    # The two parts are more exact than the nearest point itself, less x.
    across = found.shift(-distances)
    along = -found.split(normals, point)[1]
    slack = times(normals, found.point) - levels
    misses = jnp.where(found.active, 0, jnp.abs(constraints.violations(slack)))
    error = allowed + float(jnp.finfo(point.dtype).eps) ** 0.5 * jnp.linalg.norm(found.point)
    shortfall = jnp.max(jnp.where(misses <= error, 0, misses))
    across = jnp.where(shortfall > 0, found.point - point, across)
    along = jnp.where(shortfall > 0, 0, along)
    return Projection(across, along, found.multipliers, found.active, shortfall)
