"""The region for any smooth target: the union of its ranges over the plausible structures."""

import numpy as np

from jaxci.methods.any_target import ratios
from jaxci.methods.any_target.pool import Pool, block_size, ranges_on, require_finite, values_on
from jaxci.methods.base import Answer, answer, whole_line
from jaxci.precision import TIE
from jaxci.progress import Progress
from jaxci.search import unions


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
    estimate = pool.estimate(np.where(np.isfinite(value), value, np.nan)[rows], rows)
    slack = pool.cost(pool.allowed(pool.laws(1)))
    poles = rows[ratios.poles(pool, rows, slack[rows])] if pool.is_bounded else rows[:0]
    rays, exact = (
        ratios.unbounded(pool, poles, slack[poles]) if len(poles) else (np.zeros((2, 0)), True)
    )
    rows = np.setdiff1d(rows, poles)
    require_finite(value[rows], pool.structures.orders[rows], quantity)
    if not pool.is_bounded and not constant[rows].all():
        return whole_line(estimate)
    slack = pool.cost(pool.allowed(pool.laws(~constant)))
    slack[poles] = -1
    zero = (slack >= 0) & constant & (value == 0)
    kept = (slack >= 0) & ~zero

    # Ranges start as points, and grow where the structure is solved.
    low = value.copy()
    high = value.copy()
    todo = np.flatnonzero(kept & ~constant & (slack > 0))
    bounds = pool.range_bounds(todo, slack[todo])
    total = len(todo)
    size = pool.block or block_size(pool)
    with Progress("Solving orderings", total, "orderings") as progress:
        while len(todo):
            if bounds is not None:
                # Skip what cannot reach beyond the union so far, and start with what may reach far.
                centre, radius = bounds
                overhang = radius * (1 - TIE) - unions.room(centre, low[kept], high[kept])
                order = np.argsort(-overhang, kind="stable")[: (overhang > 0).sum()]
                todo = todo[order]
                bounds = bounds[:, order[size:]]
            rows, todo = np.split(todo, [size])
            found = ranges_on(pool, rows, quantity.function, slack[rows])
            found.require_converged()
            low[rows], high[rows] = found
            progress.show(total - len(todo))
    intervals = unions.union(np.append(low[kept], rays[0]), np.append(high[kept], rays[1]))
    exact = exact and not pool.has_stalled
    return answer(intervals, zero.any(), estimate, exact, 0 if exact else np.inf)
