"""Multistart: descend from several starting points, and keep the best local optimum.

Each descent also shows how difficult the problem is, and that decides which of the further starts
in the schedule of starts.py are made.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.fits.numerics.batched_loop import while_running
from jaxci.fits.numerics.linear_algebra import entry
from jaxci.fits.numerics.minimum import Minimum, better_of, unsolved
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.descent import Descent, descend
from jaxci.fits.solver.problems import LeastRss, Parametrisation, SolverProblem, TargetExtremum
from jaxci.fits.solver.starts import Difficulty, Start, StartKind, schedule, starting_point

SQP = Partial(descend)  # the default local solver

# A fit is nearly linear if it lies this near the solution of the linearised problem, relative to
# that solution's distance from the relaxed fit. A range is nearly linear if the change in the
# target's gradient, times the radius, is at most this fraction of the change in its value.
_MAX_NONLINEARITY = 0.5
# For a fit, the two squared distances from the relaxed fit must also agree within this fraction.
_MAX_DISTANCE_ERROR = 0.2
_NEAR_ZERO = 0.1  # as a fraction of the target's value at the first start
_MAX_WORK = 200_000  # iterations times constraints, after which no further start is made
_GROUP = 32  # the number of problems of a batch that run together, if they have only equalities


class MultistartState(NamedTuple):
    """The state between two starts."""

    best: Minimum  # its iterations are the total over all the starts
    stalled: Array  # whether any descent gave up
    difficulty: Array  # the highest `Difficulty` that any descent has shown
    first_value: Array  # the target's value at the first start
    target_edges: Array  # under bounds, the edges in which the target has shown a nonzero gradient
    used: Array  # which starts of the schedule have been made, or are next
    next_start: Array  # an index into the schedule
    running: Array


def multistart(
    problem: SolverProblem, needed: Array, local_solver: Partial = SQP
) -> MultistartState:
    """Descend from each start that the problem calls for, or from none if `needed` is False.

    `local_solver` is called like `descend`. It is a `Partial`, so that the loop receives any traced
    values that are bound to it as arguments.
    """
    parametrisation, constraints = problem.parametrisation, problem.constraints
    has_bounds = isinstance(parametrisation, Box)
    initial = MultistartState(
        best=unsolved(problem.first_start),
        stalled=jnp.array(False),
        difficulty=jnp.int32(Difficulty.NEARLY_LINEAR),
        first_value=jnp.zeros_like(parametrisation.scale),
        target_edges=jnp.zeros(problem.relaxed_fit.shape if has_bounds else 0, bool),
        used=jnp.arange(len(schedule(problem).kind)) == 0,
        next_start=jnp.int32(0),
        running=needed,
    )
    # With only equalities, the problems of a batch take about equally many steps. With bounds or
    # inequalities the work varies widely, and it is faster to run one problem at a time.
    only_equalities = not has_bounds and len(constraints.noise) == len(constraints.psi)
    group = _GROUP if only_equalities else 1
    return while_running(_run_next_start, (local_solver, problem), initial, group)


def _run_next_start(
    solver_and_problem: tuple[Partial, SolverProblem], state: MultistartState
) -> MultistartState:
    """Descend from the next start, and choose the one after it."""
    local_solver, problem = solver_and_problem
    starts = schedule(problem)
    start = Start(*entry(jnp.asarray(np.column_stack(starts)), state.next_start))
    point = starting_point(problem, start, state.best, state.target_edges)
    state = _record_descent(problem, state, start, point, local_solver(problem, point, state.best))

    best, parametrisation = state.best, problem.parametrisation
    due = ~state.used & (starts.min_difficulty <= state.difficulty)
    if isinstance(parametrisation, Box):
        due &= (starts.kind != StartKind.NO_PATH) | _needs_near_zero(
            problem, parametrisation, state
        )
        # There are no other signs to try if no weight can be negative.
        due &= (starts.kind != StartKind.OTHER_SIGNS) | jnp.any(parametrisation.low < 0)
    else:  # these starts are reflections of the best solution, so they need one
        due &= (starts.kind != StartKind.OTHER_SIGNS) | best.converged
    due &= ~(best.converged & problem.can_stop_at(best.value))
    due &= best.iterations <= _MAX_WORK // max(len(problem.constraints.noise), 1)
    indices = np.arange(len(due), dtype=np.int32)
    first_due = jnp.min(jnp.where(due, indices, len(due)))
    return state._replace(
        used=state.used | (indices == first_due), next_start=first_due, running=first_due < len(due)
    )


def _record_descent(
    problem: SolverProblem, state: MultistartState, start: Start, point: Array, descent: Descent
) -> MultistartState:
    """Update the best solution and the difficulty, after a descent from `point`."""
    parametrisation, best, tol = problem.parametrisation, state.best, tolerances(point)
    is_first = start.kind == StartKind.FIRST.value
    first_value = jnp.where(is_first, descent.first_iteration.target_value, state.first_value)
    target_edges = state.target_edges
    if isinstance(parametrisation, Box):
        slopes = jnp.abs(descent.first_iteration.target_gradient) / parametrisation.deviations
        target_edges |= slopes > tol.rounding * jnp.max(slopes)

    if isinstance(problem, TargetExtremum):
        optimum, tie_margin, is_linear = _assess_range_end(problem, point, descent, first_value)
    else:
        optimum, tie_margin, is_linear = _assess_fit(problem, descent, best)
        is_linear |= ~is_first  # a later start is judged only by whether it agrees with the best
    agrees = optimum.converged & (is_first | (jnp.abs(optimum.value - best.value) <= tie_margin))
    difficulty = jnp.where(is_linear, Difficulty.NEARLY_LINEAR.value, Difficulty.NONLINEAR.value)
    difficulty = jnp.where(agrees, difficulty, Difficulty.STARTS_DISAGREE.value).astype(jnp.int32)
    if isinstance(problem, TargetExtremum):
        # Of two converged ends that tie, keep the more extreme, since it may be exactly zero.
        tie_margin = jnp.where(optimum.converged & best.converged, 0, tie_margin)
    return state._replace(
        best=better_of(best, optimum, tie_margin),
        stalled=state.stalled | descent.stalled,
        difficulty=jnp.maximum(state.difficulty, difficulty),
        first_value=first_value,
        target_edges=target_edges,
    )


def _assess_fit(problem: LeastRss, descent: Descent, best: Minimum) -> tuple[Minimum, Array, Array]:
    """Return the descent's optimum, the margin for a tie, and whether the fit is nearly linear."""
    parametrisation, optimum = problem.parametrisation, descent.optimum
    squared_norm = parametrisation.squared_norm
    value = jnp.where(optimum.converged, optimum.value, jnp.inf)
    # The value is only as exact as the constraints are met, so a tie needs a wide margin.
    tie_margin = tolerances(value).stationary * jnp.minimum(value, best.value)
    linearised = descent.first_iteration.linearised_solution
    predicted = squared_norm(linearised - problem.relaxed_fit)
    deviation = squared_norm(optimum.point - linearised)
    is_linear = deviation <= _max_nonlinearity(parametrisation) ** 2 * predicted
    distance_error = squared_norm(optimum.point - problem.relaxed_fit) - predicted
    is_linear &= jnp.abs(distance_error) <= _MAX_DISTANCE_ERROR * predicted
    return optimum._replace(value=value), tie_margin, is_linear


def _assess_range_end(
    problem: TargetExtremum, start: Array, descent: Descent, first_value: Array
) -> tuple[Minimum, Array, Array]:
    """Like `_assess_fit`, for one end of a range."""
    parametrisation, optimum, tol = problem.parametrisation, descent.optimum, tolerances(start)
    first_gradient = descent.first_iteration.target_gradient
    _, (gradient_change, first_norm) = parametrisation.free_gradients(
        jnp.stack([descent.gradient - first_gradient, first_gradient])
    )
    gain = -problem.side * first_value - optimum.value
    # Next to a pole the steps become so short that the descent seems to converge. That is
    # recognised by a final gradient that is huge compared with the target's variation so far.
    variation = jnp.abs(gain) + first_norm * problem.radius
    final_variation = descent.gradient_norm * problem.radius
    optimum = optimum._replace(
        converged=optimum.converged & ~(tol.sqrt_eps * final_variation > variation)
    )
    tie_margin = 10 * tol.sqrt_eps * jnp.fmin(final_variation, variation)
    tie_margin += tol.rounding * abs(first_value)
    # A target that is undefined at an accepted fit has no range. This failed descent then gets the
    # objective −∞, so that no other start can replace it.
    increase = parametrisation.increase(parametrisation.clip(start))
    is_accepted = increase <= (1 + tol.sqrt_eps) * problem.limit
    is_accepted &= len(problem.constraints.noise) == 0
    has_no_range = is_accepted & jnp.isnan(descent.first_iteration.target_value)
    value = jnp.where(has_no_range, -jnp.inf, optimum.value)
    is_linear = problem.radius * gradient_change <= _max_nonlinearity(parametrisation) * gain
    return optimum._replace(value=value), tie_margin, is_linear


def _max_nonlinearity(parametrisation: Parametrisation) -> float:
    """Return the threshold. It is halved under bounds, where mild curvature gives local optima."""
    return _MAX_NONLINEARITY / 2 if isinstance(parametrisation, Box) else _MAX_NONLINEARITY


def _needs_near_zero(problem: SolverProblem, box: Box, state: MultistartState) -> Array:
    """Whether the target must fall nearly to zero, and each of its edges has a bound at zero."""
    if isinstance(problem, TargetExtremum):
        value = jnp.where(state.best.converged, -problem.side * state.best.value, 0)
        applies = problem.side * state.first_value < 0  # this end lies towards zero
    else:
        value = problem.constraints.right_sides[0]
        applies = jnp.array(len(problem.constraints.psi) > 0)
    ratio = value / state.first_value
    is_near = (ratio >= -tolerances(ratio).sqrt_eps) & (ratio < _NEAR_ZERO)
    return applies & is_near & jnp.all(~state.target_edges | (box.low == 0) | (box.high == 0))
