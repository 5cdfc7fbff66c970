"""Many fits within bounds, looked at in one batch to find where a local solver should start.

A sum of products of weights has local optima on many faces of a box, and is flat where two of them
are held at zero. Starts in generic directions often all end at the same wrong one.
"""

from functools import lru_cache

import jax
import numpy as np

from jaxci.batches.stretches import analysis_settings
from jaxci.fits.numerics.chart import Function
from jaxci.fits.numerics.compiling import kernel
from jaxci.methods.any_target.quantity import Restrictions
from jaxci.precision import ROUNDING

FITS = 2048
_ROUNDS = 3  # of going out to the sphere, and back into the box
_MOST_POWER = 4
_STARTS = 4


def survey(
    function: Function,
    restrictions: Restrictions,
    centre: np.ndarray,
    directions: np.ndarray,
    best: np.ndarray,
    radii: np.ndarray | float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return points x within their radii, and the function at B = centre + x · directions.

    The point `best` obeys the constraints. The values, (points, components), are NaN at the points
    that break an inequality.
    """
    cells, signs, limits, inequality, _ = restrictions
    low, high = np.full((2, centre.size), [[-np.inf], [np.inf]])
    low[cells[signs > 0]], high[cells[signs < 0]] = limits[signs > 0], limits[signs < 0]
    low, high = low - centre.ravel(), high - centre.ravel()
    room = np.maximum(np.square(radii) - best @ best, 0)

    def to_sphere(moves: np.ndarray) -> np.ndarray:
        """Return the factor that takes each move from `best` to its radius."""
        square = np.maximum(np.vecdot(moves, moves), ROUNDING)
        along = moves @ best / square
        return np.asarray(np.sqrt(along**2 + room / square) - along)[:, None]

    moves = _moves(len(best))
    inverse = np.linalg.pinv(directions)
    for _ in range(_ROUNDS):
        moves = ((best + moves * to_sphere(moves)) @ directions).clip(low, high) @ inverse - best
    points = best + moves * np.minimum(to_sphere(moves), 1)

    weights = centre + (points @ directions).reshape(-1, *centre.shape)
    with analysis_settings():
        values = np.array(_at_each(function, weights))
        if inequality is not None:
            values[(np.asarray(_at_each(inequality, weights)) < 0).any(axis=1)] = np.nan
    return points, values


def promising(points: np.ndarray, scores: np.ndarray) -> list[np.ndarray]:
    """Return a few points with low scores, far enough apart to lead to different optima."""
    apart = np.linalg.norm(points.std(axis=0)) / 2
    points = points[np.argsort(scores)]
    chosen: list[np.ndarray] = []
    while len(points) and len(chosen) < _STARTS:
        chosen.append(points[0])
        points = points[np.linalg.norm(points - points[0], axis=1) > apart]
    return chosen


@lru_cache(4)
def _moves(size: int) -> np.ndarray:
    """Return fixed directions. A high power leaves one to few weights, such as those of a path."""
    rng = np.random.default_rng(0)
    moves = rng.normal(size=(FITS, size))
    return np.asarray(moves * np.abs(moves) ** rng.uniform(0, _MOST_POWER, (FITS, 1)))


@kernel
def _at_each(function: Function, weights: jax.Array) -> jax.Array:
    return jax.vmap(function)(weights).reshape(len(weights), -1)
