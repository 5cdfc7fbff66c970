"""Warnings that a result is a safe bound, and not the exact value."""

from collections.abc import Sequence

from jaxci import text
from jaxci.errors import SearchLimitWarning, warn
from jaxci.precision import MIN_PVALUE
from jaxci.results import reading
from jaxci.results.profile import Profile
from jaxci.results.region import Region


def warn_if_conservative(regions: Sequence[Region]) -> None:
    """Warn once about all the conservative regions, and once about those that are not proved."""
    searched = [region for region in regions if not region._proved]
    if searched:
        others = f" and {len(searched) - 1} more" if len(searched) > 1 else ""
        _warn_of_safeguard(
            f"The region for {reading.subject(searched[0])}{others} could be too narrow."
        )
    outer = [region for region in regions if region._proved and not region.exact]
    if outer:
        worst = max(outer, key=lambda region: region.gap)
        others = f" So are {len(outer) - 1} more, by less." if len(outer) > 1 else ""
        warn(
            f"The search reached a limit, so {reading.subject(worst)} is a "
            f"{reading.caveat(worst)}.{others} It keeps its level. More rows, or a larger "
            "max_work or max_memory, can tighten it.",
            SearchLimitWarning,
        )


def warn_if_unsettled(profile: Profile) -> None:
    """Warn about bounds that leave open whether an effect size is rejected."""
    count = (~profile.exact & (profile.pvalue >= profile.alpha)).sum()
    if not profile._proved:
        _warn_of_safeguard("A p-value that is not marked as exact could be too small.")
    elif count:
        warn(
            f"The search reached a limit, so {count} p-value(s) of at least alpha are only upper "
            "bounds. A larger max_work can tighten them.",
            SearchLimitWarning,
        )


def warn_if_beyond(profile: Profile) -> None:
    """Warn if the one effect size is rejected, with a p-value that is only a bound."""
    if profile._proved and not profile.exact[0] and profile.pvalue[0] < profile.alpha:
        warn_of_bound(float(profile.pvalue[0]), float(profile.statistic[0]))


def warn_of_bound(pvalue: float, statistic: float | None = None, several: bool = False) -> None:
    """Warn that a p-value is an upper bound, unless no use could tell it from the true one."""
    if pvalue > 100 * MIN_PVALUE:  # the farthest search ends just above the least p-value
        least = "" if statistic is None else f"The statistic is at least {text.number(statistic)}. "
        bound = (
            f"Some of the p-values are upper bounds, of which the largest is {pvalue:.3g}."
            if several
            else f"The p-value is at most {pvalue:.3g}, which is what is returned."
        )
        warn(
            f"{bound} {least}The search "
            "stopped at its ceiling or its limits, since looking further would be costly.",
            SearchLimitWarning,
        )


def _warn_of_safeguard(consequence: str) -> None:
    warn(
        f"{reading.SAFEGUARD} {consequence} To have all the sets listed, give tiers or other "
        "knowledge of the order, pass upstream variables as covariates, or raise max_work.",
        SearchLimitWarning,
    )
