"""Climb to the extremes of a smooth function over the fits that one ordering or graph accepts.

In whitened coordinates those fits are the ball ‖X‖² ≤ slack. The ball is the shadow of a sphere
with one more dimension, so L-BFGS on that sphere finds extremes on the boundary and inside alike.
batches/ranges.py chooses the starts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.general.constancy import survey, survey_direction, survey_radii
from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.descents import lbfgs
from jaxci.fits.numerics.starts import normalised
from jaxci.fits.numerics.tolerances import tolerances

_SURVEYED_STARTS = 7
_INWARD_STEPS = 30


class Ascent(NamedTuple):
    """Maximise the `gain` on the unit ball."""

    chart: Chart
    target: Function
    radius: Array
    middle: Array  # the target at the unrestricted fit
    unit: Array  # about half the range; negative for the least value

    def gain(self, point: Array) -> Array:
        """Return how far the target has moved at a point, in units."""
        return (self.target(self.chart.at(self.radius * point)) - self.middle) / self.unit


class Summit(NamedTuple):
    """Where a climb ended. A batch of them is held in NumPy's arrays."""

    point: Any  # on the sphere
    gain: Any
    slope: Any  # of the gain, along the sphere
    converged: Any
    margin: Any  # gains that differ by less are a tie


def climb(problem: Ascent, start: Array, stay: Array) -> Summit:
    """Climb from a unit vector. To `stay` only evaluates there, and needs no further program."""
    tol = tolerances(problem.unit)
    # The gain carries the rounding error of the target's value, and that of the weights B̂.
    in_weights = jnp.minimum(problem.chart.scale() / problem.radius, 1e3)
    noise = 16 * tol.eps * (jnp.abs(problem.middle / problem.unit) + in_weights)

    def objective(v: Array) -> Array:
        square = jnp.sum(v**2)
        # The first term holds v near the sphere, with the curvature 1 that L-BFGS expects.
        tether = jnp.where(stay, 0, (square - 1) ** 2 / 8)
        return tether - problem.gain(v[:-1] * lax.rsqrt(square))

    # The error in the value is about the squared gradient, and so at the unit's rounding error.
    tolerance = jnp.where(stay, jnp.inf, tol.rounding / 2)
    found, gradient = lbfgs(objective, start, tolerance, 1.0, noise)
    margin = tol.accuracy * (1 + jnp.abs(found.value)) + noise
    return Summit(found.point, -found.value, -gradient, found.converged, margin)


def surveyed(problem: Ascent) -> tuple[Array, Array]:
    """Survey a user's function. Return its units and some points to start from, for both sides."""
    radii = survey_radii(problem.chart, problem.radius**2)
    changes = survey(problem.chart, problem.target, radii) - problem.middle
    size = jnp.maximum(problem.unit, jnp.max(jnp.abs(changes[:, :-1])))
    flat = size == 0

    def on_side(unit: Array) -> tuple[Array, Array]:
        side = problem._replace(unit=unit)
        hints = _hints(side, changes / unit, radii)
        # On a small cap the target is far steeper than its values in the survey suggest.
        steepness = jnp.linalg.norm(jax.grad(side.gain)(hints[0]))
        steeper = jnp.isfinite(steepness) & (steepness > jnp.where(flat, 0, 1))
        return unit * jnp.where(steeper, steepness, 1), hints

    size = jnp.where(flat, 1, size)
    return jax.vmap(on_side)(jnp.stack([-size, size]))


def _hints(problem: Ascent, gains: Array, radii: Array) -> Array:
    """Return a point brought in from outside the ball, and the survey's best points in it.

    A threshold on a sum of weights may be crossed on a cap of the ball that holds no point of the
    survey. Outside, it is crossed widely, and the gradient there leads to the cap.
    """
    inside = gains[:, :-1]
    ranked = jnp.argsort(-jnp.max(inside, axis=1))[:_SURVEYED_STARTS]
    outside = jnp.argmax(jnp.where(jnp.isfinite(gains[:, -1]), gains[:, -1], -jnp.inf))
    directions = jax.vmap(lambda k: survey_direction(problem.chart, k))(jnp.append(outside, ranked))
    shares = jnp.where(inside[ranked, 0] > inside[ranked, 1], 0.5, 1).astype(gains.dtype)

    def turn(direction: Array, power: Array) -> tuple[Array, None]:
        slope = jax.grad(problem.gain)((radii[-1] / problem.radius) ** power * direction)
        turned = normalised(direction + 2 * normalised(slope))
        return jnp.where(jnp.all(jnp.isfinite(turned)), turned, direction), None

    # The steps shrink towards the ball's edge, since the cap can be small.
    powers = np.linspace(1, 0, _INWARD_STEPS, dtype=gains.dtype) ** 2
    inward, _ = lax.scan(turn, directions[0], jnp.asarray(powers))
    return jnp.vstack([inward, shares[:, None] * directions[1:]])
