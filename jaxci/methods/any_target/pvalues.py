"""The p-value of a point, for any targets: the largest that a structure gives it.

Each structure starts with a lower bound on its excess at the point. Bounds are replaced by fits,
the most hopeful first, until the largest p-value is a fit's.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.errors import ConvergenceError
from jaxci.methods.any_target import costs, ranges, ratios
from jaxci.methods.any_target.contenders import Contenders
from jaxci.methods.any_target.pool import WORK_A_FIT, Pool, require_finite
from jaxci.methods.any_target.quantity import Quantity
from jaxci.methods.base import Answer, Verdicts
from jaxci.precision import AGREEMENT
from jaxci.search.orderings.rejected_values import Tested, look_further

_BLOCK_CELLS = 2**18
_POINTS_AN_ANSWER = 50  # so many points share one allowance of work


class _Best(NamedTuple):
    """For each point, the structure with the largest p-value."""

    excess: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    finished: np.ndarray  # no other structure is left to fit


class PointTests:
    """Tests points, shape (points, targets), on a pool that holds all that can accept one."""

    def __init__(self, pool: Pool) -> None:
        self.own = Contenders(pool)
        self.allowed = pool.allowed(self.own.laws)
        self.plausible = pool.structures.excess <= self.allowed
        orders = pool.structures.orders[self.plausible]
        for quantity, value in zip(pool.quantities, self.own.value[self.plausible].T, strict=True):
            require_finite(value, orders, quantity)

    def __call__(self, points: np.ndarray) -> Tested:
        """Test the points, looking further out for the rejected ones."""
        pool = self.own.pool
        wider = (partial(_test, Contenders(far)) for far in pool.wider())
        below = pool.alpha if pool.is_bounded else np.inf
        return look_further(_test(self.own, points), wider, points, below)

    def accept(self, points: np.ndarray) -> np.ndarray:
        """Return which points are not rejected."""
        return _test(self.own, points).pvalue >= self.own.pool.alpha


def profile(pool: Pool, psi: np.ndarray, critical: float) -> Verdicts:
    """Test each value of the pool's one target."""
    found = PointTests(pool)(psi[:, None])
    return Verdicts(found.statistic, found.pvalue, found.exact, found.ceiling, critical)


def profile_within_region(
    pool_for: Callable[[Quantity], Pool], quantity: Quantity, psi: np.ndarray, critical: float
) -> Verdicts:
    """Like `profile`, with p-values that reach alpha just within the target's region."""
    pool = pool_for(quantity)
    try:
        region = ranges.region(pool)
    except ConvergenceError:
        return profile(pool, psi, critical)  # an unbounded function has p-values, but no region
    if quantity.fraction is None or np.isfinite(region.intervals).all():
        return _agreeing_with(region, profile(pool, psi, critical), psi, pool.alpha)
    # The denominator can be zero, so N − ψ D = 0 is tested.
    linear = (
        quantity._replace(function=ratios.mixture(quantity, (1, -size)), fraction=None)
        for size in psi
    )
    each = [profile(pool_for(one), np.zeros(1), critical) for one in linear]
    statistic, pvalue, exact = (np.concatenate([one[k] for one in each]) for k in range(3))
    tests = Verdicts(statistic, pvalue, exact, min(one.ceiling for one in each), critical)
    return _agreeing_with(region, tests, psi, pool.alpha)


def _test(contenders: Contenders, points: np.ndarray) -> Tested:
    """Test the points on one pool, and mark those that a structure outside it could suit better."""
    pool = contenders.pool
    size = max(1, _BLOCK_CELLS // len(contenders.slack))
    fits_a_point = pool.work // WORK_A_FIT / min(len(points), _POINTS_AN_ANSWER)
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
    return Tested(
        statistic=np.where(beyond, np.minimum(statistic, ceiling), statistic),
        pvalue=np.where(beyond, outside, pvalue),
        exact=exact & ~beyond,
        beyond=beyond,
        ceiling=ceiling,
        out_of_work=not finished.all(),
    )


def _best(contenders: Contenders, points: np.ndarray, most_fits: float) -> _Best:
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
        cost, exact[cell] = costs.solve(contenders, structure, points[point])
        excess[cell] = np.maximum(excess[cell], contenders.excess(structure, cost))
        done[cell] = True
        most_fits -= len(point)
        width *= 2


def _leaders(pool: Pool, excess: np.ndarray, laws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def _agreeing_with(region: Answer, tests: Verdicts, psi: np.ndarray, alpha: float) -> Verdicts:
    """Make the p-values reach alpha within the region, which another solver has found.

    Outside it, mere bounds and rounding errors fall below alpha. A fit that is clearly accepted
    there stands, since it shows the region to be too narrow.
    """
    inside = region.holds(psi)
    tied = np.abs(tests.pvalue - alpha) <= AGREEMENT * alpha
    raised = inside & (tests.pvalue < alpha)
    lowered = ~inside & (tests.pvalue >= alpha) & (tied | ~tests.exact)
    # A region's range proves no more than that the value is accepted, so 1 is the only bound.
    missed = raised & ~tied
    pvalue = np.select([missed, raised, lowered], [1, alpha, np.nextafter(alpha, 0)], tests.pvalue)
    return tests._replace(
        statistic=np.where(missed, min(tests.statistic.min(), 0), tests.statistic),
        pvalue=pvalue,
        exact=tests.exact & ~missed,
    )
