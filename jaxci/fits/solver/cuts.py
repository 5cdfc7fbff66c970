"""The best fit in a box that leaves a path sum no path.

With weights of known signs, a sum over paths is zero just if each path has an absent edge. Those
fits lie on many faces of the box, with a local optimum on each, and a descent stays on the face
that it meets first. So this gives the start for a value at zero or near it.

No path remains just if the variables split into those that the cause reaches and the others, with
no edge from the first kind to the second. Each split is a least-squares problem in a smaller box,
and branch and bound finds the best.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.starts import select
from jaxci.fits.solver.box import Box, Face

_MAX_FITS = 20  # times d; past that, the best split so far is the start


class _Search(NamedTuple):
    depth: Array  # (d,): the level of the tree at which each variable was placed; 0 if it was not
    reached: Array  # (d,): whether it was placed among those that the cause reaches
    face: Face
    best: Array
    increase: Array
    fits: Array
    running: Array


def best_cut(box: Box, face: Face, edges: Array, otherwise: Array, needed: Array) -> Array:
    """Return the best weights with no path along `edges`, or `otherwise` unless they are `needed`.

    The paths lead from the variables that these edges only leave, to those that they only enter.
    """
    enters, leaves = jnp.any(edges, axis=1), jnp.any(edges, axis=0)
    sources, between = leaves & ~enters, leaves & enters
    variables = jnp.arange(box.d, dtype=jnp.int32)

    def visit(search: _Search) -> _Search:
        # With some variables still open, the cost is a lower bound for all their splits.
        is_open = between & (search.depth == 0)
        reached = sources | ((search.depth > 0) & search.reached)
        cut = edges & (~reached & ~is_open)[:, None] & reached[None, :]
        smaller = box._replace(low=jnp.where(cut, 0, box.low), high=jnp.where(cut, 0, box.high))
        weights, face = smaller.best(search.face)
        increase = box.increase(weights)
        inflow = jnp.where(edges & is_open[:, None] & reached[None, :], weights, 0)
        inflow = jnp.sum(jnp.abs(inflow * box.deviations), axis=1)

        # Place the open variable that is reached most strongly: first as reached, and later as not.
        is_hopeful = increase < search.increase
        branches = is_hopeful & jnp.any(inflow > 0)
        chosen = variables == lax.argmax(inflow, 0, jnp.int32)
        deeper = jnp.where(chosen, jnp.max(search.depth) + 1, search.depth), search.reached | chosen
        level = jnp.max(jnp.where(search.reached, search.depth, 0))
        back = (
            jnp.where(search.depth > level, 0, search.depth),
            search.reached & (search.depth < level),
        )
        best = select(is_hopeful & ~branches, (weights, increase), (search.best, search.increase))
        running = (branches | (level > 0)) & (search.fits < _MAX_FITS * box.d)
        return _Search(*select(branches, deeper, back), face, *best, search.fits + 1, running)

    root = _Search(
        depth=jnp.zeros_like(variables),
        reached=jnp.zeros_like(between),
        face=face,
        best=otherwise,
        increase=jnp.full_like(box.scale, jnp.inf),
        fits=jnp.int32(0),
        running=needed,
    )
    return lax.while_loop(lambda search: search.running, visit, root).best
