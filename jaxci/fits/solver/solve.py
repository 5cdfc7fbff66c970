"""The solver's two answers: the best fit under constraints, and a target's range within a limit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.starts import Minimum
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import Function
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.constancy import generic_probe
from jaxci.fits.solver.derivatives import differentiable
from jaxci.fits.solver.descent import descend
from jaxci.fits.solver.problems import Constraints, Extreme, LeastRss, Parametrisation, rows_of
from jaxci.fits.solver.search import LocalSolver, search
from jaxci.fits.targets.functions import is_built_in


class BestFit(NamedTuple):
    """The best fit under constraints."""

    point: Array
    increase: Array  # what it adds to the RSS of the unrestricted fit
    converged: Array
    stalled: Array  # if it has not converged: whether the solver gave up, or no fit exists
    iterations: Array


def constraints_on(
    space: Parametrisation,
    target: Function | None,
    psi: Array,
    equality: Function | None,
    inequality: Function | None,
) -> tuple[Constraints, Array, Array]:
    """Return ``target == psi``, ``equality == 0`` and ``inequality >= 0`` as the solver's rows.

    Also return False if the space is sure to have no such fit, and False if a function is not
    finite at the unrestricted fit.
    """
    weights = jax.ShapeDtypeStruct((space.d, space.d), psi.dtype)
    function = rows_of(target, equality, inequality=inequality)
    zeros = 0 if equality is None else jax.eval_shape(equality, weights).size
    psi = jnp.pad(psi.ravel(), (0, zeros))
    if target is None and equality is None and inequality is None:
        return Constraints(function, psi, psi), jnp.array(True), jnp.array(True)
    probe = generic_probe(*lax.stop_gradient((space, function)))
    constraints = Constraints(function, psi, probe.noise)
    levels = lax.stop_gradient(constraints.levels)
    residuals = probe.value - levels
    misses = jnp.where(np.arange(len(levels)) < len(psi), jnp.abs(residuals), -residuals)
    fails = probe.constant & (misses > probe.noise + tolerances(psi).rounding * jnp.abs(levels))
    # Only a built-in target that looks constant is sure to be so.
    parts = [one for one in (target, equality, inequality) if one is not None]
    sizes = [jax.eval_shape(one, weights).size for one in parts]
    is_sure = np.repeat(np.array([*map(is_built_in, parts)], bool), sizes)
    return constraints, ~jnp.any(fails & is_sure), jnp.all(jnp.isfinite(residuals))


def best_fit(
    space: Parametrisation,
    constraints: Constraints,
    possible: Array | bool = True,
    solver: LocalSolver = descend,
) -> BestFit:
    """Minimise the RSS, with implicit derivatives. No start is made unless a fit is `possible`."""
    fixed_space, fixed_constraints = lax.stop_gradient((space, constraints))
    base, face = fixed_space.best()
    needed = _has_points(fixed_space) & possible
    fixed = LeastRss(fixed_space, fixed_constraints, base, face)
    if len(constraints.noise):
        starts = search(fixed, needed, solver)
        found, stalled = starts.best, starts.stalled
    else:  # within bounds alone the problem is convex, and solved
        found = Minimum(base, fixed_space.increase(base), needed, jnp.int32(1))
        stalled = jnp.array(False)
    point = differentiable(fixed._replace(space=space, constraints=constraints), fixed, found)
    return BestFit(point, space.increase(point), found.converged, stalled, found.iterations)


def extremes(
    space: Parametrisation,
    constraints: Constraints,
    target: Function,
    limit: Array,
    first: Array | None,
    stop_beyond: Array,
    needed: Array,
    noise: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Return the target's least and greatest value within a limit on the cost, with derivatives.

    Also return whether each converged. Some fit must be within the limit. `first` is the best one,
    and can be None without constraints other than bounds. A search ends once it has passed the
    value that is `stop_beyond` on its side. `noise` is the rounding error of a constant target.
    """
    fixed_space = lax.stop_gradient(space)
    base, face = fixed_space.best()
    room = lax.stop_gradient(limit) - fixed_space.increase(base)
    radius = jnp.sqrt(jnp.maximum(room, (tolerances(base).eps * fixed_space.scale) ** 2))
    first = base if first is None else first
    noise = jnp.asarray(noise, base.dtype)

    def end(goal: tuple[Array, Array]) -> tuple[Array, Array]:
        live = Extreme(space, constraints, base, face, first, target, limit, radius, noise, *goal)
        fixed = lax.stop_gradient(live)
        found = search(fixed, needed & (room > 0)).best
        found = found._replace(converged=found.converged | (needed & (room <= 0)))
        return target(space.weights(differentiable(live, fixed, found))), found.converged

    sides = jnp.array([-1, 1], base.dtype)
    ends, converged = lax.map(end, (sides, stop_beyond))
    # A product or a square is flat at zero, so a descent stops just short of that value.
    shortfall = -sides * ends
    is_zero = (shortfall > 0) & (shortfall <= tolerances(ends).half ** 0.75 * (ends[1] - ends[0]))
    return jnp.where(is_zero, 0, ends), converged


def _has_points(space: Parametrisation) -> Array:
    if not isinstance(space, Box):
        return jnp.array(True)
    return jnp.all((space.low <= space.high) & (space.low < jnp.inf) & (space.high > -jnp.inf))
