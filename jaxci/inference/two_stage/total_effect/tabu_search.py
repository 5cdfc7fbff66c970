"""Look for the adjustment sets whose own intervals reach furthest, by many climbs at once.

A climb adds or removes the variable that extends its end of the interval most. It does so even if
that is a step down, and may not undo a recent step, so that it leaves a local optimum (tabu search:
Glover, 1989). The climbs start from sets of all sizes, since a small set's sandwich error can be
far from the classical one.

Adding or removing a regressor changes the residuals and the leverages along one direction. So one
pass over the rows rates all the neighbours of a set. The rating is least squares with HC2, or its
sums by cluster. The estimator itself then fits the best sets, and has the last word.
"""

from collections.abc import Sequence

import numpy as np

from jaxci.estimators.base import SIDES, Estimator, Regressions, decompose, joined, t_quantile
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import extreme_sets, keys_of, movable
from jaxci.precision import MIN_RESIDUAL_SHARE
from jaxci.progress import Progress

_MAX_CLIMBS = 24  # for each end
_PILOTS = 5
_VERY_UNEVEN = 0.5  # if a margin exceeds the classical one by this share, all the work is used
_MIN_EFFORT = 0.1
_CELLS_PER_UNIT_OF_WORK = 10  # a cell is one row's term for one neighbour
_MAX_CELLS = 2**20  # of one set's neighbours; with more rows, the classical error rates them
_BLOCK_CELLS = 2**15
_FITTED = 8  # so many of the best sets for each end are fitted in a round
_MAX_ROUNDS = 8
_DOFS = np.geomspace(1, 1e4, 80)


def climb(
    estimator: Estimator,
    before: np.ndarray,
    pair: Pair,
    alpha: float,
    work: int,
    known: Regressions | None = None,
    strengths: Sequence[float] = (0.0,),
) -> Regressions:
    """Return the `known` regressions, and the best found for each end at each of the strengths."""
    rating = _Rating(estimator, before, pair, alpha)
    # An *aim* is an end of the interval and a strength of hidden confounding.
    aims = np.array([(side, strength) for strength in strengths for side in SIDES])
    size = len(rating.free)
    rng = np.random.default_rng(0)
    # Where the sandwich stays near the classical error, there are few local optima.
    unevenness = rating.largest_ratio(_starts(rng, before, pair, _PILOTS)) - 1
    effort = min(max(unevenness / _VERY_UNEVEN, _MIN_EFFORT) ** 2, 1)
    affordable = max(effort * work * _CELLS_PER_UNIT_OF_WORK / rating.cells / len(aims), 1)
    steps = int(min(affordable, max(1.5 * size, 12), 4 * affordable**0.5))
    climbs = int(np.clip(affordable / steps, 1, _MAX_CLIMBS // len(strengths)))

    sets = np.stack([_starts(rng, before, pair, climbs) for _ in aims])  # (aims, climbs, d)
    if known is not None:
        sets[:, 0] = _leaders(known, alpha, aims)
    visited = [sets.copy()]
    reached = [np.full(sets.shape[:2], np.inf) * np.where(np.arange(climbs) < 2, 1, -1)]
    together = (before & before.T) | np.eye(len(before), dtype=bool)  # the columns of a variable
    frozen_until = np.zeros(sets.shape, int)
    with Progress("Climbing among the sets", steps, "steps") as progress:
        for step in range(steps):
            reach = rating(sets, aims)
            # If every move is barred, the one that has waited longest is taken.
            waits = np.where(reach > -np.inf, np.maximum(frozen_until - step, 0), np.inf)
            reach[waits > waits.min(axis=2, keepdims=True)] = -np.inf
            move = reach.argmax(axis=2, keepdims=True)
            best = np.take_along_axis(reach, move, axis=2)
            chosen = together[move[..., 0]] & (best > -np.inf)
            sets ^= chosen
            frozen_until[chosen] = step + rng.integers(3, 5 + size // 4, chosen.sum())
            visited.append(sets.copy())
            reached.append(best[..., 0])
            progress.show(step + 1)

    # Fit the best, and then the neighbours of the leaders, until those stay the same.
    candidates, reach = np.concatenate(visited, axis=1), np.concatenate(reached, axis=1)
    for _ in range(_MAX_ROUNDS):
        fresh = np.unique(np.vstack(list(map(_best, candidates, reach))), axis=0)
        if known is not None:
            fresh = fresh[~np.isin(keys_of(fresh), keys_of(known.given))]
        if not len(fresh):
            break
        found = estimator.fit(fresh, pair)
        known = found if known is None else joined([known, found])
        leaders = _leaders(known, alpha, aims)[:, None]
        candidates = leaders ^ together
        reach = rating(leaders, aims)[:, 0]
    assert known is not None
    return known


def _starts(rng: np.random.Generator, before: np.ndarray, pair: Pair, count: int) -> np.ndarray:
    """Return the least set, the greatest, and random ones, of which many are small."""
    least, greatest = extreme_sets(before, *pair)
    shares = np.append([0, 1], np.linspace(0.2, 0.95, max(count - 2, 0)) ** 2)[:count]
    # Taking the variables by a rank that respects the precedences keeps each set admissible.
    draws = rng.random((count, len(before)))
    ranks = np.maximum(draws, np.array([(before & ~least) * one for one in draws]).max(axis=2))
    return np.asarray(least | (greatest & (ranks < shares[:, None])))


def _leaders(known: Regressions, alpha: float, aims: np.ndarray) -> np.ndarray:
    """Return the fitted set that reaches furthest for each aim."""
    rows = [(side * known.ends(alpha, strength)).max(axis=1).argmax() for side, strength in aims]
    return known.given[rows]


def _best(sets: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the distinct sets that are rated highest."""
    ranked = sets[np.argsort(-reach, kind="stable")[: (reach > -np.inf).sum()]]
    return ranked[np.sort(np.unique(keys_of(ranked), return_index=True)[1])[:_FITTED]]


class _Rating:
    """How far the interval of each neighbour of a set reaches."""

    def __init__(self, estimator: Estimator, before: np.ndarray, pair: Pair, alpha: float) -> None:
        sample = estimator.sample
        self._before = before
        self._pair = pair
        least, greatest = extreme_sets(before, *pair)
        (self.free,) = (greatest & ~least).nonzero()
        size = len(self.free) + 2
        # What is in every set is regressed out once.
        basis, upper = decompose(sample, np.array([*np.flatnonzero(least), *self.free, *pair]))
        self._vectors = upper[-size:, -size:].T
        self._dof = sample.dof - least.sum() - 1
        self._log_quantiles = np.log(t_quantile(_DOFS, alpha))
        self._rows = None
        self.cells = size * (size + size**2 // 200 + 30)
        if not estimator.is_classical and size * sample.n <= _MAX_CELLS:
            rows = estimator.rows
            clusters = np.arange(sample.n) if sample.clusters is None else sample.clusters[0]
            by_cluster = np.argsort(clusters, kind="stable")
            along = basis @ rows.values[:, by_cluster]
            self._rows = along[-size:]
            self._freedom = 1 - rows.leverage[by_cluster] - np.square(along[:-size]).sum(axis=0)
            self._starts = np.flatnonzero(np.diff(clusters[by_cluster], prepend=-1))
            self._is_hc2 = sample.clusters is None and rows.power == 1
            self.cells += size * sample.n

    def largest_ratio(self, sets: np.ndarray) -> float:
        """Return the largest margin over the classical one, among the neighbours of some sets."""
        if self._rows is None or not len(self.free):
            return 1.0
        ratios = []
        for one in sets[:, None, self.free]:
            dof = self._dof - one.sum()
            ratios.append(self._neighbours(one)[2].max() * dof**0.5 / self._quantile(dof))
        return float(max(ratios))

    def __call__(self, sets: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """Rate each set with each variable moved: (aims, sets, d). A barred move gets −∞."""
        flat = sets.reshape(-1, sets.shape[2])
        reach = np.full(flat.shape, -np.inf)
        sides, strengths = aims.repeat(sets.shape[1], axis=0).T[:, :, None]
        count = max(_BLOCK_CELLS // self.cells, 1)
        for start in range(0, len(flat) if len(self.free) else 0, count):
            part = slice(start, start + count)
            slope, scale, margin = self._neighbours(flat[part, self.free])
            reach[part, self.free] = sides[part] * slope + (strengths[part] + margin) * scale
        reach[~movable(self._before, self._pair, flat) | np.isnan(reach)] = -np.inf
        return reach.reshape(sets.shape)

    def _neighbours(self, sets: np.ndarray) -> np.ndarray:
        """Return the slopes, the scales S, and the margins in units of S: (3, sets, variables)."""
        count, size = sets.shape
        order = np.argsort(~sets, axis=1, kind="stable")
        columns = np.hstack([order, np.tile([size, size + 1], (count, 1))])
        basis, upper = np.linalg.qr(self._vectors[columns].mT)
        members = sets.sum(axis=1, keepdims=True)
        inside = (np.arange(size + 2) < members)[:, None, :]  # by coordinate
        leaves = inside[:, :, :size].mT  # by variable
        # A variable that joins adds its residual to the span. One that leaves takes away its
        # residual on the other members, which is a row of the inverse.
        z = np.where(leaves, np.linalg.inv(upper)[:, :size] * inside, upper.mT[:, :size] * ~inside)
        z /= np.linalg.norm(z, axis=2, keepdims=True)
        sign = np.where(leaves, -1.0, 1.0)
        pair = upper.mT[:, size:]
        residuals = pair * ~inside
        a, b = np.split(sign * (z @ pair.mT), 2, axis=2)
        (xx, xy), (_, yy) = np.moveaxis(residuals @ residuals.mT, 0, -1)[..., None, None]
        rr = xx - sign * a * a
        slope = (xy - sign * a * b) / rr
        uu = np.maximum(yy - sign * b * b - slope**2 * rr, MIN_RESIDUAL_SHARE * yy)
        dof = self._dof - members[..., None] - sign
        margin = self._quantile(dof) / np.sqrt(dof)

        if self._rows is not None:
            rows = basis.mT @ self._rows
            z = z @ rows
            x, y = np.split(residuals @ rows, 2, axis=1)
            r = x - a * z
            u = y - b * z - slope * r
            share = r * r / rr
            freedom = self._freedom - inside @ np.square(rows) - sign * z * z - share
            np.maximum(freedom, MIN_RESIDUAL_SHARE, out=freedom)
            if self._is_hc2:
                variance = np.vecdot(share / freedom, u * u)[..., None] / uu
            else:
                scores, share = np.add.reduceat([r * u / freedom, share], self._starts, axis=3)
                variance = np.vecdot(scores, scores)[..., None] / (rr * uu)
            units = np.clip(1 / np.vecdot(share, share)[..., None] - 1, 1, dof)
            margin = np.maximum(margin, self._quantile(units) * np.sqrt(variance))
        found = np.stack([slope, np.sqrt(uu / rr), margin])[..., 0]
        return np.take_along_axis(found, order.argsort(axis=1)[None], axis=2)

    def _quantile(self, dof: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.interp(-1 / dof, -1 / _DOFS, self._log_quantiles)))
