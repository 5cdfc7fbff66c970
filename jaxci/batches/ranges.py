"""The range of a target on each chart: the best of several climbs to either side.

The starts are chosen here, in NumPy, so that the one compiled program is a single climb. It is
quick to compile, and only the sides that are in doubt get further starts.
"""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxci.batches.charts import CHUNK
from jaxci.batches.stretches import in_chunks
from jaxci.fits.general.ranges import Ascent, Summit, climb, surveyed
from jaxci.fits.numerics.chart import Chart, Function, cells
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.starts import generic_directions
from jaxci.fits.targets.functions import is_built_in

_TOGETHER = 4  # starts that share a chart in the compiled program
_FURTHER_STARTS = 20
_OFF_EQUATOR = 0.05  # the equator is a trap, since the slope across it is always zero


@np.errstate(all="ignore")
def ranges(charts: Chart, target: Function, slack: np.ndarray) -> list[np.ndarray]:
    """Return the least and the greatest value within each slack, and whether both converged."""
    charts = jax.tree.map(np.asarray, charts)
    count, d = charts.place.shape
    radius = np.sqrt(slack)
    generic = generic_directions(_FURTHER_STARTS + 4, d)

    # The target and its slope at the unrestricted fit, which is the pole, and at a generic point.
    looks = np.zeros((count, 2, generic.shape[1] + 1))
    looks[:, 0, -1], looks[:, 1, :-1] = 1, generic[0]
    plain = np.arange(count), radius, np.zeros(count), np.ones(count)
    seen = _climbs(charts, target, plain, looks, stay=True)
    middle, slope = seen.gain[:, 0], seen.slope[:, 0, :-1]
    # The gradient alone would be the wrong unit at a saddle, such as a product of two zeros. And a
    # unit near the target's rounding error would make noise look like a landscape.
    steepness = np.linalg.norm(slope, axis=1)
    rounding = 1e4 * np.finfo(float).eps * np.abs(middle)
    size = np.max([steepness, np.abs(seen.gain[:, 1] - middle), rounding], axis=0)
    unit: np.ndarray = np.outer(np.where(size == 0, 1, size), [-1, 1])
    hints = np.zeros((count, 2, 0, generic.shape[1]))
    if not is_built_in(target):
        unit, hints = in_chunks(partial(_surveyed, target), CHUNK, radius, middle, size, *charts)

    # From here on, a row is one side of one chart.
    chart = np.arange(2 * count) // 2
    unit, hints = unit.ravel(), hints.reshape(2 * count, *hints.shape[2:])
    sides = chart, radius[chart], middle[chart], unit
    # A hint leaves the equator only slightly, to stay on its cap.
    hints = _lifted(hints, np.sqrt(np.maximum(1 - np.square(hints).sum(axis=2), 1e-6)))
    # Go up the slope, if there is one, and down it, but not exactly opposite the optimum.
    uphill = _normalised(slope[chart] * np.sign(unit)[:, None]) + 1e-3 * generic[0]
    first = np.stack(np.broadcast_arrays(uphill, 0.5 * generic[-2] - uphill, *generic[2:4]), axis=1)
    starts = np.hstack([_lifted(_normalised(first)), hints[:, :_TOGETHER]])
    found = _climbs(charts, target, sides, starts)
    best = _best(found)

    # A side is in doubt if two starts disagree, or if the target is far from linear.
    linear = (steepness[chart] / np.abs(unit))[:, None]
    agree = np.abs(found.gain - best.gain) <= 100 * found.margin
    sure = (agree & (np.abs(found.gain - linear) < linear / 2)).all(axis=1)
    (rows,) = (~sure & np.isfinite(best.gain[:, 0])).nonzero()
    if len(rows):
        doubtful = tuple(field[rows] for field in sides)
        further = np.tile(_lifted(generic[4:]), (len(rows), 1, 1))
        starts = np.hstack([further, hints[rows, _TOGETHER:]])
        leader = Summit(*(field[rows] for field in best))
        for _ in range(3):
            leader = _best(leader, _climbs(charts, target, doubtful, starts))
            starts = _mirrored(leader.point, d)
        for field, better in zip(best, leader, strict=True):
            field[rows] = better

    gains = np.maximum(best.gain[:, 0], 0)
    low, high = (middle[chart] + unit * gains).reshape(count, 2).T
    return [low, high, (best.converged[:, 0] & np.isfinite(gains)).reshape(count, 2).all(axis=1)]


def _best(*several: Summit) -> Summit:
    """Keep each row's highest summit. A start where the target is not finite voids the row."""
    found = Summit(*map(np.hstack, zip(*several, strict=True)))
    gain = np.where(np.isfinite(found.gain), found.gain, np.nan)
    # A climb that did not converge counts only if it is clearly the highest.
    index = np.argmax(gain - np.where(found.converged, 0, found.margin), axis=1)
    rows = np.arange(len(index))
    return Summit(*(field[rows, index][:, None] for field in found._replace(gain=gain)))


def _mirrored(points: np.ndarray, d: int) -> np.ndarray:
    """Return the images of each row's point, as `starts.mirror` makes them."""
    touched = (np.array(cells(d))[:, None] == np.arange(d)[:, None]).any(axis=0)
    return _normalised(
        points * np.pad(np.where(touched, -1, 1), ((0, 0), (0, 1)), constant_values=1)
    )


def _normalised(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1))


def _lifted(points: np.ndarray, height: np.ndarray | float = _OFF_EQUATOR) -> np.ndarray:
    """Return points of the sphere above these points of the ball."""
    last = np.broadcast_to(height, points.shape[:-1])[..., None]
    return _normalised(np.concatenate([points, last], axis=-1))


def _climbs(
    charts: Chart,
    target: Function,
    problems: tuple[np.ndarray, ...],
    starts: np.ndarray,
    stay: bool = False,
) -> Summit:
    """Climb from each row's starts. A problem is a chart's index, radius, middle and unit."""
    count, each, size = starts.shape
    groups = -(-each // _TOGETHER)
    filled = starts[:, np.arange(groups * _TOGETHER) % each].reshape(-1, _TOGETHER, size)

    def run(starts: np.ndarray, chart: np.ndarray, *numbers: np.ndarray) -> tuple[Array, ...]:
        return _climb(target, np.array(stay), starts, Chart(*(x[chart] for x in charts)), *numbers)

    found = in_chunks(run, CHUNK, filled, *(field.repeat(groups) for field in problems))
    return Summit(*(field.reshape(count, -1, *field.shape[2:])[:, :each] for field in found))


@compiled()
def _climb(target: Function, stay: Array, starts: Array, charts: Chart, *numbers: Array) -> Summit:
    def one(start: Array, chart: Chart, *numbers: Array) -> Summit:
        return climb(Ascent(chart, target, *numbers), start, stay)

    return jax.vmap(jax.vmap(one, (0, None, None, None, None)))(starts, charts, *numbers)


@compiled()
def _surveyed(
    target: Function, radius: Array, middle: Array, size: Array, *fields: Array
) -> tuple[Array, Array]:
    problems = Ascent(Chart(*fields), target, radius, middle, size)
    return jax.vmap(surveyed, (Ascent(0, None, 0, 0, 0),))(problems)  # type: ignore[arg-type]
