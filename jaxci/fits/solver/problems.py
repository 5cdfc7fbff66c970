"""The solver's two problems, which are each other's inverse.

`LeastRss` minimises the RSS with a target fixed. `Extreme` maximises a target with a limit on the
RSS. Each has an objective and some rows, of which the first are equalities and the others are at
least zero. A point's *cost* is what it adds to the RSS of the unrestricted fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import Function
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.dense import Dense
from jaxci.fits.solver.step import ActiveSet
from jaxci.fits.targets.functions import may_be_rugged, stack

Parametrisation = Box | Dense

_MIN_CURVATURE = 0.25  # of the Lagrangian along a step, as a share of that of the RSS alone
_MAX_CURVATURE = 1000.0
_LONG_STEP = 0.3  # of the radius; its ends are too far apart to show the curvature
_MAX_GROWTH = 4.0  # of a step, relative to the point's distance from the unrestricted fit


class Constraints(NamedTuple):
    """``function(B)`` equals `psi` in its first rows, and is at least 0 in the others."""

    function: Function
    psi: Array
    noise: Array  # the rounding error of the rows that are constant, and zero for the others

    @property
    def levels(self) -> Array:
        """What each row is compared with."""
        return jnp.pad(self.psi, (0, len(self.noise) - len(self.psi)))

    def residuals(self, weights: Array) -> Array:
        """Return the rows, less their levels."""
        return self.function(weights) - self.levels


def rows_of(*equalities: Function | None, inequality: Function | None) -> Partial:
    """Return one function of B with the values of those that are given, as a vector."""
    margins = () if inequality is None else (Partial(_margins, inequality),)
    return stack(*(one for one in equalities if one is not None), *margins)


def _margins(inequality: Function, weights: Array) -> Array:
    """Return by how much the constraints hold. An infinite margin is a constant of its sign."""
    margins = inequality(weights)
    return jnp.where(jnp.isinf(margins), jnp.sign(margins), margins)


class Tangent(NamedTuple):
    """A problem near a point, to first order. Each row is divided by its gradient's length."""

    objective: Array
    error: Array  # the objective's rounding error
    gradient: Array
    steepness: Array  # about the gradient's length
    increase: Array
    slope: Array  # half the gradient of the cost
    residuals: Array  # of the rows, as they are
    normals: Array  # their gradients at about unit length; zero for a flat row
    scales: Array  # from the residuals to distances; zero for a flat row
    noise: Array  # the rounding error of a flat row's residual
    rounding: Array  # and that of the other rows' distances


class Curvature(NamedTuple):
    """Of the Lagrangian, relative to half the squared length of a step."""

    usual: Array  # if the target and the constraints were linear
    seen: Array  # along the last step, as far as that can be trusted


class LeastRss(NamedTuple):
    """Minimise half the cost under the constraints, of which a fixed target is the first."""

    space: Parametrisation
    constraints: Constraints
    base: Array  # the best fit within the bounds alone
    face: Any  # of that fit

    @property
    def first(self) -> Array:
        """The first start."""
        return self.base

    @property
    def is_rugged(self) -> bool:
        """Whether some function can be flat in one place and steep in another."""
        return may_be_rugged(self.constraints.function)

    def released(self) -> ActiveSet:
        """Return the active set of the base, where no inequality binds."""
        _, psi, noise = self.constraints
        return ActiveSet(jnp.ones(len(noise) - len(psi), bool), self.face)

    def admitted(self, point: Array) -> Array:
        """Return the point, moved to where a descent may evaluate it."""
        return self.space.clip(point)

    def values(self, point: Array) -> tuple[Array, Array]:
        """Return the objective and the residuals."""
        return self.space.increase(point) / 2, self.constraints.residuals(self.space.weights(point))

    def tangent(self, point: Array) -> Tangent:
        """Linearise the problem."""
        space, constraints = self.space, self.constraints
        tol = tolerances(point)
        residuals, jacobian = _linearised(lambda x: self.values(x)[1], point)
        rows = _scaled(space, residuals, jacobian, constraints.levels, constraints.noise)
        increase = space.increase(point)
        length = jnp.sqrt(increase)
        error = length * (tol.rounding * length + jnp.max(rows[-1], initial=0))
        slope = space.slope(point)
        return Tangent(increase / 2, error, slope, length, increase, slope, *rows)

    def curvature(
        self, here: Tangent, step: Array, seen: Array, last: Curvature, multipliers: Array
    ) -> Curvature:
        """Return the curvature, from what the last step has `seen`; that is NaN at a start."""
        seen = jnp.where(jnp.isnan(seen), 1, jnp.clip(seen, _MIN_CURVATURE, _MAX_CURVATURE))
        return Curvature(jnp.ones_like(seen), seen)

    def longest_step(self, here: Tangent) -> Array:
        """Return how far one step may go."""
        return _MAX_GROWTH * (jnp.sqrt(here.increase) + self.space.scale)

    def stationary(self, like: Array) -> float:
        """Return the share of the gradient that may be left at a solution."""
        return tolerances(like).stationary

    def suffices(self, objective: Array) -> Array:
        """Whether a search can end at a feasible point, although it is not optimal."""
        return jnp.array(False)

    def target_at(self, here: Tangent) -> tuple[Array, Array]:
        """Return the target's value, and a multiple of its gradient."""
        return here.residuals[0] + self.constraints.levels[0], here.normals[0]


class Extreme(NamedTuple):
    """Maximise `side` times the target under the constraints, at a cost of at most `limit`."""

    space: Parametrisation
    constraints: Constraints
    base: Array  # the best fit within the bounds alone
    face: Any  # of that fit
    first: Array  # the best fit under all the constraints, which is the first start
    target: Function
    limit: Array
    radius: Array  # the root of what is left of the limit at the base
    noise: Array  # the target's rounding error if it is constant, and else zero
    side: Array  # −1 for the least value, and 1 for the greatest
    stop_beyond: Array  # a value of the target at which the search can end

    @property
    def is_rugged(self) -> bool:
        """Whether some function can be flat in one place and steep in another."""
        return may_be_rugged((self.target, self.constraints.function))

    def released(self) -> ActiveSet:
        """Return the active set of the base, where no inequality binds. The limit is the last."""
        _, psi, noise = self.constraints
        return ActiveSet(jnp.ones(len(noise) - len(psi) + 1, bool), self.face)

    def admitted(self, point: Array) -> Array:
        """Return the point, moved into the bounds, and towards the best fit to meet the limit.

        So a pole beyond the limit attracts no descent, and one within it is sure to be noticed.
        """
        space, first = self.space, self.first
        point = space.clip(point)
        room = jnp.maximum(self.limit - space.increase(first), 0)
        along = jnp.sum(space.slope(first) * (point - first))
        square = jnp.sum((space.slope(point) - space.slope(first)) * (point - first))
        share = room / (along + jnp.sqrt(along**2 + square * room))
        return jnp.where((share >= 0) & (share < 1), first + share * (point - first), point)

    def values(self, point: Array) -> tuple[Array, Array]:
        """Return the objective and the residuals."""
        values = self._functions(point)
        return values[0], jnp.append(values[1:], (self.limit - self.space.increase(point)) / 2)

    def tangent(self, point: Array) -> Tangent:
        """Linearise the problem."""
        space, constraints = self.space, self.constraints
        values, jacobian = _linearised(self._functions, point)
        (gradient,), (steepness,) = space.steepness(jacobian[:1])
        is_flat = steepness * space.scale <= self.noise
        gradient, steepness = jnp.where(is_flat, 0, gradient), jnp.where(is_flat, 0, steepness)
        increase, slope = space.increase(point), space.slope(point)
        rows = _scaled(
            space,
            jnp.append(values[1:], (self.limit - increase) / 2),
            jnp.concatenate([jacobian[1:], -slope[None]]),
            jnp.append(constraints.levels, self.limit),
            jnp.pad(constraints.noise, (0, 1)),
        )
        error = 16 * tolerances(point).eps * (jnp.abs(values[0]) + steepness * space.scale)
        return Tangent(values[0], error, gradient, steepness, increase, slope, *rows)

    def curvature(
        self, here: Tangent, step: Array, seen: Array, last: Curvature, multipliers: Array
    ) -> Curvature:
        """Return the curvature, from what the last step has `seen`; that is NaN at a start.

        The usual curvature is the multiplier of the limit. Within the limit there is only the
        target's own, and steps grow until they meet some. At a start and after a long step, the
        next step is as long as the radius, which would solve the problem for a linear target.
        """
        linear = jnp.where(here.steepness > 0, here.steepness, 1) / self.radius
        is_far = (last.seen == 0) | (self.space.square(step) > (_LONG_STEP * self.radius) ** 2)
        usual = jnp.where(multipliers[-1] > 0, multipliers[-1], last.seen)
        usual = jnp.where(is_far, linear, usual)
        seen = jnp.where(is_far | jnp.isnan(seen), usual, seen)
        # Along a nearly level ridge, each step can be a few times as long as the last.
        least = _MIN_CURVATURE * jnp.where(is_far, usual, jnp.minimum(usual, last.seen))
        return Curvature(usual, jnp.maximum(seen, least))

    def longest_step(self, here: Tangent) -> Array:
        """Return how far one step may go."""
        return jnp.maximum(self.radius, jnp.sqrt(here.increase))

    def stationary(self, like: Array) -> float:
        """Return the share of the gradient that may be left. The value's error is its square."""
        return tolerances(like).rounding ** 0.5

    def suffices(self, objective: Array) -> Array:
        """Whether a search can end at a feasible point, although it is not optimal."""
        return objective <= -self.side * self.stop_beyond

    def target_at(self, here: Tangent) -> tuple[Array, Array]:
        """Return the target's value, and a multiple of its gradient."""
        return -self.side * here.objective, here.gradient

    def _functions(self, point: Array) -> Array:
        weights = self.space.weights(point)
        return jnp.append(-self.side * self.target(weights), self.constraints.residuals(weights))


Problem = LeastRss | Extreme


def _linearised(function: Function, point: Array) -> tuple[Array, Array]:
    """Return a vector's value and its Jacobian, by one reverse pass for each row."""
    values, pull_back = jax.vjp(function, point)
    identity = np.eye(len(values), dtype=point.dtype)
    if len(values) == 1:
        return values, pull_back(identity[0])[0][None]
    return values, jax.vmap(pull_back)(identity)[0]


def _scaled(
    space: Parametrisation, residuals: Array, jacobian: Array, levels: Array, noise: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the fields of a `Tangent` that describe the rows."""
    tol = tolerances(residuals)
    jacobian, lengths = space.steepness(jacobian)
    # A row that even a large change would move by rounding error alone is flat here. The direction
    # of its gradient is noise.
    scales = jnp.where(lengths * space.scale <= noise, 0, 1 / lengths)
    # Where a gradient is infinite, the distance to the row's surface would only look like zero.
    residuals = jnp.where(jnp.isfinite(lengths), residuals, jnp.nan)
    normals = jacobian * jnp.expand_dims(scales, range(1, jacobian.ndim))
    # The distances carry the rounding error of the levels, and that of the weights B̂.
    rounding = 8 * tol.eps * (jnp.abs(levels) * scales + space.scale)
    return residuals, normals, scales, noise + tol.rounding * jnp.abs(levels), rounding
