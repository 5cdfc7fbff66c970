"""Solve the reduced fits of any number of segments, from NumPy and in float64.

A segment is the part of an ordering after the cause, up to and including the effect. The two
problems here are inverse to each other:

- `widest` gives the half-width of an ordering's interval, times √D_i;
- `cheapest` gives the increase in the RSS when the total effect is fixed.

Segments are padded to a width that depends on d alone, and are solved in chunks of a fixed size.
So a new pair, significance level or data set needs no new compilation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.numerics import compiling
from jaxci.fits.numerics.chunks import Kernel, in_chunks
from jaxci.fits.total_effect import path_sum, reduced
from jaxci.fits.total_effect.segment import Segment
from jaxci.precision import ROUNDING

_CHUNK = 128
_PATH_SUM_CHUNK = 32
_POINTS_PER_GRID = 4  # effect sizes that are tested at once for each segment
_MAX_GRIDS = 40


class Segments(NamedTuple):
    """The loadings c and residual variances D of some segments, each of shape (segments, d − 1).

    A shorter segment is padded with zeros.
    """

    loadings: np.ndarray
    variances: np.ndarray

    @property
    def used(self) -> np.ndarray:
        """Which positions hold a variable, and are not padding."""
        return self.variances > 0

    def take(self, rows: np.ndarray) -> "Segments":
        """Return some of the segments."""
        return Segments(self.loadings[rows], self.variances[rows])


def widest(segments: Segments, slack: np.ndarray) -> np.ndarray:
    """Return the largest distance F at which the RSS increases by at most `slack`.

    The result is NaN where the solver did not converge.
    """
    return _run(_widest, _CHUNK, segments, slack)


def cheapest(segments: Segments, distance: np.ndarray, solver: str = "reduced") -> np.ndarray:
    """Return the least increase in the RSS at which F equals `distance`.

    The result is NaN where the solver did not converge.
    """
    if solver == "reduced":
        return _run(_cheapest, _CHUNK, segments, distance)
    return _run(_cheapest_by_path_sum, _PATH_SUM_CHUNK, segments, distance)


def largest_distance_by_path_sum(segments: Segments, slack: np.ndarray) -> np.ndarray:
    """Return the largest distance F whose path-sum fit increases the RSS by at most `slack`.

    This moves outwards along a grid of effect sizes until one is rejected, as in Algorithm 1 of
    Strieder and Drton (2023), arXiv:2309.04298. It then refines the endpoint by root finding. The
    result is NaN where a fit failed.
    """
    from scipy.optimize.elementwise import find_root  # slow to import, and only needed here

    loadings, variances = segments
    # The largest distance if F is replaced by its linear part. The true one is at least as large.
    linear = np.sqrt(slack * (loadings**2 / np.where(segments.used, variances, 1)).sum(axis=1))

    def log_increase_over_slack(log_ratio: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Test the distance ``linear · exp(log_ratio)``. A positive result rejects it."""
        increase = cheapest(segments.take(rows), linear[rows] * np.exp(log_ratio), "path_sum")
        return np.log(increase / slack[rows])

    # For each segment, find the last log ratio that is accepted and the first that is not.
    pending = solvable = np.flatnonzero(slack > 0)
    accepted = np.full(len(slack), -0.01)
    rejected = np.full(len(slack), np.nan)
    for number in range(_MAX_GRIDS):
        if not len(pending):
            break
        grid = accepted[pending, None] + 0.05 * 1.5**number * np.arange(_POINTS_PER_GRID + 1)
        tests = log_increase_over_slack(grid[:, 1:].ravel(), np.repeat(pending, _POINTS_PER_GRID))
        n_accepted = np.cumprod(tests.reshape(-1, _POINTS_PER_GRID) <= 0, axis=1).sum(axis=1)
        rows = np.arange(len(pending))
        bracketed = n_accepted < _POINTS_PER_GRID
        accepted[pending] = grid[rows, n_accepted]
        rejected[pending[bracketed]] = grid[rows[bracketed], n_accepted[bracketed] + 1]
        pending = pending[~bracketed]

    distance = np.where(slack > 0, np.nan, 0)
    rows = np.setdiff1d(solvable, pending)
    if len(rows):
        bracket = (accepted[rows], rejected[rows])
        tolerances = {"xatol": ROUNDING, "fatol": ROUNDING}
        endpoint = find_root(log_increase_over_slack, bracket, args=(rows,), tolerances=tolerances)
        distance[rows] = np.where(endpoint.success, linear[rows] * np.exp(endpoint.x), np.nan)
    return distance


def count_starts(segments: Segments, increase: np.ndarray) -> int:
    """Return about how many starting points the reduced solver uses for fits with this increase.

    Each fit has one. A fit that may have local optima has another for each of its variables.
    """
    variances = np.where(segments.used, segments.variances, np.inf)
    needs_more = increase > reduced.SINGLE_START_INCREASE * variances.min(axis=1)
    return len(increase) + int(np.count_nonzero(segments.variances[needs_more]))


def _run(kernel: Kernel, chunk: int, segments: Segments, given: np.ndarray) -> np.ndarray:
    """Apply a compiled solver to each segment. `given` is its slack or its distance."""
    count, steps = segments.loadings.shape
    if not count:
        return np.zeros(0)
    # Everything is packed into one array, so that there is only one transfer to JAX.
    width = max(8, 1 << (steps - 1).bit_length())
    packed = np.zeros((count, 2 * width + 1))
    packed[:, :steps] = segments.loadings
    packed[:, width : width + steps] = segments.variances
    packed[:, -1] = given
    return in_chunks(kernel, chunk, packed)[0]


def _unpack(packed: Array) -> tuple[Array, Array, Array, Array]:
    """Return one segment's loadings, variances and used positions, and the given number."""
    loadings, variances = packed[:-1].reshape(2, -1)
    return loadings, jnp.where(variances > 0, variances, variances[0]), variances > 0, packed[-1]


def _nan_unless(converged: Array, value: Array) -> tuple[Array]:
    return (jnp.where(converged, value, jnp.nan),)


@compiling.kernel
@jax.vmap
def _widest(packed: Array) -> tuple[Array]:
    solution = reduced.widest(*_unpack(packed))
    return _nan_unless(solution.converged, solution.reach)


@compiling.kernel
@jax.vmap
def _cheapest(packed: Array) -> tuple[Array]:
    solution = reduced.cheapest(*_unpack(packed))
    return _nan_unless(solution.converged, solution.increase)


@compiling.kernel
@jax.vmap
def _cheapest_by_path_sum(packed: Array) -> tuple[Array]:
    loadings, variances, active, distance = _unpack(packed)
    # The cause takes the first position. The signs of the loadings do not affect the increase.
    active = jnp.pad(active, (1, 0))
    scales = jnp.sqrt(jnp.pad(variances, (1, 0), mode="edge"))
    first = jnp.arange(len(active)) == 0
    solution = path_sum.solve(Segment(jnp.pad(loadings, (1, 0)), scales, active, first, distance))
    return _nan_unless(solution.converged, solution.increase)
