"""The cost of giving the targets stated values, by a constrained fit or its fallbacks."""

import numpy as np

from jaxci.fits.numerics.chart import Function
from jaxci.fits.targets.functions import stack
from jaxci.methods.any_target.contenders import Contenders, Costs
from jaxci.methods.any_target.pool import Pool, costs_on, ranges_on
from jaxci.precision import AGREEMENT

_BISECTIONS = 36  # of a radius, which is then known to about 1e-11 of the largest


def solve(contenders: Contenders, rows: np.ndarray, points: np.ndarray) -> Costs:
    """Fit each of the structures `rows` to its point, whose settled values must match."""
    pool = contenders.pool
    amount = np.zeros(len(rows))
    exact = np.ones(len(rows), bool)
    both = contenders.free[rows].sum(axis=1) == 2
    if both.any():
        function = stack(*(quantity.function for quantity in pool.quantities))
        amount[both] = costs_on(pool, function, rows[both], points[both])
    # Where that failed, the cost of either constraint by itself is a lower bound.
    failed = np.isnan(amount)
    amount[failed] = 0
    exact[failed] = False
    for target in range(points.shape[1]):
        alone = contenders.free[rows, target] & (~both | failed)
        # A grid repeats each value along its other axis.
        (own, values), index = np.unique(
            [rows[alone], points[alone, target]], axis=1, return_inverse=True
        )
        found = _solve_one(contenders, target, own.astype(int), values)
        amount[alone] = np.maximum(amount[alone], found.amount[index])
        exact[alone] &= found.exact[index]
    return Costs(amount, exact)


def _solve_one(contenders: Contenders, target: int, rows: np.ndarray, values: np.ndarray) -> Costs:
    """Fit one target. Where the fit fails, or its range contradicts it, bisect on the range."""
    pool = contenders.pool
    function = pool.quantities[target].function
    slack = contenders.slack[rows]
    amount = costs_on(pool, function, rows, values)
    exact = np.ones(len(rows), bool)
    doubtful = np.isnan(amount)
    if target in contenders.edge_ranges:
        # A cost beyond the edge, for a value that is reached within it, is a local optimum.
        low, high = (ends[rows] for ends in contenders.edge_ranges[target])
        reached = np.isfinite(low) & (low <= values) & (values <= high)
        doubtful |= reached & (amount > slack * (1 + AGREEMENT))
    if doubtful.any():
        found = _bisect(pool, function, rows[doubtful], values[doubtful], slack[doubtful])
        amount[doubtful], exact[doubtful] = found
    return Costs(amount, exact)


def _bisect(
    pool: Pool, function: Function, rows: np.ndarray, values: np.ndarray, slack: np.ndarray
) -> Costs:
    """Find the least slack whose range contains each value. This is slow, but needs no slope."""
    found = Costs(slack.copy(), np.zeros(len(rows), bool))
    # Most such values are out of reach, which one range for each structure shows.
    distinct, first, index = np.unique(rows, return_index=True, return_inverse=True)
    low, high = (ends[index] for ends in ranges_on(pool, distinct, function, slack[first]))
    reached = (low <= values) & (values <= high)
    rows, values, exact = rows[reached], values[reached], np.isfinite(low[reached])
    inner = np.zeros(len(rows))
    outer = np.sqrt(slack[reached])
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        low, high = ranges_on(pool, rows, function, middle**2)
        # A range that failed is the whole line, so `inner` stays a lower bound.
        holds = (low <= values) & (values <= high)
        exact = np.where(holds, np.isfinite(low), exact)
        outer = np.where(holds, middle, outer)
        inner = np.where(holds, inner, middle)
    found.amount[reached], found.exact[reached] = inner**2, exact
    return found
