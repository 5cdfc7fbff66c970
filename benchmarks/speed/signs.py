"""Time regions when no weight may be negative, against no knowledge and against SLSQP."""

import itertools
import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, optimize
from threadpoolctl import threadpool_limits

import jaxci
from benchmarks.speed.regions import timed
from jaxci.fits.solver.box import Box
from jaxci.inference.quantity import total_effect
from jaxci.inference.targets.fits import ranges_on
from jaxci.targets import MediatedEffect, TotalEffect

METHODS = ("lrt", "two_stage", "robust")
CAUSE, EFFECT = 0, 1
_SAMPLED = 8  # how many of a region's structures SLSQP solves
_REPEATS = 3


class Comparison(NamedTuple):
    """One entry for each data set."""

    plain_seconds: np.ndarray  # from the table to the region, without the bounds
    seconds: np.ndarray  # the same, with the bounds
    exact: np.ndarray
    range_speedup: np.ndarray  # of our solver over SLSQP, on the same ranges
    region_speedup: np.ndarray  # of the region over SLSQP's ranges for all plausible structures
    shortfall: np.ndarray  # the most by which SLSQP widens a range, as a share of its width


def measure(method: str, d: int, data_sets: int) -> Comparison:
    """Time each data set's region with and without the bounds, once the programs are compiled."""
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(data_sets):
        data = _data(d, seed)

        def region(knowledge: jaxci.Knowledge | None, data: object = data) -> jaxci.Region:
            return jaxci.fit(data, method, knowledge=knowledge).region(CAUSE, EFFECT)

        exact = region(_signs(d)).exact
        times = [[timed(region, known)[1] for known in (None, _signs(d))] for _ in range(_REPEATS)]
        plain, seconds = np.median(times, axis=0)
        ours, theirs, structures, shortfall = math.nan, math.nan, 0, 0.0
        if exact:
            model = jaxci.fit(data, method, knowledge=_signs(d))
            ours, theirs, structures, shortfall = _ranges(model)
        rows.append(
            [plain, seconds, exact, theirs / ours, structures * theirs / seconds, shortfall]
        )
    return Comparison(*np.transpose(rows))


def time_proportion_mediated(data_sets: int) -> list[float]:
    """Return the seconds of each region for a proportion mediated. The first one compiles."""
    warnings.simplefilter("ignore")
    share = MediatedEffect(CAUSE, EFFECT, [2, 3, 4, 5]) / TotalEffect(CAUSE, EFFECT)

    def region(data: object) -> jaxci.Region:
        return jaxci.fit(data, knowledge=_signs(6)).target_region(share)

    return [timed(region, _data(6, seed))[1] for seed in range(data_sets)]


def _data(d: int, seed: int) -> object:
    return jaxci.study.simulate(d, 500, beta=0.4, effect=True, seed=seed).data


def _signs(d: int) -> jaxci.Knowledge:
    return jaxci.Knowledge(bounds=dict.fromkeys(itertools.permutations(range(d), 2), (0, math.inf)))


def _ranges(model: jaxci.Model) -> tuple[float, float, int, float]:
    """Compute the effect's range under the bounds for a few structures, by jaxci and by SLSQP.

    They are sampled from the plausible structures in which the effect can vary. Return jaxci's and
    SLSQP's seconds for one range, the number of such structures, and the most by which jaxci's
    range falls short of SLSQP's, as a share of its width.
    """
    quantity = total_effect((CAUSE, EFFECT), model._sample)
    tests = model._analysis._tests([quantity])
    varying = tests.plausible[tests.varying[1][tests.plausible, 0]]
    if not len(varying):
        return math.nan, math.nan, 0, 0.0
    rows = np.unique(varying[np.linspace(0, len(varying) - 1, _SAMPLED).astype(int)])
    fits, slack = tests.second.fits, tests.slacks(tests.alpha)[1, rows]
    with threadpool_limits(1):
        (low, high), ours = timed(ranges_on, fits, rows, quantity.function, slack)
        boxes, starts, limits = (
            fits._spaces(rows),
            fits.weights(rows),
            fits.least_increase[rows] + slack,
        )
        found = [
            timed(_slsqp, jax.tree.map(lambda x, k=k: x[k], boxes), starts[k], limits[k])
            for k in range(len(rows))
        ]
    ends, theirs = map(np.array, zip(*found, strict=True))
    shortfall = np.maximum(low - ends[:, 0], ends[:, 1] - high) / (high - low)
    return ours / len(rows), theirs.mean(), len(varying), np.nanmax(shortfall, initial=0)


def _slsqp(box: Box, start: np.ndarray, limit: float) -> list[float]:
    """Return the total effect's ends, each from the best fit and with analytic gradients."""
    free = box.low < box.high

    def filled(x: np.ndarray) -> np.ndarray:
        weights = np.zeros(free.shape)
        weights[free] = x
        return weights

    def slope(x: np.ndarray) -> np.ndarray:
        return (box.cov @ (filled(x) - box.centre)[:, :, None])[:, :, 0]

    def effect(x: np.ndarray, side: int) -> tuple[float, np.ndarray]:
        paths = linalg.inv(np.eye(len(free)) - filled(x), check_finite=False)
        gradient = np.outer(paths[EFFECT], paths[:, CAUSE])[free]
        return side * paths[EFFECT, CAUSE], side * gradient

    accepted = {
        "type": "ineq",
        "fun": lambda x: 1 - np.sum(slope(x) * (filled(x) - box.centre)) / limit,
        "jac": lambda x: -2 * slope(x)[free] / limit,
    }
    options = {"jac": True, "bounds": optimize.Bounds(box.low[free], box.high[free]), "tol": 1e-9}
    ends = []
    for side in (1, -1):
        x = optimize.minimize(effect, start[free], (side,), constraints=accepted, **options).x
        ends.append(effect(x, 1)[0] if accepted["fun"](x) > -1e-6 else math.nan)
    return ends
