"""The quadratic step within bounds on the weights. Its points are the weights themselves.

The RSS is a sum over the rows of B, and so are the bounds. Only the constraints couple the rows,
through their multipliers. So each row keeps the covariance matrix swept on its free weights
(Goodnight, 1979, doi:10.1080/00031305.1979.10482685), and freeing or holding one weight in every
row is one sweep, of d³ operations in all.

The exchanges are the block principal pivoting of Júdice and Pires (1994),
doi:10.1016/0305-0548(94)90036-1. If they go on for long, only the first weight in need is exchanged
at a time, which cannot cycle. Once no weight is in need, inequalities are taken up or released.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.linear_algebra import diagonal, invert, times
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.solver.step import ActiveSet, Step, combine, lengths_of

_BLOCK_EXCHANGES = 3  # times d; a row has fewer than d weights to free, and as many to hold
_MAX_EXCHANGES = 12  # times d


class Face(NamedTuple):
    """Which weights are held, and each row's covariance matrix swept on the others."""

    swept: Array  # (d, d, d)
    held: Array
    side: Array  # −1 if held at the lower bound, +1 at the upper, and else 0


class Box(NamedTuple):
    """The fits of one ordering with ``low <= B <= high``. Both are 0 for an absent edge."""

    cov: Array  # (d, d), or (d, d, d) with one matrix for each row of B
    centre: Array  # the unrestricted fit B̂
    low: Array
    high: Array
    scale: Array  # the errors' typical standard deviation

    @property
    def d(self) -> int:
        """The number of variables."""
        return len(self.centre)

    @property
    def deviations(self) -> Array:
        """What turns a change in each weight into about its length: (1, d) or (d, d)."""
        if self.cov.ndim == 2:
            return jnp.sqrt(diagonal(self.cov))[None, :]
        return jnp.sqrt(self.cov.reshape(self.d, -1)[:, :: self.d + 1])

    def weights(self, point: Array) -> Array:
        """Return B at a point."""
        return point

    def clip(self, weights: Array) -> Array:
        """Return the weights, moved into the box."""
        return jnp.clip(weights, self.low, self.high)

    def slope(self, weights: Array) -> Array:
        """Return half the gradient of the RSS."""
        if self.cov.ndim == 2:
            return (weights - self.centre) @ self.cov
        return jnp.sum(self.cov * (weights - self.centre)[:, None, :], axis=2)

    def increase(self, weights: Array) -> Array:
        """Return what the weights add to the RSS of the unrestricted fit."""
        return jnp.sum(self.slope(weights) * (weights - self.centre))

    def square(self, change: Array) -> Array:
        """Return about the squared length of a change, ignoring the correlations."""
        return jnp.sum((change * self.deviations) ** 2)

    def steepness(self, gradients: Array) -> tuple[Array, Array]:
        """Return some gradients without the weights that cannot move, and about their lengths."""
        gradients = jnp.where((self.low < self.high)[None], gradients, 0)
        return gradients, lengths_of(gradients / self.deviations[None])

    def towards(self, amounts: Array) -> Array:
        """Return a change that moves each weight by about so many of its standard errors."""
        return jnp.where(self.low < self.high, amounts, 0) / self.deviations

    def nearby(self, changes: np.ndarray) -> Array:
        """Return B after each of some changes to the unrestricted fit, in units of the scale."""
        centre = jnp.where(self.low < self.high, self.centre, self.clip(0 * self.centre))
        return centre[None] + self.scale * jax.vmap(self.towards)(jnp.asarray(changes))

    def best(self, face: Face | None = None) -> tuple[Array, Face]:
        """Return the best fit in the box, and its face. The search starts from the given one."""
        zero = self.clip(jnp.zeros_like(self.low))
        if face is None:  # nothing is swept, so the search begins by freeing each weight
            swept = jnp.broadcast_to(self.cov, 3 * (self.d,))
            face = Face(swept, jnp.ones(zero.shape, bool), jnp.zeros_like(zero))
        none = jnp.zeros((0, *zero.shape), zero.dtype)
        active = ActiveSet(jnp.zeros(0, bool), face)
        found = self.step(active, zero, self.slope(zero), none, none[:, 0, 0], none[:, 0, 0])
        return self.clip(zero + found.change), found.active.face

    def step(
        self,
        active: ActiveSet,
        weights: Array,
        slope: Array,
        normals: Array,
        misses: Array,
        allowed: Array,
    ) -> Step:
        """Solve the problem of step.py. The `normals` have about unit length.

        If the constraints cannot be met in the box, the multipliers are huge.
        """

        def exchange(state: tuple[Step, Array]) -> tuple[Step, Array]:
            last, count = state
            step, need, wrong = _on_face(self, last.active, weights, slope, normals, misses)
            singly = count >= _BLOCK_EXCHANGES * self.d
            above = weights + step.change > self.high
            settled = jnp.all(need == 0)
            released, face, _ = last.active
            face = lax.cond(settled, lambda face, *_: face, _exchanged, face, need, above, singly)
            if len(wrong):
                released ^= wrong & settled & (~singly | (jnp.cumsum(wrong) == 1))
            return step._replace(active=ActiveSet(released, face)), count + 1

        def unfinished(state: tuple[Step, Array]) -> Array:
            most = _MAX_EXCHANGES * (self.d + len(active.released))
            return ~state[0].solved & (state[1] < most)

        stiffness = jnp.zeros(2 * misses.shape, misses.dtype)
        blank = Step(weights, self.scale, misses, stiffness, active, jnp.array(False))
        return lax.while_loop(unfinished, exchange, (blank, jnp.int32(0)))[0]


def _on_face(
    box: Box, active: ActiveSet, weights: Array, slope: Array, normals: Array, misses: Array
) -> tuple[Step, Array, Array]:
    """Solve with the held weights at their bounds.

    Return too how badly each weight needs an exchange, and which inequalities need one.
    """
    tol = tolerances(weights)
    swept, held, side = active.face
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
        active, effects[:, 1:], misses + effects[:, 0], tol.feasible * box.scale
    )

    shares = jnp.concatenate([jnp.ones(1, weights.dtype), multipliers])
    change = combine(shares, changes)
    force = combine(shares, jnp.where(held[None], found, given))
    pull = combine(multipliers, normals)
    moved = weights + change
    outside = jnp.maximum(box.low - moved, moved - box.high) * box.deviations
    inwards = side * (force + slope - pull) - tol.rounding * (jnp.abs(pull) + jnp.abs(slope))
    need = jnp.where(held, jnp.where(side == 0, jnp.inf, inwards / box.deviations), outside)
    need = jnp.where((~held | (box.low < box.high)) & (need > tol.feasible * box.scale), need, 0)
    solved = jnp.all(need == 0) & ~jnp.any(wrong)
    square = jnp.sum(change * force)
    return Step(change, square, multipliers, stiffness, active, solved), need, wrong


def _multipliers(
    active: ActiveSet, response: Array, misses: Array, tolerance: Array
) -> tuple[Array, Array, Array]:
    """Return the stiffness, the multipliers, and the inequalities to take up or to release."""
    if not len(active.released):
        stiffness = _inverse(response)
        return stiffness, -times(stiffness, misses), active.released
    idle = active.idle(len(misses))
    identity = jnp.eye(len(idle), dtype=response.dtype)
    stiffness = _inverse(jnp.where(idle[:, None] | idle[None, :], identity, response))
    multipliers = -times(stiffness, jnp.where(idle, 0, misses))
    room = jnp.where(idle, misses + times(response, multipliers), multipliers)
    return stiffness, multipliers, room[-len(active.released) :] < -tolerance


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
    swept, held, side = face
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
    return Face(swept, held ^ chosen, jnp.where(chosen, reached, side))
