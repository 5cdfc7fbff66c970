"""The region for any smooth target: the union of what the plausible structures accept."""

from typing import NamedTuple

import numpy as np

from jaxci.inference import unions
from jaxci.inference.answers import RawRegion, answer, whole_line
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets import ratios
from jaxci.inference.targets.candidates import CandidateModels, require_finite
from jaxci.inference.targets.fits import Fits, Fitted, ranges_on, require_converged, values_on
from jaxci.progress import Progress


class AcceptedValues(NamedTuple):
    """What each structure accepts: one interval, or for a ratio up to two rays."""

    low: np.ndarray  # (structures, pieces), like the next; a piece with low > high is empty
    high: np.ndarray
    failed: np.ndarray  # (structures,), like the next; the whole line then stands in
    exact: np.ndarray  # False if the pieces may be more than the structure accepts


def region(pool: CandidateModels) -> RawRegion:
    """Return the union of what the pool's structures accept for its one target."""
    (quantity,) = pool.quantities
    (rows,) = (pool.increase(pool.allowed(pool.laws(1))) >= 0).nonzero()
    fitted = fitted_on(pool, quantity, rows, pool.increase(pool.edge)[rows])
    estimate = pool.estimate(np.where(np.isfinite(fitted.value), fitted.value, np.nan), rows)
    if not pool.is_bounded and not fitted.constant.all():
        require_finite(fitted.value, pool.structures.orders[rows], quantity)
        return whole_line(estimate)
    varying = np.ones(len(pool.structures.excess), bool)
    varying[rows] = ~fitted.constant
    slack = pool.increase(pool.allowed(pool.laws(varying)))[rows]

    parts = []
    with Progress("Solving orderings", len(rows), "orderings") as progress:
        for part in pool.blocks(len(rows)):
            among = np.arange(len(rows))[part][slack[part] >= 0]
            parts.append(accepted_on(pool, quantity, rows[among], slack[among], fitted.take(among)))
            require_converged(parts[-1].failed)
            progress.show(part.stop)
    low, high, _, exact = map(np.concatenate, zip(*parts, strict=True))
    return joined(low, high, estimate, exact.all())


def joined(low: np.ndarray, high: np.ndarray, estimate: float, exact: bool | np.bool) -> RawRegion:
    """Return the union of some pieces. One that is zero alone is no interval."""
    zero = (low == 0) & (high == 0)
    kept = (low <= high) & ~zero
    intervals = unions.union(low[kept], high[kept])
    return answer(intervals, bool(zero.any()), estimate, bool(exact), 0 if exact else np.inf)


def fitted_on(fits: Fits, quantity: Quantity, rows: np.ndarray, slack: np.ndarray) -> Fitted:
    """Evaluate a target. A ratio whose denominator is zero counts as varying."""
    value, constant = values_on(fits, rows, quantity.function, slack)
    return Fitted(value, constant & (np.isfinite(value) | (quantity.fraction is None)))


def accepted_on(
    fits: Fits,
    quantity: Quantity,
    rows: np.ndarray,
    slack: np.ndarray,
    fitted: Fitted,
    stop_beyond: np.ndarray | tuple[float, float] = (-np.inf, np.inf),
) -> AcceptedValues:
    """Return the target's values within each slack. `stop_beyond` is as in `ranges_on`."""
    low, high = np.full((2, len(rows), 2), [[[np.inf]], [[-np.inf]]])
    exact = np.ones(len(rows), bool)
    has_pole = ratios.poles(fits, quantity, rows, slack)
    if has_pole.any():
        rays = ratios.unbounded(fits, quantity, rows[has_pole], slack[has_pole])
        low[has_pole], high[has_pole], exact[has_pole] = rays
    require_finite(fitted.value[~has_pole], fits.structures.orders[rows[~has_pole]], quantity)

    low[~has_pole, 0] = high[~has_pole, 0] = fitted.value[~has_pole]
    todo = ~has_pole & ~fitted.constant
    # A ratio has one program for all that is asked of it.
    function = ratios.mixture(quantity, (1, 0), (0, 1)) if quantity.fraction else quantity.function
    stop_beyond = np.broadcast_to(stop_beyond, (len(rows), 2))[todo]
    low[todo, 0], high[todo, 0] = ranges_on(fits, rows[todo], function, slack[todo], stop_beyond)
    return AcceptedValues(low, high, todo & np.isinf(low[:, 0]), exact)
