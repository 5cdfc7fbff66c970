"""The best of the descents from several starts, and the judgement of whether more are needed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.numerics.batched_loop import while_running
from jaxci.fits.numerics.linear_algebra import entry
from jaxci.fits.numerics.starts import Minimum, better_of, unsolved
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.descent import Descent, descend
from jaxci.fits.solver.problems import Extreme, LeastRss, Parametrisation, Problem
from jaxci.fits.solver.starts import Doubt, Kind, Start, schedule, starting_point

# From a start and the best solution so far, to a local optimum.
LocalSolver = Callable[[Problem, Array, Minimum], Descent]

# A problem is nearly linear within these shares. A box has local optima on its faces, even where
# the target bends little, so there the first is halved.
_MAX_TURN = 0.5  # of a fit from its linearisation's, or of a range's gradient against its gain
_MAX_STRETCH = 0.2  # of a fit's squared distance from the base
_NEAR_ZERO = 0.1  # of the target's value at the first start
_MAX_WORK = 200_000  # iterations times rows, after which no further start is made
_GROUP = 32  # lanes; without bounds and inequalities they take about as many steps each


class SearchState(NamedTuple):
    """The state between two starts."""

    best: Minimum  # with the iterations of all the starts
    stalled: Array  # whether any of them gave up
    doubt: Array  # the most that any of them raised
    first_value: Array  # of the target, at the first start
    edges: Array  # in a box, those that the target has been seen to depend on
    made: Array  # which starts of the schedule have been made, or are next
    next: Array
    running: Array


def search(problem: Problem, needed: Array, solver: LocalSolver = descend) -> SearchState:
    """Descend from each start that is called for. Unless they are `needed`, none is."""
    space, constraints = problem.space, problem.constraints
    in_box = isinstance(space, Box)
    blank = SearchState(
        best=unsolved(problem.first),
        stalled=jnp.array(False),
        doubt=jnp.int32(Doubt.NONE),
        first_value=jnp.zeros_like(space.scale),
        edges=jnp.zeros(problem.base.shape if in_box else 0, bool),
        made=jnp.arange(len(schedule(problem).kind)) == 0,
        next=jnp.int32(0),
        running=needed,
    )
    # Where the numbers of steps and of exchanges vary widely, lanes run one at a time.
    is_even = not in_box and len(constraints.noise) == len(constraints.psi)
    return while_running(partial(_next_start, solver), problem, blank, _GROUP if is_even else 1)


def _next_start(solver: LocalSolver, problem: Problem, state: SearchState) -> SearchState:
    starts = schedule(problem)
    start = Start(*entry(jnp.asarray(np.column_stack(starts)), state.next))
    point = starting_point(problem, start, state.best, state.edges)
    state = _recorded(problem, state, start, point, solver(problem, point, state.best))

    best, space = state.best, problem.space
    due = ~state.made & (starts.doubt <= state.doubt)
    if isinstance(space, Box):
        due &= (starts.kind != Kind.CUT) | _is_near_zero(problem, space, state)
        # Weights that cannot be negative have no other signs to offer.
        due &= (starts.kind != Kind.OTHER_SIGNS) | jnp.any(space.low < 0)
    else:
        due &= (starts.kind != Kind.OTHER_SIGNS) | best.converged
    due &= ~(best.converged & problem.suffices(best.value))
    due &= best.iterations <= _MAX_WORK // max(len(problem.constraints.noise), 1)
    numbers = np.arange(len(due), dtype=np.int32)
    following = jnp.min(jnp.where(due, numbers, len(due)))
    return state._replace(
        made=state.made | (numbers == following), next=following, running=following < len(due)
    )


def _recorded(
    problem: Problem, state: SearchState, start: Start, point: Array, descent: Descent
) -> SearchState:
    """Take note of a descent from a point."""
    space, best, tol = problem.space, state.best, tolerances(point)
    is_first = start.kind == Kind.FIRST.value
    first_value = jnp.where(is_first, descent.at_start.value, state.first_value)
    edges = state.edges
    if isinstance(space, Box):
        slopes = jnp.abs(descent.at_start.gradient) / space.deviations
        edges |= slopes > tol.rounding * jnp.max(slopes)

    if isinstance(problem, Extreme):
        found, margin, is_linear = _judge_range(problem, point, descent, first_value)
    else:
        found, margin, is_linear = _judge_fit(problem, descent, best)
        is_linear |= ~is_first  # a later start ends at the same solution, or at a rival
    agrees = found.converged & (is_first | (jnp.abs(found.value - best.value) <= margin))
    doubt = jnp.where(is_linear, Doubt.NONE.value, Doubt.CURVED.value)
    doubt = jnp.where(agrees, doubt, Doubt.RIVALS.value).astype(jnp.int32)
    if isinstance(problem, Extreme):  # the outer of two ends counts, since it may be exactly zero
        margin = jnp.where(found.converged & best.converged, 0, margin)
    return state._replace(
        best=better_of(best, found, margin),
        stalled=state.stalled | descent.stalled,
        doubt=jnp.maximum(state.doubt, doubt),
        first_value=first_value,
        edges=edges,
    )


def _judge_fit(problem: LeastRss, descent: Descent, best: Minimum) -> tuple[Minimum, Array, Array]:
    """Return the fit, the margin within which another ties, and if the problem is nearly linear."""
    space, found = problem.space, descent.found
    value = jnp.where(found.converged, found.value, jnp.inf)
    # The value is only as exact as the constraints are met, so a tie needs a wide margin.
    margin = tolerances(value).stationary * jnp.minimum(value, best.value)
    linear = descent.at_start.solution
    predicted = space.square(linear - problem.base)
    is_linear = space.square(found.point - linear) <= _most_turn(space) ** 2 * predicted
    segment = space.square(found.point - problem.base) - predicted
    is_linear &= jnp.abs(segment) <= _MAX_STRETCH * predicted
    return found._replace(value=value), margin, is_linear


def _judge_range(
    problem: Extreme, start: Array, descent: Descent, first_value: Array
) -> tuple[Minimum, Array, Array]:
    """Like `_judge_fit`, for an end of a range."""
    space, found, tol = problem.space, descent.found, tolerances(start)
    first_gradient = descent.at_start.gradient
    _, (bend, first_steepness) = space.steepness(
        jnp.stack([descent.gradient - first_gradient, first_gradient])
    )
    gain = -problem.side * first_value - found.value
    # Next to a pole, the steps become too short to take, and the slope dwarfs the gain.
    spread = jnp.abs(gain) + first_steepness * problem.radius
    rise = descent.steepness * problem.radius
    found = found._replace(converged=found.converged & ~(tol.half * rise > spread))
    margin = 10 * tol.half * jnp.fmin(rise, spread) + tol.rounding * abs(first_value)
    # A target that has no value at an accepted fit has no range. Nothing can beat that verdict.
    is_accepted = space.increase(space.clip(start)) <= (1 + tol.half) * problem.limit
    is_accepted &= len(problem.constraints.noise) == 0
    value = jnp.where(is_accepted & jnp.isnan(descent.at_start.value), -jnp.inf, found.value)
    return found._replace(value=value), margin, problem.radius * bend <= _most_turn(space) * gain


def _most_turn(space: Parametrisation) -> float:
    return _MAX_TURN / 2 if isinstance(space, Box) else _MAX_TURN


def _is_near_zero(problem: Problem, box: Box, state: SearchState) -> Array:
    """Whether the target must fall nearly to zero, and each of its edges has a bound there."""
    if isinstance(problem, Extreme):
        reached = jnp.where(state.best.converged, -problem.side * state.best.value, 0)
        is_sought = problem.side * state.first_value < 0
    else:
        reached = problem.constraints.levels[0]
        is_sought = jnp.array(len(problem.constraints.psi) > 0)
    share = reached / state.first_value
    is_near = (share >= -tolerances(share).half) & (share < _NEAR_ZERO)
    return is_sought & is_near & jnp.all(~state.edges | (box.low == 0) | (box.high == 0))
