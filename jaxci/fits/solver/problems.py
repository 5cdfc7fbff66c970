"""The solver's two optimisation problems, which are each other's inverse.

`LeastRss` minimises the RSS with a target fixed. `TargetExtremum` minimises or maximises a target
with a limit on the RSS. Each has an objective to minimise and a vector of constraints, in which
the equalities come first and the inequalities (≥ 0) last. The two classes have the same methods,
so descent.py serves both.

A *point* holds the weights in the coordinates of a `Parametrisation`. Its *increase* is what it
adds to the RSS of the unrestricted fit, and distances are measured so that the increase is the
squared distance from that fit. The *relaxed fit* is the best fit under the bounds alone.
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

# Limits on the Lagrangian's curvature along a step, as multiples of that of the RSS alone.
_MIN_CURVATURE = 0.25
_MAX_CURVATURE = 1000.0
_LONG_STEP = 0.3  # a step over this fraction of the radius is too long to show the local curvature
_MAX_GROWTH = 4.0  # limits a step, relative to the point's distance from the unrestricted fit


class Constraints(NamedTuple):
    """The first values of ``function(B)`` must equal `psi`, and the others must be at least 0."""

    function: Function
    psi: Array
    noise: Array  # for each constraint, its rounding error if it is constant, and otherwise zero

    @property
    def right_sides(self) -> Array:
        """The value that each constraint is compared with."""
        return jnp.pad(self.psi, (0, len(self.noise) - len(self.psi)))

    def residuals(self, weights: Array) -> Array:
        """Return the function's values minus their right-hand sides."""
        return self.function(weights) - self.right_sides


def rows_of(*equalities: Function | None, inequality: Function | None) -> Partial:
    """Join the functions that are not None into one vector function of B, equalities first."""
    margins = () if inequality is None else (Partial(_margins, inequality),)
    return stack(*(equality for equality in equalities if equality is not None), *margins)


def _margins(inequality: Function, weights: Array) -> Array:
    """Return the inequality's values, with each infinite one replaced by the constant ±1."""
    margins = inequality(weights)
    return jnp.where(jnp.isinf(margins), jnp.sign(margins), margins)


class Linearisation(NamedTuple):
    """The objective and the constraints near a point, to first order.

    A constraint's residual, divided by the norm of its gradient, is its signed *distance* from the
    point. A constraint is *flat* at the point if its gradient is zero up to rounding error.
    """

    objective: Array
    objective_error: Array  # its rounding error
    gradient: Array  # of the objective
    gradient_norm: Array  # approximate
    increase: Array
    half_rss_gradient: Array
    # The remaining fields have one entry for each constraint.
    residuals: Array
    normals: Array  # the gradients at about unit length, or zero if flat
    inverse_norms: Array  # the factors that turn residuals into distances, or zero if flat
    residual_error: Array  # the rounding error of the residuals, used if flat
    distance_error: Array  # the rounding error of the distances, used if not flat


class Curvature(NamedTuple):
    """The Lagrangian's curvature, as a multiple of that of half the squared length of a step."""

    nominal: Array  # what it would be if the target and the constraints were linear
    observed: Array  # along the last step, limited to the range in which it can be trusted


class LeastRss(NamedTuple):
    """Minimise half the increase in the RSS under the constraints. A fixed target is the first."""

    parametrisation: Parametrisation
    constraints: Constraints
    relaxed_fit: Array  # the best point under the bounds alone
    active_bounds: Any  # the `ActiveBounds` at that point, if there are bounds

    @property
    def first_start(self) -> Array:
        """The first starting point."""
        return self.relaxed_fit

    @property
    def may_have_plateaus(self) -> bool:
        """Whether some function may be flat in one place and steep in another."""
        return may_be_rugged(self.constraints.function)

    def initial_active_set(self) -> ActiveSet:
        """Return the active set of the relaxed fit, in which no inequality is binding."""
        _, psi, noise = self.constraints
        return ActiveSet(jnp.ones(len(noise) - len(psi), bool), self.active_bounds)

    def project(self, point: Array) -> Array:
        """Return the point, moved within the bounds."""
        return self.parametrisation.clip(point)

    def values(self, point: Array) -> tuple[Array, Array]:
        """Return the objective and the constraints' residuals."""
        objective = self.parametrisation.increase(point) / 2
        return objective, self.constraints.residuals(self.parametrisation.weights(point))

    def linearise(self, point: Array) -> Linearisation:
        """Linearise the problem at a point."""
        parametrisation, constraints = self.parametrisation, self.constraints
        tol = tolerances(point)
        residuals, jacobian = _value_and_jacobian(lambda x: self.values(x)[1], point)
        normalised = _normalise_constraints(
            parametrisation, residuals, jacobian, constraints.right_sides, constraints.noise
        )
        increase = parametrisation.increase(point)
        length = jnp.sqrt(increase)
        error = length * (tol.rounding * length + jnp.max(normalised[-1], initial=0))
        gradient = parametrisation.half_rss_gradient(point)
        return Linearisation(increase / 2, error, gradient, length, increase, gradient, *normalised)

    def curvature(
        self, here: Linearisation, step: Array, observed: Array, last: Curvature, multipliers: Array
    ) -> Curvature:
        """Return the curvature for the next step. `observed` is NaN if the last showed none."""
        observed = jnp.where(
            jnp.isnan(observed), 1, jnp.clip(observed, _MIN_CURVATURE, _MAX_CURVATURE)
        )
        return Curvature(jnp.ones_like(observed), observed)

    def max_step_length(self, here: Linearisation) -> Array:
        """Return how far one step may go."""
        return _MAX_GROWTH * (jnp.sqrt(here.increase) + self.parametrisation.scale)

    def gradient_tolerance(self, like: Array) -> float:
        """Return the fraction of the objective's gradient that may remain at a solution."""
        return tolerances(like).stationary

    def can_stop_at(self, objective: Array) -> Array:
        """Whether a feasible point with this objective is good enough without being optimal."""
        return jnp.array(False)

    def target_at(self, here: Linearisation) -> tuple[Array, Array]:
        """Return the target's value, and a multiple of its gradient."""
        return here.residuals[0] + self.constraints.right_sides[0], here.normals[0]


class TargetExtremum(NamedTuple):
    """Maximise `side` times the target under the constraints, with an increase of at most `limit`.

    The objective is the negative of that product. The limit is appended to the constraints as a
    last inequality.
    """

    parametrisation: Parametrisation
    constraints: Constraints
    relaxed_fit: Array  # the best point under the bounds alone
    active_bounds: Any  # the `ActiveBounds` at that point, if there are bounds
    first_start: Array  # the best point under all the constraints
    target: Function
    limit: Array
    radius: Array  # the square root of the relaxed fit's slack
    noise: Array  # the target's rounding error if it is constant, and otherwise zero
    side: Array  # −1 for the least value, and 1 for the greatest
    stop_beyond: Array  # the search can end once the target has passed this value

    @property
    def may_have_plateaus(self) -> bool:
        """Whether some function may be flat in one place and steep in another."""
        return may_be_rugged((self.target, self.constraints.function))

    def initial_active_set(self) -> ActiveSet:
        """Return the active set of the relaxed fit: no inequality is binding, nor is the limit."""
        _, psi, noise = self.constraints
        return ActiveSet(jnp.ones(len(noise) - len(psi) + 1, bool), self.active_bounds)

    def project(self, point: Array) -> Array:
        """Return the point, moved within the bounds and then towards the best fit up to the limit.

        A descent therefore never evaluates the target beyond the limit. It cannot be drawn to a
        pole that lies there, and any pole that it meets belongs to an accepted fit.
        """
        parametrisation, best = self.parametrisation, self.first_start
        half_gradient = parametrisation.half_rss_gradient
        point = parametrisation.clip(point)
        # The increase is quadratic along the line from the best fit to the point.
        slack = jnp.maximum(self.limit - parametrisation.increase(best), 0)
        linear = jnp.sum(half_gradient(best) * (point - best))
        quadratic = jnp.sum((half_gradient(point) - half_gradient(best)) * (point - best))
        fraction = slack / (linear + jnp.sqrt(linear**2 + quadratic * slack))
        return jnp.where((fraction >= 0) & (fraction < 1), best + fraction * (point - best), point)

    def values(self, point: Array) -> tuple[Array, Array]:
        """Return the objective and the constraints' residuals."""
        values = self._objective_and_residuals(point)
        return values[0], jnp.append(
            values[1:], (self.limit - self.parametrisation.increase(point)) / 2
        )

    def linearise(self, point: Array) -> Linearisation:
        """Linearise the problem at a point."""
        parametrisation, constraints = self.parametrisation, self.constraints
        values, jacobian = _value_and_jacobian(self._objective_and_residuals, point)
        (gradient,), (norm,) = parametrisation.free_gradients(jacobian[:1])
        is_flat = norm * parametrisation.scale <= self.noise
        gradient, norm = jnp.where(is_flat, 0, gradient), jnp.where(is_flat, 0, norm)
        increase = parametrisation.increase(point)
        half_gradient = parametrisation.half_rss_gradient(point)
        normalised = _normalise_constraints(
            parametrisation,
            jnp.append(values[1:], (self.limit - increase) / 2),
            jnp.concatenate([jacobian[1:], -half_gradient[None]]),
            jnp.append(constraints.right_sides, self.limit),
            jnp.pad(constraints.noise, (0, 1)),
        )
        error = 16 * tolerances(point).eps * (jnp.abs(values[0]) + norm * parametrisation.scale)
        return Linearisation(values[0], error, gradient, norm, increase, half_gradient, *normalised)

    def curvature(
        self, here: Linearisation, step: Array, observed: Array, last: Curvature, multipliers: Array
    ) -> Curvature:
        """Return the curvature for the next step. `observed` is NaN if the last showed none.

        The nominal curvature is the Lagrange multiplier of the limit. Where the limit is not
        binding, only the target has curvature, and the steps grow until they observe some. At a
        start and after a long step, the curvature is chosen to make the next step as long as the
        radius, which would solve the problem for a linear target.
        """
        if_linear = jnp.where(here.gradient_norm > 0, here.gradient_norm, 1) / self.radius
        restarts = (last.observed == 0) | (
            self.parametrisation.squared_norm(step) > (_LONG_STEP * self.radius) ** 2
        )
        nominal = jnp.where(multipliers[-1] > 0, multipliers[-1], last.observed)
        nominal = jnp.where(restarts, if_linear, nominal)
        observed = jnp.where(restarts | jnp.isnan(observed), nominal, observed)
        # Along a nearly level ridge, this lets each step be a few times as long as the last.
        floor = _MIN_CURVATURE * jnp.where(restarts, nominal, jnp.minimum(nominal, last.observed))
        return Curvature(nominal, jnp.maximum(observed, floor))

    def max_step_length(self, here: Linearisation) -> Array:
        """Return how far one step may go."""
        return jnp.maximum(self.radius, jnp.sqrt(here.increase))

    def gradient_tolerance(self, like: Array) -> float:
        """Return the fraction of the objective's gradient that may remain at a solution.

        The relative error of the target's value is then about the square of this.
        """
        return tolerances(like).rounding ** 0.5

    def can_stop_at(self, objective: Array) -> Array:
        """Whether a feasible point with this objective is good enough without being optimal."""
        return objective <= -self.side * self.stop_beyond

    def target_at(self, here: Linearisation) -> tuple[Array, Array]:
        """Return the target's value, and a multiple of its gradient."""
        return -self.side * here.objective, here.gradient

    def _objective_and_residuals(self, point: Array) -> Array:
        """Return both as one vector, without the limit."""
        weights = self.parametrisation.weights(point)
        return jnp.append(-self.side * self.target(weights), self.constraints.residuals(weights))


SolverProblem = LeastRss | TargetExtremum


def _value_and_jacobian(function: Function, point: Array) -> tuple[Array, Array]:
    """Return a vector function's value and Jacobian, by one reverse pass for each component."""
    values, pull_back = jax.vjp(function, point)
    identity = np.eye(len(values), dtype=point.dtype)
    if len(values) == 1:
        return values, pull_back(identity[0])[0][None]
    return values, jax.vmap(pull_back)(identity)[0]


def _normalise_constraints(
    parametrisation: Parametrisation,
    residuals: Array,
    jacobian: Array,
    right_sides: Array,
    noise: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the fields of a `Linearisation` that describe the constraints."""
    tol = tolerances(residuals)
    jacobian, norms = parametrisation.free_gradients(jacobian)
    # A constraint is flat if even a large step would change it by no more than its rounding error.
    # The direction of its gradient is then meaningless.
    inverse_norms = jnp.where(norms * parametrisation.scale <= noise, 0, 1 / norms)
    # An infinite gradient would make the distance zero, and the constraint would seem to be met.
    residuals = jnp.where(jnp.isfinite(norms), residuals, jnp.nan)
    normals = jacobian * jnp.expand_dims(inverse_norms, range(1, jacobian.ndim))
    # The distances carry the rounding error of the right-hand sides, and that of the weights B̂.
    distance_error = 8 * tol.eps * (jnp.abs(right_sides) * inverse_norms + parametrisation.scale)
    residual_error = noise + tol.rounding * jnp.abs(right_sides)
    return residuals, normals, inverse_norms, residual_error, distance_error
