"""The solver's entry points: the best fit under constraints, and a target's range within a limit.

`constraints_on` turns functions of the weights into the `Constraints` that both take. The terms
*point*, *increase* and *relaxed fit* are defined in problems.py.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxci.fits.numerics.minimum import Minimum
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import Function
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.constancy import constancy_at_generic_points
from jaxci.fits.solver.derivatives import with_derivatives
from jaxci.fits.solver.problems import (
    Constraints,
    LeastRss,
    Parametrisation,
    TargetExtremum,
    rows_of,
)
from jaxci.fits.solver.search import SQP, multistart
from jaxci.fits.targets.functions import is_built_in


class BestFit(NamedTuple):
    """The best fit under constraints."""

    point: Array
    increase: Array  # what it adds to the RSS of the unrestricted fit
    converged: Array
    stalled: Array  # if not converged: True if the solver gave up, and False if no fit exists
    iterations: Array


def constraints_on(
    parametrisation: Parametrisation,
    target: Function | None,
    psi: Array,
    equality: Function | None,
    inequality: Function | None,
) -> tuple[Constraints, Array, Array]:
    """Stack ``target == psi``, ``equality == 0`` and ``inequality >= 0`` into one `Constraints`.

    Two flags are returned with it. The first is False if the constraints certainly cannot be met,
    because one of them is constant and violated. The second is False if a function is not finite
    at the unrestricted fit.
    """
    weights = jax.ShapeDtypeStruct((parametrisation.d, parametrisation.d), psi.dtype)
    function = rows_of(target, equality, inequality=inequality)
    equalities = 0 if equality is None else jax.eval_shape(equality, weights).size
    psi = jnp.pad(psi.ravel(), (0, equalities))
    if target is None and equality is None and inequality is None:
        return Constraints(function, psi, psi), jnp.array(True), jnp.array(True)
    constancy = constancy_at_generic_points(*lax.stop_gradient((parametrisation, function)))
    constraints = Constraints(function, psi, constancy.noise)
    right_sides = lax.stop_gradient(constraints.right_sides)
    residuals = constancy.value - right_sides
    violations = jnp.where(np.arange(len(right_sides)) < len(psi), jnp.abs(residuals), -residuals)
    errors = constancy.noise + tolerances(psi).rounding * jnp.abs(right_sides)
    fails = constancy.constant & (violations > errors)
    # The check of constancy is conclusive only for built-in targets.
    parts = [part for part in (target, equality, inequality) if part is not None]
    sizes = [jax.eval_shape(part, weights).size for part in parts]
    is_conclusive = np.repeat(np.array([*map(is_built_in, parts)], bool), sizes)
    return constraints, ~jnp.any(fails & is_conclusive), jnp.all(jnp.isfinite(residuals))


def best_fit(
    parametrisation: Parametrisation,
    constraints: Constraints,
    possible: Array | bool = True,
    local_solver: Partial = SQP,
) -> BestFit:
    """Minimise the RSS under the constraints, with implicit derivatives.

    If `possible` is False, the search is skipped and the fit is reported as infeasible.
    `local_solver` is as in `multistart`.
    """
    # The search runs on a fixed copy of the problem, so its iterations are never differentiated.
    fixed_parametrisation, fixed_constraints = lax.stop_gradient((parametrisation, constraints))
    relaxed_fit, active_bounds = fixed_parametrisation.relaxed_fit()
    needed = _bounds_are_feasible(fixed_parametrisation) & possible
    fixed = LeastRss(fixed_parametrisation, fixed_constraints, relaxed_fit, active_bounds)
    if len(constraints.noise):
        search = multistart(fixed, needed, local_solver)
        minimum, stalled = search.best, search.stalled
    else:  # with bounds alone the problem is convex, and the relaxed fit is its solution
        increase = fixed_parametrisation.increase(relaxed_fit)
        minimum = Minimum(relaxed_fit, increase, needed, jnp.int32(1))
        stalled = jnp.array(False)
    problem = fixed._replace(parametrisation=parametrisation, constraints=constraints)
    point = with_derivatives(problem, fixed, minimum)
    increase = parametrisation.increase(point)
    return BestFit(point, increase, minimum.converged, stalled, minimum.iterations)


def range_ends(
    parametrisation: Parametrisation,
    constraints: Constraints,
    target: Function,
    limit: Array,
    best_point: Array | None,
    stop_beyond: Array,
    needed: Array,
    noise: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Return the target's least and greatest value, and whether each search converged.

    The values are over the fits that meet the constraints with an increase of at most `limit`, and
    they have implicit derivatives. Some such fit must exist. `best_point` is the best of them, and
    can be None if the only constraints are bounds.

    `stop_beyond` holds a low and a high value, and each search ends once it has passed its own.
    If `needed` is False, both are skipped. `noise` is the rounding error of a constant target.
    """
    fixed_parametrisation = lax.stop_gradient(parametrisation)
    relaxed_fit, active_bounds = fixed_parametrisation.relaxed_fit()
    slack = lax.stop_gradient(limit) - fixed_parametrisation.increase(relaxed_fit)
    min_radius = tolerances(relaxed_fit).eps * fixed_parametrisation.scale
    radius = jnp.sqrt(jnp.maximum(slack, min_radius**2))
    first_start = relaxed_fit if best_point is None else best_point
    noise = jnp.asarray(noise, relaxed_fit.dtype)

    def one_end(side_and_stop: tuple[Array, Array]) -> tuple[Array, Array]:
        problem = TargetExtremum(
            parametrisation,
            constraints,
            relaxed_fit,
            active_bounds,
            first_start,
            target,
            limit,
            radius,
            noise,
            *side_and_stop,
        )
        fixed = lax.stop_gradient(problem)
        optimum = multistart(fixed, needed & (slack > 0)).best
        # Without slack, the first start is the only fit within the limit.
        optimum = optimum._replace(converged=optimum.converged | (needed & (slack <= 0)))
        point = with_derivatives(problem, fixed, optimum)
        return target(parametrisation.weights(point)), optimum.converged

    sides = jnp.array([-1, 1], relaxed_fit.dtype)
    ends, converged = lax.map(one_end, (sides, stop_beyond))
    # A product or a square of weights is flat at zero, so a descent stops just short of that
    # value. Such an end is rounded outwards to zero.
    shortfall = -sides * ends
    tolerance = tolerances(ends).sqrt_eps ** 0.75
    is_zero = (shortfall > 0) & (shortfall <= tolerance * (ends[1] - ends[0]))
    return jnp.where(is_zero, 0, ends), converged


def _bounds_are_feasible(parametrisation: Parametrisation) -> Array:
    if not isinstance(parametrisation, Box):
        return jnp.array(True)
    low, high = parametrisation.low, parametrisation.high
    return jnp.all((low <= high) & (low < jnp.inf) & (high > -jnp.inf))
