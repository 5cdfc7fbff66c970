"""A descent from one start: linearise the problem, take its quadratic step, and repeat.

This is sequential quadratic programming. Without bounds, hessian.py estimates its Hessian. Within
bounds it is that of the RSS, times the curvature that the last step met (Barzilai and Borwein,
1988, doi:10.1093/imanum/8.1.141). A step that raises an augmented Lagrangian is shortened, and
tried again. Every point lies within the bounds, and for a range within the limit.

Where the linearised constraints contradict one another, the step reduces their violation instead.
If it cannot, the constraints are infeasible near that point, and the descent ends.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.descents import SUFFICIENT_DECREASE
from jaxci.fits.numerics.linear_algebra import times
from jaxci.fits.numerics.starts import Minimum, select, unsolved
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.solver.dense import Dense
from jaxci.fits.solver.hessian import identity_like
from jaxci.fits.solver.problems import Curvature, Problem, Tangent
from jaxci.fits.solver.step import ActiveSet, combine, products

_MANY_ITERATIONS = 80  # 5 to 15 are usual, and 45 where the gradient vanishes at the solution
_MAX_ITERATIONS = 400  # for a descent that has come within `_NEAR` of the constraints by then
_NEAR = 0.01  # relative to the point's distance from the unrestricted fit
_MERGED = 0.01  # a start that comes this near a known solution, relatively, is heading there
_PENALTY = 4.0  # of the merit function; any positive value makes the step a descent
_STRICTER = 4  # the factor by which the penalty is raised
_MAX_CONTRADICTIONS = 8  # points at which the linearised constraints can hardly be approached


class AtStart(NamedTuple):
    """What the first iteration found."""

    value: Array  # of the target; NaN if the problem is not finite there
    gradient: Array  # a multiple of the target's
    solution: Array  # of the linearised problem


class Descent(NamedTuple):
    """Where a descent ended, and what it saw on the way."""

    found: Minimum  # its value is the objective; infinite unless the point is feasible
    at_start: AtStart
    gradient: Array  # of the objective, at the end
    steepness: Array  # about its length; the greatest since the point came near the constraints
    stalled: Array  # whether it ended at neither a solution nor the least violation nearby


class _Merit(NamedTuple):
    """An augmented Lagrangian, with the multipliers and scales of the last accepted point."""

    multipliers: Array
    scales: Array  # from the residuals to distances
    penalty: Array  # a matrix

    def at(self, objective: Array, misses: Array) -> Array:
        distances = self.scales * misses
        pulls = times(self.penalty, distances) / 2 - self.multipliers
        return objective + jnp.sum(distances * pulls)


class _Plan(NamedTuple):
    """The step from the last accepted point."""

    change: Array
    square: Array  # its squared length
    decrease: Array  # of the merit along it, to first order
    active: ActiveSet
    curvature: Curvature
    pull: Array  # of the rows on the point: their gradients times their multipliers


class _State(NamedTuple):
    found: Minimum  # the last accepted point; its value is the merit there
    objective: Array  # there, if it is feasible
    gradient: Array
    residuals: Array
    steepness: Array
    miss: Array  # the distance from the constraints, relative to that from the unrestricted fit
    merit: _Merit
    strictness: Array  # the factor on its penalty
    plan: _Plan
    share: Array  # of the plan's change, to be tried next
    at_start: AtStart
    contradictions: Array
    infeasible: Array
    ended: Array


def descend(problem: Problem, start: Array, known: Minimum) -> Descent:
    """Descend to a local optimum, or return `known` if the descent heads there."""
    space = problem.space
    reach = space.square(known.point - problem.base)

    def heads_for(point: Array) -> Array:
        return known.converged & (space.square(point - known.point) <= _MERGED**2 * reach)

    def unfinished(state: _State) -> Array:
        found = state.found
        merges = (found.iterations > 0) & heads_for(found.point)
        most = jnp.where(state.miss <= _NEAR, _MAX_ITERATIONS, _MANY_ITERATIONS).astype(jnp.int32)
        return ~state.ended & ~merges & (found.iterations < most)

    end = lax.while_loop(unfinished, partial(_iterate, problem), _before(problem, start))
    found = end.found._replace(value=end.objective)
    merged = ~found.converged & heads_for(found.point)
    found = select(merged, known._replace(iterations=found.iterations), found)
    stalled = ~found.converged & ~end.infeasible
    return Descent(found, end.at_start, end.gradient, end.steepness, stalled)


def _before(problem: Problem, start: Array) -> _State:
    """Return the state before the first iteration, whose step leads to the start itself."""
    zeros, zero, no = jnp.zeros_like(start), jnp.zeros((), start.dtype), jnp.array(False)
    active = problem.released()
    if isinstance(problem.space, Dense):
        active = active._replace(hessian=identity_like(start))
    rows = jnp.zeros(len(problem.constraints.psi) + len(active.released), start.dtype)
    return _State(
        found=unsolved(start),
        objective=zero + jnp.inf,
        gradient=zeros,
        residuals=rows,
        steepness=zero,
        miss=zero,
        merit=_Merit(rows, rows, jnp.outer(rows, rows)),
        strictness=zero + 1,
        plan=_Plan(zeros, zero, zero, active, Curvature(zero, zero), zeros),
        share=zero,
        at_start=AtStart(zero + jnp.nan, zeros, start),
        contradictions=jnp.int32(0),
        infeasible=no,
        ended=no,
    )


def _iterate(problem: Problem, state: _State) -> _State:
    """Try the pending step. Plan the next one if it is accepted, and else shorten it."""
    last = state.found
    point = problem.admitted(last.point + state.share * state.plan.change)
    here = problem.tangent(point)
    state = lax.cond(
        _is_accepted(state, here),
        lambda: _accepted(problem, state, point, here),
        lambda: state._replace(share=state.share / 3, ended=state.share < tolerances(point).eps),
    )
    return state._replace(found=state.found._replace(iterations=last.iterations + 1))


def _is_accepted(state: _State, here: Tangent) -> Array:
    """The line search: whether the pending step has lowered the merit by enough."""
    merit = state.merit
    misses = state.plan.active.misses(here.residuals)
    # The merit carries the rounding error of the objective, and that of each row times its pull.
    pulls = jnp.abs(merit.multipliers) + jnp.abs(times(merit.penalty, misses * here.scales))
    error = here.error + jnp.sum(pulls * here.rounding)
    allowed = state.found.value - SUFFICIENT_DECREASE * state.share * state.plan.decrease + error
    # A product of weights is flat where two of them are held at zero, and there is no way back.
    # So a step may end there only if it has come nearer to ψ, and not passed it.
    is_trap = (here.scales == 0) & (misses * (misses - state.residuals) > here.noise**2)
    is_better = (merit.at(here.objective, misses) <= allowed) & ~jnp.any(is_trap)
    is_finite = jnp.isfinite(here.error + jnp.sum(here.residuals))
    return is_finite & (is_better | (state.found.iterations == 0))


def _learnt(problem: Problem, state: _State, here: Tangent) -> tuple[Curvature, ActiveSet]:
    """Return the curvature that the step met, from the change in the Lagrangian's gradient."""
    plan, step = state.plan, state.share * state.plan.change
    multipliers = state.merit.multipliers * state.merit.scales
    shares = jnp.where(here.scales > 0, multipliers / here.scales, 0)
    before = state.gradient - plan.pull
    change = here.gradient - combine(shares, here.normals) - before
    # Far from the constraints, the multipliers say little of those at the solution.
    seen = jnp.sum(change * step) / (state.share**2 * plan.square)
    seen = jnp.where((plan.square > 0) & (state.miss < 1), seen, jnp.nan)
    curvature = problem.curvature(here, step, seen, plan.curvature, multipliers)
    hessian = plan.active.hessian
    if hessian is None:
        return curvature, plan.active
    expected = jnp.where(state.miss == jnp.inf, 0, -state.share * before / plan.curvature.seen)
    hessian = hessian.updated(step, change / curvature.usual, expected)
    return curvature._replace(seen=curvature.usual), plan.active._replace(hessian=hessian)


def _accepted(problem: Problem, state: _State, point: Array, here: Tangent) -> _State:
    """Return the state at an accepted point, with the next step."""
    space, tol = problem.space, tolerances(point)
    is_first = state.found.iterations == 0
    length = jnp.sqrt(here.increase)
    noise = jnp.max(here.rounding, initial=8 * tol.eps * space.scale)
    allowed = tol.feasible * length + here.rounding

    # 1. The quadratic step.
    curvature, active = _learnt(problem, state, here)
    distances = here.residuals * here.scales
    step = space.step(
        active, point, here.gradient / curvature.seen, here.normals, distances, allowed
    )
    multipliers = step.multipliers * curvature.seen
    size = jnp.sqrt(jnp.abs(step.square))
    gains = products(here.normals, step.change)

    # 2. Whether the point is a solution. A row that binds must be met, and the others must hold.
    residuals, misses = step.active.misses(here.residuals), step.active.misses(distances)
    is_stuck = jnp.any((here.scales == 0) & (jnp.abs(residuals) > here.noise))
    is_feasible = jnp.all(jnp.abs(problem.released().misses(distances)) <= allowed) & ~is_stuck
    is_met = jnp.all(jnp.abs(misses) <= allowed) & ~is_stuck
    miss = jnp.sqrt(jnp.sum(misses**2))
    steepness = jnp.maximum(jnp.where(miss <= _NEAR * length, state.steepness, 0), here.steepness)
    is_stationary = size <= problem.stationary(point) * steepness / curvature.seen + noise
    # A step that the bounds cut short says little of the gradient, so its gain must be small too.
    negligible = problem.stationary(point) * steepness * problem.longest_step(here) + here.error
    is_stationary &= -jnp.sum(here.gradient * step.change) <= negligible
    converged = is_met & step.solved & is_stationary
    converged |= is_feasible & problem.suffices(here.objective)

    # 3. Whether there is no solution nearby, since the step cannot meet the constraints.
    left = jnp.sqrt(jnp.sum(step.active.misses(distances + gains) ** 2))
    is_blocked = left > tol.half * miss + tol.feasible * length + noise
    contradictions = state.contradictions + (is_blocked & (left > 0.9 * miss)).astype(jnp.int32)
    is_hopeless = (miss - left <= tol.half * miss) | (contradictions >= _MAX_CONTRADICTIONS)
    infeasible = ~is_met & step.solved & (is_hopeless | is_stuck)

    # 4. The merit function. It changes with each point, so a descent could cycle, as around a
    # product of two weights that are held at zero. Leaving the constraints raises the penalty.
    has_left = ~is_first & (miss > length * jnp.maximum(_NEAR, 2 * state.miss))
    strictness = jnp.where(has_left, _STRICTER, 1) * state.strictness
    penalty = _PENALTY * strictness * curvature.usual * step.stiffness
    merit = _Merit(multipliers, here.scales, penalty)
    decrease = jnp.where(is_blocked, jnp.sum(multipliers * gains), size**2 * curvature.seen)

    change = space.clip(point + step.change) - point
    pull = combine(multipliers, here.normals)
    at_start = AtStart(*problem.target_at(here), point + step.change)
    return _State(
        found=Minimum(point, merit.at(here.objective, residuals), converged, jnp.int32(0)),
        objective=jnp.where(is_feasible, here.objective, jnp.inf),
        gradient=here.gradient,
        residuals=here.residuals,
        steepness=steepness,
        miss=jnp.where(is_blocked | is_stuck, jnp.inf, miss / length),
        merit=merit,
        strictness=strictness,
        plan=_Plan(change, size**2, decrease, step.active, curvature, pull),
        share=jnp.minimum(1, problem.longest_step(here) / size),
        at_start=select(is_first, at_start, state.at_start),
        contradictions=contradictions,
        infeasible=infeasible,
        ended=converged | infeasible,
    )
