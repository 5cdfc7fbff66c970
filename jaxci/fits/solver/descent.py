"""A descent from one starting point, by sequential quadratic programming.

Each iteration linearises the problem and solves the quadratic subproblem of step.py. Without
bounds, the subproblem's Hessian is the estimate of hessian.py. With bounds it is the Hessian of
the RSS, times the curvature observed along the last step (Barzilai and Borwein, 1988,
doi:10.1093/imanum/8.1.141). A backtracking line search shortens the step until it lowers an
augmented Lagrangian, the merit function. Every point lies within the bounds, and for a range also
within the limit on the RSS.

Where the linearised constraints contradict one another, the step reduces their violation instead.
If it cannot, the constraints are infeasible near that point, and the descent ends.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.descents import SUFFICIENT_DECREASE
from jaxci.fits.numerics.linear_algebra import times
from jaxci.fits.numerics.minimum import Minimum, select, unsolved
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.solver.dense import Dense
from jaxci.fits.solver.hessian import identity_like
from jaxci.fits.solver.problems import Curvature, Linearisation, SolverProblem
from jaxci.fits.solver.step import ActiveSet, combine, inner_products

# 5 to 15 iterations are usual, and 45 where the gradient vanishes at the solution.
_MAX_INFEASIBLE_ITERATIONS = 80
_MAX_ITERATIONS = 400  # for a descent that is nearly feasible by then
_NEARLY_FEASIBLE = 0.01  # a violation, relative to the point's distance from the unrestricted fit
_SAME_OPTIMUM = 0.01  # a descent within this relative distance of a known optimum will end there
_PENALTY = 4.0  # of the merit function; any positive value makes the step a descent direction
_PENALTY_GROWTH = 4  # the factor by which the penalty is raised
_MAX_INCONSISTENT = 8  # iterations whose step can hardly reduce the linearised violation


class FirstIteration(NamedTuple):
    """What a descent computed at its starting point."""

    target_value: Array  # NaN if the problem is not finite there
    target_gradient: Array  # up to a factor
    linearised_solution: Array  # the point after the first full step


class Descent(NamedTuple):
    """The result of a descent, and what search.py needs to judge the problem's difficulty."""

    optimum: Minimum  # its value is the objective, or infinite if the point is not feasible
    first_iteration: FirstIteration
    gradient: Array  # of the objective, at the end
    gradient_norm: Array  # approximate; the largest since the point became nearly feasible
    stalled: Array  # whether it ended at neither a solution nor a local minimum of the violation


class _MeritFunction(NamedTuple):
    """An augmented Lagrangian, with the multipliers and the scaling of the last accepted point."""

    multipliers: Array
    inverse_norms: Array  # turn the constraints' residuals into distances
    penalty: Array  # the matrix of the quadratic penalty on those distances

    def at(self, objective: Array, violations: Array) -> Array:
        distances = self.inverse_norms * violations
        coefficients = times(self.penalty, distances) / 2 - self.multipliers
        return objective + jnp.sum(distances * coefficients)


class _SearchDirection(NamedTuple):
    """The full step from the last accepted point, along which the line search runs."""

    change: Array
    squared_norm: Array
    predicted_decrease: Array  # of the merit function, to first order
    active: ActiveSet
    curvature: Curvature
    constraint_gradient: Array  # the sum of the constraints' gradients times their multipliers


class _State(NamedTuple):
    """The last accepted point, and the line search from there."""

    accepted: Minimum  # its value is the merit function's
    objective: Array  # infinite if the point is not feasible
    gradient: Array
    residuals: Array
    gradient_norm: Array  # the largest since the point became nearly feasible
    # The distance from the constraints, relative to that from the unrestricted fit. It is infinite
    # if the linearised constraints cannot be met.
    relative_violation: Array
    merit: _MeritFunction
    penalty_factor: Array
    direction: _SearchDirection
    step_size: Array  # the fraction of the full step that is tried next
    first_iteration: FirstIteration
    inconsistent_iterations: Array  # counts towards `_MAX_INCONSISTENT`
    infeasible: Array
    ended: Array


def descend(problem: SolverProblem, start: Array, known: Minimum) -> Descent:
    """Descend to a local optimum. A descent that comes near the `known` optimum returns that."""
    squared_norm = problem.parametrisation.squared_norm
    squared_distance = squared_norm(known.point - problem.relaxed_fit)

    def is_near_known(point: Array) -> Array:
        return known.converged & (
            squared_norm(point - known.point) <= _SAME_OPTIMUM**2 * squared_distance
        )

    def unfinished(state: _State) -> Array:
        accepted = state.accepted
        repeats_known = (accepted.iterations > 0) & is_near_known(accepted.point)
        max_iterations = jnp.where(
            state.relative_violation <= _NEARLY_FEASIBLE,
            _MAX_ITERATIONS,
            _MAX_INFEASIBLE_ITERATIONS,
        ).astype(jnp.int32)
        return ~state.ended & ~repeats_known & (accepted.iterations < max_iterations)

    end = lax.while_loop(unfinished, partial(_iterate, problem), _initial_state(problem, start))
    optimum = end.accepted._replace(value=end.objective)
    repeats_known = ~optimum.converged & is_near_known(optimum.point)
    optimum = select(repeats_known, known._replace(iterations=optimum.iterations), optimum)
    stalled = ~optimum.converged & ~end.infeasible
    return Descent(optimum, end.first_iteration, end.gradient, end.gradient_norm, stalled)


def _initial_state(problem: SolverProblem, start: Array) -> _State:
    """Return a state with a step of zero, so that the first iteration evaluates the start."""
    zeros, zero, false = jnp.zeros_like(start), jnp.zeros((), start.dtype), jnp.array(False)
    active = problem.initial_active_set()
    if isinstance(problem.parametrisation, Dense):
        active = active._replace(hessian=identity_like(start))
    residuals = jnp.zeros(len(problem.constraints.psi) + len(active.inactive), start.dtype)
    return _State(
        accepted=unsolved(start),
        objective=zero + jnp.inf,
        gradient=zeros,
        residuals=residuals,
        gradient_norm=zero,
        relative_violation=zero,
        merit=_MeritFunction(residuals, residuals, jnp.outer(residuals, residuals)),
        penalty_factor=zero + 1,
        direction=_SearchDirection(zeros, zero, zero, active, Curvature(zero, zero), zeros),
        step_size=zero,
        first_iteration=FirstIteration(zero + jnp.nan, zeros, start),
        inconsistent_iterations=jnp.int32(0),
        infeasible=false,
        ended=false,
    )


def _iterate(problem: SolverProblem, state: _State) -> _State:
    """Try the pending step. If it is accepted, compute the next one, and otherwise shorten it."""
    last = state.accepted
    point = problem.project(last.point + state.step_size * state.direction.change)
    here = problem.linearise(point)
    state = lax.cond(
        _passes_line_search(state, here),
        lambda: _accept(problem, state, point, here),
        lambda: state._replace(
            step_size=state.step_size / 3, ended=state.step_size < tolerances(point).eps
        ),
    )
    return state._replace(accepted=state.accepted._replace(iterations=last.iterations + 1))


def _passes_line_search(state: _State, here: Linearisation) -> Array:
    """Armijo's condition: whether the pending step has lowered the merit function by enough."""
    merit, direction = state.merit, state.direction
    violations = direction.active.violations(here.residuals)
    # The merit function carries the rounding error of the objective, and that of each distance
    # times the merit function's slope in that distance.
    slopes = jnp.abs(merit.multipliers)
    slopes += jnp.abs(times(merit.penalty, violations * here.inverse_norms))
    error = here.objective_error + jnp.sum(slopes * here.distance_error)
    required_decrease = SUFFICIENT_DECREASE * state.step_size * direction.predicted_decrease
    max_merit = state.accepted.value - required_decrease + error
    # A product of weights is flat where two of them are zero, and a descent cannot leave such a
    # point. So a step may end there only if it has come nearer to ψ without passing it.
    is_trapped = (here.inverse_norms == 0) & (
        violations * (violations - state.residuals) > here.residual_error**2
    )
    is_better = (merit.at(here.objective, violations) <= max_merit) & ~jnp.any(is_trapped)
    is_finite = jnp.isfinite(here.objective_error + jnp.sum(here.residuals))
    return is_finite & (is_better | (state.accepted.iterations == 0))


def _update_curvature(
    problem: SolverProblem, state: _State, here: Linearisation
) -> tuple[Curvature, ActiveSet]:
    """Update the curvature and any BFGS estimate, from the change in the Lagrangian's gradient."""
    direction, step = state.direction, state.step_size * state.direction.change
    multipliers = state.merit.multipliers * state.merit.inverse_norms
    normal_multipliers = jnp.where(here.inverse_norms > 0, multipliers / here.inverse_norms, 0)
    old_gradient = state.gradient - direction.constraint_gradient
    change = here.gradient - combine(normal_multipliers, here.normals) - old_gradient
    observed = jnp.sum(change * step) / (state.step_size**2 * direction.squared_norm)
    # Far from the constraints, the multipliers are poor estimates of those at the solution.
    is_reliable = (direction.squared_norm > 0) & (state.relative_violation < 1)
    observed = jnp.where(is_reliable, observed, jnp.nan)
    curvature = problem.curvature(here, step, observed, direction.curvature, multipliers)
    hessian = direction.active.hessian
    if hessian is None:
        return curvature, direction.active
    expected_change = jnp.where(
        state.relative_violation == jnp.inf,
        0,
        -state.step_size * old_gradient / direction.curvature.observed,
    )
    hessian = hessian.updated(step, change / curvature.nominal, expected_change)
    return curvature._replace(observed=curvature.nominal), direction.active._replace(
        hessian=hessian
    )


def _accept(problem: SolverProblem, state: _State, point: Array, here: Linearisation) -> _State:
    """Return the state at an accepted point, with the next search direction."""
    parametrisation, tol = problem.parametrisation, tolerances(point)
    is_first = state.accepted.iterations == 0
    length = jnp.sqrt(here.increase)  # the distance from the unrestricted fit
    noise = jnp.max(here.distance_error, initial=8 * tol.eps * parametrisation.scale)
    allowed = tol.feasible * length + here.distance_error  # the violation of each constraint

    # 1. Solve the quadratic subproblem.
    curvature, active = _update_curvature(problem, state, here)
    distances = here.residuals * here.inverse_norms
    step = parametrisation.step(
        active, point, here.gradient / curvature.observed, here.normals, distances, allowed
    )
    multipliers = step.multipliers * curvature.observed
    step_length = jnp.sqrt(jnp.abs(step.squared_norm))
    distance_changes = inner_products(here.normals, step.change)

    # 2. Test for a solution: the active constraints hold with equality, the others hold, and the
    # step is negligible.
    residuals = step.active.violations(here.residuals)
    violations = step.active.violations(distances)
    violates_flat = jnp.any((here.inverse_norms == 0) & (jnp.abs(residuals) > here.residual_error))
    is_feasible = jnp.all(jnp.abs(problem.initial_active_set().violations(distances)) <= allowed)
    is_feasible &= ~violates_flat
    meets_active_set = jnp.all(jnp.abs(violations) <= allowed) & ~violates_flat
    violation = jnp.sqrt(jnp.sum(violations**2))
    gradient_norm = jnp.maximum(
        jnp.where(violation <= _NEARLY_FEASIBLE * length, state.gradient_norm, 0),
        here.gradient_norm,
    )
    tolerance = problem.gradient_tolerance(point)
    is_stationary = step_length <= tolerance * gradient_norm / curvature.observed + noise
    # A step that the bounds cut short can be short despite a large gradient, so the decrease in
    # the objective must be negligible too.
    negligible = tolerance * gradient_norm * problem.max_step_length(here) + here.objective_error
    is_stationary &= -jnp.sum(here.gradient * step.change) <= negligible
    converged = meets_active_set & step.solved & is_stationary
    converged |= is_feasible & problem.can_stop_at(here.objective)

    # 3. Test for local infeasibility: the step cannot reduce the linearised violation.
    remaining = jnp.sqrt(jnp.sum(step.active.violations(distances + distance_changes) ** 2))
    is_inconsistent = remaining > tol.sqrt_eps * violation + tol.feasible * length + noise
    hardly_improves = is_inconsistent & (remaining > 0.9 * violation)
    inconsistent_iterations = state.inconsistent_iterations + hardly_improves.astype(jnp.int32)
    cannot_improve = violation - remaining <= tol.sqrt_eps * violation
    cannot_improve |= inconsistent_iterations >= _MAX_INCONSISTENT
    infeasible = ~meets_active_set & step.solved & (cannot_improve | violates_flat)

    # 4. Set up the merit function. It changes with each point, so a descent could cycle, for
    # instance around a product of two weights that are at a bound of zero. To prevent that, the
    # penalty is raised whenever the violation has grown markedly.
    violation_grew = ~is_first & (
        violation > length * jnp.maximum(_NEARLY_FEASIBLE, 2 * state.relative_violation)
    )
    penalty_factor = jnp.where(violation_grew, _PENALTY_GROWTH, 1) * state.penalty_factor
    penalty = _PENALTY * penalty_factor * curvature.nominal * step.sensitivity
    merit = _MeritFunction(multipliers, here.inverse_norms, penalty)
    decrease = jnp.where(
        is_inconsistent,
        jnp.sum(multipliers * distance_changes),
        step_length**2 * curvature.observed,
    )

    change = parametrisation.clip(point + step.change) - point
    constraint_gradient = combine(multipliers, here.normals)
    first_iteration = FirstIteration(*problem.target_at(here), point + step.change)
    return _State(
        accepted=Minimum(point, merit.at(here.objective, residuals), converged, jnp.int32(0)),
        objective=jnp.where(is_feasible, here.objective, jnp.inf),
        gradient=here.gradient,
        residuals=here.residuals,
        gradient_norm=gradient_norm,
        relative_violation=jnp.where(is_inconsistent | violates_flat, jnp.inf, violation / length),
        merit=merit,
        penalty_factor=penalty_factor,
        direction=_SearchDirection(
            change, step_length**2, decrease, step.active, curvature, constraint_gradient
        ),
        step_size=jnp.minimum(1, problem.max_step_length(here) / step_length),
        first_iteration=select(is_first, first_iteration, state.first_iteration),
        inconsistent_iterations=inconsistent_iterations,
        infeasible=infeasible,
        ended=converged | infeasible,
    )
