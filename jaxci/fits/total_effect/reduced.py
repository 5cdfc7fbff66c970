"""The restricted fit with one unknown for each variable, and the ends of an ordering's interval.

Let C be the Cholesky factor of the covariance in a given ordering, and let k run over the
positions after the cause i, up to and including the effect j. With D_k = C_kk² and c_k = |C_jk|,
moving the total effect by δ/√D_i from its estimate increases the RSS by

    min Σ D_k z_k²   subject to   F(z) = δ,   F(z) = Σ_k c_k z_k Π_{l<k} √(1 + z_l²).

δ is called the *distance*, and Σ D_k z_k² the *increase*. `cheapest` minimises the increase at a
given distance, and `widest` maximises the distance at a given increase.

The `loadings` c, the `variances` D and z all have shape (m,). A position that is not in use has
loading 0 and `active` False. docs/algorithm.md derives the form and the iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.implicit import differentiable_root
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.total_effect.segment import Segment, WhitenedChange, segment_of

MAX_ITERATIONS = 2000  # for each start; about 5 are usual, and hundreds where two maxima merge
# F can have several local maxima only where it grows faster than the increase. That needs an
# increase of several times the least variance: 4.7 times is the least seen in problems that were
# built to have two maxima. Beyond the multiple below, each term of F gets its own start.
SINGLE_START_INCREASE = 2.0


class ReducedSolution(NamedTuple):
    """An optimal z, with its distance F(z) and its increase in the RSS."""

    z: Array
    reach: Array
    increase: Array
    converged: Array
    iterations: Array


class _Problem(NamedTuple):
    loadings: Array
    variances: Array  # 1 where not active
    active: Array
    rank: Array  # numbers the active positions, from 1
    least_variance: Array  # among the active positions
    sensitivity: Array  # Σ c²/D: near z = 0, the largest ratio of F² to the increase

    @property
    def length(self) -> Array:
        """The number of active positions."""
        return self.rank[-1]


class _NewtonStep(NamedTuple):
    """A step along the ellipsoid of constant increase. The other fields describe its origin."""

    next_z: Array
    reach: Array  # F(z)
    elasticity: Array  # the derivative of log F in the logarithm of z's length
    error: Array  # Newton's decrement, which estimates F's relative shortfall


class _Assessment(NamedTuple):
    """How `widest` or `cheapest` rates the point at which a Newton step began."""

    converged: Array
    score: Array  # positive, and larger for a better point
    next_increase: Array  # the ellipsoid for the next step


class _State(NamedTuple):
    z: Array  # the current point, up to a factor
    increase: Array  # determines that factor
    start: Array  # the number of the current start, or −1 after the last
    iterations: Array
    best_z: Array
    best_score: Array
    best_converged: Array


def _terms(loadings: Array, z: Array) -> Array:
    """Return the terms of F(z)."""
    return loadings * z * _products(z)


def widest(loadings: Array, variances: Array, active: Array, slack: Array) -> ReducedSolution:
    """Maximise F at an increase of `slack`. This gives the half-width of an ordering's interval."""
    problem = _prepare(loadings, variances, active)
    tol = tolerances(problem.least_variance)
    slack = jnp.asarray(slack, problem.least_variance.dtype)

    def assess(step: _NewtonStep, increase: Array) -> _Assessment:
        # If F overflows here, so does its maximum.
        return _Assessment((step.error <= tol.eps) | (step.reach == jnp.inf), step.reach, increase)

    size = jnp.sqrt(slack) / jnp.sqrt(problem.sensitivity)
    linear = _linearised_solution(
        problem, jnp.where((slack <= 0) | (problem.sensitivity == 0), 0, size)
    )
    end = _maximise_from_starts(problem, linear, linear.reach, slack, assess, lambda reach: slack)
    increase = jnp.where(linear.converged, linear.increase, slack)
    return ReducedSolution(end.best_z, end.best_score, increase, end.best_converged, end.iterations)


def cheapest(loadings: Array, variances: Array, active: Array, distance: Array) -> ReducedSolution:
    """Minimise the increase subject to F = `distance`, which must not be negative.

    The steps are those of `widest`. At the same time, a second Newton iteration adjusts the
    increase until F equals the distance.
    """
    problem = _prepare(loadings, variances, active)
    tol = tolerances(problem.least_variance)
    distance = jnp.asarray(distance, problem.least_variance.dtype)

    def assess(step: _NewtonStep, increase: Array) -> _Assessment:
        # log F is convex in the logarithm of z's length, so a full Newton step outwards overshoots
        # and could overflow. Such a step is limited.
        log_ratio = jnp.log(distance / step.reach)
        log_rescaling = jnp.minimum(
            log_ratio / step.elasticity, jnp.maximum(log_ratio / problem.length, 0.5)
        )
        # Both terms are squared errors in z, whose relative error is then at most eps^0.7.
        return _Assessment(
            step.error + log_rescaling**2 <= tol.eps**1.4,
            1 / increase,
            increase * jnp.exp(2 * log_rescaling),
        )

    linear = _linearised_solution(
        problem, jnp.where(distance <= 0, 0, distance / problem.sensitivity)
    )
    # At a large distance, the linearised problem overstates the increase so much that F would
    # overflow at the start.
    increase = jnp.minimum(linear.increase, jnp.sum(jnp.where(active, problem.variances, 0)))
    increase = jnp.where(jnp.isfinite(distance), increase, jnp.nan)
    end = _maximise_from_starts(
        problem, linear, 1 / linear.increase, increase, assess, lambda score: 1 / score
    )
    return ReducedSolution(
        end.best_z, distance, 1 / end.best_score, end.best_converged, end.iterations
    )


def solve(segment: Segment) -> WhitenedChange:
    """Return the least change to the unrestricted fit that gives the required total effect."""
    fixed = lax.stop_gradient(segment)
    c = fixed.loadings
    distance = fixed.distance
    solution = cheapest(jnp.abs(c), fixed.scales**2, fixed.active, jnp.abs(distance))
    z = jnp.where(c < 0, -solution.z, solution.z) * jnp.sign(distance)
    # Multiply the first-order condition by z to get the Lagrange multiplier.
    radial_slope = jnp.vdot(z, _gradient(c, z))
    multiplier = solution.increase / jnp.where(radial_slope == 0, 1, radial_slope)
    z = differentiable_root(_cheapest_conditions, segment, jnp.append(z, multiplier))[:-1]
    z = jnp.where(segment.active, z, 0)

    # y is the whitened column of the cause's total effects. Each row's change is parallel to it.
    norms = _products(z)
    y = jnp.where(segment.is_cause, 1, z * norms)
    change = jnp.tril(jnp.outer(segment.scales * z / norms, y), -1)
    return WhitenedChange(
        change, jnp.sum((segment.scales * z) ** 2), solution.converged, solution.iterations
    )


def _gradient(loadings: Array, z: Array) -> Array:
    """Return the gradient of F."""
    return jax.grad(lambda z: jnp.sum(_terms(loadings, z)))(z)


def _cheapest_conditions(segment: Segment, unknowns: Array) -> Array:
    """Return the optimality conditions of `cheapest`. The unknowns are z and the multiplier."""
    z = unknowns[:-1]
    multiplier = unknowns[-1]
    active_z = jnp.where(segment.active, z, 0)
    constraint_gradient = jnp.where(
        segment.active, multiplier * _gradient(segment.loadings, active_z), 0
    )
    violation = jnp.sum(_terms(segment.loadings, active_z)) - segment.distance
    return jnp.append(segment.scales**2 * z - constraint_gradient, violation)


def _products(z: Array) -> Array:
    """Return Π_{l<k} √(1 + z_l²) for each k."""
    return jnp.exp(_cumulative_sums(jnp.log(1 + z * z), np.tri(len(z), k=-1).T / 2))


def _cumulative_sums(values: Array, triangle: np.ndarray) -> Array:
    """Return cumulative sums as a product with a triangular matrix, which compiles quickly."""
    return jnp.dot(values, triangle.astype(values.dtype), precision="highest")


def _prepare(loadings: Array, variances: Array, active: Array) -> _Problem:
    loadings = jnp.where(active, loadings, 0)
    variances = jnp.where(active, variances, 1)
    rank = _cumulative_sums(jnp.asarray(active, variances.dtype), np.tri(len(active)).T)
    least_variance = jnp.min(jnp.where(active, variances, jnp.inf))
    return _Problem(
        loadings, variances, active, rank, least_variance, jnp.sum(loadings**2 / variances)
    )


def _linearised_solution(problem: _Problem, size: Array) -> ReducedSolution:
    """Return z = size · c / D, which would be optimal if F were linear.

    It counts as converged if the increase is so small that F is linear up to rounding error.
    """
    reach = size * problem.sensitivity
    increase = reach * size
    exact = increase <= tolerances(increase).eps * problem.least_variance
    return ReducedSolution(
        size * problem.loadings / problem.variances, reach, increase, exact, jnp.int32(0)
    )


def _maximise_from_starts(
    problem: _Problem,
    linear: ReducedSolution,
    linear_score: Array,
    increase: Array,
    assess: Callable[[_NewtonStep, Array], _Assessment],
    increase_of: Callable[[Array], Array],
) -> _State:
    """Take Newton steps from each start in turn, until `assess` reports convergence.

    The first start lies on the ellipsoid of `increase`. `increase_of` gives a point's increase from
    its score. All the starts run in one loop, so that no problem in a batch has to wait for another
    to finish a start.
    """
    tol = tolerances(increase)
    variances = problem.variances

    def advance(state: _State) -> _State:
        z = state.z * jnp.sqrt(state.increase / jnp.sum(variances * state.z**2))
        step = _newton_step(problem.loadings, variances, z, state.increase)
        assessment = assess(step, state.increase)
        out_of_iterations = state.iterations >= MAX_ITERATIONS * (state.start + 1)
        ended = assessment.converged | out_of_iterations | ~jnp.isfinite(step.reach)

        # In a tie the earlier start is kept, unless only the later one converged.
        tie_margin = jnp.where(assessment.converged & ~state.best_converged, -tol.tie, tol.tie)
        better = ended & (
            (state.start == 0) | (assessment.score > state.best_score * (1 + tie_margin))
        )
        best_score = jnp.where(better, assessment.score, state.best_score)
        best_converged = jnp.where(better, assessment.converged, state.best_converged)

        may_be_local = increase_of(best_score) > SINGLE_START_INCREASE * problem.least_variance
        may_be_local &= problem.length > 2
        next_start = (state.start + 1).astype(increase.dtype)
        continues = (next_start <= problem.length) & (may_be_local | ~best_converged)
        return _State(
            z=jnp.where(ended, _later_start(problem, next_start), step.next_z),
            increase=jnp.where(ended, increase_of(best_score), assessment.next_increase),
            start=jnp.where(ended, jnp.where(continues, state.start + 1, -1), state.start),
            iterations=state.iterations + 1,
            best_z=jnp.where(better, z, state.best_z),
            best_score=best_score,
            best_converged=best_converged,
        )

    # z_k = 0 is a saddle point if c_k = 0 and the increase exceeds D_k, so start away from it.
    floor = jnp.sqrt(jnp.maximum(increase / variances - 0.5, 0) / problem.length)
    first_start = problem.loadings / variances * jnp.sqrt(increase / problem.sensitivity)
    needed = ~linear.converged & jnp.isfinite(increase) & (problem.sensitivity > 0)
    initial = _State(
        z=jnp.where(problem.active, jnp.maximum(first_start, floor), 0),
        increase=increase,
        start=jnp.where(needed, 0, -1).astype(jnp.int32),
        iterations=linear.iterations,
        best_z=linear.z,
        best_score=linear_score,
        best_converged=linear.converged,
    )
    return lax.while_loop(lambda state: state.start >= 0, advance, initial)


def _later_start(problem: _Problem, k: Array) -> Array:
    """Return start k > 0. It divides the increase among the first k positions, to suit term k."""
    equal_shares = jnp.where(
        problem.active, jnp.sqrt(problem.least_variance / problem.variances), 0
    )
    return jnp.where(problem.rank <= k, equal_shares, 1e-2 * equal_shares)


def _newton_step(c: Array, variances: Array, z: Array, increase: Array) -> _NewtonStep:
    """Take a Newton step in log z with a diagonal Hessian, keeping the increase constant.

    All quantities are relative, as shares of F or of the increase.
    """
    term = jnp.where(c == 0, 0, _terms(c, z))
    reach = jnp.sum(term)
    term_share = term / reach
    later_share = _cumulative_sums(term_share, np.tri(len(z), k=-1))
    # z_k multiplies its own term, and √(1 + z_k²) multiplies all later ones. An elasticity is the
    # derivative of a logarithm in log z_k.
    norm_elasticity = z * z / (1 + z * z)
    partial_elasticity = term_share + later_share * norm_elasticity
    elasticity = 1 + jnp.sum(later_share * norm_elasticity)
    increase_share = variances * z * z / increase
    # At the optimum F's elasticity in each z_k is proportional to that z_k's share of the increase.
    residual = partial_elasticity - elasticity * increase_share
    # Two forms of the curvature that agree at the optimum. The first is never negative.
    curvature = jnp.maximum(
        term_share + later_share * norm_elasticity**2,
        elasticity * increase_share - later_share * norm_elasticity * (1 - norm_elasticity),
    )
    inverse = 1 / (curvature + norm_elasticity * partial_elasticity + tolerances(z).eps ** 2)
    # Project out the part of the step that would change the increase.
    correction = jnp.sum(residual * increase_share * inverse) / jnp.sum(increase_share**2 * inverse)
    log_step = (residual - correction * increase_share) * inverse
    error = jnp.sum(residual**2 * inverse)
    return _NewtonStep(z * jnp.clip(1 + log_step, 1e-2, 4), reach, elasticity, error)


class RadiusProblem(NamedTuple):
    """The arguments of `widest` for one ordering, whose interval is centre ± F / scale."""

    loadings: Array
    variances: Array
    active: Array
    slack: Array
    centre: Array  # ψ̂
    scale: Array  # C_ii

    def solve(self) -> ReducedSolution:
        """Maximise F, without derivatives."""
        fixed = lax.stop_gradient(self)
        return widest(fixed.loadings, fixed.variances, fixed.active, fixed.slack)

    def endpoint(self, z: Array, side: Array) -> Array:
        """Return the low (`side` −1) or high (1) end, given the maximiser z.

        By the envelope theorem the first derivative is right even if z is held fixed, as long as
        it is rescaled to use exactly the slack.
        """
        increase = jnp.sum(self.variances * z**2)
        # Without slack the interval is a point, and the square root would have no derivative.
        has_slack = increase > 0
        z *= jnp.sqrt(jnp.where(has_slack, self.slack, 1) / jnp.where(has_slack, increase, 1))
        return self.centre + side * jnp.sum(_terms(self.loadings, z)) / self.scale

    def with_derivatives(self, z: Array) -> Array:
        """Return the maximiser z with its derivatives, for the endpoint's higher derivatives."""
        fixed = lax.stop_gradient(self)
        radial_slope = jnp.vdot(z, _gradient(fixed.loadings, z))
        multiplier = fixed.slack / jnp.where(radial_slope > 0, radial_slope, 1)
        return differentiable_root(
            _widest_conditions, (self, radial_slope > 0), jnp.append(z, multiplier)
        )[:-1]


def radius_problem(lower: Array, i: Array, j: Array, slack: Array) -> RadiusProblem:
    """Return the problem for the positions i < j of a Cholesky factor, at a slack in the RSS."""
    segment = segment_of(lower, i, j)
    variances = segment.scales**2
    loadings = jnp.where(segment.loadings < 0, -segment.loadings, segment.loadings)
    centre = lower[j, i] / lower[i, i]
    return RadiusProblem(loadings, variances, segment.active, slack, centre, jnp.abs(lower[i, i]))


def _widest_conditions(problem_and_flag: tuple[RadiusProblem, Array], unknowns: Array) -> Array:
    """Return the optimality conditions of `widest`. The unknowns are z and the multiplier."""
    problem, regular = problem_and_flag  # not regular if z = 0, which has no multiplier
    z = unknowns[:-1]
    multiplier = unknowns[-1]
    gradient = _gradient(problem.loadings, jnp.where(problem.active, z, 0))
    stationarity = problem.variances * z - jnp.where(problem.active, multiplier * gradient, 0)
    violation = jnp.sum(problem.variances * z**2) - problem.slack
    return jnp.where(regular, jnp.append(stationarity, violation), unknowns)
