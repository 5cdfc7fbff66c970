"""The fit within bounds: the best of several starts, and its derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxci.fits.bounded import box as boxes
from jaxci.fits.bounded.box import Box
from jaxci.fits.bounded.descent import Bounded, descend, linearise
from jaxci.fits.general.constancy import generic_probe
from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.fit import Fit, outcome, spoil
from jaxci.fits.numerics.implicit import as_root
from jaxci.fits.numerics.linear_algebra import entry
from jaxci.fits.numerics.starts import (
    Attempt,
    Minimum,
    Stage,
    Starts,
    best_of_starts,
    normalised,
    unsolved,
)
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.targets.functions import is_built_in, is_multilinear

_STARTS = 24  # in generic directions
_STARTS_FROM_BASE = 8  # of those, for a built-in target; a user's can be rugged, and gets all
_MOST_TURN = 0.25  # a nearly linear problem's solution is so near its linearisation's, relatively


def fit_within(
    chart: Chart,
    cov: Array,
    bounds: tuple[Array, Array],
    target: Function,
    psi: Array,
    inequality: Function | None,
) -> Fit:
    """Return the least-squares fit, with implicit derivatives. An absent edge has both bounds 0."""
    low, high = bounds
    built_in, extra = is_built_in(target), 0
    generic = _STARTS_FROM_BASE if built_in and is_multilinear(inequality) else _STARTS
    if inequality is not None:
        extra = jax.eval_shape(inequality, low).size
        target, psi = Partial(_joined, target, inequality), jnp.pad(psi.ravel(), (0, extra))
    box = Box((cov + cov.T) / 2, chart.centre, low, high, chart.scale())
    fixed_chart, fixed, function, value = lax.stop_gradient((chart, box, target, psi))
    probe = generic_probe(fixed_chart, function)
    zero = fixed.clip(jnp.zeros_like(low))
    none = jnp.zeros((0, *low.shape), low.dtype)
    base = boxes.solve(fixed, boxes.all_held(fixed), zero, fixed.slope(zero), none, none[:, 0, 0])
    face = base.face._replace(slack=jnp.ones(extra, bool))
    problem = Bounded(
        fixed, function, value, probe.noise.ravel(), fixed.clip(zero + base.change), face
    )

    # Only a built-in target that looks constant is sure to be so.
    misses = jnp.abs(probe.value - value) > probe.noise + tolerances(low).rounding * jnp.abs(value)
    possible = ~jnp.any((probe.constant & misses & built_in).ravel()[: psi.size - extra])
    possible &= jnp.all((low <= high) & (low < jnp.inf) & (high > -jnp.inf))
    finite = jnp.all(jnp.isfinite(probe.value - value)) & ~jnp.any(jnp.isnan(low) | jnp.isnan(high))
    blank = unsolved(problem.base)
    # Lanes run one at a time, since their numbers of steps and of exchanges vary widely.
    search = best_of_starts(
        _attempt, _schedule(generic), problem, blank, possible & finite, group=1
    )

    live = problem._replace(box=box, target=target, psi=psi)
    weights = _with_derivatives(live, problem, search.best)
    return spoil(outcome(weights, chart.rss + box.cost(weights), search), finite)


def _joined(target: Function, inequality: Function, weights: Array) -> Array:
    return jnp.append(target(weights), inequality(weights))


def _schedule(count: int) -> list[Stage]:
    """List the starts. A bound can hold a worse solution just where a linear problem has it."""
    return [
        Stage(1, lambda problem, search, k: problem.base),
        Stage(1, _interior),
        Stage(2, partial(_generic, count, 0)),
        Stage(_STARTS - 2, partial(_generic, count, 2), partial(_in_doubt, count)),
    ]


def _interior(problem: Bounded, search: Starts, k: Array) -> Array:
    """Move each weight off its bound, where a product of weights can be flat."""
    return _towards(problem, search, -problem.face.side)


def _generic(count: int, first: int, problem: Bounded, search: Starts, k: Array) -> Array:
    """Start in a generic direction from the best fit in the box, and after `count`, from zero.

    A path's sign is the product of its weights' signs, and the best fit can be far from the ones
    that ψ needs. Those later starts are reflected at the bounds, since products are flat at zero.
    """
    k, shape = first + k, problem.base.shape
    drawn = np.random.default_rng(0).normal(size=(_STARTS // 2, *shape))
    drawn = np.stack([drawn, -drawn], axis=1).reshape(-1, *shape)
    start = _towards(problem, search, entry(jnp.asarray(drawn, problem.base.dtype), k))
    # While there is no solution, the starts move out to the corners, where a path sum is extreme.
    farther = jnp.where(search.best.converged, 1, 1 + 2 * (k % count)).astype(start.dtype)
    move = farther * (start - problem.base)
    return jnp.where(k < count, problem.base + move, 2 * problem.box.clip(move) - move)


def _towards(problem: Bounded, search: Starts, direction: Array) -> Array:
    """Go from the best fit in the box as far as the best solution so far lies."""
    box, best = problem.box, search.best
    square = jnp.where(best.converged, problem.square(best.point - problem.base), box.scale**2)
    unit = normalised(jnp.where(box.low < box.high, direction, 0)) / box.deviations
    return problem.base + jnp.sqrt(square) * unit


def _in_doubt(count: int, problem: Bounded, search: Starts) -> Array:
    """The doubt is 1 if the target bends, and 2 if a start failed or two disagree."""
    # Weights that cannot be negative have no other signs to offer.
    needs_signs = (search.doubt > 1) & jnp.any(problem.box.low < 0)
    return jnp.where(search.made < 2 + count, search.doubt > 0, needs_signs)


def _attempt(problem: Bounded, search: Starts, start: Array) -> Attempt:
    best = search.best
    found, linear, stalled = descend(problem, start, best)
    margin = tolerances(start).stationary * jnp.minimum(found.value, best.value)
    # The first start must end about where its linearisation did, and the others where it did.
    reach = problem.square(linear - problem.base)
    straight = problem.square(found.point - linear) <= _MOST_TURN**2 * reach
    agrees = found.converged & ((search.made == 0) | (jnp.abs(found.value - best.value) <= margin))
    doubt = jnp.where(agrees, jnp.where((search.made > 0) | straight, 0, 1), 2)
    return Attempt(found, margin, doubt, stalled)


class _Optimum(NamedTuple):
    """The live problem, and what stays fixed while its solution is differentiated."""

    live: Bounded
    fixed: Bounded
    weights: Array
    found: Array


def _with_derivatives(live: Bounded, fixed: Bounded, found: Minimum) -> Array:
    # A failed lane has no derivative to give, and it must not give a NaN.
    weights = jnp.where(found.converged, found.point, fixed.box.centre)
    unknowns = jnp.append(weights, jnp.zeros_like(fixed.noise))
    root = as_root(_conditions, _Optimum(live, fixed, weights, found.converged), unknowns)
    return root[: weights.size].reshape(weights.shape)


def _conditions(optimum: _Optimum, unknowns: Array) -> Array:
    """Return the Karush-Kuhn-Tucker conditions on the weights and the multipliers' changes."""
    fixed, solution = lax.stop_gradient((optimum.fixed, optimum.weights))
    residuals, normals, scales = linearise(fixed, solution)
    slope = fixed.box.slope(solution)
    room = jnp.where(fixed.face.idle(len(scales)), jnp.maximum(residuals * scales, 0), 0)
    step = boxes.solve(fixed.box, fixed.face, solution, slope, normals, room)
    active = optimum.found & ~step.face.idle(len(scales))
    scales, multipliers = (jnp.where(active, x, 0) for x in (scales, step.multipliers))

    box = optimum.live.box
    weights = unknowns[: solution.size].reshape(solution.shape)
    changes = unknowns[solution.size :]
    residuals, pull_back = jax.vjp(optimum.live.residuals, weights)
    stationarity = box.slope(weights) - pull_back((multipliers + changes) * scales)[0]
    off_bound = weights - jnp.where(step.face.side > 0, box.high, box.low)
    # Without a free weight to move it, a multiplier is open. A tiny ridge pins it.
    misses = residuals * scales + tolerances(weights).rounding * changes
    conditions = jnp.append(jnp.where(step.face.held, off_bound, stationarity), misses)
    return jnp.where(optimum.found, conditions, unknowns)
