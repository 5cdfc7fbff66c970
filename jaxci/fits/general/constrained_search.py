"""The fit on a chart under general constraints: the best of several starts, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.general import gauss_newton
from jaxci.fits.general.constancy import generic_probe
from jaxci.fits.general.constraints import Constraints, linearise, project
from jaxci.fits.general.gauss_newton import Descent, Start
from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.fit import Fit, outcome, spoil
from jaxci.fits.numerics.implicit import as_root
from jaxci.fits.numerics.starts import (
    Attempt,
    Minimum,
    Stage,
    Starts,
    best_of_starts,
    generic_direction,
    mirror,
    unsolved,
    weight_direction,
)
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.targets.functions import is_built_in, is_multilinear

# From a start and the best solution so far, to a locally nearest point.
LocalSolver = Callable[[Constraints, Start, Minimum], Descent]

# The degrees of doubt, each of which brings more starts.
_CURVED = 1  # the constraints are far from linear
_RIVALS = 2  # two starts ended at different solutions
FAILURE = 3  # a start did not converge
_FLAT = 4  # a violated constraint has no gradient at the unrestricted fit

# Nearly linear constraints stay within these shares of their linearisation at the unrestricted fit.
_MOST_BEND = 0.1  # in the solution's length
_MOST_TURN = 0.5  # in the solution
_MOST_STEEPENING = 0.5  # in the logarithm of a gradient's length

_GENERIC_STARTS = 12
_INTERIOR_STARTS = 4
_MOST_WORK = 200_000  # steps times constraints, after which doubt brings no further start
_GROUP = 32  # lanes; Gauss-Newton takes about as many steps in each, so few of them wait
_BOUNDED_GROUP = 1  # under inequalities a step is costly, and their number varies widely


def fit_under(
    chart: Chart,
    target: Function,
    psi: Array,
    inequality: Function | None = None,
    solver: LocalSolver | None = None,
) -> Fit:
    """Return the least-squares fit, with implicit derivatives.

    The RSS is infinite if no fit was found, and NaN if a function is not finite at the estimate.
    """
    functions = (target,) if inequality is None else (target, inequality)
    if solver is None:
        # The retry doubles the time to compile, and only strong curvature needs it.
        mild = all(map(is_multilinear, functions))
        solver = gauss_newton.solve if mild else gauss_newton.solve_and_retry
    probes = [generic_probe(*lax.stop_gradient((chart, function))) for function in functions]
    value, noise = (
        jnp.concatenate([jnp.ravel(getattr(probe, field)) for probe in probes])
        for field in ("value", "noise")
    )
    # Only a built-in target that looks constant is sure to be so.
    sure = jnp.concatenate(
        [
            probe.constant.ravel() & is_built_in(f)
            for probe, f in zip(probes, functions, strict=True)
        ]
    )
    constraints = Constraints(chart, target, psi, inequality, noise)
    fixed = lax.stop_gradient(constraints)
    residuals = value - jnp.pad(fixed.psi.ravel(), (0, len(value) - psi.size))
    finite = jnp.all(jnp.isfinite(residuals))
    holds = fixed.hold(residuals)
    search = nearest(fixed, solver, jnp.all(holds), finite & jnp.all(holds | ~sure))

    point = _with_derivatives(constraints, fixed, search.best)
    return spoil(outcome(chart.at(point), chart.rss + jnp.sum(point**2), search), finite)


def nearest(
    constraints: Constraints, solver: LocalSolver, met: Array, possible: Array | bool = True
) -> Starts:
    """Search for the point nearest to zero that meets the constraints.

    No start is made if they are `met` at zero, or if they are known not to be `possible`.
    """
    blank = unsolved(constraints.chart.origin(), met)
    attempt = partial(_attempt, solver)
    schedule = _schedule(constraints)
    group = _GROUP if constraints.inequality is None else _BOUNDED_GROUP
    return best_of_starts(attempt, schedule, constraints, blank, possible & ~met, group)


def _schedule(constraints: Constraints) -> list[Stage]:
    """List the starts."""
    d = len(constraints.chart.place)
    bounded = constraints.inequality is not None
    return [
        Stage(1, _unrestricted),
        Stage(2, partial(_generic, 0)),
        # Bounds can hold a solution where a linear problem would have it, beside a better one.
        Stage(bounded * 1, partial(_interior, 0)),
        Stage(bounded * (_INTERIOR_STARTS - 1), partial(_interior, 1), _in_doubt),
        Stage(_GENERIC_STARTS - 2, partial(_generic, 2), _in_doubt),
        Stage(0 if _built_in(constraints) else d * (d - 1), _one_weight, _rugged),
        Stage(d, _mirrored, _solved_in_doubt),
    ]


def _unrestricted(constraints: Constraints, search: Starts, k: Array) -> Start:
    return _at(constraints.chart.origin())


def _generic(first: int, constraints: Constraints, search: Starts, k: Array) -> Start:
    direction = generic_direction(constraints.chart, _GENERIC_STARTS, first + k)
    return _at(_radius(constraints, search) * direction)


def _interior(first: int, constraints: Constraints, search: Starts, k: Array) -> Start:
    """Step inside the inequalities first, less far for each k.

    On their boundary a target can be flat, as a product of weights is when they are held at zero.
    """
    radius, k = _radius(constraints, search), first + k
    point = radius * generic_direction(constraints.chart, _GENERIC_STARTS, k)
    return Start(point, radius * 0.3 ** k.astype(radius.dtype))


def _one_weight(constraints: Constraints, search: Starts, k: Array) -> Start:
    """Start where one weight is greatest or least. A generic direction hardly moves it."""
    return _at(_radius(constraints, search) * weight_direction(constraints.chart, k))


def _mirrored(constraints: Constraints, search: Starts, k: Array) -> Start:
    return _at(mirror(search.best.point, len(constraints.chart.place), k))


def _at(point: Array) -> Start:
    return Start(point, jnp.zeros((), point.dtype))


def _radius(constraints: Constraints, search: Starts) -> Array:
    """A better solution would lie within the sphere through the best one."""
    best = search.best
    return jnp.where(best.converged, jnp.sqrt(best.value), constraints.chart.scale())


def _in_doubt(constraints: Constraints, search: Starts) -> Array:
    return (search.doubt >= _CURVED) & _is_affordable(constraints, search)


def _solved_in_doubt(constraints: Constraints, search: Starts) -> Array:
    return _in_doubt(constraints, search) & search.best.converged


def _rugged(constraints: Constraints, search: Starts) -> Array:
    """Whether a user's function is flat at the unrestricted fit, or has rival solutions.

    Where no start converges although there is a slope, ψ is most likely out of range, and more
    starts would only be slow.
    """
    is_rugged = (search.doubt == _FLAT) | ((search.doubt >= _RIVALS) & search.best.converged)
    return is_rugged & _is_affordable(constraints, search)


def _is_affordable(constraints: Constraints, search: Starts) -> Array:
    return search.best.iterations <= _MOST_WORK // len(constraints.noise)


def _built_in(constraints: Constraints) -> bool:
    return is_built_in((constraints.target, constraints.inequality))


def _attempt(
    solver: LocalSolver, constraints: Constraints, search: Starts, start: Start
) -> Attempt:
    best = search.best
    descent = solver(constraints, start, best)
    found = descent.found
    found = found._replace(value=jnp.where(found.converged, found.value, jnp.inf))
    # The value is only as exact as the constraints are met, so a tie needs a wider margin.
    margin = tolerances(search.best.value).stationary * jnp.minimum(found.value, best.value)
    first = search.made == 0
    # A later start ends at the same solution or at a rival, so only the first must look linear.
    plain = ~first | _nearly_linear(constraints, descent)
    doubt = jnp.where(plain & (found.iterations < gauss_newton.MANY_ITERATIONS), 0, _CURVED)
    rival = ~first & (jnp.abs(found.value - best.value) > margin)
    doubt = jnp.where(found.converged, jnp.where(rival, _RIVALS, doubt), FAILURE)
    return Attempt(found, margin, jnp.where(first & descent.stuck, _FLAT, doubt), descent.stalled)


def _nearly_linear(constraints: Constraints, descent: Descent) -> Array:
    """Whether a solution is about where the linearisation at its start would put it."""
    found = descent.found
    length = jnp.linalg.norm(descent.linear)
    unbent = jnp.abs(jnp.sqrt(found.value) - length) < _MOST_BEND * length
    if _built_in(constraints):
        return unbent
    # A user's function can be rugged, and then have that length by chance.
    unturned = jnp.linalg.norm(found.point - descent.linear) < _MOST_TURN * length
    return unbent & unturned & (descent.steepening <= _MOST_STEEPENING)


class _Optimum(NamedTuple):
    """The live constraints, and what stays fixed while their solution is differentiated."""

    live: Constraints
    fixed: Constraints
    point: Array
    found: Array


def _with_derivatives(live: Constraints, fixed: Constraints, found: Minimum) -> Array:
    # A failed lane has no derivative to give, and it must not give a NaN.
    point = jnp.where(found.converged, found.point, 0)
    unknowns = jnp.append(point, jnp.zeros_like(fixed.noise))
    root = as_root(_conditions, _Optimum(live, fixed, point, found.converged), unknowns)
    return root[: len(point)]


def _conditions(optimum: _Optimum, unknowns: Array) -> Array:
    """Return the Karush-Kuhn-Tucker conditions on the point and the multipliers' changes."""
    fixed, solution = lax.stop_gradient((optimum.fixed, optimum.point))
    tangent = linearise(fixed, solution)
    projection = project(fixed, tangent, solution)
    held = optimum.found & projection.active & ~tangent.stuck
    scales, multipliers = (jnp.where(held, x, 0) for x in (tangent.weights, projection.multipliers))

    point, changes = jnp.split(unknowns, [len(solution)])
    residuals, pull_back = jax.vjp(optimum.live.residuals, point)
    stationarity = point - pull_back((multipliers + changes) * scales)[0]
    # Rows that repeat one another leave their multipliers open. A tiny ridge pins them.
    ridge = tolerances(point).rounding if len(changes) > 1 else 0
    misses = jnp.where(scales > 0, residuals * scales + ridge * changes, changes)
    return jnp.where(jnp.any(scales > 0), jnp.append(stationarity, misses), unknowns)
