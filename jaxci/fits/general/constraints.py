"""Constraints on the points of a chart, their linearisation, and its solution.

RSS = RSS_G + ‖x‖², so a constrained fit is the point nearest to zero where the residuals r(x) are
zero (the equalities) or at least zero (the inequalities). There are m rows in all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.linear_algebra import entry, times
from jaxci.fits.numerics.tolerances import tolerances

_EXCHANGES_A_ROW = 3  # a limit against cycles from rounding; each row usually needs one at most
_MOST_PULL = 1e5  # of an equality against the inequalities, relative to the largest violation


class Constraints(NamedTuple):
    """``target(B) == psi`` and ``inequality(B) >= 0``, on a chart."""

    chart: Chart
    target: Function
    psi: Array
    inequality: Function | None
    noise: Array  # (m,): the rounding error of the rows that are constant, and zero for the others

    def residuals(self, point: Array) -> Array:
        """Return r(x): the equalities, then the inequalities."""
        weights = self.chart.at(point)
        misses = jnp.ravel(self.target(weights) - self.psi)
        if self.inequality is None:
            return misses
        return jnp.concatenate([misses, jnp.ravel(self.inequality(weights))])

    def equalities(self) -> np.ndarray:
        """Return which rows are equalities."""
        return np.arange(len(self.noise)) < self.psi.size

    def violations(self, residuals: Array) -> Array:
        """Return the residuals, with 0 for the inequalities that hold."""
        return jnp.where(self.equalities(), residuals, jnp.minimum(residuals, 0))

    def sizes(self) -> Array:
        """Return |ψ| for each equality, and 0 for each inequality."""
        return jnp.pad(jnp.abs(self.psi).ravel(), (0, len(self.noise) - self.psi.size))

    def hold(self, residuals: Array) -> Array:
        """Return which rows hold, up to rounding."""
        tol = tolerances(residuals)
        return jnp.abs(self.violations(residuals)) <= self.noise + tol.rounding * self.sizes()


class Tangent(NamedTuple):
    """The constraints near a point, each row divided by the length of its gradient."""

    residuals: Array  # r, as it is
    normals: Array  # (m, unknowns), of length 1; zero for a flat row
    weights: Array  # 1 / the gradient's length; zero for a flat row
    stuck: Array  # whether a row is violated and gives no direction, or is not finite

    @property
    def distances(self) -> Array:
        """The signed distance from each row's surface, to first order."""
        return self.residuals * self.weights


class Projection(NamedTuple):
    """The point nearest to zero under the linearised constraints: x + across + along."""

    across: Array  # the part of the step that meets the constraints
    along: Array  # the part that keeps them, and shortens x
    multipliers: Array  # that point is normalsᵀ multipliers
    active: Array  # the rows that hold it back
    shortfall: Array  # the most that it leaves a row violated by; 0 unless they are inconsistent


def linearise(constraints: Constraints, point: Array) -> Tangent:
    """Return the tangent at a point, by one reverse pass for each row."""
    residuals, pull_back = jax.vjp(constraints.residuals, point)
    identity = np.eye(len(residuals), dtype=point.dtype)
    if len(residuals) == 1:
        jacobian = pull_back(identity[0])[0][None]
    else:
        jacobian = jax.vmap(pull_back)(identity)[0]
    # Dividing by the largest entry keeps the squares of a tiny or huge gradient in range.
    largest = jnp.max(jnp.abs(jacobian), axis=1)
    scaled = jacobian / jnp.where(largest > 0, largest, 1)[:, None]
    lengths = largest * jnp.sqrt(jnp.sum(scaled**2, axis=1))
    # A row that even a large change would move by rounding error alone is constant here. The
    # direction of its gradient is noise.
    holds = constraints.hold(residuals)
    tol = tolerances(point)
    error = constraints.noise + jnp.where(holds, tol.rounding * constraints.sizes(), 0)
    flat = lengths * constraints.chart.scale() <= error
    weights = jnp.where(flat, 0, 1 / lengths)
    # Where a gradient is infinite, the distance to the surface would only look like zero.
    stuck = jnp.any((flat & ~holds) | ~jnp.isfinite(residuals + lengths))
    return Tangent(residuals, jacobian * weights[:, None], weights, stuck)


def allowed_miss(constraints: Constraints, tangent: Tangent, point: Array) -> Array:
    """Return the distance by which each row may be missed at a solution."""
    tol = tolerances(point)
    return tol.feasible * jnp.linalg.norm(point) + rounding_error(constraints, tangent)


def rounding_error(constraints: Constraints, tangent: Tangent) -> Array:
    """Return the rounding error in each row's distance: from ψ, and from the weights B̂."""
    tol = tolerances(tangent.weights)
    return 8 * tol.eps * (constraints.sizes() * tangent.weights + constraints.chart.scale())


def project(
    constraints: Constraints, tangent: Tangent, point: Array, margin: Array | float = 0.0
) -> Projection:
    """Solve the linearised problem, staying a `margin` inside the inequalities."""
    normals = tangent.normals
    equalities = constraints.equalities()
    distances = tangent.distances - jnp.where(equalities | (tangent.weights == 0), 0, margin)
    levels = times(normals, point) - distances
    allowed = allowed_miss(constraints, tangent, point)
    found = _active_set(normals, levels, equalities, allowed / 2)
    # The two parts are more exact than the nearest point itself, less x.
    across = found.shift(-distances)
    along = -found.split(normals, point)[1]
    slack = times(normals, found.point) - levels
    misses = jnp.where(found.active, 0, jnp.abs(constraints.violations(slack)))
    error = allowed + tolerances(point).half * jnp.linalg.norm(found.point)
    shortfall = jnp.max(jnp.where(misses <= error, 0, misses))
    across = jnp.where(shortfall > 0, found.point - point, across)
    along = jnp.where(shortfall > 0, 0, along)
    return Projection(across, along, found.multipliers, found.active, shortfall)


class _ActiveSet(NamedTuple):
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
    found: _ActiveSet
    given_up: Array
    urgency: Array  # of each row; positive if it is still to be taken up
    exchanges: Array


def _active_set(
    normals: Array, levels: Array, equalities: np.ndarray, allowed: Array
) -> _ActiveSet:
    """Minimise ‖y‖ subject to ``normals @ y >= levels``, with equality in the marked rows.

    Each normal has length 1, or is zero and then ignored. An inequality may fall short of its level
    by what is `allowed`.

    This is the dual active-set method of Goldfarb and Idnani (1983), doi:10.1007/BF02591962. It
    starts at zero and takes up one violated row after another, releasing an inequality whose
    multiplier would turn negative. Each exchange changes the pseudo-inverse of the active rows by a
    matrix of rank one, so nothing is factorised, and the work grows only linearly with the rows.

    If the rows contradict one another, or nearly so, the inequalities win: an equality is given up
    once its multiplier reaches a limit, as in the elastic mode of Gill, Murray and Saunders (2005),
    doi:10.1137/S0036144504446096.
    """
    usable = jnp.any(normals != 0, axis=1)
    if equalities.tolist() == [True]:
        return _ActiveSet(levels[0] * normals[0], jnp.where(usable, levels, 0), usable, normals)
    tol = tolerances(normals)
    violations = jnp.where(equalities, jnp.abs(levels), levels)
    limit = _MOST_PULL * jnp.max(jnp.where(usable, violations, 0))
    rows = jnp.arange(len(levels), dtype=jnp.int32)

    def urgency(found: _ActiveSet, given_up: Array) -> Array:
        # The equalities come first, and a row that is partly taken up is finished.
        first = equalities | (found.multipliers > 0)
        shortfall = levels - times(normals, found.point) - allowed
        return jnp.where(found.active | given_up, 0, jnp.where(first, jnp.inf, shortfall))

    def exchange(state: _State) -> _State:
        found = state.found
        row = lax.argmax(state.urgency, 0, jnp.int32)
        entering = rows == row
        normal = entry(normals, row)
        shares, rest = found.split(normals, normal)
        square = jnp.sum(rest**2)
        independent = square > tol.eps
        needed = (entry(levels, row) - jnp.sum(normal * found.point)) / square

        # How far the entering multiplier can grow before each active row has to leave.
        yields = (jnp.abs(shares) > tol.feasible) & ~jnp.any(entering & equalities)
        to_limit = jnp.maximum(limit + jnp.sign(shares) * found.multipliers, 0) / jnp.abs(shares)
        room = jnp.where(shares > tol.feasible, found.multipliers / shares, jnp.inf)
        room = jnp.where(equalities, jnp.where(yields, to_limit, jnp.inf), room)
        blocking = lax.argmin(room, 0, jnp.int32)
        most = entry(room, blocking)
        enters = independent & (needed <= most)
        leaving = (rows == blocking) & ~enters & (most < jnp.inf)
        growth = jnp.where(enters, needed, jnp.where(most < jnp.inf, most, 0))

        # Greville's formulas, for one row more or one fewer.
        exchanged = shares - entering.astype(shares.dtype)
        old = jnp.where(most < jnp.inf, entry(found.inverse, blocking), 0)
        left = jnp.where(enters, exchanged, times(found.inverse, old))
        right = jnp.where(enters, rest / square, old / jnp.maximum(jnp.sum(old**2), tol.eps))
        found = _ActiveSet(
            point=found.point + jnp.where(independent, growth, 0) * rest,
            multipliers=jnp.where(leaving & ~equalities, 0, found.multipliers - growth * exchanged),
            active=(found.active | (entering & enters)) & ~leaving,
            inverse=jnp.where(leaving[:, None], 0, found.inverse - jnp.outer(left, right)),
        )
        hopeless = entering & ~enters & ~(most < jnp.inf)
        given_up = state.given_up | hopeless | (leaving & equalities)
        return _State(found, given_up, urgency(found, given_up), state.exchanges + 1)

    def unfinished(state: _State) -> Array:
        return jnp.any(state.urgency > 0) & (state.exchanges < _EXCHANGES_A_ROW * len(levels))

    empty = _ActiveSet(*map(jnp.zeros_like, (normals[0], levels, usable, normals)))
    blank = _State(empty, ~usable, urgency(empty, ~usable), jnp.int32(0))
    return lax.while_loop(unfinished, exchange, blank).found


def _combine(coefficients: Array, vectors: Array) -> Array:
    return jnp.sum(coefficients[:, None] * vectors, axis=0)
