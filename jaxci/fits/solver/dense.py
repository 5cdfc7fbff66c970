"""The quadratic step without bounds, in the whitened coordinates of a chart.

There the RSS is that of the unrestricted fit plus ‖x‖², so a step is a projection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.linear_algebra import entry, times
from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import WhitenedFit, cells
from jaxci.fits.solver.step import ActiveSet, Step, combine, lengths_of

_EXCHANGES_PER_ROW = 3  # a limit against cycles from rounding; each row usually needs one at most
_MAX_PULL = 1e5  # of an equality against the inequalities, relative to the largest violation


class Dense(NamedTuple):
    """All the fits of one ordering or graph. The solver uses it as it does a `Box`."""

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

    def slope(self, point: Array) -> Array:
        """Return half the gradient of the RSS."""
        return point

    def increase(self, point: Array) -> Array:
        """Return what the point adds to the RSS of the unrestricted fit."""
        return jnp.sum(point**2)

    def square(self, change: Array) -> Array:
        """Return the squared length of a change."""
        return jnp.sum(change**2)

    def steepness(self, gradients: Array) -> tuple[Array, Array]:
        """Return some gradients, and their lengths."""
        return gradients, lengths_of(gradients)

    def towards(self, amounts: Array) -> Array:
        """Return a change that moves each weight by about so many of its standard errors."""
        return self.whitened.direction(amounts)

    def nearby(self, changes: np.ndarray) -> Array:
        """Return B after each of some changes to the unrestricted fit, in units of the scale."""
        return jax.vmap(self.whitened.weights)(self.scale * jnp.asarray(np.tril(changes, -1)))

    def around(self, position: Array) -> Array:
        """Return which entries of a point belong to the edges into and out of a position."""
        rows, columns = (indices.astype(position.dtype) for indices in cells(self.d))
        return (rows == position) | (columns == position)

    def best(self) -> tuple[Array, None]:
        """Return the unrestricted fit, which has no face."""
        return self.whitened.origin(), None

    def step(
        self,
        active: ActiveSet,
        point: Array,
        slope: Array,
        normals: Array,
        misses: Array,
        allowed: Array,
    ) -> Step:
        """Solve the problem of step.py. An inequality may be missed by what is `allowed`."""
        count, hessian = len(misses) - len(active.released), active.hessian
        if hessian is None:
            return _projection(slope, normals, misses, count, allowed)
        # Solve in the coordinates where that Hessian is the identity.
        normals = jax.vmap(hessian.whiten)(normals)
        lengths = jnp.linalg.norm(normals, axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        normals, misses, allowed = normals / lengths[:, None], misses / lengths, allowed / lengths
        found = _projection(hessian.whiten(slope), normals, misses, count, allowed)
        change = hessian.restore(found.change)
        return found._replace(
            change=change,
            square=jnp.maximum(found.square, jnp.sum(change**2)),
            multipliers=found.multipliers / lengths,
            stiffness=found.stiffness / lengths[:, None] ** 2,
            active=found.active._replace(hessian=hessian),
        )


def _projection(slope: Array, normals: Array, misses: Array, count: int, allowed: Array) -> Step:
    """Return the step for a Hessian that is the identity. The first `count` rows are equalities."""
    tol = tolerances(slope)
    equalities = np.arange(len(misses)) < count
    levels = times(normals, slope) - misses
    found = _nearest(normals, levels, equalities, allowed / 2)
    # The parts across and along the constraints are more exact than their sum, less the slope.
    change = found.shift(-misses) - found.split(normals, slope)[1]
    stiffness = jnp.eye(len(misses), dtype=slope.dtype)
    if len(misses) > 1:
        left = times(normals, found.point) - levels
        left = jnp.where(found.active, 0, jnp.where(equalities, jnp.abs(left), -left))
        contradict = jnp.any(left > allowed + tol.half * jnp.linalg.norm(found.point))
        change = jnp.where(contradict, found.point - slope, change)
        stiffness = jnp.where(contradict, stiffness / tol.feasible, stiffness)
    active = ActiveSet(~found.active[count:])
    return Step(change, jnp.sum(change**2), found.multipliers, stiffness, active, jnp.array(True))


class _Nearest(NamedTuple):
    """The nearest point, and the rows that hold it away from zero."""

    point: Array  # normalsᵀ multipliers
    multipliers: Array
    active: Array
    inverse: Array  # (rows, unknowns): the transposed pseudo-inverse of the active normals

    def split(self, normals: Array, vector: Array) -> tuple[Array, Array]:
        """Return a vector's coefficients on the active normals, and its orthogonal remainder."""
        shares = times(self.inverse, vector)
        rest = vector - combine(shares, normals)
        if len(normals) == 1:
            return shares, rest
        # A second pass removes the rounding error that nearly parallel rows magnify.
        more = times(self.inverse, rest)
        return shares + more, rest - combine(more, normals)

    def shift(self, amounts: Array) -> Array:
        """Return the shortest vector that raises each active row by its amount."""
        return combine(jnp.where(self.active, amounts, 0), self.inverse)


class _State(NamedTuple):
    found: _Nearest
    given_up: Array
    urgency: Array  # of each row; positive if it is still to be taken up
    exchanges: Array


def _nearest(normals: Array, levels: Array, equalities: np.ndarray, allowed: Array) -> _Nearest:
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
    if len(levels) == 1:
        active = usable & (equalities | (levels > allowed))
        multipliers = jnp.where(active, levels, 0)
        inverse = jnp.where(active[:, None], normals, 0)
        return _Nearest(multipliers[0] * normals[0], multipliers, active, inverse)
    tol = tolerances(normals)
    violations = jnp.where(equalities, jnp.abs(levels), levels)
    limit = _MAX_PULL * jnp.max(jnp.where(usable, violations, 0))
    rows = jnp.arange(len(levels), dtype=jnp.int32)

    def urgency(found: _Nearest, given_up: Array) -> Array:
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
        found = _Nearest(
            point=found.point + jnp.where(independent, growth, 0) * rest,
            multipliers=jnp.where(leaving & ~equalities, 0, found.multipliers - growth * exchanged),
            active=(found.active | (entering & enters)) & ~leaving,
            inverse=jnp.where(leaving[:, None], 0, found.inverse - jnp.outer(left, right)),
        )
        hopeless = entering & ~enters & ~(most < jnp.inf)
        given_up = state.given_up | hopeless | (leaving & equalities)
        return _State(found, given_up, urgency(found, given_up), state.exchanges + 1)

    def unfinished(state: _State) -> Array:
        return jnp.any(state.urgency > 0) & (state.exchanges < _EXCHANGES_PER_ROW * len(levels))

    empty = _Nearest(*map(jnp.zeros_like, (normals[0], levels, usable, normals)))
    blank = _State(empty, ~usable, urgency(empty, ~usable), jnp.int32(0))
    return lax.while_loop(unfinished, exchange, blank).found
