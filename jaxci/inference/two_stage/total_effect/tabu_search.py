"""Look for the adjustment sets whose intervals extend furthest, by many tabu searches at once.

Each search works on one *endpoint*: the lower or the upper end of the interval, at one strength of
hidden confounding. It maximises the *signed end*, which is −low or high. In each step it moves to
the best *neighbour* of its set, which has one variable more or one fewer. It does so even if every
neighbour is worse, and it may not undo a recent move, so that it can leave a local maximum (Glover,
1989). The searches start from sets of all sizes, since a small set's sandwich standard error can be
far from the classical one.

Adding or removing a regressor changes the residuals and the leverages along one direction. So one
pass over the rows gives approximate intervals for all the neighbours of a set. These use least
squares, with HC2 or with sums of the scores by cluster. They only guide the search: the sets that
are returned are fitted by the estimator itself.
"""

from collections.abc import Sequence

import numpy as np

from jaxci.estimators.base import SIDES, Estimator, Regressions, decompose, joined, t_quantile
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import extreme_sets, keys_of, movable
from jaxci.precision import MIN_RESIDUAL_SHARE
from jaxci.progress import Progress

_MAX_SEARCHES = 24  # for each side, over all strengths

# The effort depends on how far the sandwich intervals exceed the classical ones, near a few sets.
_PILOT_SETS = 5
_WIDENING_FOR_FULL_EFFORT = 0.5  # as a share of the classical half-width
_MIN_RELATIVE_WIDENING = 0.1  # as a share of the above; the effort is its square

# Cost is counted in terms. A term is the contribution of one row to one neighbour's variance.
_TERMS_PER_UNIT_OF_WORK = 10
_MAX_TERMS = 2**20  # for one set's neighbours; beyond that, their classical intervals are used
_BLOCK_TERMS = 2**15

_FITS_PER_ROUND = 8  # for each endpoint
_MAX_ROUNDS = 8
_DOF_GRID = np.geomspace(1, 1e4, 80)  # the t quantiles are interpolated between these


def tabu_search(
    estimator: Estimator,
    before: np.ndarray,
    pair: Pair,
    alpha: float,
    work: int,
    fitted: Regressions | None = None,
    strengths: Sequence[float] = (0.0,),
) -> Regressions:
    """Return the regressions of the best sets found for each endpoint, after any `fitted` ones."""
    neighbours = _NeighbourIntervals(estimator, before, pair, alpha)
    endpoints = np.array([(side, strength) for strength in strengths for side in SIDES])
    n_optional = len(neighbours.optional)
    rng = np.random.default_rng(0)

    # If the sandwich stays near the classical standard error, there are few local maxima, and
    # a small share of the work is enough.
    widening = neighbours.largest_ratio(_starting_sets(rng, before, pair, _PILOT_SETS)) - 1
    effort = min(max(widening / _WIDENING_FOR_FULL_EFFORT, _MIN_RELATIVE_WIDENING) ** 2, 1)
    terms = effort * work * _TERMS_PER_UNIT_OF_WORK
    moves_per_endpoint = max(terms / neighbours.terms_per_set / len(endpoints), 1)
    n_steps = int(min(moves_per_endpoint, max(1.5 * n_optional, 12), 4 * moves_per_endpoint**0.5))
    n_searches = int(np.clip(moves_per_endpoint / n_steps, 1, _MAX_SEARCHES // len(strengths)))

    # The current set of each search: (endpoints, searches, d).
    sets = np.stack([_starting_sets(rng, before, pair, n_searches) for _ in endpoints])
    if fitted is not None:
        sets[:, 0] = _best_fitted_sets(fitted, alpha, endpoints)
    visited = [sets.copy()]
    # The first two starting sets are always fitted below, and the random ones are not.
    visited_ends = [np.full(sets.shape[:2], np.where(np.arange(n_searches) < 2, np.inf, -np.inf))]
    # The columns of one category or spline precede one another, and join or leave a set together.
    same_variable = (before & before.T) | np.eye(len(before), dtype=bool)
    tabu_until = np.zeros(sets.shape, int)
    with Progress("Tabu search among the sets", n_steps, "steps") as progress:
        for step in range(n_steps):
            signed_ends = neighbours.signed_ends(sets, endpoints)
            # Tabu moves are excluded. If all are tabu, those that expire soonest are allowed.
            steps_left = np.where(signed_ends > -np.inf, np.maximum(tabu_until - step, 0), np.inf)
            signed_ends[steps_left > steps_left.min(axis=2, keepdims=True)] = -np.inf
            move = signed_ends.argmax(axis=2, keepdims=True)
            new_end = np.take_along_axis(signed_ends, move, axis=2)
            moved = same_variable[move[..., 0]] & (new_end > -np.inf)
            sets ^= moved
            tabu_until[moved] = step + rng.integers(3, 5 + n_optional // 4, moved.sum())
            visited.append(sets.copy())
            visited_ends.append(new_end[..., 0])
            progress.show(step + 1)

    # The estimator fits the best sets that were visited. Each later round fits the best neighbours
    # of the best fitted sets, until there are no new ones.
    candidates, signed_ends = np.concatenate(visited, axis=1), np.concatenate(visited_ends, axis=1)
    for _ in range(_MAX_ROUNDS):
        new = np.unique(np.vstack(list(map(_best_candidates, candidates, signed_ends))), axis=0)
        if fitted is not None:
            new = new[~np.isin(keys_of(new), keys_of(fitted.given))]
        if not len(new):
            break
        regressions = estimator.fit(new, pair)
        fitted = regressions if fitted is None else joined([fitted, regressions])
        best_sets = _best_fitted_sets(fitted, alpha, endpoints)[:, None]
        candidates = best_sets ^ same_variable
        signed_ends = neighbours.signed_ends(best_sets, endpoints)[:, 0]
    assert fitted is not None
    return fitted


def _starting_sets(
    rng: np.random.Generator, before: np.ndarray, pair: Pair, count: int
) -> np.ndarray:
    """Return the least set, the greatest set, and then random sets, of which many are small."""
    least, greatest = extreme_sets(before, *pair)
    thresholds = np.append([0, 1], np.linspace(0.2, 0.95, max(count - 2, 0)) ** 2)[:count]
    # A set takes the variables whose random rank is below its threshold. No variable ranks below
    # its predecessors, so that the set contains the predecessors of all its members.
    draws = rng.random((count, len(before)))
    ranks = np.maximum(draws, np.array([(before & ~least) * draw for draw in draws]).max(axis=2))
    return np.asarray(least | (greatest & (ranks < thresholds[:, None])))


def _best_fitted_sets(fitted: Regressions, alpha: float, endpoints: np.ndarray) -> np.ndarray:
    """Return for each endpoint the fitted set with the largest signed end."""
    rows = [
        (side * fitted.ends(alpha, strength)).max(axis=1).argmax() for side, strength in endpoints
    ]
    return fitted.given[rows]


def _best_candidates(sets: np.ndarray, signed_ends: np.ndarray) -> np.ndarray:
    """Return the few distinct sets with the largest signed ends. Those with −∞ are left out."""
    ranked = sets[np.argsort(-signed_ends, kind="stable")[: (signed_ends > -np.inf).sum()]]
    return ranked[np.sort(np.unique(keys_of(ranked), return_index=True)[1])[:_FITS_PER_ROUND]]


class _NeighbourIntervals:
    """Approximate intervals for all the neighbours of some sets.

    Attributes
    ----------
    optional
        The variables that are in some adjustment sets and not in others.
    terms_per_set
        The cost of the intervals of one set's neighbours.
    """

    def __init__(self, estimator: Estimator, before: np.ndarray, pair: Pair, alpha: float) -> None:
        sample = estimator.sample
        self._before = before
        self._pair = pair
        least, greatest = extreme_sets(before, *pair)
        (self.optional,) = (greatest & ~least).nonzero()
        size = len(self.optional) + 2
        # The variables that are in every set are regressed out once. That leaves one residual
        # vector for each optional variable, for the cause and for the effect.
        basis, upper = decompose(sample, np.array([*np.flatnonzero(least), *self.optional, *pair]))
        self._vectors = upper[-size:, -size:].T
        self._dof = sample.dof - least.sum() - 1
        self._log_quantiles = np.log(t_quantile(_DOF_GRID, alpha))
        self._rows = None  # the data in the coordinates of those vectors, if a sandwich is computed
        self.terms_per_set = size * (size + size**2 // 200 + 30)
        if not estimator.is_classical and size * sample.n <= _MAX_TERMS:
            rows = estimator.rows
            clusters = np.arange(sample.n) if sample.clusters is None else sample.clusters[0]
            by_cluster = np.argsort(clusters, kind="stable")
            coordinates = basis @ rows.values[:, by_cluster]
            self._rows = coordinates[-size:]
            # The leverage so far is that of the mean, the covariates and the least set.
            self._one_minus_leverage = (
                1 - rows.leverage[by_cluster] - np.square(coordinates[:-size]).sum(axis=0)
            )
            self._cluster_starts = np.flatnonzero(np.diff(clusters[by_cluster], prepend=-1))
            self._is_hc2 = sample.clusters is None and rows.power == 1
            self.terms_per_set += size * sample.n

    def largest_ratio(self, sets: np.ndarray) -> float:
        """Return the largest ratio of a half-width to the classical one, among the neighbours."""
        if self._rows is None or not len(self.optional):
            return 1.0
        ratios = []
        for members in sets[:, None, self.optional]:
            dof = self._dof - members.sum()
            ratios.append(self._intervals(members)[2].max() * dof**0.5 / self._quantile(dof))
        return float(max(ratios))

    def signed_ends(self, sets: np.ndarray, endpoints: np.ndarray) -> np.ndarray:
        """Return each set's signed end after adding or removing each variable.

        `sets` and the result have the shape (endpoints, searches, d). The result is −∞ where the
        move does not give an adjustment set.
        """
        flat = sets.reshape(-1, sets.shape[2])
        ends = np.full(flat.shape, -np.inf)
        sides, strengths = endpoints.repeat(sets.shape[1], axis=0).T[:, :, None]
        block = max(_BLOCK_TERMS // self.terms_per_set, 1)
        for start in range(0, len(flat) if len(self.optional) else 0, block):
            part = slice(start, start + block)
            slope, scale, half_width = self._intervals(flat[part, self.optional])
            ends[part, self.optional] = sides[part] * slope + (strengths[part] + half_width) * scale
        ends[~movable(self._before, self._pair, flat) | np.isnan(ends)] = -np.inf
        return ends.reshape(sets.shape)

    def _intervals(self, sets: np.ndarray) -> np.ndarray:
        """Return the neighbours' slopes, scales S, and half-widths over S: (3, sets, variables).

        `sets` are masks of the optional variables. In a neighbour's regression, r is the cause's
        residual, u is the effect's residual given the cause too, and S = |u| / |r|.
        """
        count, size = sets.shape
        order = np.argsort(~sets, axis=1, kind="stable")  # the members come first
        columns = np.hstack([order, np.tile([size, size + 1], (count, 1))])
        basis, upper = np.linalg.qr(self._vectors[columns].mT)
        n_members = sets.sum(axis=1, keepdims=True)
        in_span = (np.arange(size + 2) < n_members)[:, None, :]  # for each coordinate
        is_member = in_span[:, :, :size].mT  # for each variable

        # A move adds the unit vector z to the regressors' span, or removes it. For a variable that
        # joins, z is its residual on the set. For a member that leaves, z is its residual on the
        # other members, which is a row of the inverse.
        z = np.where(
            is_member, np.linalg.inv(upper)[:, :size] * in_span, upper.mT[:, :size] * ~in_span
        )
        z /= np.linalg.norm(z, axis=2, keepdims=True)
        sign = np.where(is_member, -1.0, 1.0)

        # Let x and y be the residuals of the cause and the effect on the set. The move turns them
        # into x − a z and y − b z. Names such as `xy` and `rr` are inner products.
        cause_and_effect = upper.mT[:, size:]
        residuals = cause_and_effect * ~in_span
        a, b = np.split(sign * (z @ cause_and_effect.mT), 2, axis=2)
        (xx, xy), (_, yy) = np.moveaxis(residuals @ residuals.mT, 0, -1)[..., None, None]
        rr = xx - sign * a * a
        slope = (xy - sign * a * b) / rr
        uu = np.maximum(yy - sign * b * b - slope**2 * rr, MIN_RESIDUAL_SHARE * yy)
        dof = self._dof - n_members[..., None] - sign
        half_width = self._quantile(dof) / np.sqrt(dof)

        # The sandwich needs the same vectors row by row. The wider of the two intervals is used.
        if self._rows is not None:
            rows = basis.mT @ self._rows
            z = z @ rows
            x, y = np.split(residuals @ rows, 2, axis=1)
            r = x - a * z
            u = y - b * z - slope * r
            share = r * r / rr  # each row's share of the information on the slope
            one_minus_h = (
                self._one_minus_leverage - in_span @ np.square(rows) - sign * z * z - share
            )
            np.maximum(one_minus_h, MIN_RESIDUAL_SHARE, out=one_minus_h)
            if self._is_hc2:
                variance = np.vecdot(share / one_minus_h, u * u)[..., None] / uu
            else:
                by_row = [r * u / one_minus_h, share]
                scores, share = np.add.reduceat(by_row, self._cluster_starts, axis=3)
                variance = np.vecdot(scores, scores)[..., None] / (rr * uu)
            effective_dof = np.clip(1 / np.vecdot(share, share)[..., None] - 1, 1, dof)
            half_width = np.maximum(half_width, self._quantile(effective_dof) * np.sqrt(variance))
        members_first = np.stack([slope, np.sqrt(uu / rr), half_width])[..., 0]
        return np.take_along_axis(members_first, order.argsort(axis=1)[None], axis=2)

    def _quantile(self, dof: np.ndarray) -> np.ndarray:
        """Return two-sided t quantiles. They are interpolated, since exact ones are slow."""
        return np.asarray(np.exp(np.interp(-1 / dof, -1 / _DOF_GRID, self._log_quantiles)))
