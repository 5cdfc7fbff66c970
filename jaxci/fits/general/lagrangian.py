"""The safe way to the nearest point: an augmented Lagrangian, minimised by L-BFGS.

It is some ten times slower than Gauss-Newton, but it learns the surface's curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.general.constraints import Constraints, linearise, rounding, tolerance
from jaxci.fits.numerics import lbfgs
from jaxci.fits.numerics.starts import Minimum

_PENALTY = 100.0  # each round shrinks the constraints' error by about this factor
_MOST_ROUNDS = 25  # 6 would do, if the gradients kept their lengths
_MOST_ITERATIONS = 200  # a round; the next one carries on from where it stopped


class _State(NamedTuple):
    found: Minimum
    multipliers: Array  # of the residuals as they are
    rounds: Array


def finish(constraints: Constraints, start: Minimum) -> Minimum:
    """Carry on from a start, unless it has converged or its value ‖x‖² is infinite."""
    eps = float(jnp.finfo(start.point.dtype).eps)
    equalities = constraints.equalities()

    def binding(distances: Array, pulls: Array) -> Array:
        """An inequality that holds counts only as far as it takes to cancel its multiplier."""
        return jnp.where(equalities, distances, jnp.minimum(distances, pulls / _PENALTY))

    def one_round(state: _State) -> _State:
        last = state.found
        tangent = linearise(constraints, last.point)
        weights = tangent.weights
        error = jnp.max(rounding(constraints, tangent))
        # Measure in the expected length of the solution, so that the objective is of order 1.
        miss = jnp.linalg.norm(constraints.violations(tangent.distances))
        unit = jnp.linalg.norm(last.point) + jnp.minimum(miss, constraints.chart.scale()) + error
        pulls = jnp.where(weights > 0, state.multipliers / weights, 0)

        def objective(x: Array) -> Array:
            misses = binding(constraints.residuals(unit * x) * weights, pulls) / unit
            return jnp.sum(x**2) / 2 + jnp.sum(misses * (_PENALTY / 2 * misses - pulls / unit))

        # The point is to be right to eps^0.7, unless the penalty magnifies rounding beyond that.
        noise = error / unit
        precision = eps**1.4 + (_PENALTY * noise) ** 2
        found = lbfgs.minimise(
            objective, last.point / unit, precision, 1.0, 10 * noise, _MOST_ITERATIONS
        )
        point = unit * found.point
        tangent = linearise(constraints, point)
        multipliers = (pulls - _PENALTY * tangent.residuals * weights) * weights
        multipliers = jnp.where(equalities, multipliers, jnp.maximum(multipliers, 0))
        # As in Gauss-Newton. An inequality with a multiplier must be met as an equality.
        misses = jnp.where(
            multipliers > 0, tangent.distances, constraints.violations(tangent.distances)
        )
        close = jnp.abs(misses) <= tolerance(constraints, tangent, point)
        converged = found.converged & jnp.all(close) & ~tangent.stuck
        value = jnp.where(tangent.stuck, jnp.inf, jnp.sum(point**2))
        found = Minimum(point, value, converged, last.iterations + found.iterations)
        return _State(found, multipliers, state.rounds + 1)

    def unfinished(state: _State) -> Array:
        found = state.found
        return ~found.converged & jnp.isfinite(found.value) & (state.rounds < _MOST_ROUNDS)

    blank = _State(start, jnp.zeros_like(constraints.noise), jnp.int32(0))
    return lax.while_loop(unfinished, one_round, blank).found
