"""The p-value of a point, for any targets: the largest that a structure gives it.

Each structure starts with a lower bound on its excess at the point. Bounds are replaced by fits,
the most hopeful first, until the largest p-value is a fit's.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.inference.answers import RawProfile
from jaxci.inference.quantity import Quantity
from jaxci.inference.rejected_values import TestedValues, look_further
from jaxci.inference.targets import ratios
from jaxci.inference.targets.candidates import WORK_PER_FIT, CandidateModels, require_finite
from jaxci.inference.targets.point_fits import PointFits

_BLOCK_CELLS = 2**18
_POINTS_PER_ANSWER = 50  # so many points share one allowance of work


class _Best(NamedTuple):
    """For each point, the structure with the largest p-value."""

    excess: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    finished: np.ndarray  # no other structure is left to fit


class PointTests:
    """Tests points, shape (points, targets), on a pool that holds all that can accept one."""

    def __init__(self, own: PointFits) -> None:
        self.own, pool = own, own.pool
        self.allowed = pool.allowed(self.own.laws)
        self.plausible = pool.structures.excess <= self.allowed
        orders = pool.structures.orders[self.plausible]
        for quantity, value in zip(pool.quantities, self.own.value[self.plausible].T, strict=True):
            require_finite(value, orders, quantity)

    def __call__(self, points: np.ndarray) -> TestedValues:
        """Test the points, looking further out for the rejected ones."""
        pool = self.own.pool
        wider = (partial(_test, far) for far in self.own.wider())
        below = pool.alpha if pool.is_bounded else np.inf
        return look_further(_test(self.own, points), wider, points, below)

    def accept(self, points: np.ndarray) -> np.ndarray:
        """Return which points are not rejected."""
        return _test(self.own, points).pvalue >= self.own.pool.alpha


def profile(own: PointFits, psi: np.ndarray, critical: float) -> RawProfile:
    """Test each value of a pool's one target."""
    found = PointTests(own)(psi[:, None])
    return RawProfile(found.statistic, found.pvalue, found.exact, found.ceiling, critical)


def target_profile(
    pool_for: Callable[[Quantity], CandidateModels],
    quantity: Quantity,
    psi: np.ndarray,
    critical: float,
) -> RawProfile:
    """Like `profile`, and also for a ratio whose denominator can be zero."""
    pool = pool_for(quantity)
    if quantity.fraction is not None and pool.is_bounded:
        slack = pool.increase(pool.allowed(pool.laws(1)))
        (rows,) = (slack >= 0).nonzero()
        if ratios.poles(pool, quantity, rows, slack[rows]).any():
            return ratio_profile(
                lambda one, zero: profile(PointFits(pool_for(one)), zero, critical), quantity, psi
            )
    return profile(PointFits(pool), psi, critical)


def ratio_profile(
    test: Callable[[Quantity, np.ndarray], RawProfile], quantity: Quantity, psi: np.ndarray
) -> RawProfile:
    """Test each value ψ of a ratio as N − ψ D = 0."""
    linear = (ratios.mixture(quantity, (1, -size)) for size in psi)
    each = [test(quantity._replace(function=one, fraction=None), np.zeros(1)) for one in linear]
    statistic, pvalue, exact = (np.concatenate([one[k] for one in each]) for k in range(3))
    return RawProfile(statistic, pvalue, exact, min(one.ceiling for one in each), each[0].critical)


def _test(contenders: PointFits, points: np.ndarray) -> TestedValues:
    """Test the points on one pool, and mark those that a structure outside it could suit better."""
    pool = contenders.pool
    size = max(1, _BLOCK_CELLS // len(contenders.slack))
    fits_a_point = pool.work // WORK_PER_FIT / min(len(points), _POINTS_PER_ANSWER)
    found = [
        _best(contenders, block, fits_a_point * len(block))
        for block in np.split(points, range(size, len(points), size))
    ]
    excess, pvalue, exact, finished = map(np.concatenate, zip(*found, strict=True))
    statistic = pool.statistic(excess)

    # No structure outside the pool has a smaller statistic, or a larger p-value, than these.
    ceiling = float(pool.statistic(pool.edge))
    outside = float(pool.pvalue(pool.edge))
    if pool.is_bounded:
        outside = min(outside, float(np.nextafter(pool.alpha, 0)))
    beyond = ((excess >= pool.edge) | (pvalue < outside)) & (excess > 0)
    beyond &= ~(exact & pool.is_complete)
    for values, quantity in zip(points.T, pool.quantities, strict=True):
        if quantity.pair is not None and not pool.allows(*quantity.pair):
            beyond &= values == 0  # no pool has a structure for any other value
    return TestedValues(
        statistic=np.where(beyond, np.minimum(statistic, ceiling), statistic),
        pvalue=np.where(beyond, outside, pvalue),
        exact=exact & ~beyond,
        beyond=beyond,
        ceiling=ceiling,
        out_of_work=not finished.all(),
    )


def _best(contenders: PointFits, points: np.ndarray, most_fits: float) -> _Best:
    """Replace bounds by fits, for one block of points."""
    pool = contenders.pool
    laws = contenders.laws
    # Axes: point, structure.
    bound, exact = contenders.bounds(points)
    excess = contenders.excess(slice(None), bound)
    # A fit beyond the edge cannot be known to be the best, unless there is no other structure.
    done = exact | (excess == pool.edge if pool.is_complete else excess >= pool.edge)
    every = np.arange(len(points))
    width = 1  # the structures to fit for each point in a round
    while True:
        leader, pvalue = _leaders(pool, excess, laws)
        finished = done[every, leader]
        if finished.all() or most_fits <= 0:
            return _Best(excess[every, leader], pvalue, exact[every, leader], finished)
        # The leader's peers share its null distribution, so only those under their best fit win.
        peers = (laws == laws[leader, None]) & ~finished[:, None]
        to_beat = np.where(peers & done, excess, np.inf).min(axis=1, keepdims=True)
        hopeful = np.where(peers & ~done & (excess <= to_beat), excess, np.inf)
        chosen = np.argsort(hopeful, axis=1, kind="stable")[:, :width]
        point, rank = np.isfinite(np.take_along_axis(hopeful, chosen, axis=1)).nonzero()
        structure = chosen[point, rank]
        cell = point, structure
        increase, exact[cell] = contenders.solve(structure, points[point])
        excess[cell] = np.maximum(excess[cell], contenders.excess(structure, increase))
        done[cell] = True
        most_fits -= len(point)
        width *= 2


def _leaders(
    pool: CandidateModels, excess: np.ndarray, laws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the structure with the largest p-value for each point, and that p-value."""
    # Among structures with one null distribution the least excess wins, so few p-values are needed.
    distinct = np.unique(laws)
    groups = [np.flatnonzero(laws == law) for law in distinct]
    winners = np.column_stack([group[excess[:, group].argmin(axis=1)] for group in groups])
    least = np.take_along_axis(excess, winners, axis=1)
    pvalues = pool.pvalue(least, distinct)
    # Where p-values tie, as when they underflow, the better fit wins.
    law = np.lexsort((least, -pvalues))[:, 0]
    every = np.arange(len(excess))
    return winners[every, law], pvalues[every, law]
