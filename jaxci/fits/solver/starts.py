"""The starting points of the descents. Fits and ranges share one schedule of them.

The first start is the best fit that ignores the target. Most others lie as far from the relaxed
fit as a better solution could. A few starts are always made, and the rest only if the earlier
descents have shown the problem to be difficult.

A *generic* direction is drawn at random, with a fixed seed, so that it is parallel to nothing
special in the problem.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.linear_algebra import entry
from jaxci.fits.numerics.minimum import Minimum, select
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.problems import Parametrisation, SolverProblem, TargetExtremum
from jaxci.fits.solver.zero_effect import best_fit_without_path

_GENERIC_DIRECTIONS = 28  # they come in opposite pairs
_SCREENED_AT_ONCE = 16  # the number of candidate points that are evaluated together


class StartKind(IntEnum):
    """The rule that gives a starting point. Those from ``SCREENED`` on screen candidate points."""

    FIRST = 0  # the best fit that ignores the target
    INTERIOR = (
        1  # every weight is moved off its bound, since a product of weights can be flat there
    )
    NO_PATH = 2  # the best fit with a total effect of zero, for values near zero under sign bounds
    GENERIC = 3  # in a generic direction from the relaxed fit
    OTHER_SIGNS = 4  # the weights along a path can give the same product with other signs
    SCREENED = 5  # the best of many candidate points
    # In the direction of the target's gradient at a screened point far beyond the limit. A
    # threshold in the target is easier to detect there.
    DISTANT_GRADIENT = 6


class Difficulty(IntEnum):
    """How much reason the descents so far give to doubt that the best solution is global."""

    NEARLY_LINEAR = 0
    NONLINEAR = 1  # the target is far from linear
    STARTS_DISAGREE = 2  # a descent failed, or two ended at different solutions


class Start(NamedTuple):
    """One entry of the schedule, or the whole schedule if the fields are vectors."""

    kind: Array  # a `StartKind`
    min_difficulty: Array  # the start is made only at this `Difficulty` or above
    number: Array  # selects a direction, a position in the ordering, or a part of the candidates
    stage_size: Array  # the number of starts among which the screened candidates are divided


def schedule(problem: SolverProblem) -> Start:
    """List the possible starts, in the order in which they are made."""
    has_bounds = isinstance(problem.parametrisation, Box)
    is_range = isinstance(problem, TargetExtremum)
    # Fits under bounds get fewer starts, because they come in large grids, whereas a single range
    # can set the end of a confidence region.
    fewer = has_bounds and not is_range
    screens_always = problem.may_have_plateaus and is_range
    stages = [
        (StartKind.FIRST, Difficulty.NEARLY_LINEAR, range(1)),
        (StartKind.INTERIOR, Difficulty.NEARLY_LINEAR, range(has_bounds)),
        (StartKind.NO_PATH, Difficulty.NEARLY_LINEAR, range(has_bounds)),
        (StartKind.GENERIC, Difficulty.NEARLY_LINEAR, range(2)),
        (StartKind.SCREENED, Difficulty.NEARLY_LINEAR, range(3 * screens_always)),
        (StartKind.DISTANT_GRADIENT, Difficulty.NEARLY_LINEAR, range(screens_always)),
        (StartKind.GENERIC, Difficulty.NONLINEAR, range(2, 8 if fewer else 12)),
        (StartKind.SCREENED, Difficulty.STARTS_DISAGREE, range(12 * problem.may_have_plateaus)),
        (
            StartKind.OTHER_SIGNS,
            Difficulty.STARTS_DISAGREE if fewer else Difficulty.NONLINEAR,
            range(12, _GENERIC_DIRECTIONS) if has_bounds else range(problem.parametrisation.d),
        ),
    ]
    starts = [
        (kind, min_difficulty, number, len(numbers))
        for kind, min_difficulty, numbers in stages
        for number in numbers
    ]
    return Start(*np.array(starts, np.int32).T)


def starting_point(
    problem: SolverProblem, start: Start, best: Minimum, target_edges: Array
) -> Array:
    """Return a start's point, given the best solution so far and the edges that the target uses."""
    parametrisation, kind = problem.parametrisation, start.kind
    radius = _start_radius(problem, start, best)
    amounts = _generic_amounts(parametrisation, start.number)
    if isinstance(parametrisation, Box):
        amounts = jnp.where(
            kind == StartKind.INTERIOR.value, amounts / 10 - problem.active_bounds.side, amounts
        )
    change = _change_of_length(parametrisation, amounts, radius)
    point = jnp.where(
        kind == StartKind.FIRST.value, problem.first_start, problem.relaxed_fit + change
    )

    if isinstance(parametrisation, Box):
        # For other signs, add the change to weights of zero, and reflect it at the bounds.
        point = jnp.where(
            kind == StartKind.OTHER_SIGNS.value, 2 * parametrisation.clip(change) - change, point
        )
        needed = kind == StartKind.NO_PATH.value
        point = best_fit_without_path(
            parametrisation, problem.active_bounds, target_edges, point, needed
        )
    else:
        # Negating the changes in the edges into and out of a variable keeps their products along
        # the paths through it.
        flipped = jnp.where(parametrisation.incident_entries(start.number), -best.point, best.point)
        point = jnp.where(kind == StartKind.OTHER_SIGNS.value, flipped, point)
    if not problem.may_have_plateaus:
        return point
    point = _best_screened_point(problem, start, radius, point)
    if isinstance(problem, TargetExtremum):
        needed = kind == StartKind.DISTANT_GRADIENT.value
        point = lax.cond(needed, partial(_along_gradient, problem), lambda x: x, point)
    return point


def _along_gradient(problem: TargetExtremum, point: Array) -> Array:
    """Return the optimum of a linear target that has this target's gradient at `point`."""
    parametrisation = problem.parametrisation
    direction = -jax.grad(lambda x: problem.values(x)[0])(point)
    if isinstance(parametrisation, Box):
        direction = parametrisation.standardised_change(direction / parametrisation.deviations)
    change = problem.radius * lax.rsqrt(parametrisation.squared_norm(direction)) * direction
    return jnp.where(jnp.all(jnp.isfinite(change)), problem.relaxed_fit + change, point)


def _start_radius(problem: SolverProblem, start: Start, best: Minimum) -> Array:
    """Return the distance of a start from the relaxed fit."""
    parametrisation, scale = problem.parametrisation, problem.parametrisation.scale
    if isinstance(problem, TargetExtremum):
        distant = jnp.maximum(2 * problem.radius, parametrisation.d**0.5 * scale)
        return jnp.where(start.kind == StartKind.DISTANT_GRADIENT.value, distant, problem.radius)
    # Until a solution is found, successive starts lie farther out. Under bounds they so approach
    # the corners of the box, where a sum over paths takes its extreme values.
    growing = scale * (1 + 2 * (start.number % 8)).astype(scale.dtype)
    best_distance = jnp.sqrt(parametrisation.squared_norm(best.point - problem.relaxed_fit))
    return jnp.where(best.converged, best_distance, growing)


def _generic_amounts(parametrisation: Parametrisation, number: Array) -> Array:
    """Return a generic direction, as an amount for each weight.

    Every second pair of directions is cubed, so that a few weights dominate in it.
    """
    d = parametrisation.d
    drawn = np.random.default_rng(0).normal(size=(_GENERIC_DIRECTIONS // 2, d, d))
    drawn[1::2] **= 3
    directions = np.stack([drawn, -drawn], axis=1).reshape(-1, d, d)
    return entry(jnp.asarray(directions, parametrisation.scale.dtype), number)


def _change_of_length(parametrisation: Parametrisation, amounts: Array, radius: Array) -> Array:
    """Return the change that moves the weights in proportion to `amounts`, with length `radius`."""
    change = parametrisation.standardised_change(amounts)
    squared_norm = parametrisation.squared_norm(change)
    return jnp.where(squared_norm > 0, radius * lax.rsqrt(squared_norm), 0) * change


def _best_screened_point(
    problem: SolverProblem, start: Start, radius: Array, default: Array
) -> Array:
    """Return the best of this start's candidate points, or `default` if its kind screens none.

    For a range the best has the least objective, and for a fit the least violation. A user's
    function can be flat except at extreme values of one weight, which a generic direction hardly
    moves. So the candidates lie in the generic directions, and in both directions of each weight.
    """
    parametrisation, d = problem.parametrisation, problem.parametrisation.d
    weight_numbers = jnp.arange(d * d, dtype=jnp.int32).reshape(d, d)
    count = _GENERIC_DIRECTIONS + 2 * d * d

    def candidate(number: Array) -> tuple[Array, Array]:
        is_moved = weight_numbers == (number - _GENERIC_DIRECTIONS) // 2
        single = jnp.where(is_moved, 1 - 2 * (number % 2), 0)
        generic = _generic_amounts(parametrisation, number % _GENERIC_DIRECTIONS)
        amounts = jnp.where(number < _GENERIC_DIRECTIONS, generic, single.astype(generic.dtype))
        change = _change_of_length(parametrisation, amounts, radius)
        point = parametrisation.clip(problem.relaxed_fit + change)
        score, residuals = problem.values(point)
        if not isinstance(problem, TargetExtremum):
            score = jnp.sum(jnp.abs(problem.initial_active_set().violations(residuals)))
        return point, jnp.where((number < count) & ~jnp.isnan(score), score, jnp.inf)

    def screen_group(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, best_point, best_score = state
        numbers = number + start.stage_size * np.arange(_SCREENED_AT_ONCE, dtype=np.int32)
        points, scores = jax.vmap(candidate)(numbers)
        point, score = entry(points, jnp.argmin(scores)), jnp.min(scores)
        next_number = number + start.stage_size * _SCREENED_AT_ONCE
        return next_number, *select(score < best_score, (point, score), (best_point, best_score))

    screens = start.kind >= StartKind.SCREENED.value
    initial = start.number, default, jnp.full_like(radius, jnp.inf)
    return lax.while_loop(lambda state: screens & (state[0] < count), screen_group, initial)[1]
