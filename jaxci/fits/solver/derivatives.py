"""Derivatives of a solution, by implicit differentiation of its Karush-Kuhn-Tucker conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.implicit import differentiable_root
from jaxci.fits.numerics.minimum import Minimum, select
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.problems import Linearisation, SolverProblem, TargetExtremum
from jaxci.fits.solver.step import QuadraticStep, inner_products


class _SolvedProblem(NamedTuple):
    """A problem and its solution. Only the first field is differentiated."""

    problem: SolverProblem
    fixed: SolverProblem  # the same problem behind `lax.stop_gradient`
    point: Array
    converged: Array


def with_derivatives(problem: SolverProblem, fixed: SolverProblem, optimum: Minimum) -> Array:
    """Return the optimum's point, with its derivatives with respect to the arrays in `problem`.

    `fixed` is the copy of the problem behind `lax.stop_gradient`, for which the optimum was found.
    """
    # A failed search has no derivative. It gets a finite point, so that it puts no NaN into the
    # gradients of a batch.
    point = jnp.where(
        optimum.converged, optimum.point, jnp.nan_to_num(fixed.relaxed_fit, posinf=0, neginf=0)
    )
    multiplier_count = len(fixed.constraints.psi) + len(fixed.initial_active_set().inactive)
    unknowns = jnp.pad(point.ravel(), (0, multiplier_count))
    solved = _SolvedProblem(problem, fixed, point, optimum.converged)
    root = differentiable_root(_kkt_conditions, solved, unknowns)
    return root[: point.size].reshape(point.shape)


def _kkt_conditions(solved: _SolvedProblem, unknowns: Array) -> Array:
    """Return the conditions, which are zero at the solution.

    The unknowns are the point, followed by the multipliers' changes from their values there.
    """
    fixed, solution = lax.stop_gradient((solved.fixed, solved.point))
    here = fixed.linearise(solution)
    objective_scale = jnp.ones_like(here.increase)
    if isinstance(fixed, TargetExtremum):  # gives the Lagrangian about the curvature of the RSS
        objective_scale = jnp.where(
            solved.converged & (here.gradient_norm > 0), fixed.radius / here.gradient_norm, 1
        )
    step = _step_at_solution(fixed, solution, here, objective_scale * here.gradient)
    is_active = solved.converged & ~step.active.inactive_among(len(here.inverse_norms))
    inverse_norms, multipliers = (
        jnp.where(is_active, x, 0) for x in (here.inverse_norms, step.multipliers)
    )

    point, changes = unknowns[: solution.size].reshape(solution.shape), unknowns[solution.size :]
    (_, residuals), pull_back = jax.vjp(solved.problem.values, point)
    (stationarity,) = pull_back((objective_scale, -(multipliers + changes) * inverse_norms))
    if isinstance(fixed, TargetExtremum):
        # If the limit is not binding, many points can be optimal. A proximal term picks one.
        limit_is_inactive = multipliers[-1] <= tolerances(point).sqrt_eps * fixed.radius
        stationarity += jnp.where(limit_is_inactive, point - solution, 0)
    parametrisation = solved.problem.parametrisation
    if isinstance(parametrisation, Box):
        bounds = step.active.bounds
        off_bound = point - jnp.where(bounds.side > 0, parametrisation.high, parametrisation.low)
        stationarity = jnp.where(bounds.held, off_bound, stationarity)
    # A multiplier is not unique if its constraint depends on no free weight, or if constraints
    # repeat. A small ridge term makes it unique.
    feasibility = residuals * inverse_norms + tolerances(point).rounding * changes
    return jnp.where(solved.converged, jnp.append(stationarity, feasibility), unknowns)


def _step_at_solution(
    problem: SolverProblem, solution: Array, here: Linearisation, gradient: Array
) -> QuadraticStep:
    """Solve the quadratic subproblem at the solution, to obtain its multipliers and active set.

    At an end of the target's feasible range under bounds, many multipliers meet the conditions.
    So the step is asked to move the target slightly, in whichever direction is feasible. That
    selects the multiplier which equals the one-sided derivative.
    """
    parametrisation, tol = problem.parametrisation, tolerances(solution)
    active = problem.initial_active_set()
    indices = jnp.arange(len(here.inverse_norms))
    margins = jnp.where(
        active.inactive_among(len(indices)), jnp.maximum(here.residuals * here.inverse_norms, 0), 0
    )
    allowed = tol.feasible * jnp.sqrt(here.increase) + here.distance_error

    def step_and_violation(offset: Array) -> tuple[QuadraticStep, Array]:
        is_target = (indices == 0) & ~active.inactive_among(len(indices))
        distances = jnp.where(is_target, offset, margins)
        step = parametrisation.step(active, solution, gradient, here.normals, distances, allowed)
        remaining = step.active.violations(distances + inner_products(here.normals, step.change))
        return step, jnp.sum(jnp.abs(remaining))

    if not isinstance(parametrisation, Box) or not len(problem.constraints.psi):
        return step_and_violation(jnp.zeros_like(here.increase))[0]
    offset = 100 * tol.feasible * parametrisation.scale
    steps, violations = lax.map(step_and_violation, jnp.stack([-offset, offset]))
    upwards, downwards = (jax.tree.map(lambda x, k=k: x[k], steps) for k in range(2))
    return select(violations[0] <= offset / 2, upwards, downwards)
