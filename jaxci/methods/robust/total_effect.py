"""The second stage for a total effect: the hull of the t intervals of all adjustment sets."""

from typing import NamedTuple

import numpy as np

from jaxci.methods.base import Answer, Pair, answer
from jaxci.methods.robust.goals import Hull, Outcome, Tails
from jaxci.methods.robust.listed import ListedSets
from jaxci.methods.robust.order import PartialOrder
from jaxci.methods.robust.regressions import SIDES, Regressions, Sandwich
from jaxci.methods.robust.unlisted import UnlistedSets
from jaxci.search import unions
from jaxci.search.adjustment.sets import list_sets
from jaxci.search.orderings.space import FAR_WORK

_WORK_A_SET = 400
_FEW_SETS = 64
_CLUSTERS_A_UNIT_OF_WORK = 5  # the jackknife solves one system for each set and cluster
# A p-value below alpha is sought among the sets that are possible at these shares of alpha in turn.
_FAR_LEVELS = (1e-3, 1e-9, 0.0)
_SIZES_A_BRACKET = 100  # a bracket costs as much again for each so many effect sizes


class Found(NamedTuple):
    """The hull of the recorded sets, and one that allows for the unsettled brackets too."""

    inner: tuple[float, float]
    outer: tuple[float, float]
    outcome: Outcome
    ends: np.ndarray  # of the examined sets' intervals: (sets, sides)

    @property
    def examined(self) -> Regressions:
        """The sets that were fitted."""
        return self.outcome.examined

    def at_ends(self) -> Regressions:
        """Return the two examined sets that reach lowest and highest."""
        return self.examined.take((SIDES * self.ends).argmax(axis=0))


def as_answer(found: Found | None, zero: bool, estimate: float) -> Answer:
    """Return the region. Without a hull, the effect precedes the cause."""
    if found is None:
        return answer((), zero, estimate)
    exact = found.inner == found.outer
    gap = 0.0 if exact else unions.gap((found.inner,), (found.outer,))
    return answer((found.outer,), zero, estimate, exact, gap)


class TotalEffects:
    """Searches the adjustment sets of one sample. It remembers the last list of sets."""

    def __init__(self, sandwich: Sandwich, work: int) -> None:
        self.sandwich = sandwich
        self.work = work
        self._last: tuple[Pair, ListedSets] | None = None
        # The most sets of one pair that are listed, and so are all accounted for.
        most = work // _WORK_A_SET
        if sandwich.sample.clusters is not None:
            clusters = len(sandwich.sample.clusters[1])
            most = min(most, max(work * _CLUSTERS_A_UNIT_OF_WORK // clusters, _FEW_SETS))
        self.most_listed = max(most, 2)

    def sets(self, before: np.ndarray, pair: Pair) -> ListedSets | UnlistedSets:
        """Return the sets that the precedences allow, which must let the cause come first."""
        sets = list_sets(before, *pair, self.most_listed)
        if sets is None:
            return UnlistedSets(self.sandwich, before, pair, self.work)
        last = self._last
        if last is None or last[0] != pair or not np.array_equal(last[1].sets, sets):
            last = self._last = pair, ListedSets(self.sandwich, sets, pair)
        return last[1]

    def are_listed(self, before: np.ndarray, pair: Pair) -> bool:
        """Whether all the sets are accounted for, so that no safeguard is needed."""
        return bool(before[pair]) or list_sets(before, *pair, self.most_listed) is not None

    def hull(
        self, before: np.ndarray, pair: Pair, alpha: float, strength: float = 0.0
    ) -> Found | None:
        """Return the hull of the t intervals, or None if the effect precedes the cause."""
        if before[pair]:
            return None
        hull = Hull(alpha, strength)
        outcome = self.sets(before, pair).pursue(hull)
        return Found(hull.interval(), hull.interval(outcome), outcome, hull.ends(outcome.examined))

    def pvalue_bounds(
        self,
        order: PartialOrder,
        share: float,
        alpha: float,
        pair: Pair,
        psi: np.ndarray,
        region: Found | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a lower and an upper bound on the largest α whose hull contains each ψ.

        `region` is the hull at the level `alpha`.
        """
        least = np.zeros(len(psi))
        most = np.ones(len(psi))
        if order.known[pair]:
            return least, np.zeros(len(psi))
        todo = np.arange(len(psi))
        for level in (alpha, *(alpha * far for far in _FAR_LEVELS)):
            # The sets that are not possible at this level give less than it.
            floor = np.nextafter(level, 0)
            tails = Tails(psi[todo], pair[0], order.pvalues, share, floor)
            bound = tails.found
            finished = True
            before = order.at(share * level)
            if not before[pair]:
                work = self.work if level == alpha else min(self.work, FAR_WORK)
                work //= 1 + len(todo) // _SIZES_A_BRACKET
                outcome = self._pursue(tails, before, pair, work, region)
                bound = tails.bound(outcome)
                finished = outcome.unsettled is None or not len(outcome.unsettled.dof)
            least[todo] = np.maximum(least[todo], tails.found.min(axis=0))
            most[todo] = np.minimum(most[todo], np.maximum(bound.min(axis=0), floor))
            todo = todo[least[todo] < most[todo]]
            if not len(todo) or not finished:
                break
        if region is not None:
            # The work was spread over many sizes. The region's own search may rule out more.
            outside = (psi < region.outer[0]) | (psi > region.outer[1])
            most[outside] = np.minimum(most[outside], np.nextafter(alpha, 0))
        return least, most

    def _pursue(
        self, tails: Tails, before: np.ndarray, pair: Pair, work: int, region: Found | None
    ) -> Outcome:
        sets = self.sets(before, pair)
        if isinstance(sets, ListedSets):
            return sets.pursue(tails)
        sets.work = work
        return sets.pursue(tails, None if region is None else region.outcome)
