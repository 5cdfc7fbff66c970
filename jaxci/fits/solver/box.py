"""The parametrisation under bounds on the weights, and its solver for the quadratic subproblem.

A point is the weight matrix B itself. The RSS is a sum over the rows of B, and the bounds apply to
single entries. Only the other constraints couple the rows, through their Lagrange multipliers.

The solver is an active-set method, in which each weight is either free or held at a bound. Each
row of B keeps a copy of the covariance matrix to which the sweep operator has been applied for its
free weights (Goodnight, 1979, doi:10.1080/00031305.1979.10482685). An *exchange* frees or holds one
weight in every row. That is one sweep a row, or d³ operations in all.

The exchanges follow the block principal pivoting of Júdice and Pires (1994),
doi:10.1016/0305-0548(94)90036-1. If they go on for long, only the first weight that violates the
optimality conditions is exchanged at a time, which cannot cycle. Once no weight violates them,
inequalities enter or leave the active set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.linear_algebra import diagonal, invert, times
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.solver.step import ActiveSet, QuadraticStep, combine, norms_of

_BLOCK_EXCHANGES = 3  # times d; a row has fewer than d weights to free, and as many to hold
_MAX_EXCHANGES = 12  # times the number of variables and inequalities


class ActiveBounds(NamedTuple):
    """Which weights are held fixed, and each row's covariance matrix swept on its free weights."""

    swept: Array  # (d, d, d)
    held: Array  # (d, d)
    side: Array  # (d, d): −1 if held at the lower bound, +1 at the upper, and otherwise 0


class Box(NamedTuple):
    """The fits of one ordering with ``low <= B <= high``. Both bounds are 0 for an absent edge."""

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
        """The standard deviation of each weight's regressor, in shape (1, d) or (d, d).

        A change in one weight, times this, is the length of that change.
        """
        if self.cov.ndim == 2:
            return jnp.sqrt(diagonal(self.cov))[None, :]
        return jnp.sqrt(self.cov.reshape(self.d, -1)[:, :: self.d + 1])

    def weights(self, point: Array) -> Array:
        """Return B at a point."""
        return point

    def clip(self, weights: Array) -> Array:
        """Return the weights, moved within the bounds."""
        return jnp.clip(weights, self.low, self.high)

    def half_rss_gradient(self, weights: Array) -> Array:
        """Return half the gradient of the RSS."""
        if self.cov.ndim == 2:
            return (weights - self.centre) @ self.cov
        return jnp.sum(self.cov * (weights - self.centre)[:, None, :], axis=2)

    def increase(self, weights: Array) -> Array:
        """Return what the weights add to the RSS of the unrestricted fit."""
        return jnp.sum(self.half_rss_gradient(weights) * (weights - self.centre))

    def squared_norm(self, change: Array) -> Array:
        """Return the approximate squared length of a change, ignoring the correlations."""
        return jnp.sum((change * self.deviations) ** 2)

    def free_gradients(self, gradients: Array) -> tuple[Array, Array]:
        """Return the gradients with 0 for weights that cannot move, and their approximate norms."""
        gradients = jnp.where((self.low < self.high)[None], gradients, 0)
        return gradients, norms_of(gradients / self.deviations[None])

    def standardised_change(self, amounts: Array) -> Array:
        """Return a change that moves each weight by its amount, in standardised units."""
        return jnp.where(self.low < self.high, amounts, 0) / self.deviations

    def weights_after(self, changes: np.ndarray) -> Array:
        """Return B after each of the changes to the unrestricted fit, given in units of `scale`."""
        centre = jnp.where(self.low < self.high, self.centre, self.clip(0 * self.centre))
        return centre[None] + self.scale * jax.vmap(self.standardised_change)(jnp.asarray(changes))

    def relaxed_fit(self, guess: ActiveBounds | None = None) -> tuple[Array, ActiveBounds]:
        """Return the best fit under the bounds alone and its active bounds, starting at `guess`."""
        start = self.clip(jnp.zeros_like(self.low))
        if guess is None:  # nothing is swept yet, so the first exchanges free each weight in turn
            swept = jnp.broadcast_to(self.cov, 3 * (self.d,))
            guess = ActiveBounds(swept, jnp.ones(start.shape, bool), jnp.zeros_like(start))
        empty = jnp.zeros((0, *start.shape), start.dtype)  # there are no other constraints
        active = ActiveSet(jnp.zeros(0, bool), guess)
        gradient = self.half_rss_gradient(start)
        step = self.step(active, start, gradient, empty, empty[:, 0, 0], empty[:, 0, 0])
        return self.clip(start + step.change), step.active.bounds

    def step(
        self,
        active: ActiveSet,
        weights: Array,
        gradient: Array,
        normals: Array,
        distances: Array,
        allowed: Array,
    ) -> QuadraticStep:
        """Solve the subproblem of step.py within the bounds. Only `Dense` uses `allowed`.

        If the constraints cannot be met within the bounds, the multipliers are huge.
        """

        def exchange(state: tuple[QuadraticStep, Array]) -> tuple[QuadraticStep, Array]:
            last, count = state
            step, violations, to_switch = _solve_for_active_set(
                self, last.active, weights, gradient, normals, distances
            )
            singly = count >= _BLOCK_EXCHANGES * self.d
            above = weights + step.change > self.high
            bounds_settled = jnp.all(violations == 0)
            inactive, bounds, _ = last.active
            bounds = lax.cond(
                bounds_settled, lambda same, *_: same, _exchange, bounds, violations, above, singly
            )
            if len(to_switch):
                inactive ^= to_switch & bounds_settled & (~singly | (jnp.cumsum(to_switch) == 1))
            return step._replace(active=ActiveSet(inactive, bounds)), count + 1

        def unfinished(state: tuple[QuadraticStep, Array]) -> Array:
            max_exchanges = _MAX_EXCHANGES * (self.d + len(active.inactive))
            return ~state[0].solved & (state[1] < max_exchanges)

        # Only the active set and the flag of the initial step are read. The rest gives the shapes.
        sensitivity = jnp.zeros(2 * distances.shape, distances.dtype)
        initial = QuadraticStep(
            weights, self.scale, distances, sensitivity, active, jnp.array(False)
        )
        return lax.while_loop(unfinished, exchange, (initial, jnp.int32(0)))[0]


def _solve_for_active_set(
    box: Box, active: ActiveSet, weights: Array, gradient: Array, normals: Array, distances: Array
) -> tuple[QuadraticStep, Array, Array]:
    """Solve the subproblem with the active bounds and inequalities treated as equalities.

    Also return by how much each weight violates the optimality conditions, and which inequalities
    should enter or leave the active set. A free weight violates them if it lies outside its bounds,
    and a held weight if moving it inwards would lower the objective.
    """
    tol = tolerances(weights)
    swept, held, side = active.bounds
    to_bound = jnp.where(side == 0, 0, jnp.where(side < 0, box.low, box.high) - weights)
    # For a change Δ in a row, a swept matrix maps ΔS at the free weights and Δ at the held ones to
    # −Δ at the free weights and ΔS at the held ones. This is solved once for the objective, and
    # once for each constraint's normal. The step is a linear combination of the results.
    given = jnp.concatenate(
        [jnp.where(held, to_bound, -gradient)[None], jnp.where(held[None], 0, normals)]
    )
    mapped = jnp.sum(swept[None] * given[:, :, None, :], axis=3)
    changes = jnp.where(held[None], given, -mapped)
    distance_changes = jnp.sum(normals[:, None] * changes[None], axis=(2, 3))
    sensitivity, multipliers, to_switch = _solve_multipliers(
        active,
        distance_changes[:, 1:],
        distances + distance_changes[:, 0],
        tol.feasible * box.scale,
    )

    coefficients = jnp.concatenate([jnp.ones(1, weights.dtype), multipliers])
    change = combine(coefficients, changes)
    gradient_change = combine(coefficients, jnp.where(held[None], mapped, given))  # ΔS
    constraint_gradient = combine(multipliers, normals)
    moved = weights + change
    outside = jnp.maximum(box.low - moved, moved - box.high) * box.deviations
    inward_gain = side * (gradient_change + gradient - constraint_gradient)
    inward_gain -= tol.rounding * (jnp.abs(constraint_gradient) + jnp.abs(gradient))
    # A weight that is held at neither bound has not been swept yet, and is freed first.
    violations = jnp.where(
        held, jnp.where(side == 0, jnp.inf, inward_gain / box.deviations), outside
    )
    can_exchange = ~held | (box.low < box.high)
    violations = jnp.where(can_exchange & (violations > tol.feasible * box.scale), violations, 0)
    solved = jnp.all(violations == 0) & ~jnp.any(to_switch)
    squared_norm = jnp.sum(change * gradient_change)
    step = QuadraticStep(change, squared_norm, multipliers, sensitivity, active, solved)
    return step, violations, to_switch


def _solve_multipliers(
    active: ActiveSet, schur: Array, distances: Array, tolerance: Array
) -> tuple[Array, Array, Array]:
    """Return the multipliers' sensitivity, the multipliers, and the inequalities to switch.

    `schur` is the Schur complement: the change in each distance for a unit of each multiplier. An
    inactive inequality is switched if it is violated, and an active one if its multiplier is
    negative.
    """
    if not len(active.inactive):
        sensitivity = _ridge_inverse(schur)
        return sensitivity, -times(sensitivity, distances), active.inactive
    inactive = active.inactive_among(len(distances))
    identity = jnp.eye(len(inactive), dtype=schur.dtype)
    sensitivity = _ridge_inverse(jnp.where(inactive[:, None] | inactive[None, :], identity, schur))
    multipliers = -times(sensitivity, jnp.where(inactive, 0, distances))
    margins = jnp.where(inactive, distances + times(schur, multipliers), multipliers)
    return sensitivity, multipliers, margins[-len(active.inactive) :] < -tolerance


def _ridge_inverse(schur: Array) -> Array:
    """Invert the Schur complement, which is singular if a constraint depends on no free weight."""
    ridge = tolerances(schur).rounding
    regularised = schur + ridge * jnp.eye(len(schur), dtype=schur.dtype)
    if len(schur) <= 1:
        return (1 + ridge / regularised) / regularised
    inverse = invert(regularised)
    # The second term removes the bias of the ridge, to first order.
    return inverse + ridge * inverse @ inverse


def _exchange(bounds: ActiveBounds, violations: Array, above: Array, singly: Array) -> ActiveBounds:
    """Free or hold the weight with the largest violation in each row.

    If `singly`, exchange only the first weight of the whole matrix that has a violation. `above`
    marks the weights that have passed their upper bound.
    """
    swept, held, side = bounds
    rows = jnp.arange(len(held), dtype=jnp.int32)
    index = lax.argmax(jnp.where(singly, jnp.sign(violations), violations), 1, jnp.int32)
    first_row = lax.argmax(violations.ravel() > 0, 0, jnp.int32) // len(held)
    chosen = (violations > 0) & (rows[None, :] == index[:, None])
    chosen &= (~singly | (rows == first_row))[:, None]
    column = swept.at[rows, index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    pivot = jnp.sum(jnp.where(chosen, column, 0), axis=1, keepdims=True)
    scaled = jnp.where(pivot == 0, 0, column / pivot)
    # The pivot is positive for a sweep that frees the weight, and negative for the reverse sweep.
    new_column = jnp.where(chosen, -1 / pivot, jnp.sign(pivot) * scaled)
    swept = swept - scaled[:, :, None] * column[:, None, :]
    swept = jnp.where(chosen[:, :, None], new_column[:, None, :], swept)
    swept = jnp.where(chosen[:, None, :], new_column[:, :, None], swept)
    new_side = jnp.where(held, 0, jnp.where(above, 1, -jnp.ones_like(side)))
    return ActiveBounds(swept, held ^ chosen, jnp.where(chosen, new_side, side))
