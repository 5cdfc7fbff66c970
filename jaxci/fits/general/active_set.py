"""The point nearest to zero under linear equalities and inequalities.

This is the dual active-set method of Goldfarb and Idnani. It starts at zero and takes up one
violated row after another, releasing an inequality whose multiplier would turn negative. Each
exchange changes the pseudo-inverse of the active rows by a matrix of rank one, so nothing is
factorised, and the work grows only linearly with the number of rows.

If the rows contradict one another, the inequalities win: an equality in the way is given up, and
keeps the multiplier that it had reached.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.linear_algebra import entry, times

_EXCHANGES_A_ROW = 3  # a limit against cycles from rounding; each row usually needs one at most


class ActiveSet(NamedTuple):
    """The nearest point, and the rows that hold it away from zero."""

    point: Array  # normalsᵀ multipliers
    multipliers: Array
    active: Array
    inverse: Array  # (rows, unknowns): the transposed pseudo-inverse of the active normals

    def split(self, normals: Array, vector: Array) -> tuple[Array, Array]:
        """Return a vector's coefficients on the active normals, and its orthogonal remainder."""
        shares = times(self.inverse, vector)
        rest = vector - _combine(shares, normals)
        if len(normals) == 1:
            return shares, rest
        # A second pass removes the rounding error that nearly parallel rows magnify.
        more = times(self.inverse, rest)
        return shares + more, rest - _combine(more, normals)

    def shift(self, amounts: Array) -> Array:
        """Return the shortest vector that raises each active row by its amount."""
        return _combine(jnp.where(self.active, amounts, 0), self.inverse)


class _State(NamedTuple):
    found: ActiveSet
    given_up: Array
    urgency: Array  # of each row; positive if it is still to be taken up
    exchanges: Array


def active_set(
    normals: Array, levels: Array, equalities: np.ndarray, tolerance: Array
) -> ActiveSet:
    """Minimise ‖y‖ subject to ``normals @ y >= levels``, with equality in the marked rows.

    Each normal has length 1, or is zero and then ignored. An inequality may fall short of its level
    by its `tolerance`.
    """
    usable = jnp.any(normals != 0, axis=1)
    if equalities.tolist() == [True]:
        return ActiveSet(levels[0] * normals[0], jnp.where(usable, levels, 0), usable, normals)
    limits = jnp.finfo(normals.dtype)
    eps = float(limits.eps)
    last_resort = float(limits.max)
    rows = jnp.arange(len(levels), dtype=jnp.int32)

    def urgency(found: ActiveSet, given_up: Array) -> Array:
        # The equalities come first, and a row that is partly taken up is finished.
        first = equalities | (found.multipliers > 0)
        shortfall = levels - times(normals, found.point) - tolerance
        return jnp.where(found.active | given_up, 0, jnp.where(first, jnp.inf, shortfall))

    def exchange(state: _State) -> _State:
        found = state.found
        row = lax.argmax(state.urgency, 0, jnp.int32)
        entering = rows == row
        normal = entry(normals, row)
        shares, rest = found.split(normals, normal)
        square = jnp.sum(rest**2)
        independent = square > eps
        needed = (entry(levels, row) - jnp.sum(normal * found.point)) / square

        # How far the entering multiplier can grow before each active row has to leave.
        yields = (jnp.abs(shares) > eps**0.5) & ~jnp.any(entering & equalities)
        room = jnp.where(shares > eps**0.75, found.multipliers / shares, jnp.inf)
        room = jnp.where(equalities, jnp.where(yields, last_resort, jnp.inf), room)
        blocking = lax.argmin(room, 0, jnp.int32)
        allowed = entry(room, blocking)
        enters = independent & (needed <= allowed)
        leaving = (rows == blocking) & ~enters & (allowed < jnp.inf)
        growth = jnp.where(enters, needed, jnp.where(allowed < last_resort, allowed, 0))

        # Greville's formulas, for one row more or one fewer.
        exchanged = shares - entering.astype(shares.dtype)
        old = jnp.where(allowed < jnp.inf, entry(found.inverse, blocking), 0)
        left = jnp.where(enters, exchanged, times(found.inverse, old))
        right = jnp.where(enters, rest / square, old / jnp.maximum(jnp.sum(old**2), eps))
        found = ActiveSet(
            point=found.point + jnp.where(independent, growth, 0) * rest,
            multipliers=jnp.where(leaving & ~equalities, 0, found.multipliers - growth * exchanged),
            active=(found.active | (entering & enters)) & ~leaving,
            inverse=jnp.where(leaving[:, None], 0, found.inverse - jnp.outer(left, right)),
        )
        hopeless = entering & ~enters & ~(allowed < jnp.inf)
        given_up = state.given_up | hopeless | (leaving & equalities)
        return _State(found, given_up, urgency(found, given_up), state.exchanges + 1)

    def unfinished(state: _State) -> Array:
        return jnp.any(state.urgency > 0) & (state.exchanges < _EXCHANGES_A_ROW * len(levels))

    empty = ActiveSet(*map(jnp.zeros_like, (normals[0], levels, usable, normals)))
    blank = _State(empty, ~usable, urgency(empty, ~usable), jnp.int32(0))
    return lax.while_loop(unfinished, exchange, blank).found


def _combine(coefficients: Array, vectors: Array) -> Array:
    return jnp.sum(coefficients[:, None] * vectors, axis=0)
