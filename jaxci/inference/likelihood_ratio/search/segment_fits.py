"""Solve any number of stretches, from NumPy and in float64, with a few compiled shapes.

A stretch is the part of an ordering after the cause, up to the effect. Its width is padded to a
power of two that depends on d alone, and the stretches run in chunks of one size. So a new pair,
level or data set compiles nothing.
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
_POINTS = 4  # of one grid of effect sizes
_MAX_GRIDS = 40


class Segments(NamedTuple):
    """Loadings |c| and variances D, shape (stretches, d − 1). A variance of 0 marks no step."""

    loadings: np.ndarray
    variances: np.ndarray

    def take(self, rows: np.ndarray) -> "Segments":
        """Return some of the stretches."""
        return Segments(self.loadings[rows], self.variances[rows])


def widest(segments: Segments, slack: np.ndarray) -> np.ndarray:
    """Return the largest F that each slack buys; NaN where the solver did not converge."""
    return _run(_widest, _CHUNK, segments, slack)


def cheapest(segments: Segments, distance: np.ndarray, solver: str = "reduced") -> np.ndarray:
    """Return the least cost of F = `distance`; NaN where the solver did not converge."""
    if solver == "reduced":
        return _run(_cheapest, _CHUNK, segments, distance)
    return _run(_cheapest_by_path_sum, _PATH_SUM_CHUNK, segments, distance)


def widest_by_path_sum(segments: Segments, slack: np.ndarray) -> np.ndarray:
    """Return the largest F whose path-sum fit costs at most `slack`; NaN where a fit failed.

    This tests a grid of effect sizes, as in Algorithm 1 of Strieder and Drton (2023),
    arXiv:2309.04298, and then refines the endpoint.
    """
    from scipy.optimize.elementwise import find_root  # slow to import, and only needed here

    loadings, variances = segments
    # The linearised constraint reaches this far, and the true one at least as far.
    unit = np.sqrt(slack * (loadings**2 / np.where(variances > 0, variances, 1)).sum(axis=1))

    def miss(logarithm: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The test at F = unit · exp(logarithm): negative where it accepts."""
        increase = cheapest(segments.take(rows), unit[rows] * np.exp(logarithm), "path_sum")
        return np.log(increase / slack[rows])

    todo = solvable = np.flatnonzero(slack > 0)
    accepted = np.full(len(slack), -0.01)
    rejected = np.full(len(slack), np.nan)
    for number in range(_MAX_GRIDS):
        if not len(todo):
            break
        grid = accepted[todo, None] + 0.05 * 1.5**number * np.arange(_POINTS + 1)
        tests = miss(grid[:, 1:].ravel(), np.repeat(todo, _POINTS)).reshape(-1, _POINTS)
        passed = np.cumprod(tests <= 0, axis=1).sum(axis=1)
        rows = np.arange(len(todo))
        ended = passed < _POINTS
        accepted[todo] = grid[rows, passed]
        rejected[todo[ended]] = grid[rows[ended], passed[ended] + 1]
        todo = todo[~ended]

    reach = np.where(slack > 0, np.nan, 0)
    rows = np.setdiff1d(solvable, todo)
    if len(rows):
        bracket = (accepted[rows], rejected[rows])
        tolerances = {"xatol": ROUNDING, "fatol": ROUNDING}
        found = find_root(miss, bracket, args=(rows,), tolerances=tolerances)
        reach[rows] = np.where(found.success, unit[rows] * np.exp(found.x), np.nan)
    return reach


def effort(segments: Segments, increase: np.ndarray) -> int:
    """Return about how many starts the reduced solver makes, if the fits cost this much."""
    variances = np.where(segments.variances > 0, segments.variances, np.inf)
    far = increase > reduced.SINGLE_START_INCREASE * variances.min(axis=1)
    return len(increase) + int(np.count_nonzero(segments.variances[far]))


def _run(kernel: Kernel, size: int, segments: Segments, goal: np.ndarray) -> np.ndarray:
    count, steps = segments.loadings.shape
    if not count:
        return np.zeros(0)
    # One array crosses to JAX: the loadings, the variances and the goal.
    width = max(8, 1 << (steps - 1).bit_length())
    packed = np.zeros((count, 2 * width + 1))
    packed[:, :steps] = segments.loadings
    packed[:, width : width + steps] = segments.variances
    packed[:, -1] = goal
    return in_chunks(kernel, size, packed)[0]


def _unpack(packed: Array) -> tuple[Array, Array, Array, Array]:
    loadings, variances = packed[:-1].reshape(2, -1)
    return loadings, jnp.where(variances > 0, variances, variances[0]), variances > 0, packed[-1]


def _if(converged: Array, value: Array) -> tuple[Array]:
    return (jnp.where(converged, value, jnp.nan),)


@compiling.kernel
@jax.vmap
def _widest(packed: Array) -> tuple[Array]:
    found = reduced.widest(*_unpack(packed))
    return _if(found.converged, found.reach)


@compiling.kernel
@jax.vmap
def _cheapest(packed: Array) -> tuple[Array]:
    found = reduced.cheapest(*_unpack(packed))
    return _if(found.converged, found.increase)


@compiling.kernel
@jax.vmap
def _cheapest_by_path_sum(packed: Array) -> tuple[Array]:
    loadings, variances, active, distance = _unpack(packed)
    # The cause takes the first position. Signs of loadings do not change the cost.
    active = jnp.pad(active, (1, 0))
    scales = jnp.sqrt(jnp.pad(variances, (1, 0), mode="edge"))
    first = jnp.arange(len(active)) == 0
    found = path_sum.solve(Segment(jnp.pad(loadings, (1, 0)), scales, active, first, distance))
    return _if(found.converged, found.increase)
