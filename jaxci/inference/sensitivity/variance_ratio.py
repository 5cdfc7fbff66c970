"""How the region for a total effect grows with the bound on the ratio of the error variances."""

import bisect
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxci.checks.scaling import warn_if_standardised
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawRegion
from jaxci.inference.sensitivity.robust_analyses import robust_analysis
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.variance_ratio import (
    VarianceRatioStage,
    check_variance_ratio,
    plausible_ratios,
)
from jaxci.names import Pair, as_names
from jaxci.orderings.bounded_variances import PlausibleRatios
from jaxci.progress import Progress

_ROUND_NUMBERS = (1, 1.2, 1.5, 2, 3, 5, 7)
_MAX_DEFAULT_RATIOS = 8


class RawSensitivity(NamedTuple):
    """The numbers of a `Sensitivity`."""

    regions: dict[float, RawRegion]
    least_ratio: float
    breakdown: float
    rejected: frozenset[float]


def sensitivity(analysis: Analysis, pair: Pair, ratios: Iterable[float] | None) -> RawSensitivity:
    """Return the robust region at each ratio, and the ratio at which it first contains zero."""
    chosen = sorted(set(map(check_variance_ratio, as_names(ratios))))
    if ratios is not None and not chosen:
        raise ValueError("ratios is empty. Give numbers from 1 to math.inf, or leave it out.")
    sample = analysis.problem.sample
    if sample.copies or sample.design.second:
        raise ValueError(
            "With imputations, categories, curved variables or two-way clusters, the error "
            "variances cannot be bounded, so there is no sensitivity to their ratio."
        )
    if math.isinf(getattr(analysis.method, "variance_ratio", 1)) and chosen != [math.inf]:
        warn_if_standardised(sample)  # with an infinite ratio, `fit` had no reason to check this

    robust = robust_analysis(analysis, 1.0)
    plausible = plausible_ratios(analysis.problem)
    breakdown = _breakdown(robust, plausible, pair)
    chosen = chosen or _default_ratios(plausible.least, breakdown)
    regions, rejected = {}, set()
    with Progress("Regions", len(chosen), "ratios") as progress:
        for ratio in chosen:
            at_ratio = robust_analysis(robust, ratio)
            (regions[ratio],) = at_ratio.regions([pair])
            assert isinstance(at_ratio.first_stage, VarianceRatioStage)
            if at_ratio.first_stage.ratio_is_rejected:
                rejected.add(ratio)
            progress.show(len(regions))
    return RawSensitivity(regions, plausible.least, breakdown, frozenset(rejected))


def _breakdown(robust: Combiner, plausible: PlausibleRatios, pair: Pair) -> float:
    """Return the least plausible ratio whose region contains zero.

    The region grows with the ratio, and changes only where a precedence no longer follows. So a
    bisection over those ratios finds it.
    """

    def contains_zero(ratio: float) -> bool:
        return robust_analysis(robust, ratio).regions([pair])[0].includes_zero

    # The direction is tested at alpha, and the adjustment sets at the first stage's level.
    alpha = robust.problem.alpha
    for_direction = plausible.losing_precedences(alpha)
    for_sets = plausible.losing_precedences(robust.first_stage.level or alpha)
    for_sets = np.append(for_sets, plausible.least)
    if robust.problem.rules.orders is None:  # once the direction is open, the region contains zero
        for_direction = for_direction[pair[::-1]]
        for_sets = for_sets[for_sets < for_direction]
    changes = np.union1d(for_sets, for_direction)
    ratios = changes[np.isfinite(changes)].tolist()
    if not contains_zero(ratios[-1]):
        return math.inf
    return float(ratios[bisect.bisect_left(ratios, True, hi=len(ratios) - 1, key=contains_zero)])


def _default_ratios(least: float, breakdown: float) -> list[float]:
    """Return 1, infinity, and round numbers from the least ratio to well past the breakdown."""
    top = max(10 * least, 3 * breakdown if math.isfinite(breakdown) else 0)
    decades = range(math.floor(math.log10(least)), math.ceil(math.log10(top)) + 1)
    ratios = [float(f"{number}e{decade}") for decade in decades for number in _ROUND_NUMBERS]
    ratios = [ratio for ratio in ratios if least <= ratio <= top]
    stride = math.ceil(len(ratios) / _MAX_DEFAULT_RATIOS)
    # The round numbers on either side of the breakdown are always shown.
    after = bisect.bisect_left(ratios, breakdown)
    return sorted({1.0, *ratios[::stride], *ratios[max(after - 1, 0) : after + 1], math.inf})
