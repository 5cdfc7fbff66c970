"""Derivatives of a solution, from its Karush-Kuhn-Tucker conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.implicit import as_root
from jaxci.fits.numerics.starts import Minimum, select
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.problems import Extreme, Problem, Tangent
from jaxci.fits.solver.step import Step, products


class _Optimum(NamedTuple):
    """The live problem, and what stays fixed while its solution is differentiated."""

    live: Problem
    fixed: Problem
    point: Array
    found: Array


def differentiable(live: Problem, fixed: Problem, found: Minimum) -> Array:
    """Return the point that was found for `fixed`, with its derivatives in the `live` problem."""
    # A failed lane has no derivative to give, and it must not give a NaN.
    point = jnp.where(found.converged, found.point, jnp.nan_to_num(fixed.base, posinf=0, neginf=0))
    rows = len(fixed.constraints.psi) + len(fixed.released().released)
    unknowns = jnp.pad(point.ravel(), (0, rows))
    root = as_root(_conditions, _Optimum(live, fixed, point, found.converged), unknowns)
    return root[: point.size].reshape(point.shape)


def _conditions(optimum: _Optimum, unknowns: Array) -> Array:
    """Return the conditions on the point, and on the changes in the multipliers."""
    fixed, solution = lax.stop_gradient((optimum.fixed, optimum.point))
    here = fixed.tangent(solution)
    unit = jnp.ones_like(here.increase)
    if isinstance(fixed, Extreme):  # so that its Lagrangian has about the curvature of the RSS
        unit = jnp.where(optimum.found & (here.steepness > 0), fixed.radius / here.steepness, 1)
    step = _last_step(fixed, solution, here, unit * here.gradient)
    binds = optimum.found & ~step.active.idle(len(here.scales))
    scales, multipliers = (jnp.where(binds, x, 0) for x in (here.scales, step.multipliers))

    point, changes = unknowns[: solution.size].reshape(solution.shape), unknowns[solution.size :]
    (_, residuals), pull_back = jax.vjp(optimum.live.values, point)
    (stationarity,) = pull_back((unit, -(multipliers + changes) * scales))
    if isinstance(fixed, Extreme):
        # Within the limit, many points can be optimal. The nearest one stands for them.
        is_within = multipliers[-1] <= tolerances(point).half * fixed.radius
        stationarity += jnp.where(is_within, point - solution, 0)
    space = optimum.live.space
    if isinstance(space, Box):
        face = step.active.face
        off_bound = point - jnp.where(face.side > 0, space.high, space.low)
        stationarity = jnp.where(face.held, off_bound, stationarity)
    # A multiplier is open if no free weight moves its row, or if rows repeat. A ridge pins it.
    misses = residuals * scales + tolerances(point).rounding * changes
    return jnp.where(optimum.found, jnp.append(stationarity, misses), unknowns)


def _last_step(problem: Problem, solution: Array, here: Tangent, gradient: Array) -> Step:
    """Return the step at the solution, which has no length, for its multipliers and active set.

    At an end of a target's feasible range, many multipliers meet the conditions. The step is asked
    to move the target a little inwards, which picks the one that is the one-sided slope.
    """
    space, active, tol = problem.space, problem.released(), tolerances(solution)
    rows = jnp.arange(len(here.scales))
    room = jnp.where(active.idle(len(rows)), jnp.maximum(here.residuals * here.scales, 0), 0)
    allowed = tol.feasible * jnp.sqrt(here.increase) + here.rounding

    def step(nudge: Array) -> tuple[Step, Array]:
        misses = jnp.where((rows == 0) & ~active.idle(len(rows)), nudge, room)
        found = space.step(active, solution, gradient, here.normals, misses, allowed)
        left = found.active.misses(misses + products(here.normals, found.change))
        return found, jnp.sum(jnp.abs(left))

    if not isinstance(space, Box) or not len(problem.constraints.psi):
        return step(jnp.zeros_like(here.increase))[0]
    nudge = 100 * tol.feasible * space.scale
    both, left = lax.map(step, jnp.stack([-nudge, nudge]))
    upwards, downwards = (jax.tree.map(lambda x, k=k: x[k], both) for k in range(2))
    return select(left[0] <= nudge / 2, upwards, downwards)
