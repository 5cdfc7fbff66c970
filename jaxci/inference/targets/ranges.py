"""The region for any smooth target: the union of the values that plausible structures accept."""

from typing import NamedTuple

import numpy as np

from jaxci.inference import unions
from jaxci.inference.answers import RawRegion, answer, whole_line
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets import ratios
from jaxci.inference.targets.candidates import CandidateModels, require_finite
from jaxci.inference.targets.fits import (
    Fits,
    TargetEstimates,
    ranges_on,
    require_converged,
    values_on,
)
from jaxci.progress import Progress


class AcceptedValues(NamedTuple):
    """The values that each structure accepts: one interval, or for a ratio up to two rays."""

    low: np.ndarray  # (structures, 2), like `high`; an interval with low > high is empty
    high: np.ndarray
    failed: np.ndarray  # (structures,): the solver failed, and the interval is the whole line
    exact: np.ndarray  # (structures,): False if the intervals may hold values that it rejects


def region(candidates: CandidateModels) -> RawRegion:
    """Return the union of the values that the candidates accept for their one target."""
    (quantity,) = candidates.quantities
    (rows,) = (candidates.accepted_slack(1) >= 0).nonzero()
    slack_at_cutoff = candidates.slack_at(candidates.cutoff)[rows]
    fitted = estimates_on(candidates, quantity, rows, slack_at_cutoff)
    estimate = candidates.estimate(np.where(np.isfinite(fitted.value), fitted.value, np.nan), rows)
    if not candidates.has_usable_limit and not fitted.constant.all():
        require_finite(fitted.value, candidates.structures.orders[rows], quantity)
        return whole_line(estimate)
    # Where the target is constant, the test can have one degree of freedom less.
    varies = np.ones(len(candidates.least_lack_of_fit), bool)
    varies[rows] = ~fitted.constant
    slack = candidates.accepted_slack(varies)[rows]

    by_block = []
    with Progress("Solving orderings", len(rows), "orderings") as progress:
        for block in candidates.blocks(len(rows)):
            kept = np.arange(len(rows))[block][slack[block] >= 0]
            accepted = accepted_on(candidates, quantity, rows[kept], slack[kept], fitted.take(kept))
            require_converged(accepted.failed)
            by_block.append(accepted)
            progress.show(block.stop)
    low, high, _, exact = map(np.concatenate, zip(*by_block, strict=True))
    return region_of_intervals(low, high, estimate, exact.all())


def region_of_intervals(
    low: np.ndarray, high: np.ndarray, estimate: float, exact: bool | np.bool
) -> RawRegion:
    """Return the union of some intervals. The interval [0, 0] only sets `includes_zero`."""
    is_zero = (low == 0) & (high == 0)
    kept = (low <= high) & ~is_zero
    intervals = unions.union(low[kept], high[kept])
    return answer(intervals, bool(is_zero.any()), estimate, bool(exact), 0 if exact else np.inf)


def estimates_on(
    fits: Fits, quantity: Quantity, rows: np.ndarray, slack: np.ndarray
) -> TargetEstimates:
    """Like `values_on`, but a ratio whose denominator is zero never counts as constant."""
    value, constant = values_on(fits, rows, quantity.function, slack)
    return TargetEstimates(value, constant & (np.isfinite(value) | (quantity.fraction is None)))


def accepted_on(
    fits: Fits,
    quantity: Quantity,
    rows: np.ndarray,
    slack: np.ndarray,
    fitted: TargetEstimates,
    stop_beyond: np.ndarray | tuple[float, float] = (-np.inf, np.inf),
) -> AcceptedValues:
    """Return the target's values within each slack. `stop_beyond` is as in `ranges_on`."""
    low, high = np.full((2, len(rows), 2), [[[np.inf]], [[-np.inf]]])
    exact = np.ones(len(rows), bool)
    has_pole = ratios.has_pole(fits, quantity, rows, slack)
    if has_pole.any():
        rays = ratios.accepted_rays(fits, quantity, rows[has_pole], slack[has_pole])
        low[has_pole], high[has_pole], exact[has_pole] = rays
    require_finite(fitted.value[~has_pole], fits.structures.orders[rows[~has_pole]], quantity)

    low[~has_pole, 0] = high[~has_pole, 0] = fitted.value[~has_pole]
    todo = ~has_pole & ~fitted.constant
    # Written as a combination, a ratio reuses the program that was compiled for its denominator.
    function = (
        ratios.combination(quantity, (1, 0), (0, 1)) if quantity.fraction else quantity.function
    )
    stop_beyond = np.broadcast_to(stop_beyond, (len(rows), 2))[todo]
    low[todo, 0], high[todo, 0] = ranges_on(fits, rows[todo], function, slack[todo], stop_beyond)
    return AcceptedValues(low, high, todo & np.isinf(low[:, 0]), exact)
