"""The restricted fit of Strieder and Drton (2023), arXiv:2309.04298: the constraint eliminated.

The total effect of i on j is the sum over paths Σ_m (B^m)[j, i]. The paper solves that for the
direct edge, as `objective.path_sum_objective` does, and minimises over the other weights.

Every path leaves i exactly once, so the objective is quadratic in the weights out of i, and they
all have a closed form given the others. Using it removes the narrow curved valley that the
elimination leaves when effects are large, and makes "no change" the solution of the linearised
constraint, which is the safe place to start.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.descents import Optimizer, lbfgs, with_optimizer
from jaxci.fits.numerics.implicit import as_root
from jaxci.fits.numerics.linear_algebra import substitute
from jaxci.fits.numerics.starts import Attempt, Stage, Starts, best_of_starts, unsolved
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import cells, unpack
from jaxci.fits.total_effect.segment import Segment, Shift

# The objective has local minima and saddle points once the cost nears the least variance. Past
# these multiples of it, there is a second start, and then one for each position.
_SECOND_START_INCREASE = 0.9
_ALL_STARTS_INCREASE = 2.0
_PAIRS = 2  # of L-BFGS; more save few steps here, and make each one slower
_NEAR_BEST = 0.003  # a start that comes this near the best minimum, relatively, is heading there


def solve(segment: Segment, optimizer: Optimizer | None = None) -> Shift:
    """Return the least change to the unrestricted fit that gives the wanted effect."""
    loadings, scales, active, first, distance = segment
    # Measure in the least standard deviation, so that the data's units cannot cause overflow.
    unit = lax.stop_gradient(jnp.min(jnp.where(active, scales, jnp.inf)))
    segment = Segment(loadings / unit, scales / unit, active, first, distance / unit)
    d = len(active)
    fixed = lax.stop_gradient(segment)
    blank = unsolved(jnp.zeros(d * (d - 1) // 2, scales.dtype), settled=fixed.distance == 0)
    schedule = [Stage(1, _no_change), Stage(d - 2, _chain, _unsure)]
    search = best_of_starts(partial(_attempt, optimizer), schedule, fixed, blank, ~blank.converged)
    found = search.best

    inner = _inner_change(segment, as_root(jax.grad(increase, 1), segment, found.point))
    sums = _path_sums(segment, inner)
    outgoing = segment.distance / jnp.sum(sums**2) * sums
    change = unit * (inner + jnp.where(first[None, :], outgoing[:, None], 0))
    # Higher up, squared gradients overflow, and only a saddle point would seem to converge.
    in_range = found.value < jnp.finfo(scales.dtype).max ** 0.4
    converged = found.converged & in_range & (search.doubt == 0)
    return Shift(change, jnp.sum(change**2), converged, found.iterations)


def increase(segment: Segment, point: Array) -> Array:
    """The objective: RSS less its unrestricted minimum. Unused entries of `point` go to zero.

    The weights out of i must cover the distance, and do so most cheaply along their path sums.
    """
    sums = _path_sums(segment, _inner_change(segment, point))
    return jnp.sum(point**2) + segment.distance**2 / jnp.sum(sums**2)


def _inner_change(segment: Segment, point: Array) -> Array:
    """Return the change in the weights among the variables of the stretch."""
    active = segment.active
    return jnp.where(active[:, None] & active[None, :], unpack(point, len(active)), 0)


def _path_sums(segment: Segment, inner: Array) -> Array:
    """Return how a change in each weight out of i moves the effect: the paths from there to j.

    One substitution sums all the paths, with no matrix power or inverse.
    """
    return substitute(inner.T / segment.scales[:, None], segment.loadings / segment.scales)


def _attempt(
    optimizer: Optimizer | None, segment: Segment, search: Starts, start: Array
) -> Attempt:
    tol = tolerances(segment.scales)
    # Measure in the length of the whole change, which the linearised constraint bounds.
    linear = jnp.abs(segment.distance) / jnp.linalg.norm(segment.loadings / segment.scales)
    unit = jnp.minimum(linear, jnp.sqrt(_total_variance(segment)))
    unit = jnp.where(unit > 0, unit, 1)

    def objective(x: Array) -> Array:
        return increase(segment, unit * x) / (2 * unit**2)

    def repeats_best(x: Array, value: Array) -> Array:
        # The first start can end on a saddle point, so the second is always followed to its end.
        best = search.best
        near = jnp.sum((unit * x - best.point) ** 2) <= _NEAR_BEST**2 * best.value
        return (search.made > 1) & best.converged & near & (2 * unit**2 * value >= best.value)

    if optimizer is None:
        # The cost is then right to rounding.
        found, _ = lbfgs(
            objective, start / unit, tol.accuracy**2, pairs=_PAIRS, far_enough=repeats_best
        )
        doubt = jnp.array(False)
    else:
        found = with_optimizer(optimizer, objective, start / unit)
        doubt = ~found.converged  # an optimizer that stalls may have missed a better minimum
    found = found._replace(point=unit * found.point, value=2 * unit**2 * found.value)
    return Attempt(found, tol.tie * found.value, doubt)


def _total_variance(segment: Segment) -> Array:
    return jnp.sum(jnp.where(segment.active, segment.scales**2, 0))


def _no_change(segment: Segment, search: Starts, k: Array) -> Array:
    return jnp.zeros_like(search.best.point)


def _chain(segment: Segment, search: Starts, k: Array) -> Array:
    """Return a chain through the first positions, one fewer for each k.

    Its signs make all the paths add up, and its size is about that of the best change so far.
    """
    # A start that stopped at a saddle point can overstate the cost by any factor.
    increase = jnp.minimum(search.best.value, 1e4 * _total_variance(segment))
    active = segment.active
    dtype = segment.scales.dtype
    length = jnp.sum(active, dtype=k.dtype) - k
    place = jnp.arange(len(active), dtype=k.dtype) - lax.argmax(segment.first, 0, k.dtype)
    # Every other edge gets a little too, since a start with exact zeros could stay on a saddle.
    linked = jnp.where(active, jnp.where(place <= length, 1.0, 0.1), 0).astype(dtype)
    linked = jnp.where(segment.loadings < 0, -linked, linked)
    rows, columns = cells(len(active))
    links = linked[rows] * linked[columns] * (0.1 + (rows == columns + 1)).astype(dtype)
    return jnp.sqrt(increase / length.astype(dtype)) * links


def _unsure(segment: Segment, search: Starts) -> Array:
    best = search.best
    limit = jnp.where(search.made == 1, _SECOND_START_INCREASE, _ALL_STARTS_INCREASE)
    unsure = ((best.value > limit) | ~best.converged) & jnp.isfinite(segment.distance)
    return unsure & (search.made < jnp.sum(segment.active)) & (search.doubt == 0)
