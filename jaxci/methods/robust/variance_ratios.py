"""One pair's region as the variance ratio ρ grows."""

import bisect
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxci.checks.units import warn_if_standardised
from jaxci.methods.base import Analysis, Answer, Pair
from jaxci.methods.robust.analysis import Robust, RobustAnalysis, view_of
from jaxci.methods.robust.order import ROUNDING
from jaxci.names import as_names
from jaxci.progress import Progress
from jaxci.search.adjustment.precedence import thresholds

_ROUND_NUMBERS = (1, 1.2, 1.5, 2, 3, 5, 7)
_MOST_DEFAULT_RATIOS = 8


class Sweep(NamedTuple):
    """The numbers of a `Sensitivity`."""

    answers: dict[float, Answer]
    least_ratio: float
    breakdown: float
    rejected: frozenset[float]
    all_listed: bool  # whether no ratio needed the safeguard for unlisted sets


def sensitivity(analysis: Analysis, pair: Pair, ratios: Iterable[float] | None) -> Sweep:
    """Return the robust region at each ratio, and the ratio at which it first contains zero."""
    chosen = sorted({Robust(ratio).variance_ratio for ratio in as_names(ratios)})  # type: ignore[arg-type]
    if ratios is not None and not chosen:
        raise ValueError("ratios is empty. Give numbers from 1 to math.inf, or leave it out.")
    robust = view_of(analysis)
    if math.isinf(robust.method.variance_ratio) and chosen != [math.inf]:
        warn_if_standardised(robust.problem.sample)  # `fit` had no reason to
    least = robust.least_ratio[0]
    breakdown = _breakdown(robust, pair)
    answers = {}
    rejected = set()
    all_listed = True
    chosen = chosen or _default_ratios(least, breakdown)
    with Progress("Regions", len(chosen), "ratios") as progress:
        for ratio in chosen:
            bounded = robust.at_ratio(ratio)
            (answers[ratio],) = bounded.regions([pair], "reduced")
            all_listed &= bounded.effects.are_listed(bounded.precedences_for_sets(), pair)
            if bounded.partial_order.rejected:
                rejected.add(ratio)
            progress.show(len(answers))
    return Sweep(answers, least, breakdown, frozenset(rejected), all_listed)


def _breakdown(robust: RobustAnalysis, pair: Pair) -> float:
    """Return the least ratio, from the least plausible one on, whose region contains zero.

    The region grows with the ratio, and changes only where a precedence is lost.
    """
    sample, alpha = robust.problem[:2]
    least, order = robust.least_ratio
    review = robust.review

    def lost_at(level: float) -> np.ndarray:
        scale = review.caps.by_log_ratio(level)
        span = math.log(least), math.inf
        logarithms = thresholds(sample.factor, review.known_precedences, scale, order, span)
        return np.maximum(np.exp(logarithms + ROUNDING), least)

    def holds_zero(ratio: float) -> bool:
        return robust.at_ratio(ratio).regions([pair], "reduced")[0].includes_zero

    # From this ratio on, the cause need not come first. Before it, only the hull can reach zero.
    direction = float(lost_at(alpha)[pair[::-1]])
    changes = np.unique(np.append(lost_at(robust.method.order_share * alpha), least))
    changes = changes[changes < direction].tolist()
    if not changes or not holds_zero(changes[-1]):
        return direction
    return float(changes[bisect.bisect_left(changes, True, hi=len(changes) - 1, key=holds_zero)])


def _default_ratios(least: float, breakdown: float) -> list[float]:
    """Return 1, infinity, and round numbers from the least ratio to well past the breakdown."""
    top = max(10 * least, 3 * breakdown if math.isfinite(breakdown) else 0)
    decades = range(math.floor(math.log10(least)), math.ceil(math.log10(top)) + 1)
    ladder = [float(f"{number}e{decade}") for decade in decades for number in _ROUND_NUMBERS]
    ladder = [ratio for ratio in ladder if least <= ratio <= top]
    stride = math.ceil(len(ladder) / _MOST_DEFAULT_RATIOS)
    # The last round number before the breakdown and the first after it are the telling ones.
    turn = bisect.bisect_left(ladder, breakdown)
    return sorted({1.0, *ladder[::stride], *ladder[max(turn - 1, 0) : turn + 1], math.inf})
