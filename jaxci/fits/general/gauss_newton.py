"""A descent to the nearest point: solve the linearised problem, and repeat.

This is Gauss-Newton, known in reliability analysis after Hasofer and Lind (1974),
doi:10.1061/JMCEA3.0001848. Its plain step ignores how the constraints bend, and cycles where they
bend strongly. So `_StepLength` or `_QuasiNewton` plans each step from the curvature met so far, and
a step that raises a merit function is shortened and tried again.

Where the linearised constraints contradict one another, the step reduces their violation instead.
If it cannot, the constraints are infeasible near that point, and the descent ends at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.general.constraints import (
    Constraints,
    Projection,
    Tangent,
    allowed_miss,
    linearise,
    project,
    rounding_error,
)
from jaxci.fits.numerics.descents import SUFFICIENT_DECREASE
from jaxci.fits.numerics.linear_algebra import times
from jaxci.fits.numerics.starts import Minimum, select, unsolved
from jaxci.fits.numerics.tolerances import tolerances

_LEAST_CURVATURE = 0.2  # Powell's share of the expected curvature, below which an update is damped
MANY_ITERATIONS = 80  # 10 to 15 are usual, and 45 where the gradient vanishes at the solution
_MOST_ITERATIONS = 400  # for a descent that has come within `NEAR` of the constraints by then
NEAR = 0.01  # relative to the point's length
_MOST_CONTRADICTIONS = 8  # points with an inconsistent linearisation, in one descent
PENALTY = 4.0  # of the merit function; any positive value makes the step a descent
MERGED = 0.01  # a start that comes this near a known solution, relatively, is heading there
MOST_GROWTH = 4.0  # of a step, relative to the point's distance from the unrestricted fit
_MOST_DOUBLINGS = 6  # of a start on which the constraints are flat


class _Plan(NamedTuple):
    """The next step, and the linearised problem that it comes from."""

    step: Array
    decrease: Array  # of the merit function along the step, to first order
    projection: Projection
    weights: Array  # from the residuals to the distances of that problem


class _StepLength(NamedTuple):
    """One length for the step along the surface, which is quick and suits a few equalities.

    It is that of Barzilai and Borwein (1988), doi:10.1093/imanum/8.1.141.
    """

    along: Array  # the plain step along the surface, at the last point

    def plan(
        self, constraints: Constraints, tangent: Tangent, point: Array, last: Array, margin: Array
    ) -> tuple[_Plan, "_StepLength"]:
        """Plan the step from a point that the step `last` has led to."""
        projection = project(constraints, tangent, point)
        across, along = projection.across, projection.along
        progress = jnp.sum(self.along * last)
        rate = progress / jnp.sum((self.along - along) * self.along)
        rate = jnp.where(progress > 0, jnp.where(rate > 0, jnp.clip(rate, 0.1, 4), 2), 1)
        decrease = jnp.sum(rate * along**2 + across**2)
        return _Plan(across + rate * along, decrease, projection, tangent.weights), _StepLength(
            along
        )


class _QuasiNewton(NamedTuple):
    """A damped BFGS estimate W of the Lagrangian's Hessian, as in sequential quadratic programming.

    Under inequalities a step cannot be rescaled without leaving them. So the linearised problem is
    solved in coordinates where W is the identity. See Powell (1978), doi:10.1007/BFb0067703.
    """

    factor: Array  # L, with W⁻¹ = LLᵀ
    multipliers: Array  # of the residuals as they are, at the last point
    force: Array  # Jᵀ multipliers, there
    response: Array  # W times the last step's unit vector; zero if that step teaches nothing

    def plan(
        self, constraints: Constraints, tangent: Tangent, point: Array, last: Array, margin: Array
    ) -> tuple[_Plan, "_QuasiNewton"]:
        """Plan the step from a point that the step `last` has led to."""
        factor = self._updated(tangent, last)
        normals = tangent.normals @ factor
        lengths = jnp.where(tangent.weights > 0, jnp.linalg.norm(normals, axis=1), 1)
        weights = tangent.weights / lengths
        whitened = tangent._replace(normals=normals / lengths[:, None], weights=weights)
        projection = project(constraints, whitened, times(factor.T, point), margin / lengths)
        move = projection.across + projection.along
        step = times(factor, move)

        force = times(tangent.normals.T, projection.multipliers / lengths)
        regular = (projection.shortfall == 0) & (margin == 0)
        response = jnp.where(regular, (force - point) / jnp.linalg.norm(step), 0)
        learnt = _QuasiNewton(factor, projection.multipliers * weights, force, response)
        reach = MOST_GROWTH * (jnp.linalg.norm(point) + constraints.chart.scale())
        share = jnp.minimum(1, reach / jnp.linalg.norm(step))
        return _Plan(share * step, share * jnp.sum(move**2), projection, weights), learnt

    def _updated(self, tangent: Tangent, step: Array) -> Array:
        """Return L after the BFGS update, in its product form."""
        pulls = jnp.where(tangent.weights > 0, self.multipliers / tangent.weights, 0)
        change = step - times(tangent.normals.T, pulls) + self.force
        expected_change = self.response * jnp.linalg.norm(step)
        met, expected = times(jnp.stack([change, expected_change]), step)
        curvature = jnp.maximum(met, _LEAST_CURVATURE * expected)
        trust = jnp.where(curvature > met, (expected - curvature) / (expected - met), 1)
        change = trust * change + (1 - trust) * expected_change
        turn = expected_change / jnp.sqrt(curvature * expected) - change / curvature
        turn = jnp.where((expected > 0) & jnp.isfinite(turn), turn, 0)
        return self.factor + jnp.outer(step, times(self.factor.T, turn))


class Start(NamedTuple):
    """Where a descent begins."""

    point: Array
    margin: Array  # how far inside the inequalities the first step is to land


class Descent(NamedTuple):
    """Where a descent ended, and what it saw on the way."""

    found: Minimum  # with ‖x‖² as its value
    linear: Array  # the solution of the constraints as linearised at the start
    steepening: Array  # the largest change in the logarithm of a gradient's length, start to end
    stuck: Array  # whether the start itself gave no direction
    stalled: Array  # whether it gave up, without a sign that the constraints cannot be met


class _Merit(NamedTuple):
    """An augmented Lagrangian, with the multipliers and scales of the last accepted point."""

    multipliers: Array
    weights: Array
    active: Array

    def at(self, constraints: Constraints, point: Array, residuals: Array) -> Array:
        distances = self.weights * jnp.where(
            self.active, residuals, constraints.violations(residuals)
        )
        return jnp.sum(point**2) / 2 + jnp.sum(
            distances * (PENALTY / 2 * distances - self.multipliers)
        )


class _State(NamedTuple):
    found: Minimum  # the last accepted point; its value is the merit there
    merit: _Merit
    curvature: _StepLength | _QuasiNewton
    step: Array  # to be tried next
    slope: Array  # of the merit along that step; infinite if any finite point will do
    miss: Array  # the target's distance from ψ there
    near: Array  # whether the constraints nearly hold there
    contradictions: Array
    infeasible: Array
    flat: Array  # whether the last point that was refused had finite residuals
    ended: Array


class _First(NamedTuple):
    """What the first iteration found at the start."""

    linear: Array
    weights: Array
    stuck: Array


def most_iterations(near: Array) -> Array:
    """Return the limit for a descent, which is greater if it is `near` the constraints."""
    return jnp.where(near, _MOST_ITERATIONS, MANY_ITERATIONS).astype(jnp.int32)


def solve(constraints: Constraints, start: Start, known: Minimum) -> Descent:
    """Descend to a locally nearest point, or return `known` if the descent heads there."""
    return _descend(constraints, start, known, careful=False)


def solve_and_retry(constraints: Constraints, start: Start, known: Minimum) -> Descent:
    """Like `solve`, but where that stalls, start again with more care.

    One step length cannot follow a surface that bends far more in some directions than in others.
    So the retry estimates the Hessian. And it refuses a step that takes the target farther from
    ψ, as a leap across the pole of a ratio does.
    """
    descent = solve(constraints, start, known)
    first = descent.found
    stalled = descent.stalled & jnp.isfinite(first.value)

    def retry(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        # The descent must read the loop's state, or the compiler would move it out of the loop.
        second = _descend(constraints, start, known, careful=True, needed=state[0]).found
        return jnp.array(False), second._replace(iterations=first.iterations + second.iterations)

    # Under `vmap`, `lax.cond` would always run. A loop of one round runs only if a lane needs it.
    _, found = lax.while_loop(lambda state: state[0], retry, (stalled, first))
    return descent._replace(found=found, stalled=descent.stalled & ~found.converged)


def _descend(
    constraints: Constraints,
    start: Start,
    known: Minimum,
    careful: bool,
    needed: Array | bool = True,
) -> Descent:
    """Descend, if that is `needed`. A `careful` descent is the retry of `solve_and_retry`."""

    def heads_for(point: Array) -> Array:
        return known.converged & (jnp.sum((point - known.point) ** 2) <= MERGED**2 * known.value)

    def iterate(both: tuple[_State, _First]) -> tuple[_State, _First]:
        state, first = both
        moved, seen = _iterate(constraints, start, state, careful)
        merges = (moved.found.value < jnp.inf) & heads_for(moved.found.point)
        moved = moved._replace(ended=moved.ended | merges)
        return moved, select(state.found.iterations == 0, seen, first)

    def unfinished(both: tuple[_State, _First]) -> Array:
        state, _ = both
        return ~state.ended & (state.found.iterations < most_iterations(state.near))

    zeros = jnp.zeros_like(start.point)
    rows = jnp.zeros_like(constraints.noise)
    no = jnp.array(False)
    curvature: _StepLength | _QuasiNewton = _StepLength(zeros)
    if careful or constraints.inequality is not None:
        curvature = _QuasiNewton(jnp.eye(len(zeros), dtype=zeros.dtype), rows, zeros, zeros)
    blank = _State(
        found=unsolved(start.point),
        merit=_Merit(rows, rows, rows > 0),
        curvature=curvature,
        step=zeros,
        slope=jnp.zeros((), zeros.dtype),
        miss=jnp.zeros((), zeros.dtype),
        near=no,
        contradictions=jnp.int32(0),
        infeasible=no,
        flat=no,
        ended=jnp.logical_not(needed),
    )
    end, first = lax.while_loop(unfinished, iterate, (blank, _First(zeros, rows, no)))

    found = end.found
    value = jnp.where(found.value < jnp.inf, jnp.sum(found.point**2), jnp.inf)
    merged = ~found.converged & heads_for(found.point)
    found = select(merged, known._replace(iterations=found.iterations), found._replace(value=value))
    ratios = jnp.where(end.merit.weights == first.weights, 1, end.merit.weights / first.weights)
    steepening = jnp.max(jnp.abs(jnp.log(ratios)))
    # A descent that ends without a point found the violated constraints flat, or not finite.
    flat = ~(found.value < jnp.inf) & end.flat
    hopeless = end.infeasible | flat | (end.contradictions >= _MOST_CONTRADICTIONS)
    stalled = ~found.converged & ~hopeless
    return Descent(found, first.linear, steepening, first.stuck, stalled)


def _iterate(
    constraints: Constraints, start: Start, state: _State, careful: bool
) -> tuple[_State, _First]:
    """Try the pending step. Prepare the next one if it is accepted, and else shorten it."""
    tol = tolerances(start.point)
    last = state.found
    lost = last.value == jnp.inf  # no point has been accepted yet
    point = last.point + state.step
    tangent = linearise(constraints, point)
    length = jnp.linalg.norm(point)
    errors = rounding_error(constraints, tangent)
    noise = jnp.max(errors)
    # The merit carries the rounding error of the cost, and that of each row times its pull.
    merit_noise = length * (tol.rounding * length + noise)
    merit_noise += jnp.sum(jnp.abs(state.merit.multipliers) * errors)
    allowed = last.value + SUFFICIENT_DECREASE * state.slope + merit_noise
    accepted = ~tangent.stuck & (state.merit.at(constraints, point, tangent.residuals) <= allowed)
    miss = jnp.linalg.norm(tangent.residuals[: constraints.psi.size])
    if careful:
        accepted &= lost | state.near | (miss <= state.miss)

    margin = jnp.where(lost, start.margin, 0)
    plan, curvature = state.curvature.plan(constraints, tangent, point, state.step, margin)
    _, along, multipliers, active, shortfall = plan.projection
    # A step that seeks feasible ground need not lower the merit. Nor need the first step into the
    # inequalities, outside of which a product of weights can fall for ever.
    seeking = (shortfall > 0) | (margin > 0)
    entering = lost & jnp.any(~constraints.equalities() & (tangent.residuals < 0))
    slope = jnp.where(seeking | entering, jnp.inf, -plan.decrease)

    # The cost is off to first order in the miss, and to second order in the step along.
    misses = jnp.abs(
        jnp.where(active, tangent.residuals, constraints.violations(tangent.residuals))
    )
    feasible = jnp.all(misses * tangent.weights <= allowed_miss(constraints, tangent, point))
    converged = feasible & (jnp.linalg.norm(along) <= tol.stationary * length + noise) & ~seeking
    worst = jnp.max(misses * plan.weights)
    infeasible = ~lost & (jnp.abs(worst - shortfall) < tol.eps**0.4 * shortfall)
    contradictions = state.contradictions + (shortfall > 0).astype(jnp.int32)
    merit = _Merit(multipliers, plan.weights, active)
    value = merit.at(constraints, point, tangent.residuals)
    moved = _State(
        found=Minimum(point, value, converged, last.iterations),
        merit=merit,
        curvature=curvature,
        step=plan.step,
        slope=slope,
        miss=miss,
        near=worst <= NEAR * length,
        contradictions=contradictions,
        infeasible=infeasible,
        flat=state.flat,
        ended=converged | infeasible | (contradictions >= _MOST_CONTRADICTIONS),
    )

    # A start that is flat or not finite is moved out or in.
    outwards = jnp.all(jnp.isfinite(tangent.residuals))
    elsewhere = jnp.where(outwards, 2 * point, point / 4) - start.point
    no_start = (length == 0) | (last.iterations >= _MOST_DOUBLINGS)
    retry = state._replace(
        step=jnp.where(lost, elsewhere, state.step / 3),
        slope=state.slope / 3,
        flat=outwards,
        ended=jnp.where(lost, no_start, jnp.linalg.norm(state.step) <= tol.eps * length),
    )
    state = select(accepted, moved, retry)
    state = state._replace(found=state.found._replace(iterations=last.iterations + 1))
    return state, _First(point + plan.step, tangent.weights, tangent.stuck)
