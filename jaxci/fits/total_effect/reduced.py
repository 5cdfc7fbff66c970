"""The restricted fit in one unknown a variable, and the differentiable ends of an interval.

Let C be the Cholesky factor of the covariance in a given ordering, and let k run over the
positions after the cause i, up to and including the effect j. With D_k = C_kk² and c_k = |C_jk|,
moving the effect by δ/√D_i from its estimate costs

    min Σ D_k z_k²   subject to   F(z) = δ,   F(z) = Σ_k c_k z_k Π_{l<k} √(1 + z_l²).

The `loadings` c, the `variances` D and z all have shape (m,). A position that is not in use has
loading 0 and `active` False. docs/algorithm.md derives the form and the iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.implicit import as_root
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.total_effect.segment import Segment, Shift, segment_of

MAX_ITERATIONS = 2000  # a start; about 5 are usual, and hundreds where two maxima merge
# F can have several local maxima only where it grows faster than the cost, which takes a cost
# of several times the least variance: 4.7 times is the least seen in problems built to have two.
# Beyond this multiple, each term of F gets its own start.
SINGLE_START_INCREASE = 2.0


class Solution(NamedTuple):
    """A point with the least `increase` for its `reach` F(z)."""

    z: Array
    reach: Array
    increase: Array
    converged: Array
    iterations: Array


class _Problem(NamedTuple):
    loadings: Array
    variances: Array  # 1 where not active
    active: Array
    place: Array  # counts the active positions, from 1
    least: Array  # the least active variance
    sensitivity: Array  # Σ c²/D: near z = 0, the largest F² for each unit of cost

    @property
    def length(self) -> Array:
        """The number of active positions."""
        return self.place[-1]


class _Newton(NamedTuple):
    """A step along the ellipsoid of constant cost, and what it found where it began."""

    moved: Array
    reach: Array
    elasticity: Array  # of F in the length of z
    error: Array  # Newton's decrement, which estimates F's relative shortfall


class _Verdict(NamedTuple):
    """What one of the two problems makes of a Newton step."""

    converged: Array
    score: Array  # positive, and larger for a better point
    next_increase: Array


class _State(NamedTuple):
    z: Array  # the direction of the current start
    increase: Array  # the ellipsoid that it is on
    start: Array  # its number; −1 when all is done
    iterations: Array
    best_z: Array
    best_score: Array
    best_converged: Array


def _terms(loadings: Array, z: Array) -> Array:
    """Return the terms of F(z)."""
    return loadings * z * _products(z)


def widest(loadings: Array, variances: Array, active: Array, slack: Array) -> Solution:
    """Maximise F at a cost of `slack`. This gives the half-width of an ordering's interval."""
    problem = _prepare(loadings, variances, active)
    tol = tolerances(problem.least)
    slack = jnp.asarray(slack, problem.least.dtype)

    def judge(step: _Newton, increase: Array) -> _Verdict:
        # If this F overflows, so does the best.
        return _Verdict((step.error <= tol.eps) | (step.reach == jnp.inf), step.reach, increase)

    size = jnp.sqrt(slack) / jnp.sqrt(problem.sensitivity)
    linear = _linearised(problem, jnp.where((slack <= 0) | (problem.sensitivity == 0), 0, size))
    end = _ascend(problem, linear, linear.reach, slack, judge, lambda reach: slack)
    increase = jnp.where(linear.converged, linear.increase, slack)
    return Solution(end.best_z, end.best_score, increase, end.best_converged, end.iterations)


def cheapest(loadings: Array, variances: Array, active: Array, distance: Array) -> Solution:
    """Minimise the cost at F = `distance`, which must not be negative.

    This is `widest` again, while a second Newton iteration moves the cost to where F is right.
    """
    problem = _prepare(loadings, variances, active)
    tol = tolerances(problem.least)
    distance = jnp.asarray(distance, problem.least.dtype)

    def judge(step: _Newton, increase: Array) -> _Verdict:
        # log F is convex in the log of z's length: a long step outwards could overflow.
        gap = jnp.log(distance / step.reach)
        miss = jnp.minimum(gap / step.elasticity, jnp.maximum(gap / problem.length, 0.5))
        # Both terms are squared errors in z, which is then right to eps^0.7.
        return _Verdict(
            step.error + miss**2 <= tol.eps**1.4, 1 / increase, increase * jnp.exp(2 * miss)
        )

    linear = _linearised(problem, jnp.where(distance <= 0, 0, distance / problem.sensitivity))
    # Far out, the linearised cost is so much too large that F would overflow at the start.
    increase = jnp.minimum(linear.increase, jnp.sum(jnp.where(active, problem.variances, 0)))
    increase = jnp.where(jnp.isfinite(distance), increase, jnp.nan)
    end = _ascend(problem, linear, 1 / linear.increase, increase, judge, lambda score: 1 / score)
    return Solution(end.best_z, distance, 1 / end.best_score, end.best_converged, end.iterations)


def solve(segment: Segment) -> Shift:
    """Return the least change to the unrestricted fit that gives the wanted effect."""
    fixed = lax.stop_gradient(segment)
    c = fixed.loadings
    goal = fixed.distance
    found = cheapest(jnp.abs(c), fixed.scales**2, fixed.active, jnp.abs(goal))
    z = jnp.where(c < 0, -found.z, found.z) * jnp.sign(goal)
    # Multiply the first-order condition by z to get the Lagrange multiplier.
    rate = jnp.vdot(z, _slope(c, z))
    multiplier = found.increase / jnp.where(rate == 0, 1, rate)
    z = as_root(_cheapest_conditions, segment, jnp.append(z, multiplier))[:-1]
    z = jnp.where(segment.active, z, 0)

    # y is the whitened column of the cause's total effects; each row moves along it.
    norms = _products(z)
    y = jnp.where(segment.first, 1, z * norms)
    change = jnp.tril(jnp.outer(segment.scales * z / norms, y), -1)
    return Shift(change, jnp.sum((segment.scales * z) ** 2), found.converged, found.iterations)


def _slope(loadings: Array, z: Array) -> Array:
    """Return the gradient of F."""
    return jax.grad(lambda z: jnp.sum(_terms(loadings, z)))(z)


def _cheapest_conditions(segment: Segment, unknowns: Array) -> Array:
    """Return what vanishes at the cheapest z and its Lagrange multiplier."""
    z = unknowns[:-1]
    multiplier = unknowns[-1]
    used = jnp.where(segment.active, z, 0)
    pull = jnp.where(segment.active, multiplier * _slope(segment.loadings, used), 0)
    miss = jnp.sum(_terms(segment.loadings, used)) - segment.distance
    return jnp.append(segment.scales**2 * z - pull, miss)


def _products(z: Array) -> Array:
    """Return Π_{l<k} √(1 + z_l²) for each k."""
    return jnp.exp(_running(jnp.log(1 + z * z), np.tri(len(z), k=-1).T / 2))


def _running(values: Array, triangle: np.ndarray) -> Array:
    """Return running sums as a product with a triangle, which compiles faster than a scan."""
    return jnp.dot(values, triangle.astype(values.dtype), precision="highest")


def _prepare(loadings: Array, variances: Array, active: Array) -> _Problem:
    loadings = jnp.where(active, loadings, 0)
    variances = jnp.where(active, variances, 1)
    place = _running(jnp.asarray(active, variances.dtype), np.tri(len(active)).T)
    least = jnp.min(jnp.where(active, variances, jnp.inf))
    return _Problem(loadings, variances, active, place, least, jnp.sum(loadings**2 / variances))


def _linearised(problem: _Problem, size: Array) -> Solution:
    """Return z = size · c / D, the optimum if F were linear. At a tiny cost it is, to rounding."""
    reach = size * problem.sensitivity
    increase = reach * size
    exact = increase <= tolerances(increase).eps * problem.least
    return Solution(
        size * problem.loadings / problem.variances, reach, increase, exact, jnp.int32(0)
    )


def _ascend(
    problem: _Problem,
    linear: Solution,
    linear_score: Array,
    increase: Array,
    judge: Callable[[_Newton, Array], _Verdict],
    increase_of: Callable[[Array], Array],
) -> _State:
    """Take Newton steps from the ellipsoid at `increase`, until `judge` is content with each start.

    `increase_of` gives the cost of a point from its score. All the starts run in one loop, so that in
    a batch no lane waits for another's start to end.
    """
    tol = tolerances(increase)
    variances = problem.variances

    def advance(state: _State) -> _State:
        z = state.z * jnp.sqrt(state.increase / jnp.sum(variances * state.z**2))
        step = _newton_step(problem.loadings, variances, z, state.increase)
        verdict = judge(step, state.increase)
        spent = state.iterations >= MAX_ITERATIONS * (state.start + 1)
        ended = verdict.converged | spent | ~jnp.isfinite(step.reach)

        # In a tie the earlier start stays, unless only the later one converged.
        margin = jnp.where(verdict.converged & ~state.best_converged, -tol.tie, tol.tie)
        better = ended & ((state.start == 0) | (verdict.score > state.best_score * (1 + margin)))
        best_score = jnp.where(better, verdict.score, state.best_score)
        best_converged = jnp.where(better, verdict.converged, state.best_converged)

        far = (increase_of(best_score) > SINGLE_START_INCREASE * problem.least) & (
            problem.length > 2
        )
        following = (state.start + 1).astype(increase.dtype)
        another = (following <= problem.length) & (far | ~best_converged)
        return _State(
            z=jnp.where(ended, _spread(problem, following), step.moved),
            increase=jnp.where(ended, increase_of(best_score), verdict.next_increase),
            start=jnp.where(ended, jnp.where(another, state.start + 1, -1), state.start),
            iterations=state.iterations + 1,
            best_z=jnp.where(better, z, state.best_z),
            best_score=best_score,
            best_converged=best_converged,
        )

    # z_k = 0 is a saddle point if c_k = 0 and the cost exceeds D_k: start away from it.
    floor = jnp.sqrt(jnp.maximum(increase / variances - 0.5, 0) / problem.length)
    first = problem.loadings / variances * jnp.sqrt(increase / problem.sensitivity)
    needed = ~linear.converged & jnp.isfinite(increase) & (problem.sensitivity > 0)
    blank = _State(
        z=jnp.where(problem.active, jnp.maximum(first, floor), 0),
        increase=increase,
        start=jnp.where(needed, 0, -1).astype(jnp.int32),
        iterations=linear.iterations,
        best_z=linear.z,
        best_score=linear_score,
        best_converged=linear.converged,
    )
    return lax.while_loop(lambda state: state.start >= 0, advance, blank)


def _spread(problem: _Problem, k: Array) -> Array:
    """Return start k > 0. It spreads the cost over the first k positions, as suits term k of F."""
    even = jnp.where(problem.active, jnp.sqrt(problem.least / problem.variances), 0)
    return jnp.where(problem.place <= k, even, 1e-2 * even)


def _newton_step(c: Array, variances: Array, z: Array, increase: Array) -> _Newton:
    """Take a diagonal Newton step. All is relative: shares of F and the cost, steps in log z."""
    term = jnp.where(c == 0, 0, _terms(c, z))
    reach = jnp.sum(term)
    own = term / reach
    after = _running(own, np.tri(len(z), k=-1))
    # z_k multiplies its own term, and through √(1 + z_k²) all later ones, with this elasticity.
    bend = z * z / (1 + z * z)
    gain = own + after * bend
    elasticity = 1 + jnp.sum(after * bend)
    share = variances * z * z / increase
    # At the optimum each position's gain is in proportion to its share of the cost.
    residual = gain - elasticity * share
    # Two forms of the curvature that agree at the optimum. The first is never negative.
    curvature = jnp.maximum(own + after * bend**2, elasticity * share - after * bend * (1 - bend))
    inverse = 1 / (curvature + bend * gain + tolerances(z).eps ** 2)
    # Take out of the step what would change the cost.
    drift = jnp.sum(residual * share * inverse) / jnp.sum(share**2 * inverse)
    move = (residual - drift * share) * inverse
    error = jnp.sum(residual**2 * inverse)
    return _Newton(z * jnp.clip(1 + move, 1e-2, 4), reach, elasticity, error)


class RadiusProblem(NamedTuple):
    """The problem `widest` for one ordering. Its interval is centre ± F / scale."""

    loadings: Array
    variances: Array
    active: Array
    slack: Array
    centre: Array  # ψ̂
    scale: Array  # C_ii

    def solve(self) -> Solution:
        """Maximise F, without derivatives."""
        fixed = lax.stop_gradient(self)
        return widest(fixed.loadings, fixed.variances, fixed.active, fixed.slack)

    def endpoint(self, z: Array, side: Array) -> Array:
        """Return the low (`side` −1) or high (1) end, given the maximum z.

        By the envelope theorem the first derivative is right even if z is held fixed, as long as
        it is kept on the boundary.
        """
        increase = jnp.sum(self.variances * z**2)
        # Without slack the interval is a point, and the root would have no derivative.
        spent = increase > 0
        z *= jnp.sqrt(jnp.where(spent, self.slack, 1) / jnp.where(spent, increase, 1))
        return self.centre + side * jnp.sum(_terms(self.loadings, z)) / self.scale

    def moving(self, z: Array) -> Array:
        """Return the maximum z with its own derivatives, which higher ones of the endpoint need."""
        fixed = lax.stop_gradient(self)
        rate = jnp.vdot(z, _slope(fixed.loadings, z))
        multiplier = fixed.slack / jnp.where(rate > 0, rate, 1)
        return as_root(_widest_conditions, (self, rate > 0), jnp.append(z, multiplier))[:-1]


def radius_problem(lower: Array, i: Array, j: Array, slack: Array) -> RadiusProblem:
    """Return the problem for the positions i < j of a Cholesky factor, at a slack in the RSS."""
    segment = segment_of(lower, i, j)
    variances = segment.scales**2
    loadings = jnp.where(segment.loadings < 0, -segment.loadings, segment.loadings)
    centre = lower[j, i] / lower[i, i]
    return RadiusProblem(loadings, variances, segment.active, slack, centre, jnp.abs(lower[i, i]))


def _widest_conditions(problem: tuple[RadiusProblem, Array], unknowns: Array) -> Array:
    """Return what vanishes at the widest z and its Lagrange multiplier."""
    reach, regular = problem
    z = unknowns[:-1]
    multiplier = unknowns[-1]
    slope = _slope(reach.loadings, jnp.where(reach.active, z, 0))
    stationarity = reach.variances * z - jnp.where(reach.active, multiplier * slope, 0)
    miss = jnp.sum(reach.variances * z**2) - reach.slack
    return jnp.where(regular, jnp.append(stationarity, miss), unknowns)
