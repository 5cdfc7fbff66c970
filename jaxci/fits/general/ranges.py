"""The range of a smooth function over the fits that one ordering or graph accepts.

In whitened coordinates those fits are the ball ‖X‖² ≤ slack. The ball is the shadow of a sphere
with one more dimension, so L-BFGS on that sphere finds extremes on the boundary and inside alike.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.general.constancy import survey, survey_direction, survey_radii
from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.descents import lbfgs
from jaxci.fits.numerics.linear_algebra import entry
from jaxci.fits.numerics.starts import (
    Attempt,
    Minimum,
    Search,
    Stage,
    best_of_starts,
    generic_direction,
    generic_directions,
    mirror,
    normalised,
    unsolved,
)
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.targets.functions import is_built_in

_GENERIC_STARTS = 22
_SURVEYED_STARTS = 8
_INWARD_STEPS = 30


class Range(NamedTuple):
    """The least and the greatest value."""

    low: Array
    high: Array
    converged: Array


class _Problem(NamedTuple):
    """Maximise the `gain` on the unit ball."""

    chart: Chart
    target: Function
    radius: Array
    middle: Array  # the target at the unrestricted fit
    unit: Array  # about half the range; negative for the least value
    slope: Array  # of the gain, at zero
    hints: Array  # (count, unknowns): points of the unit ball that the survey suggests

    def gain(self, point: Array) -> Array:
        return (self.target(self.chart.at(self.radius * point)) - self.middle) / self.unit


def extremes(chart: Chart, target: Function, slack: Array) -> Range:
    """Return the range of the target over the ball."""
    radius = jnp.sqrt(slack)
    origin = chart.origin()
    at = jax.value_and_grad(lambda point: target(chart.at(radius * point)))
    values, slopes = jax.vmap(at)(jnp.stack([origin, generic_directions(1, chart)[0]]))
    middle = values[0]
    # The gradient alone would be the wrong unit at a saddle, such as a product of two zeros.
    unit = jnp.maximum(jnp.linalg.norm(slopes[0]), jnp.abs(values[1] - middle))
    radii = survey_radii(chart, slack)
    changes = None if is_built_in(target) else survey(chart, target, radii) - middle
    if changes is not None:
        unit = jnp.maximum(unit, jnp.max(jnp.abs(changes[:, :-1])))
    # A unit near the target's rounding error would make noise look like a landscape.
    unit = jnp.maximum(unit, 1e4 * tolerances(chart.centre).eps * jnp.abs(middle))
    flat = unit == 0
    unit = jnp.where(flat, 1, unit)

    def farthest(unit: Array) -> tuple[Minimum, Array]:
        none = jnp.zeros((0, len(origin)), origin.dtype)
        problem = _Problem(chart, target, radius, middle, unit, slopes[0] / unit, none)
        if changes is not None:
            hints = _hints(problem, changes / unit, radii)
            # On a small cap the target is far steeper than its values in the survey suggest.
            steepness = jnp.linalg.norm(jax.grad(problem.gain)(hints[0]))
            steeper = jnp.isfinite(steepness) & (steepness > jnp.where(flat, 0, 1))
            factor = jnp.where(steeper, steepness, 1)
            unit *= factor
            problem = problem._replace(hints=hints, unit=unit, slope=problem.slope / factor)
        blank = unsolved(jnp.append(origin, origin[0]))
        return best_of_starts(
            _attempt, _schedule(problem), problem, blank, jnp.array(True)
        ).best, unit

    found, units = jax.vmap(farthest)(jnp.stack([-unit, unit]))
    gains = jnp.where(jnp.isfinite(found.value), jnp.maximum(-found.value, 0), jnp.nan)
    converged = jnp.all(found.converged & jnp.isfinite(gains))
    low, high = middle + units * gains
    return Range(low, high, converged)


def _hints(problem: _Problem, gains: Array, radii: Array) -> Array:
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


def _attempt(problem: _Problem, search: Search, start: Array) -> Attempt:
    tol = tolerances(problem.unit)
    # The gain carries the rounding error of the target's value, and that of the weights B̂.
    in_weights = jnp.minimum(problem.chart.scale() / problem.radius, 1e3)
    noise = 16 * tol.eps * (jnp.abs(problem.middle / problem.unit) + in_weights)

    def objective(v: Array) -> Array:
        square = jnp.sum(v**2)
        # The first term holds v near the sphere, with the curvature 1 that L-BFGS expects.
        return (square - 1) ** 2 / 8 - problem.gain(v[:-1] * lax.rsqrt(square))

    # The error in the value is about the squared gradient, and so at the unit's rounding error.
    found = lbfgs(objective, normalised(start), tol.rounding / 2, 1.0, noise)
    margin = tol.accuracy * (1 + jnp.abs(found.value)) + noise
    other = (search.made > 0) & ~(jnp.abs(found.value - search.best.value) <= 100 * margin)
    linear_gain = jnp.linalg.norm(problem.slope)
    bent = ~(jnp.abs(found.value + linear_gain) < 0.5 * linear_gain)
    # A start where the target is not finite beats all others, and so voids the answer.
    void = ~jnp.isfinite(found.value)
    found = found._replace(value=jnp.where(void, -jnp.inf, found.value))
    return Attempt(found, jnp.where(void, 0, margin), other | bent)


def _schedule(problem: _Problem) -> list[Stage]:
    """List the starts, which are points of the sphere. A built-in target has no hints."""
    hints = len(problem.hints)
    sure = min(hints, 2)
    return [
        Stage(2, _up_or_down),
        Stage(2, partial(_generic, 0)),
        Stage(sure, partial(_hinted, 0)),
        Stage(_GENERIC_STARTS - 2, partial(_generic, 2), _in_doubt),
        Stage(hints - sure, partial(_hinted, sure), _in_doubt),
        Stage(2 * len(problem.chart.place), _mirrored, _in_doubt),
    ]


def _in_doubt(problem: _Problem, search: Search) -> Array:
    """Whether two starts disagreed, or the target is far from linear."""
    return search.doubt > 0


def _up_or_down(problem: _Problem, search: Search, k: Array) -> Array:
    """Start up the slope (k = 0) or down it."""
    generic = generic_directions(2 + _GENERIC_STARTS, problem.chart)
    uphill = normalised(problem.slope) + 1e-3 * generic[0]  # in case there is no slope
    # Starting exactly opposite the optimum would be slow, so lean away.
    return _off_equator(normalised(jnp.where(k == 0, uphill, 0.5 * generic[-2] - uphill)))


def _generic(first: int, problem: _Problem, search: Search, k: Array) -> Array:
    return _off_equator(generic_direction(problem.chart, 2 + _GENERIC_STARTS, 2 + first + k))


def _off_equator(direction: Array) -> Array:
    """The equator is a trap, since the slope across it is always zero."""
    return jnp.append(direction, jnp.asarray(0.05, direction.dtype))


def _hinted(first: int, problem: _Problem, search: Search, k: Array) -> Array:
    point = entry(problem.hints, first + k)
    # Leave the equator only slightly, to stay on the cap.
    return jnp.append(point, jnp.sqrt(jnp.maximum(1 - jnp.sum(point**2), 1e-6)))


def _mirrored(problem: _Problem, search: Search, k: Array) -> Array:
    d = len(problem.chart.place)
    best = search.best.point
    return jnp.append(mirror(best[:-1], d, k % d), best[-1])
