"""The region for any smooth target: the union of its ranges over the plausible structures."""

from typing import NamedTuple

import numpy as np

from jaxci.batches import charts as solvers
from jaxci.errors import ConvergenceError
from jaxci.fits.numerics.chart import Function
from jaxci.methods.any_target.pool import Pool, block_size, blocks, require_finite, values_on
from jaxci.methods.base import Answer, answer, whole_line
from jaxci.precision import TIE
from jaxci.progress import Progress
from jaxci.search import unions


class Ranges(NamedTuple):
    """The least and the greatest value on each structure. Both are infinite if a fit failed."""

    low: np.ndarray
    high: np.ndarray

    def hold(self, values: np.ndarray) -> np.ndarray:
        """Return where the ranges hold `values`, up to rounding. The shapes broadcast."""
        margin = TIE * (self.high - self.low)
        return np.asarray((self.low - margin <= values) & (values <= self.high + margin))

    def require_converged(self) -> None:
        """Refuse to answer if a fit failed."""
        failed = np.isinf(self.low)
        if failed.any():
            raise ConvergenceError(
                f"The fit did not converge for {failed.sum()} of a batch of {failed.size} "
                "orderings, so there is no answer. A target must be smooth and finite (no NaN) for "
                "all plausible weights: a ratio whose denominator can be 0 is unbounded, and a "
                "logarithm or root needs a positive argument."
            )


def ranges_on(pool: Pool, rows: np.ndarray, function: Function, slack: np.ndarray) -> Ranges:
    """Return a function's range over the fits of each structure that cost at most its `slack`."""
    count = len(rows)
    low = np.empty(count)
    high = np.empty(count)
    converged = np.empty(count, bool)
    for part in blocks(pool, count):
        fits = pool.charts(rows[part])
        low[part], high[part], converged[part] = solvers.ranges(fits, function, slack[part])
    converged &= np.isfinite(low) & np.isfinite(high)
    low[~converged] = -np.inf
    high[~converged] = np.inf
    # The least value of a square is found as 1e-20 or so, and that must not rule out zero.
    touches_zero = Ranges(low, high).hold(np.zeros(count))
    return Ranges(
        low=np.where(touches_zero, np.minimum(low, 0), low),
        high=np.where(touches_zero, np.maximum(high, 0), high),
    )


def region(pool: Pool) -> Answer:
    """Return the union of what the pool's structures accept for its one target."""
    (quantity,) = pool.quantities
    # Axis: the pool's structures. Those that are rejected even if the target varies stay NaN.
    value = np.full(len(pool.structures.excess), np.nan)
    constant = np.zeros(len(value), bool)
    (rows,) = (pool.cost(pool.allowed(pool.laws(1))) >= 0).nonzero()
    value[rows], constant[rows] = values_on(
        pool, rows, quantity.function, pool.cost(pool.edge)[rows]
    )
    require_finite(value[rows], pool.structures.orders[rows], quantity)
    estimate = pool.estimate(value[rows])
    if not pool.is_bounded and not constant[rows].all():
        return whole_line(estimate)
    slack = pool.cost(pool.allowed(pool.laws(~constant)))
    zero = (slack >= 0) & constant & (value == 0)
    kept = (slack >= 0) & ~zero

    # Ranges start as points, and grow where the structure is solved.
    low = value.copy()
    high = value.copy()
    todo = np.flatnonzero(kept & ~constant & (slack > 0))
    bounds = pool.range_bounds(todo, slack[todo])
    total = len(todo)
    with Progress("Solving orderings", total, "orderings") as progress:
        while len(todo):
            if bounds is not None:
                # Skip what cannot reach beyond the union so far, and start with what may reach far.
                centre, radius = bounds
                overhang = radius * (1 - TIE) - unions.room(centre, low[kept], high[kept])
                order = np.argsort(-overhang, kind="stable")[: (overhang > 0).sum()]
                todo = todo[order]
                bounds = bounds[:, order[block_size(pool) :]]
            rows, todo = np.split(todo, [block_size(pool)])
            found = ranges_on(pool, rows, quantity.function, slack[rows])
            found.require_converged()
            low[rows], high[rows] = found
            progress.show(total - len(todo))
    return answer(unions.union(low[kept], high[kept]), zero.any(), estimate)
