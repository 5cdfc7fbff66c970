"""Least squares within bounds, under a few linear constraints.

The RSS is a sum over the rows of B, and so are the bounds. Only the constraints couple the rows,
through their multipliers. So each row keeps the covariance matrix swept on its free weights
(Goodnight, 1979, doi:10.1080/00031305.1979.10482685), and freeing or holding one weight in every
row is one sweep, of d³ operations in all.

The exchanges are the block principal pivoting of Júdice and Pires (1994),
doi:10.1016/0305-0548(94)90036-1. If they go on for long, only the first weight in need is exchanged
at a time, which cannot cycle. Once no weight is in need, inequalities are taken up or released.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.linear_algebra import diagonal, invert, times
from jaxci.fits.numerics.tolerances import tolerances

_BLOCK_EXCHANGES = 3  # times d; a row has fewer than d weights to free, and as many to hold
_MOST_EXCHANGES = 12  # times d


class Box(NamedTuple):
    """The fits of one ordering with ``low <= B <= high``. Both are 0 for an absent edge."""

    cov: Array
    centre: Array  # the unrestricted fit B̂
    low: Array
    high: Array
    scale: Array  # the errors' typical standard deviation

    @property
    def deviations(self) -> Array:
        """What turns a change in each weight into about its length, in shape (1, d)."""
        return jnp.sqrt(diagonal(self.cov))[None, :]

    def clip(self, weights: Array) -> Array:
        """Return the weights, moved into the box."""
        return jnp.clip(weights, self.low, self.high)

    def slope(self, weights: Array) -> Array:
        """Return half the gradient of the RSS."""
        return (weights - self.centre) @ self.cov

    def cost(self, weights: Array) -> Array:
        """Return what the weights add to the RSS of the unrestricted fit."""
        return jnp.sum(self.slope(weights) * (weights - self.centre))


class Face(NamedTuple):
    """Which weights are held, and each row's covariance matrix swept on the others."""

    swept: Array  # (d, d, d)
    held: Array
    side: Array  # −1 if held at the lower bound, +1 at the upper, and else 0
    slack: Array  # which inequalities are released; they are the last of the constraints

    def idle(self, count: int) -> Array:
        """Return which of `count` constraints have no multiplier."""
        return jnp.pad(self.slack, (count - len(self.slack), 0))

    def misses(self, values: Array) -> Array:
        """Return the constraints' values, with 0 for the released inequalities that hold."""
        if not len(self.slack):
            return values
        return jnp.where(self.idle(len(values)), jnp.minimum(values, 0), values)


class BoxStep(NamedTuple):
    """The solution of a linearised problem."""

    change: Array
    square: Array  # its squared length, by the covariance matrix
    multipliers: Array
    stiffness: Array  # how the multipliers grow with what the constraints ask of the free weights
    face: Face
    solved: Array


def all_held(box: Box) -> Face:
    """Return the face before any sweep. `solve` then begins by freeing each weight."""
    d = len(box.cov)
    held, none = jnp.ones((d, d), bool), jnp.zeros(0, bool)
    return Face(lax.broadcast(box.cov, (d,)), held, jnp.zeros_like(box.low), none)


def solve(
    box: Box, face: Face, weights: Array, slope: Array, normals: Array, misses: Array
) -> BoxStep:
    """Minimise slope · Δ + ½ tr(Δ S Δᵀ) within the box, with ``normals · Δ == −misses``.

    For an inequality, ``>=`` is enough. The `normals` have shape (constraints, d, d), and about
    unit length. If the constraints cannot be met in the box, the step comes as near as it can, and
    the multipliers are huge.
    """
    d = len(weights)

    def exchange(state: tuple[BoxStep, Array]) -> tuple[BoxStep, Array]:
        last, count = state
        step, need, wrong = _on_face(box, last.face, weights, slope, normals, misses)
        singly = count >= _BLOCK_EXCHANGES * d
        above = weights + step.change > box.high
        settled = jnp.all(need == 0)
        face = lax.cond(settled, lambda face, *_: face, _exchanged, last.face, need, above, singly)
        if len(wrong):
            wrong &= settled & (~singly | (jnp.cumsum(wrong) == 1))
            face = face._replace(slack=face.slack ^ wrong)
        return step._replace(face=face), count + 1

    def unfinished(state: tuple[BoxStep, Array]) -> Array:
        return ~state[0].solved & (state[1] < _MOST_EXCHANGES * (d + len(face.slack)))

    stiffness = jnp.zeros(2 * misses.shape, misses.dtype)
    blank = BoxStep(weights, box.scale, misses, stiffness, face, jnp.array(False))
    return lax.while_loop(unfinished, exchange, (blank, jnp.int32(0)))[0]


def _on_face(
    box: Box, face: Face, weights: Array, slope: Array, normals: Array, misses: Array
) -> tuple[BoxStep, Array, Array]:
    """Solve with the held weights at their bounds.

    Return too how badly each weight needs an exchange, and which inequalities need one.
    """
    tol = tolerances(weights)
    swept, held, side, _ = face
    to_bound = jnp.where(side == 0, 0, jnp.where(side < 0, box.low, box.high) - weights)
    # A swept matrix takes the force on the free weights and the change in the held ones to minus
    # the change in the free ones and the force on the held ones.
    given = jnp.concatenate(
        [jnp.where(held, to_bound, -slope)[None], jnp.where(held[None], 0, normals)]
    )
    found = jnp.sum(swept[None] * given[:, :, None, :], axis=3)
    changes = jnp.where(held[None], given, -found)
    effects = jnp.sum(normals[:, None] * changes[None], axis=(2, 3))
    stiffness, multipliers, wrong = _multipliers(
        face, effects[:, 1:], misses + effects[:, 0], tol.feasible * box.scale
    )

    shares = jnp.concatenate([jnp.ones(1, weights.dtype), multipliers])[:, None, None]
    change = jnp.sum(shares * changes, axis=0)
    force = jnp.sum(shares * jnp.where(held[None], found, given), axis=0)
    pull = jnp.sum(shares[1:] * normals, axis=0)
    moved = weights + change
    outside = jnp.maximum(box.low - moved, moved - box.high) * box.deviations
    inwards = side * (force + slope - pull) - tol.rounding * (jnp.abs(pull) + jnp.abs(slope))
    need = jnp.where(held, jnp.where(side == 0, jnp.inf, inwards / box.deviations), outside)
    need = jnp.where((box.low < box.high) & (need > tol.feasible * box.scale), need, 0)
    solved = jnp.all(need == 0) & ~jnp.any(wrong)
    return (
        BoxStep(change, jnp.sum(change * force), multipliers, stiffness, face, solved),
        need,
        wrong,
    )


def _multipliers(
    face: Face, response: Array, misses: Array, tolerance: Array
) -> tuple[Array, Array, Array]:
    """Return the stiffness, the multipliers, and the inequalities to take up or to release."""
    if not len(face.slack):
        stiffness = _inverse(response)
        return stiffness, -times(stiffness, misses), face.slack
    idle = face.idle(len(misses))
    identity = jnp.eye(len(idle), dtype=response.dtype)
    stiffness = _inverse(jnp.where(idle[:, None] | idle[None, :], identity, response))
    multipliers = -times(stiffness, jnp.where(idle, 0, misses))
    room = jnp.where(idle, misses + times(response, multipliers), multipliers)
    return stiffness, multipliers, room[-len(face.slack) :] < -tolerance


def _inverse(response: Array) -> Array:
    """Invert the constraints' response to their multipliers, which is singular if none is free."""
    ridge = tolerances(response).rounding
    regular = response + ridge * jnp.eye(len(response), dtype=response.dtype)
    if len(response) <= 1:
        return (1 + ridge / regular) / regular
    inverse = invert(regular)
    # The second term takes the ridge's effect back, to first order.
    return inverse + ridge * inverse @ inverse


def _exchanged(face: Face, need: Array, above: Array, singly: Array) -> Face:
    """Free or hold the weight in most need in each row, or if `singly` the first of all."""
    swept, held, side, slack = face
    rows = jnp.arange(len(held), dtype=jnp.int32)
    index = lax.argmax(jnp.where(singly, jnp.sign(need), need), 1, jnp.int32)
    first = lax.argmax(need.ravel() > 0, 0, jnp.int32) // len(held)
    chosen = (need > 0) & (rows[None, :] == index[:, None]) & (~singly | (rows == first))[:, None]
    column = swept.at[rows, index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    pivot = jnp.sum(jnp.where(chosen, column, 0), axis=1, keepdims=True)
    scaled = jnp.where(pivot == 0, 0, column / pivot)
    # The pivot is positive if the weight is being freed, and negative if that is being undone.
    cross = jnp.where(chosen, -1 / pivot, jnp.sign(pivot) * scaled)
    swept = swept - scaled[:, :, None] * column[:, None, :]
    swept = jnp.where(chosen[:, :, None], cross[:, None, :], swept)
    swept = jnp.where(chosen[:, None, :], cross[:, :, None], swept)
    reached = jnp.where(held, 0, jnp.where(above, 1, -jnp.ones_like(side)))
    return Face(swept, held ^ chosen, jnp.where(chosen, reached, side), slack)
