"""A descent within bounds: linearise the target, solve that problem in the box, and repeat.

Every point lies in the box. As in general/gauss_newton.py, the step along the target's surface has
the length of Barzilai and Borwein, and a step that raises an augmented Lagrangian is shortened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.bounded import box as boxes
from jaxci.fits.bounded.box import Box, Face
from jaxci.fits.general.gauss_newton import MERGED, MOST_GROWTH, NEAR, PENALTY, most_iterations
from jaxci.fits.numerics.chart import Function
from jaxci.fits.numerics.descents import SUFFICIENT_DECREASE
from jaxci.fits.numerics.linear_algebra import times
from jaxci.fits.numerics.starts import Minimum, select, unsolved
from jaxci.fits.numerics.tolerances import tolerances

_STRICTER = 4  # the factor by which the penalty is raised


class Bounded(NamedTuple):
    """``target(B) == psi`` within a box, or ``>=`` for the inequalities of the `face`."""

    box: Box
    target: Function
    psi: Array
    noise: Array  # the rounding error of the components that are constant, and zero for the others
    base: Array  # the best fit in the box, without the target
    face: Face  # of that fit

    def residuals(self, weights: Array) -> Array:
        """Return the target less ψ, as a vector."""
        return jnp.ravel(self.target(weights) - self.psi)

    def square(self, change: Array) -> Array:
        """Return about the squared length of a change, ignoring the correlations."""
        return jnp.sum((change * self.box.deviations) ** 2)


class _Ending(NamedTuple):
    """Where a descent ended, and what it saw on the way."""

    found: Minimum  # with the weights as its point, and their cost as its value
    linear: Array  # the solution of the problem as linearised at the start
    stalled: Array  # whether it ended at neither a solution nor the least violation nearby


class _Merit(NamedTuple):
    """An augmented Lagrangian, with the multipliers and scales of the last accepted point."""

    multipliers: Array
    scales: Array  # from the residuals to distances
    stiffness: Array

    def at(self, cost: Array, misses: Array) -> Array:
        distances = self.scales * misses
        pulls = PENALTY / 2 * times(self.stiffness, distances) - self.multipliers
        return cost / 2 + jnp.sum(distances * pulls)


class _State(NamedTuple):
    found: Minimum  # the last accepted point; its value is the merit there
    merit: _Merit
    face: Face
    residuals: Array
    pull: Array  # of the target on the weights there
    step: Array  # to be tried next
    square: Array  # its squared length
    decrease: Array  # of the merit along it, to first order
    linear: Array
    miss: Array  # the distance from the target's surface, relative to that from B̂
    strictness: Array  # the factor on the penalty
    infeasible: Array
    ended: Array


def descend(problem: Bounded, start: Array, known: Minimum) -> _Ending:
    """Descend to a local optimum, or return `known` if the descent heads there."""

    def heads_for(weights: Array) -> Array:
        reach = problem.square(known.point - problem.base)
        return known.converged & (problem.square(weights - known.point) <= MERGED**2 * reach)

    def unfinished(state: _State) -> Array:
        found = state.found
        merges = (found.iterations > 0) & heads_for(found.point)
        return ~state.ended & ~merges & (found.iterations < most_iterations(state.miss <= NEAR))

    zeros, zero, no = jnp.zeros_like(start), jnp.zeros((), start.dtype), jnp.array(False)
    rows = jnp.zeros_like(problem.noise)
    merit = _Merit(rows, rows, jnp.outer(rows, rows))
    blank = _State(
        unsolved(start),
        merit,
        problem.face,
        rows,
        zeros,
        zeros,
        zero,
        zero,
        start,
        zero,
        zero + 1,
        no,
        no,
    )
    end = lax.while_loop(unfinished, lambda state: _iterate(problem, state), blank)

    found = end.found
    found = found._replace(value=jnp.where(found.converged, problem.box.cost(found.point), jnp.inf))
    merged = ~found.converged & heads_for(found.point)
    found = select(merged, known._replace(iterations=found.iterations), found)
    return _Ending(found, end.linear, ~found.converged & ~end.infeasible)


def _iterate(problem: Bounded, state: _State) -> _State:
    """Try the pending step. Prepare the next one if it is accepted, and else shorten it."""
    box, last = problem.box, state.found
    tol = tolerances(last.point)
    first = last.iterations == 0
    weights = box.clip(last.point + state.step)
    residuals, normals, scales = linearise(problem, weights)
    slope = box.slope(weights)
    cost = jnp.sum(slope * (weights - box.centre))
    length = jnp.sqrt(cost)
    distances = residuals * scales
    rounding = 8 * tol.eps * (jnp.abs(problem.psi).ravel() * scales + box.scale)
    noise = jnp.max(rounding, initial=8 * tol.eps * box.scale)

    # The merit carries the rounding error of the cost, and that of the target times its pull.
    merit = state.merit
    pulls = jnp.abs(merit.multipliers) + PENALTY * jnp.abs(
        times(merit.stiffness, state.face.misses(distances))
    )
    error = length * (tol.rounding * length + noise) + jnp.sum(pulls * rounding)
    allowed = last.value - SUFFICIENT_DECREASE * state.decrease + error
    finite = jnp.isfinite(jnp.sum(residuals) + jnp.sum(normals))
    accepted = finite & (merit.at(cost, state.face.misses(residuals)) <= allowed)

    # A product of weights is flat where two of them are held at zero, and there is no way back.
    # So a step may end there only if it has come nearer to ψ, and not passed it.
    is_trap = (scales == 0) & (residuals * (residuals - state.residuals) > problem.noise**2)
    accepted &= first | ~jnp.any(is_trap & ~state.face.idle(len(scales)))

    # The Lagrangian's curvature along the last step, relative to that of the RSS alone.
    shares = jnp.where(scales > 0, merit.multipliers * merit.scales / scales, 0)
    bend = jnp.sum((_combine(shares, normals) - state.pull) * state.step) / state.square
    rate = jnp.where((state.square > 0) & (state.miss < 1), 1 / jnp.clip(1 - bend, 0.25, 1000), 1)
    plan = boxes.solve(box, state.face, weights, rate * slope, normals, distances)
    multipliers = plan.multipliers / rate
    size = jnp.sqrt(jnp.abs(plan.square))
    share = jnp.minimum(1, MOST_GROWTH * (length + box.scale) / size)

    gains = jnp.sum(normals * plan.change[None], axis=(1, 2))
    values = residuals
    residuals, distances, ahead = map(plan.face.misses, (residuals, distances, distances + gains))
    constant = jnp.abs(residuals) <= problem.noise + tol.rounding * jnp.abs(problem.psi).ravel()
    feasible = jnp.all(
        jnp.where(scales > 0, jnp.abs(distances) <= tol.feasible * length + rounding, constant)
    )
    converged = feasible & plan.solved & (size <= rate * (tol.stationary * length + noise))
    miss = jnp.sqrt(jnp.sum(distances**2))
    left = jnp.sqrt(jnp.sum(ahead**2))
    blocked = left > tol.half * miss + tol.feasible * length + noise  # the box is in the way
    hopeless = (miss - left <= tol.half * miss) | jnp.any((scales == 0) & ~constant)
    infeasible = ~feasible & plan.solved & hopeless
    # The merit changes with each point, so a descent could cycle, as around a product of two
    # weights that are held at zero. So each step that leaves the surface raises the penalty.
    left_it = ~first & (miss > length * jnp.maximum(NEAR, 2 * state.miss))
    strictness = jnp.where(left_it, _STRICTER, 1) * state.strictness
    merit = _Merit(multipliers, scales, strictness * plan.stiffness)
    moved = _State(
        found=Minimum(weights, merit.at(cost, residuals), converged, last.iterations),
        merit=merit,
        face=plan.face,
        residuals=values,
        pull=_combine(multipliers, normals),
        step=share * (box.clip(weights + plan.change) - weights),
        square=(share * size) ** 2,
        decrease=share * jnp.where(blocked, jnp.sum(multipliers * gains), size**2 / rate),
        linear=jnp.where(first, weights + plan.change, state.linear),
        miss=jnp.where(blocked, jnp.inf, miss / length),
        strictness=strictness,
        infeasible=infeasible,
        ended=converged | infeasible,
    )
    retry = state._replace(
        step=state.step / 3, square=state.square / 9, decrease=state.decrease / 3, ended=first
    )
    state = select(accepted, moved, retry._replace(face=plan.face._replace(slack=state.face.slack)))
    return state._replace(found=state.found._replace(iterations=last.iterations + 1))


def linearise(problem: Bounded, weights: Array) -> tuple[Array, Array, Array]:
    """Return the residuals, their gradients at unit length, and 1 / those lengths; 0 if flat."""
    box = problem.box
    residuals, pull_back = jax.vjp(problem.residuals, weights)
    identity = np.eye(len(residuals), dtype=weights.dtype)
    if len(residuals) == 1:
        jacobian = pull_back(identity[0])[0][None]
    else:
        jacobian = jax.vmap(pull_back)(identity)[0]
    jacobian = jnp.where((box.low < box.high)[None], jacobian, 0)
    lengths = jnp.max(jnp.abs(jacobian) / box.deviations[None], axis=(1, 2))
    scales = jnp.where(lengths * box.scale <= problem.noise, 0, 1 / lengths)
    return residuals, jacobian * scales[:, None, None], scales


def _combine(shares: Array, normals: Array) -> Array:
    return jnp.sum(shares[:, None, None] * normals, axis=0)
