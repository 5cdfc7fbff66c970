"""Where the descents start. The rule is the same for fits and for ranges.

The first start is the best fit without the target. Most others lie as far from there as a better
solution could. A few are always made, and the rest only as the earlier ones give cause for doubt.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.linear_algebra import entry
from jaxci.fits.numerics.starts import Minimum, select
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.cuts import best_cut
from jaxci.fits.solver.problems import Extreme, Parametrisation, Problem

_DIRECTIONS = 28  # in general position; each second one is the opposite of the one before
_AT_ONCE = 16  # points of a survey


class Kind(IntEnum):
    """Where a start lies."""

    FIRST = 0
    INSIDE = 1  # with each weight off its bound, where a product of weights can be flat
    CUT = 2  # with no path left; for a value near zero under sign bounds
    GENERIC = 3  # in a direction in general position
    OTHER_SIGNS = 4  # a path has the sign of its weights' product, so other signs can do as well
    SURVEYED = 5  # at the most promising of many points
    OUTSIDE = 6  # along the slope far beyond the limit, where a threshold is easier to find


class Doubt(IntEnum):
    """How much reason there is to distrust the best solution so far."""

    NONE = 0
    CURVED = 1  # the target is far from linear
    RIVALS = 2  # a start failed, or two ended at different solutions


class Start(NamedTuple):
    """One entry of the schedule, or with arrays all of them."""

    kind: Array
    doubt: Array  # the least that calls for it
    number: Array  # among the starts of its kind
    among: Array  # so many starts share the points of a survey


def schedule(problem: Problem) -> Start:
    """List the starts, in the order in which they are made."""
    in_box, is_range = isinstance(problem.space, Box), isinstance(problem, Extreme)
    # A range ends a region, so it gets the further starts more readily than a fit of a grid.
    is_frugal = in_box and not is_range
    stages = [
        (Kind.FIRST, Doubt.NONE, range(1)),
        (Kind.INSIDE, Doubt.NONE, range(in_box)),
        (Kind.CUT, Doubt.NONE, range(in_box)),
        (Kind.GENERIC, Doubt.NONE, range(2)),
        (Kind.SURVEYED, Doubt.NONE, range(3 * (problem.is_rugged and is_range))),
        (Kind.OUTSIDE, Doubt.NONE, range(problem.is_rugged and is_range)),
        (Kind.GENERIC, Doubt.CURVED, range(2, 8 if is_frugal else 12)),
        (Kind.SURVEYED, Doubt.RIVALS, range(12 * problem.is_rugged)),
        (
            Kind.OTHER_SIGNS,
            Doubt.RIVALS if is_frugal else Doubt.CURVED,
            range(12, _DIRECTIONS) if in_box else range(problem.space.d),
        ),
    ]
    rows = [(kind, doubt, k, len(numbers)) for kind, doubt, numbers in stages for k in numbers]
    return Start(*np.array(rows, np.int32).T)


def starting_point(problem: Problem, start: Start, best: Minimum, edges: Array) -> Array:
    """Return where a start lies, given the best solution so far and the edges of the target."""
    space, kind = problem.space, start.kind
    radius = _radius(problem, start, best)
    amounts = _generic(space, start.number)
    if isinstance(space, Box):
        amounts = jnp.where(kind == Kind.INSIDE.value, amounts / 10 - problem.face.side, amounts)
    change = _of_length(space, amounts, radius)
    point = jnp.where(kind == Kind.FIRST.value, problem.first, problem.base + change)

    if isinstance(space, Box):
        # These start from no edges at all, and are reflected at the bounds.
        point = jnp.where(kind == Kind.OTHER_SIGNS.value, 2 * space.clip(change) - change, point)
        point = best_cut(space, problem.face, edges, point, kind == Kind.CUT.value)
    else:
        # Negating the changes in the edges into and out of a variable keeps the paths through it.
        mirrored = jnp.where(space.around(start.number), -best.point, best.point)
        point = jnp.where(kind == Kind.OTHER_SIGNS.value, mirrored, point)
    if not problem.is_rugged:
        return point
    point = _surveyed(problem, start, radius, point)
    if isinstance(problem, Extreme):
        point = lax.cond(kind == Kind.OUTSIDE.value, partial(_uphill, problem), lambda x: x, point)
    return point


def _uphill(problem: Extreme, point: Array) -> Array:
    """Return the end of the range if the target had everywhere the slope that it has at a point."""
    space = problem.space
    slope = -jax.grad(lambda x: problem.values(x)[0])(point)
    if isinstance(space, Box):
        slope = space.towards(slope / space.deviations)
    change = problem.radius * lax.rsqrt(space.square(slope)) * slope
    return jnp.where(jnp.all(jnp.isfinite(change)), problem.base + change, point)


def _radius(problem: Problem, start: Start, best: Minimum) -> Array:
    """Return how far from the base a start lies."""
    space = problem.space
    if isinstance(problem, Extreme):
        outside = jnp.maximum(2 * problem.radius, space.d**0.5 * space.scale)
        return jnp.where(start.kind == Kind.OUTSIDE.value, outside, problem.radius)
    # While there is no solution, the starts move out to the corners, where a path sum is extreme.
    farther = space.scale * (1 + 2 * (start.number % 8)).astype(space.scale.dtype)
    return jnp.where(best.converged, jnp.sqrt(space.square(best.point - problem.base)), farther)


def _generic(space: Parametrisation, number: Array) -> Array:
    """Return a fixed amount for each weight. In every other pair, a few weights dominate."""
    drawn = np.random.default_rng(0).normal(size=(_DIRECTIONS // 2, space.d, space.d))
    drawn[1::2] **= 3
    both = np.stack([drawn, -drawn], axis=1).reshape(-1, space.d, space.d)
    return entry(jnp.asarray(both, space.scale.dtype), number)


def _of_length(space: Parametrisation, amounts: Array, radius: Array) -> Array:
    change = space.towards(amounts)
    square = space.square(change)
    return jnp.where(square > 0, radius * lax.rsqrt(square), 0) * change


def _surveyed(problem: Problem, start: Start, radius: Array, otherwise: Array) -> Array:
    """Return the most promising of a start's share of the survey, if it is of that kind.

    A user's function can be flat but for one weight's far end, which a generic direction hardly
    moves. So the survey has the generic directions, and both directions of each weight.
    """
    space, d = problem.space, problem.space.d
    cells = jnp.arange(d * d, dtype=jnp.int32).reshape(d, d)
    count = _DIRECTIONS + 2 * d * d

    def look(number: Array) -> tuple[Array, Array]:
        single = jnp.where(cells == (number - _DIRECTIONS) // 2, 1 - 2 * (number % 2), 0)
        generic = _generic(space, number % _DIRECTIONS)
        amounts = jnp.where(number < _DIRECTIONS, generic, single.astype(generic.dtype))
        point = space.clip(problem.base + _of_length(space, amounts, radius))
        score, residuals = problem.values(point)
        if not isinstance(problem, Extreme):
            score = jnp.sum(jnp.abs(problem.released().misses(residuals)))
        return point, jnp.where((number < count) & ~jnp.isnan(score), score, jnp.inf)

    def look_at_some(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, best, least = state
        points, scores = jax.vmap(look)(number + start.among * np.arange(_AT_ONCE, dtype=np.int32))
        found = entry(points, jnp.argmin(scores)), jnp.min(scores)
        return number + start.among * _AT_ONCE, *select(found[1] < least, found, (best, least))

    is_surveyed = start.kind >= Kind.SURVEYED.value
    first = start.number, otherwise, jnp.full_like(radius, jnp.inf)
    return lax.while_loop(lambda state: is_surveyed & (state[0] < count), look_at_some, first)[1]
