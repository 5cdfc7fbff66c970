"""The parametrisation without bounds, and its solver for the quadratic subproblem.

A point x holds the whitened coordinates of whitening.py. The RSS is that of the unrestricted fit
plus ‖x‖², so a step is an orthogonal projection onto the linearised constraints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.linear_algebra import entry, times
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import WhitenedFit, triangle_indices
from jaxci.fits.solver.step import ActiveSet, QuadraticStep, combine, norms_of

# A guard against cycles from rounding error. A constraint usually needs one exchange at most.
_EXCHANGES_PER_CONSTRAINT = 3
_MAX_MULTIPLIER = 1e5  # of an equality, relative to the largest violation


class Dense(NamedTuple):
    """All the fits of one ordering or graph. The solver calls the same methods as on a `Box`."""

    whitened: WhitenedFit

    @property
    def d(self) -> int:
        """The number of variables."""
        return len(self.whitened.place)

    @property
    def scale(self) -> Array:
        """The errors' typical standard deviation."""
        return self.whitened.scale()

    def weights(self, point: Array) -> Array:
        """Return B at a point."""
        return self.whitened.at(point)

    def clip(self, point: Array) -> Array:
        """Return the point, since there are no bounds."""
        return point

    def half_rss_gradient(self, point: Array) -> Array:
        """Return half the gradient of the RSS."""
        return point

    def increase(self, point: Array) -> Array:
        """Return what the point adds to the RSS of the unrestricted fit."""
        return jnp.sum(point**2)

    def squared_norm(self, change: Array) -> Array:
        """Return the squared length of a change."""
        return jnp.sum(change**2)

    def free_gradients(self, gradients: Array) -> tuple[Array, Array]:
        """Return the gradients unchanged, since every coordinate is free, and their norms."""
        return gradients, norms_of(gradients)

    def standardised_change(self, amounts: Array) -> Array:
        """Return a change that moves each weight by about its amount, in standardised units."""
        return self.whitened.direction(amounts)

    def weights_after(self, changes: np.ndarray) -> Array:
        """Return B after each of the changes to the unrestricted fit, given in units of `scale`."""
        return jax.vmap(self.whitened.weights)(self.scale * jnp.asarray(np.tril(changes, -1)))

    def incident_entries(self, position: Array) -> Array:
        """Return which entries of a point belong to the edges into and out of a position."""
        rows, columns = (indices.astype(position.dtype) for indices in triangle_indices(self.d))
        return (rows == position) | (columns == position)

    def relaxed_fit(self) -> tuple[Array, None]:
        """Return the unrestricted fit, and None for its active bounds."""
        return self.whitened.origin(), None

    def step(
        self,
        active: ActiveSet,
        point: Array,
        gradient: Array,
        normals: Array,
        distances: Array,
        allowed: Array,
    ) -> QuadraticStep:
        """Solve the subproblem of step.py. Each inequality may be violated by what is `allowed`."""
        equality_count, hessian = len(distances) - len(active.inactive), active.hessian
        if hessian is None:
            return _projection(gradient, normals, distances, equality_count, allowed)
        # Solve in the coordinates in which the estimated Hessian is the identity.
        normals = jax.vmap(hessian.whiten)(normals)
        norms = jnp.linalg.norm(normals, axis=1)
        norms = jnp.where(norms > 0, norms, 1)
        normals, distances, allowed = normals / norms[:, None], distances / norms, allowed / norms
        step = _projection(hessian.whiten(gradient), normals, distances, equality_count, allowed)
        change = hessian.unwhiten(step.change)
        return step._replace(
            change=change,
            squared_norm=jnp.maximum(step.squared_norm, jnp.sum(change**2)),
            multipliers=step.multipliers / norms,
            sensitivity=step.sensitivity / norms[:, None] ** 2,
            active=step.active._replace(hessian=hessian),
        )


def _projection(
    gradient: Array, normals: Array, distances: Array, equality_count: int, allowed: Array
) -> QuadraticStep:
    """Return the step if the Hessian is the identity. Then y = Δ + gradient has the least norm."""
    tol = tolerances(gradient)
    is_equality = np.arange(len(distances)) < equality_count
    right_sides = times(normals, gradient) - distances
    solution = _least_norm(normals, right_sides, is_equality, allowed / 2)
    # The step is y − gradient, but that difference loses digits. So it is put together from its
    # parts normal and tangential to the active constraints.
    change = solution.normal_step(-distances) - solution.decompose(normals, gradient)[1]
    sensitivity = jnp.eye(len(distances), dtype=gradient.dtype)
    if len(distances) > 1:
        residuals = times(normals, solution.point) - right_sides
        violations = jnp.where(
            solution.active, 0, jnp.where(is_equality, jnp.abs(residuals), -residuals)
        )
        inconsistent = jnp.any(
            violations > allowed + tol.sqrt_eps * jnp.linalg.norm(solution.point)
        )
        change = jnp.where(inconsistent, solution.point - gradient, change)
        sensitivity = jnp.where(inconsistent, sensitivity / tol.feasible, sensitivity)
    active = ActiveSet(~solution.active[equality_count:])
    return QuadraticStep(
        change, jnp.sum(change**2), solution.multipliers, sensitivity, active, jnp.array(True)
    )


class _LeastNorm(NamedTuple):
    """The point of least norm under the active constraints."""

    point: Array  # normalsᵀ multipliers
    multipliers: Array
    active: Array
    inverse: Array  # (constraints, unknowns): the transposed pseudo-inverse of the active normals

    def decompose(self, normals: Array, vector: Array) -> tuple[Array, Array]:
        """Regress a vector on the active normals, and return the coefficients and the residual."""
        coefficients = times(self.inverse, vector)
        residual = vector - combine(coefficients, normals)
        if len(normals) == 1:
            return coefficients, residual
        # A second pass removes the rounding error that nearly parallel normals magnify.
        correction = times(self.inverse, residual)
        return coefficients + correction, residual - combine(correction, normals)

    def normal_step(self, amounts: Array) -> Array:
        """Return the shortest vector that raises each active constraint by its amount."""
        return combine(jnp.where(self.active, amounts, 0), self.inverse)


class _State(NamedTuple):
    solution: _LeastNorm
    dropped: Array  # the constraints that are ignored from here on
    priority: Array  # of each constraint; positive if it has yet to enter the active set
    exchanges: Array


def _least_norm(
    normals: Array, right_sides: Array, is_equality: np.ndarray, allowed: Array
) -> _LeastNorm:
    """Minimise ‖y‖ subject to ``normals @ y >= right_sides``, with equality where marked.

    Each normal has length 1, or is zero and then ignored. Each inequality may be violated by what
    is `allowed`.

    This is the dual active-set method of Goldfarb and Idnani (1983), doi:10.1007/BF02591962. It
    starts at zero and adds one violated constraint after another to the active set, removing an
    inequality whose multiplier would turn negative. Each such exchange changes the pseudo-inverse
    of the active normals by a matrix of rank one. So nothing is factorised, and the work of an
    exchange grows only linearly with the number of constraints.

    If the constraints are inconsistent, or nearly so, the inequalities take precedence. An equality
    is dropped once its multiplier reaches a limit, as in the elastic mode of Gill, Murray and
    Saunders (2005), doi:10.1137/S0036144504446096.
    """
    usable = jnp.any(normals != 0, axis=1)
    if len(right_sides) == 1:
        active = usable & (is_equality | (right_sides > allowed))
        multipliers = jnp.where(active, right_sides, 0)
        inverse = jnp.where(active[:, None], normals, 0)
        return _LeastNorm(multipliers[0] * normals[0], multipliers, active, inverse)
    tol = tolerances(normals)
    violations = jnp.where(is_equality, jnp.abs(right_sides), right_sides)
    max_multiplier = _MAX_MULTIPLIER * jnp.max(jnp.where(usable, violations, 0))
    indices = jnp.arange(len(right_sides), dtype=jnp.int32)

    def priority(solution: _LeastNorm, dropped: Array) -> Array:
        # The equalities enter first, and so does an inequality whose multiplier has begun to grow.
        # The others enter in the order of their violations.
        goes_first = is_equality | (solution.multipliers > 0)
        violation = right_sides - times(normals, solution.point) - allowed
        return jnp.where(solution.active | dropped, 0, jnp.where(goes_first, jnp.inf, violation))

    def exchange(state: _State) -> _State:
        solution = state.solution
        index = lax.argmax(state.priority, 0, jnp.int32)
        entering = indices == index
        normal = entry(normals, index)
        coefficients, direction = solution.decompose(normals, normal)
        squared_norm = jnp.sum(direction**2)
        independent = squared_norm > tol.eps
        full_step = (entry(right_sides, index) - jnp.sum(normal * solution.point)) / squared_norm

        # The ratio test: how far the entering multiplier can grow before each active constraint
        # has to leave. An equality can be displaced only by an inequality.
        can_leave = (jnp.abs(coefficients) > tol.feasible) & ~jnp.any(entering & is_equality)
        to_limit = jnp.maximum(max_multiplier + jnp.sign(coefficients) * solution.multipliers, 0)
        to_limit /= jnp.abs(coefficients)
        ratios = jnp.where(
            coefficients > tol.feasible, solution.multipliers / coefficients, jnp.inf
        )
        ratios = jnp.where(is_equality, jnp.where(can_leave, to_limit, jnp.inf), ratios)
        blocking = lax.argmin(ratios, 0, jnp.int32)
        max_step = entry(ratios, blocking)
        enters = independent & (full_step <= max_step)
        leaving = (indices == blocking) & ~enters & (max_step < jnp.inf)
        step = jnp.where(enters, full_step, jnp.where(max_step < jnp.inf, max_step, 0))

        # Greville's formulas update the pseudo-inverse for one normal more or one fewer.
        dual_direction = coefficients - entering.astype(coefficients.dtype)
        old = jnp.where(max_step < jnp.inf, entry(solution.inverse, blocking), 0)
        left = jnp.where(enters, dual_direction, times(solution.inverse, old))
        right = jnp.where(
            enters, direction / squared_norm, old / jnp.maximum(jnp.sum(old**2), tol.eps)
        )
        solution = _LeastNorm(
            point=solution.point + jnp.where(independent, step, 0) * direction,
            multipliers=jnp.where(
                leaving & ~is_equality, 0, solution.multipliers - step * dual_direction
            ),
            active=(solution.active | (entering & enters)) & ~leaving,
            inverse=jnp.where(leaving[:, None], 0, solution.inverse - jnp.outer(left, right)),
        )
        cannot_enter = entering & ~enters & ~(max_step < jnp.inf)
        dropped = state.dropped | cannot_enter | (leaving & is_equality)
        return _State(solution, dropped, priority(solution, dropped), state.exchanges + 1)

    def unfinished(state: _State) -> Array:
        max_exchanges = _EXCHANGES_PER_CONSTRAINT * len(right_sides)
        return jnp.any(state.priority > 0) & (state.exchanges < max_exchanges)

    origin = _LeastNorm(*map(jnp.zeros_like, (normals[0], right_sides, usable, normals)))
    initial = _State(origin, ~usable, priority(origin, ~usable), jnp.int32(0))
    return lax.while_loop(unfinished, exchange, initial).solution
