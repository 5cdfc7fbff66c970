"""Warnings that a result is not exact: it is conservative, or it rests on a heuristic search."""

from collections.abc import Sequence

from jaxci import text
from jaxci.errors import SearchLimitWarning, warn
from jaxci.precision import MIN_PVALUE
from jaxci.results import wording
from jaxci.results.profile import Profile
from jaxci.results.region import Region


def warn_if_conservative(regions: Sequence[Region]) -> None:
    """Warn once about the regions from a heuristic search, and once about the conservative ones."""
    heuristic = [region for region in regions if not region._proved]
    if heuristic:
        others = f" and {len(heuristic) - 1} more" if len(heuristic) > 1 else ""
        _warn_of_heuristic_search(
            f"The region for {wording.subject(heuristic[0])}{others} could be too narrow."
        )
    conservative = [region for region in regions if region._proved and not region.exact]
    if conservative:
        worst = max(conservative, key=lambda region: region.gap)
        others = f" So are {len(conservative) - 1} more, by less." if len(conservative) > 1 else ""
        warn(
            f"The search reached a limit, so {wording.subject(worst)} is a "
            f"{wording.caveat(worst)}.{others} It keeps its level. More rows, or a larger "
            "max_work or max_memory, can tighten it.",
            SearchLimitWarning,
        )


def warn_if_unsettled(profile: Profile) -> None:
    """Warn if a p-value is too uncertain to say whether its effect size is rejected.

    That is so for an upper bound of at least alpha, and for the results of a heuristic search.
    """
    count = (~profile.exact & (profile.pvalue >= profile.alpha)).sum()
    if not profile._proved:
        _warn_of_heuristic_search("A p-value that is not marked as exact could be too small.")
    elif count:
        warn(
            f"The search reached a limit, so {count} p-value(s) of at least alpha are only upper "
            "bounds. A larger max_work can tighten them.",
            SearchLimitWarning,
        )


def warn_if_beyond(profile: Profile) -> None:
    """Warn if a profile's only effect size is rejected, but its p-value is just an upper bound."""
    if profile._proved and not profile.exact[0] and profile.pvalue[0] < profile.alpha:
        warn_of_bound(float(profile.pvalue[0]), float(profile.statistic[0]))


def warn_of_bound(pvalue: float, statistic: float | None = None, several: bool = False) -> None:
    """Warn that a p-value is an upper bound, unless it is too small for that to matter."""
    # The search for a tail p-value stops just above `MIN_PVALUE`, hence the factor.
    if pvalue > 100 * MIN_PVALUE:
        statistic_bound = (
            "" if statistic is None else f"The statistic is at least {text.number(statistic)}. "
        )
        pvalue_bound = (
            f"Some of the p-values are upper bounds, of which the largest is {pvalue:.3g}."
            if several
            else f"The p-value is at most {pvalue:.3g}, which is what is returned."
        )
        warn(
            f"{pvalue_bound} {statistic_bound}The search "
            "stopped at its ceiling or its limits, since looking further would be costly.",
            SearchLimitWarning,
        )


def _warn_of_heuristic_search(consequence: str) -> None:
    warn(
        f"{wording.HEURISTIC_SEARCH_NOTE} {consequence} To have all the sets listed, give tiers or "
        "other knowledge of the order, pass upstream variables as covariates, or raise max_work.",
        SearchLimitWarning,
    )
