"""The restricted fit of Strieder and Drton (2023), arXiv:2309.04298, by eliminating the constraint.

The total effect of i on j is the sum over paths Σ_m (B^m)[j, i]. The paper solves that for the
direct edge, as `objective.path_sum_objective` does, and minimises over the other weights.

Every path leaves i exactly once, so the objective is quadratic in the weights out of i, and they
all have a closed form given the others. Profiling them out removes the narrow curved valley that
the paper's objective has when effects are large. It also means that leaving the other weights
unchanged solves the problem with a linearised constraint, which is a reliable starting point.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.batched_loop import while_running
from jaxci.fits.numerics.descents import Optimizer, lbfgs, with_optimizer
from jaxci.fits.numerics.implicit import differentiable_root
from jaxci.fits.numerics.linear_algebra import back_substitute
from jaxci.fits.numerics.minimum import Minimum, better_of, unsolved
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import triangle_indices, unpack
from jaxci.fits.total_effect.segment import Segment, WhitenedChange

# The objective has local minima and saddle points once the increase in the RSS nears the least
# residual variance. Past these multiples of that variance there is a second start, and then one
# start for each position of the segment.
_SECOND_START_INCREASE = 0.9
_ALL_STARTS_INCREASE = 2.0
_LBFGS_MEMORY = 2  # a longer memory saves few steps here, and makes each one slower
_SAME_MINIMUM = 0.003  # a descent within this relative distance of the best minimum will end there


class _Multistart(NamedTuple):
    """The state between two starts."""

    starts: Array  # the number made so far
    best: Minimum  # its iterations are the total over all the starts
    stalled: Array  # whether the caller's optimizer failed, and so may have missed a better minimum
    running: Array


def solve(segment: Segment, optimizer: Optimizer | None = None) -> WhitenedChange:
    """Return the least change to the unrestricted fit that gives the required total effect."""
    loadings, scales, active, is_cause, distance = segment
    # Divide by the least standard deviation, so that the data's units cannot cause overflow.
    least_scale = lax.stop_gradient(jnp.min(jnp.where(active, scales, jnp.inf)))
    segment = Segment(
        loadings / least_scale, scales / least_scale, active, is_cause, distance / least_scale
    )
    d = len(active)
    fixed = lax.stop_gradient(segment)
    no_change = unsolved(jnp.zeros(d * (d - 1) // 2, scales.dtype), is_optimal=fixed.distance == 0)
    initial = _Multistart(jnp.int32(0), no_change, jnp.array(False), ~no_change.converged)
    search = while_running(partial(_run_next_start, optimizer), fixed, initial)
    best = search.best

    inner = _inner_change(segment, differentiable_root(jax.grad(increase, 1), segment, best.point))
    sums = _path_sums(segment, inner)
    outgoing = segment.distance / jnp.sum(sums**2) * sums
    change = least_scale * (inner + jnp.where(is_cause[None, :], outgoing[:, None], 0))
    # At larger values the squared gradients overflow, and only a saddle point would converge.
    in_range = best.value < jnp.finfo(scales.dtype).max ** 0.4
    converged = best.converged & in_range & ~search.stalled
    return WhitenedChange(change, jnp.sum(change**2), converged, best.iterations)


def increase(segment: Segment, point: Array) -> Array:
    """The objective: the RSS minus its unrestricted minimum.

    `point` holds the whitened changes in the weights within the segment. Its other entries only add
    their squares, so they are zero at the minimum. The weights out of i must move the total effect
    by `distance`, and the least change that does so is proportional to their path sums.
    """
    sums = _path_sums(segment, _inner_change(segment, point))
    return jnp.sum(point**2) + segment.distance**2 / jnp.sum(sums**2)


def _inner_change(segment: Segment, point: Array) -> Array:
    """Return the whitened change in the weights among the variables of the segment."""
    active = segment.active
    return jnp.where(active[:, None] & active[None, :], unpack(point, len(active)), 0)


def _path_sums(segment: Segment, inner: Array) -> Array:
    """Return the total effect's slope in each weight out of i: the sum over paths from there to j.

    One back substitution sums all the paths, with no matrix power or inverse.
    """
    return back_substitute(inner.T / segment.scales[:, None], segment.loadings / segment.scales)


def _run_next_start(
    optimizer: Optimizer | None, segment: Segment, state: _Multistart
) -> _Multistart:
    """Descend from the next start, and decide whether another is needed."""
    start = jnp.zeros_like(state.best.point)
    if len(segment.active) > 2:  # with two variables there is never a second start
        start = jnp.where(state.starts == 0, start, _chain_start(segment, state))
    minimum = _descend(optimizer, segment, state, start)
    best = better_of(state.best, minimum, tolerances(start).tie * minimum.value)
    starts = state.starts + 1
    stalled = state.stalled if optimizer is None else ~minimum.converged

    threshold = jnp.where(starts == 1, _SECOND_START_INCREASE, _ALL_STARTS_INCREASE)
    may_be_local = ((best.value > threshold) | ~best.converged) & jnp.isfinite(segment.distance)
    running = may_be_local & (starts < jnp.sum(segment.active, dtype=starts.dtype)) & ~stalled
    return _Multistart(starts, best, stalled, running)


def _descend(
    optimizer: Optimizer | None, segment: Segment, state: _Multistart, start: Array
) -> Minimum:
    """Minimise `increase` from one start, by L-BFGS or by the caller's optimizer."""
    # Rescale the point by about the length of the whole change. That is at most its length under
    # the linearised constraint.
    linearised = jnp.abs(segment.distance) / jnp.linalg.norm(segment.loadings / segment.scales)
    length = jnp.minimum(linearised, jnp.sqrt(_total_variance(segment)))
    length = jnp.where(length > 0, length, 1)

    def objective(x: Array) -> Array:
        return increase(segment, length * x) / (2 * length**2)

    def repeats_best(x: Array, value: Array) -> Array:
        # The first descent can end on a saddle point, so the second is never cut short.
        best = state.best
        near = jnp.sum((length * x - best.point) ** 2) <= _SAME_MINIMUM**2 * best.value
        return (state.starts > 1) & best.converged & near & (2 * length**2 * value >= best.value)

    if optimizer is None:
        tolerance = tolerances(start).accuracy ** 2  # makes the increase exact up to rounding
        minimum, _ = lbfgs(
            objective, start / length, tolerance, pairs=_LBFGS_MEMORY, can_stop=repeats_best
        )
    else:
        minimum = with_optimizer(optimizer, objective, start / length)
    return minimum._replace(point=length * minimum.point, value=2 * length**2 * minimum.value)


def _total_variance(segment: Segment) -> Array:
    return jnp.sum(jnp.where(segment.active, segment.scales**2, 0))


def _chain_start(segment: Segment, state: _Multistart) -> Array:
    """Return a start that strengthens the chain of edges through the segment's first positions.

    The chain covers the whole segment at the second start, and one position fewer at each later
    one. Its signs make all the paths add up, and its size is about that of the best change so far.
    """
    # A descent that stopped at a saddle point can overstate the increase by any factor.
    increase = jnp.minimum(state.best.value, 1e4 * _total_variance(segment))
    active, dtype = segment.active, segment.scales.dtype
    length = jnp.sum(active, dtype=jnp.int32) - (state.starts - 1)
    offset = jnp.arange(len(active), dtype=jnp.int32) - lax.argmax(segment.is_cause, 0, jnp.int32)
    # The other edges change a little too, since a start with exact zeros could stay on a saddle.
    strength = jnp.where(active, jnp.where(offset <= length, 1.0, 0.1), 0).astype(dtype)
    strength = jnp.where(segment.loadings < 0, -strength, strength)
    rows, columns = triangle_indices(len(active))
    links = strength[rows] * strength[columns] * (0.1 + (rows == columns + 1)).astype(dtype)
    return jnp.sqrt(increase / length.astype(dtype)) * links
