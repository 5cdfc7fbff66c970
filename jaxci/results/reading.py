"""How a region reads: its subject, its set notation, and what it says of the effect's sign."""

import math
from collections.abc import Hashable, Mapping
from typing import Protocol

from jaxci import text
from jaxci.inference.answers import EstimateBasis
from jaxci.plots.regions import ForestRow

TOTAL_EFFECT = "total effect"
SAFEGUARD = (
    "The adjustment sets are too many to list. That those which were not examined reach no further "
    "rests on a safeguard that is simulated, not proved."
)
_VERDICTS = {"+": "positive", "−": "negative", "0": "zero only"}
_MAX_NAMED = 4
UNDECIDED = "undecided"
ASSUMED = "assumed zero"
VERDICTS = (*_VERDICTS.values(), UNDECIDED, ASSUMED)


class Subject(Protocol):
    """What a result is about, and how it was made."""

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


class Readable(Subject, Protocol):
    """The fields of a `Region`, which itself needs this module to print."""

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


def subject(result: Subject, names: Mapping[Hashable, str] | None = None) -> str:
    """Return what a result is for, as in ``Erk → Akt (direct effect)``. `names` can abridge."""
    if result.cause is None and result.effect is None:
        return text.name(result.target)
    names = names or {}
    pair = text.pair(*(names.get(label, label) for label in (result.cause, result.effect)))
    return pair if result.target == TOTAL_EFFECT else f"{pair} ({text.name(result.target)})"


def procedure(region: Readable) -> str:
    """Return how the region was made, as in ``simultaneous 95% LRT``."""
    return "simultaneous " * region.simultaneous + text.procedure(region.method, region.alpha)


def has_isolated_zero(region: Readable) -> bool:
    return region.includes_zero and not any(low <= 0 <= high for low, high in region.intervals)


def pieces(region: Readable) -> list[tuple[float, float]]:
    """Return the connected parts from left to right, with an isolated zero as ``(0, 0)``."""
    return sorted([*region.intervals, *([(0.0, 0.0)] if has_isolated_zero(region) else [])])


def signs(region: Readable) -> str:
    """Return those of ``−0+`` that the region leaves open."""
    negative = any(low < 0 for low, _ in region.intervals)
    positive = any(high > 0 for _, high in region.intervals)
    return "−" * negative + "0" * bool(region.includes_zero) + "+" * positive


def sign(region: Readable) -> str:
    """Return what the region says of the effect's sign."""
    return _VERDICTS.get(signs(region), UNDECIDED)


def verdict(region: Readable) -> str:
    """Return one of `VERDICTS`: the sign, unless it is the user's own assumption."""
    return ASSUMED if region._assumed else sign(region)


def cells(region: Readable) -> list[str]:
    """Return the sign, the region and a note, for a row of a table."""
    return [verdict(region), notation(region), caveat(region)]


def with_caveat(region: Readable) -> str:
    """Return the region as a set, with what must be said of it."""
    note = "assumed by the knowledge" if region._assumed else caveat(region)
    return f"{notation(region)} ({note})" if note else notation(region)


def notation(region: Readable) -> str:
    """Return the region as a set, as in ``{0} ∪ [1.286, 1.444]``."""
    parts = pieces(region)
    ends = [end for part in parts for end in part]

    def interval(low: float, high: float) -> str:
        if low == high:
            return f"{{{text.number(low, _digits(low, ends))}}}"
        digits = max(_digits(low, ends), _digits(high, ends))
        opening = "[" if math.isfinite(low) and (low != 0 or region.includes_zero) else "("
        closing = "]" if math.isfinite(high) and (high != 0 or region.includes_zero) else ")"
        return f"{opening}{text.number(low, digits)}, {text.number(high, digits)}{closing}"

    return " ∪ ".join(interval(*part) for part in parts) or "empty"


def estimate(region: Readable) -> str:
    """Return the estimate. A method that leaves the direction open may have none."""
    return number_or_none(region.estimate)


def adjusted_for(region: Readable) -> str:
    """Return what the estimate adjusts for, if it is just one of several sets' estimates."""
    if region._basis is None:
        return ""
    names = region._basis.adjusted_for
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return text.names(names[:_MAX_NAMED]) + more or "nothing"


def range_of_estimates(region: Readable) -> str:
    """Return the range of those sets' estimates."""
    basis = region._basis
    return "" if basis is None else f"{text.number(basis.lowest)} to {text.number(basis.highest)}"


def number_or_none(value: float) -> str:
    return "none" if math.isnan(value) else text.number(value)


def caveat(region: Readable) -> str:
    """Return what must be said of a region, which is nothing for an exact one."""
    if region.exact:
        return ""
    if not region._proved:
        return "from a search of the adjustment sets, not proved"
    if not math.isfinite(region.gap):
        return "conservative region, may be much too wide"
    # Rounded up, since it is a bound. The offset keeps 0.021 from becoming 2.2%.
    percent = max(math.ceil(1000 * region.gap - 1e-9), 1) / 10
    return f"conservative region, at most {percent:g}% too wide"


def row(region: Readable) -> ForestRow:
    """Return what a forest plot draws of the region."""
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


def _digits(end: float, ends: list[float]) -> int:
    """Return the significant digits that show two of the distance to the nearest other end."""
    distance = min((abs(end - other) for other in ends if other != end), default=math.inf)
    if end == 0 or not math.isfinite(distance):
        return 4
    needed = math.floor(math.log10(abs(end))) - math.floor(math.log10(distance)) + 2
    return min(max(needed, 4), 17)
