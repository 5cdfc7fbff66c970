"""The best fit under sign bounds in which a sum over paths, such as a total effect, is zero.

With weights of known signs, such a sum is zero if and only if every path has an edge of weight
zero. Each choice of those edges has its own local optimum, and a descent keeps the first choice
that it meets. So this fit is the starting point for values at or near zero.

No path remains if and only if the variables can be partitioned into descendants of the cause and
non-descendants, with no edge from a descendant to a non-descendant. Each partition is a
least-squares problem with tighter bounds, and branch and bound finds the best partition.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.minimum import select
from jaxci.fits.solver.box import ActiveBounds, Box

_MAX_FITS_PER_VARIABLE = 20  # after that many, the best partition so far is returned


class _State(NamedTuple):
    """A node of the depth-first search, in which some variables are assigned to a group."""

    depth: Array  # (d,): the depth in the tree at which each variable was assigned; 0 if it is not
    is_descendant: Array  # (d,): whether it was assigned to the descendants
    active_bounds: ActiveBounds  # of the last fit, from which the next one starts
    best_weights: Array
    best_increase: Array
    fits: Array
    running: Array


def best_fit_without_path(
    box: Box, active_bounds: ActiveBounds, edges: Array, default: Array, needed: Array
) -> Array:
    """Return the best weights that leave no path along `edges`, or `default` unless `needed`.

    The paths lead from the sources of the graph `edges` to its sinks.
    """
    has_parent, has_child = jnp.any(edges, axis=1), jnp.any(edges, axis=0)
    sources, mediators = has_child & ~has_parent, has_child & has_parent
    variables = jnp.arange(box.d, dtype=jnp.int32)

    def visit(state: _State) -> _State:
        # While some variables are unassigned, the increase is a lower bound for all the
        # partitions that complete this one.
        unassigned = mediators & (state.depth == 0)
        descendants = sources | ((state.depth > 0) & state.is_descendant)
        removed = edges & (~descendants & ~unassigned)[:, None] & descendants[None, :]
        tighter = box._replace(
            low=jnp.where(removed, 0, box.low), high=jnp.where(removed, 0, box.high)
        )
        weights, active_bounds = tighter.relaxed_fit(state.active_bounds)
        increase = box.increase(weights)
        inflow = jnp.where(edges & unassigned[:, None] & descendants[None, :], weights, 0)
        inflow = jnp.sum(jnp.abs(inflow * box.deviations), axis=1)

        # Branch on the unassigned variable with the largest standardised weights from the
        # descendants. It is tried as a descendant first, and on backtracking as a non-descendant.
        # If there is no such variable, these weights leave no path.
        may_improve = increase < state.best_increase
        branches = may_improve & jnp.any(inflow > 0)
        chosen = variables == lax.argmax(inflow, 0, jnp.int32)
        after_branching = (
            jnp.where(chosen, jnp.max(state.depth) + 1, state.depth),
            state.is_descendant | chosen,
        )
        backtrack_depth = jnp.max(jnp.where(state.is_descendant, state.depth, 0))
        after_backtracking = (
            jnp.where(state.depth > backtrack_depth, 0, state.depth),
            state.is_descendant & (state.depth < backtrack_depth),
        )
        best = select(
            may_improve & ~branches, (weights, increase), (state.best_weights, state.best_increase)
        )
        running = (branches | (backtrack_depth > 0)) & (state.fits < _MAX_FITS_PER_VARIABLE * box.d)
        next_node = select(branches, after_branching, after_backtracking)
        return _State(*next_node, active_bounds, *best, state.fits + 1, running)

    initial = _State(
        depth=jnp.zeros_like(variables),
        is_descendant=jnp.zeros_like(mediators),
        active_bounds=active_bounds,
        best_weights=default,
        best_increase=jnp.full_like(box.scale, jnp.inf),
        fits=jnp.int32(0),
        running=needed,
    )
    return lax.while_loop(lambda state: state.running, visit, initial).best_weights
