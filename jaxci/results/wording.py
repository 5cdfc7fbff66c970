"""Describe a region in words: what it is for, its set notation, and the sign of the effect."""

import math
from collections.abc import Hashable, Mapping
from typing import Protocol

from jaxci import text
from jaxci.inference.answers import EstimateBasis
from jaxci.plots.regions import ForestRow

TOTAL_EFFECT = "total effect"
HEURISTIC_SEARCH_NOTE = (
    "A heuristic search chose the adjustment sets to examine, since there are too many to list. "
    "Simulations support that search, but it is not proved."
)
_VERDICTS = {"+": "positive", "−": "negative", "0": "zero only"}
_MAX_NAMED = 4
UNDECIDED = "undecided"
ASSUMED = "assumed zero"
VERDICTS = (*_VERDICTS.values(), UNDECIDED, ASSUMED)


class ResultLabels(Protocol):
    """The fields that say which quantity a result is for, and by which method and level."""

    @property
    def cause(self) -> Hashable: ...
    @property
    def effect(self) -> Hashable: ...
    @property
    def target(self) -> str: ...
    @property
    def method(self) -> str: ...
    @property
    def alpha(self) -> float: ...


class RegionLike(ResultLabels, Protocol):
    """The fields of a `Region`. That class imports this module, so it cannot be imported here."""

    @property
    def intervals(self) -> tuple[tuple[float, float], ...]: ...
    @property
    def includes_zero(self) -> bool: ...
    @property
    def estimate(self) -> float: ...
    @property
    def exact(self) -> bool: ...
    @property
    def gap(self) -> float: ...
    @property
    def simultaneous(self) -> bool: ...
    @property
    def _assumed(self) -> bool: ...
    @property
    def _proved(self) -> bool: ...
    @property
    def _basis(self) -> EstimateBasis | None: ...


def subject(result: ResultLabels, names: Mapping[Hashable, str] | None = None) -> str:
    """Return what a result is for, as in ``Erk → Akt (direct effect)``.

    `names` can map the variables' labels to shorter names.
    """
    if result.cause is None and result.effect is None:
        return text.name(result.target)
    names = names or {}
    pair = text.pair(*(names.get(label, label) for label in (result.cause, result.effect)))
    return pair if result.target == TOTAL_EFFECT else f"{pair} ({text.name(result.target)})"


def procedure(region: RegionLike) -> str:
    """Return the region's level and method, as in ``simultaneous 95% LRT``."""
    return "simultaneous " * region.simultaneous + text.procedure(region.method, region.alpha)


def has_isolated_zero(region: RegionLike) -> bool:
    """Whether zero is in the region, but in none of its intervals."""
    return region.includes_zero and not any(low <= 0 <= high for low, high in region.intervals)


def connected_parts(region: RegionLike) -> list[tuple[float, float]]:
    """Return the connected parts from left to right, with an isolated zero as ``(0, 0)``."""
    return sorted([*region.intervals, *([(0.0, 0.0)] if has_isolated_zero(region) else [])])


def possible_signs(region: RegionLike) -> str:
    """Return the signs of the values in the region, as a selection from ``−0+``."""
    negative = any(low < 0 for low, _ in region.intervals)
    positive = any(high > 0 for _, high in region.intervals)
    return "−" * negative + "0" * bool(region.includes_zero) + "+" * positive


def sign(region: RegionLike) -> str:
    """Return "positive", "negative", "zero only" or "undecided"."""
    return _VERDICTS.get(possible_signs(region), UNDECIDED)


def verdict(region: RegionLike) -> str:
    """Return one of `VERDICTS`: the sign, or `ASSUMED` if the knowledge makes the effect zero."""
    return ASSUMED if region._assumed else sign(region)


def table_cells(region: RegionLike) -> list[str]:
    """Return the sign, the region and a note, for a row of a table."""
    return [verdict(region), notation(region), caveat(region)]


def with_caveat(region: RegionLike) -> str:
    """Return the region as a set, with a note if it is assumed or is not exact."""
    note = "assumed by the knowledge" if region._assumed else caveat(region)
    return f"{notation(region)} ({note})" if note else notation(region)


def notation(region: RegionLike) -> str:
    """Return the region as a set, as in ``{0} ∪ [1.286, 1.444]``."""
    parts = connected_parts(region)
    ends = [end for part in parts for end in part]

    def interval(low: float, high: float) -> str:
        if low == high:
            return f"{{{text.number(low, _significant_digits(low, ends))}}}"
        digits = max(_significant_digits(low, ends), _significant_digits(high, ends))
        opening = "[" if math.isfinite(low) and (low != 0 or region.includes_zero) else "("
        closing = "]" if math.isfinite(high) and (high != 0 or region.includes_zero) else ")"
        return f"{opening}{text.number(low, digits)}, {text.number(high, digits)}{closing}"

    return " ∪ ".join(interval(*part) for part in parts) or "empty"


def estimate(region: RegionLike) -> str:
    """Return the estimate as text. There may be none if the causal direction is undecided."""
    return number_or_none(region.estimate)


def adjusted_for(region: RegionLike) -> str:
    """Return the estimate's adjustment set as text, if other sets are just as possible."""
    if region._basis is None:
        return ""
    return text.names(region._basis.adjusted_for, _MAX_NAMED) or "nothing"


def range_of_estimates(region: RegionLike) -> str:
    """Return the range of the estimates over all possible adjustment sets, in the same case."""
    basis = region._basis
    return "" if basis is None else f"{text.number(basis.lowest)} to {text.number(basis.highest)}"


def number_or_none(value: float) -> str:
    return "none" if math.isnan(value) else text.number(value)


def caveat(region: RegionLike) -> str:
    """Return a note on why the region is not exact, or an empty string if it is exact."""
    if region.exact:
        return ""
    if not region._proved:
        return "from a heuristic search of the adjustment sets, not proved"
    if not math.isfinite(region.gap):
        return "conservative region, may be much too wide"
    # The gap is an upper bound, so it is rounded up. The offset keeps rounding error from turning
    # 0.021 into 2.2%.
    percent = max(math.ceil(1000 * region.gap - 1e-9), 1) / 10
    return f"conservative region, at most {percent:g}% too wide"


def forest_row(region: RegionLike) -> ForestRow:
    """Return the region in the form that a forest plot draws."""
    return ForestRow(
        intervals=region.intervals,
        isolated_zero=has_isolated_zero(region),
        estimate=region.estimate,
        estimates=region._basis[1:] if region._basis else (),
        exact=region.exact,
        assumed=region._assumed,
        notation=notation(region),
        series=procedure(region),
    )


def _significant_digits(end: float, ends: list[float]) -> int:
    """Return how many significant digits to print for an endpoint, from 4 to 17.

    They are enough to show the first two digits of its distance from the nearest other endpoint.
    """
    distance = min((abs(end - other) for other in ends if other != end), default=math.inf)
    if end == 0 or not math.isfinite(distance):
        return 4
    needed = math.floor(math.log10(abs(end))) - math.floor(math.log10(distance)) + 2
    return min(max(needed, 4), 17)
