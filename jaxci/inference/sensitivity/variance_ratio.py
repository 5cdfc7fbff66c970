"""How the region for a total effect grows with the bound on the ratio of the error variances."""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxci import text
from jaxci.checks.scaling import warn_if_standardised
from jaxci.errors import warn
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

    by_ratio = _RobustByRatio(analysis)
    plausible = plausible_ratios(analysis.problem)
    breakdown = _breakdown(by_ratio, plausible, pair)
    chosen = chosen or _default_ratios(plausible.least, breakdown)
    regions, rejected = {}, set()
    ratios_without = defaultdict(list)  # for each note on evidence that is left out
    with Progress("Regions", len(chosen), "ratios") as progress:
        for ratio in chosen:
            at_ratio = by_ratio.analysis(ratio)
            if by_ratio.evidence_rejects(at_ratio):
                rejected.add(ratio)
                at_ratio = by_ratio.unbounded
            (regions[ratio],) = at_ratio.regions([pair])
            assert isinstance(at_ratio.first_stage, VarianceRatioStage)
            if at_ratio.first_stage.ratio_is_rejected:
                rejected.add(ratio)
            for left_out in at_ratio.first_stage.evidence.left_out:
                ratios_without[left_out.note, left_out.category].append(text.ratio(ratio))
            progress.show(len(regions))
    for (note, category), spelled in ratios_without.items():
        warn(f"At the variance ratio {' or '.join(spelled)}, {note}.", category)
    return RawSensitivity(regions, plausible.least, breakdown, frozenset(rejected))


class _RobustByRatio:
    """The analyses at several ratios. They share their regressions and their tests of steps."""

    def __init__(self, analysis: Analysis) -> None:
        self.at_one = robust_analysis(analysis, 1.0)

    def analysis(self, ratio: float) -> Combiner:
        return robust_analysis(self.at_one, ratio)

    @cached_property
    def unbounded(self) -> Combiner:
        return self.analysis(math.inf)

    def evidence_rejects(self, at_ratio: Combiner) -> bool:
        """Whether some evidence on the order is contradicted only because of this ratio."""
        contradicted = at_ratio.first_stage.evidence.contradicted
        return bool(
            contradicted and contradicted - self.unbounded.first_stage.evidence.contradicted
        )


def _breakdown(by_ratio: _RobustByRatio, plausible: PlausibleRatios, pair: Pair) -> float:
    """Return the least plausible ratio whose region contains zero.

    The region grows with the ratio, and changes only where a precedence no longer follows. So a
    bisection over those ratios finds it.
    """

    def is_plausible(ratio: float) -> bool:
        return not by_ratio.evidence_rejects(by_ratio.analysis(ratio))

    def contains_zero(ratio: float) -> bool:
        return by_ratio.analysis(ratio).regions([pair])[0].includes_zero

    ratios = _changing_ratios(by_ratio.at_one, plausible, pair)
    if by_ratio.at_one.first_stage.evidence.sources and not is_plausible(ratios[0]):
        ratios = ratios[bisect.bisect_left(ratios, True, hi=len(ratios) - 1, key=is_plausible) :]
    if not contains_zero(ratios[-1]):
        return math.inf
    first = bisect.bisect_left(ratios, True, hi=len(ratios) - 1, key=contains_zero)
    return float(ratios[first]) if first else plausible.least


def _changing_ratios(robust: Combiner, plausible: PlausibleRatios, pair: Pair) -> list[float]:
    """Return the least plausible ratio, and those at which the pair's region can change."""
    # The direction is tested at alpha, and the adjustment sets at the first stage's level. In both
    # cases, the bounds on the variances get only their part of it.
    alpha, evidence = robust.problem.alpha, robust.first_stage.evidence
    levels = [(part or 1) * alpha for part in evidence.parts_of_method()]
    for_direction = np.array([plausible.losing_precedences(level) for level in levels])
    for_sets = plausible.losing_precedences(evidence.own_share * alpha or alpha)
    for_sets = np.append(for_sets, plausible.least)
    if robust.problem.rules.orders is None and not evidence.sources:
        # Once the direction is open, the region contains zero.
        for_direction = for_direction[0][pair[::-1]]
        for_sets = for_sets[for_sets < for_direction]
    changes = np.union1d(for_sets, for_direction)
    return list(changes[np.isfinite(changes)].tolist())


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
