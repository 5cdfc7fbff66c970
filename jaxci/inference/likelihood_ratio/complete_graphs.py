"""Regions and profiles from a likelihood ratio test, when every ordering has its complete graph."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxci.errors import ConvergenceError
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawProfile, RawRegion, answer
from jaxci.inference.likelihood_ratio.analysis import RatioAnalysis
from jaxci.inference.likelihood_ratio.reduced_form import complete_graphs
from jaxci.inference.likelihood_ratio.search import segment_fits
from jaxci.inference.likelihood_ratio.search.endpoints import (
    EVERYTHING,
    NOTHING,
    Accepted,
    accepted_by_pair,
)
from jaxci.inference.likelihood_ratio.search.profiles import Least, least_excess_at
from jaxci.inference.likelihood_ratio.search.sets_before_cause import RootFinder
from jaxci.inference.rejected_values import TestedValues, search_wider_lattices
from jaxci.names import Pair
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings


class LikelihoodAnalysis(RatioAnalysis):
    """Total effects by branch and bound on the lattice."""

    def using(self, solver: str) -> Analysis:
        chosen = copy.copy(self)
        chosen.solver = solver
        return chosen

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        found = self.accepted(pairs)
        estimates = self.orderings.total_effects
        return [self.answer((i, j), found[i, j], estimates[j, i]) for i, j in pairs]

    def accepted(self, pairs: Sequence[Pair]) -> dict[Pair, Accepted]:
        """Return what the orderings with the cause first accept."""
        orderings = self.orderings
        if orderings.log_threshold > MAX_LOG_THRESHOLD:
            return {pair: EVERYTHING if orderings.rules.allow(*pair) else NOTHING for pair in pairs}
        return accepted_by_pair(
            orderings.lattice, orderings.factor, pairs, self.solver, orderings.limits.work
        )

    def answer(self, pair: Pair, found: Accepted, estimate: float) -> RawRegion:
        """Add zero if an ordering with the effect first is plausible."""
        cause, effect = pair
        lattice = self.orderings.lattice
        slack = self.test.slack(lattice.best, self.test.dof(constant=True))
        zero = bool(lattice.least_excess_with(effect, cause) <= slack)
        return answer(found.intervals, zero, estimate, found.exact, found.gap)

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        test = self.test
        found = search_wider_lattices(self.orderings, partial(self._test_on, pair), psi, test.alpha)
        critical = float(test.critical(test.dof()))
        return RawProfile(found.statistic, found.pvalue, found.exact, found.ceiling, critical)

    def _test_on(self, pair: Pair, lattice: Lattice, work: int, psi: np.ndarray) -> TestedValues:
        """Test each effect size under the best ordering that one lattice has for it."""
        tested = self._test_cause_first(pair, lattice, work, psi)
        cause, effect = pair
        if not (psi == 0).any() or not self.orderings.rules.allow(effect, cause):
            return tested

        # An ordering with the effect first gives zero unconstrained, so with one degree of
        # freedom less. If the lattice has none, its edge is a bound.
        excess = lattice.least_excess_with(effect, cause)
        found = excess <= lattice.slack
        statistic = self.test.statistic(self.orderings.lattice.best, min(excess, lattice.slack))
        pvalue = self.test.tail(statistic, self.test.dof(constant=True))
        # At zero the better direction counts, and a mere bound on the worse one does no harm.
        zero = psi == 0
        decides = zero & (statistic <= tested.statistic) & (pvalue >= tested.pvalue)
        return tested._replace(
            statistic=np.where(zero, np.minimum(tested.statistic, statistic), tested.statistic),
            pvalue=np.where(zero, np.maximum(tested.pvalue, pvalue), tested.pvalue),
            exact=np.where(decides, found, tested.exact),
            beyond=np.where(decides, not found, tested.beyond),
        )

    def _test_cause_first(
        self, pair: Pair, lattice: Lattice, work: int, psi: np.ndarray
    ) -> TestedValues:
        """Like `_test_on`, among the orderings with the cause before the effect."""
        cause, effect = pair
        best = self.orderings.lattice.best
        if self.orderings.rules.allow(cause, effect):
            roots = RootFinder(lattice, self.orderings.factor)(cause, effect)
            least = least_excess_at(lattice, roots, effect, psi, self.solver, work)
        else:
            never = np.zeros(len(psi), bool)
            least = Least(np.full(len(psi), np.inf), beyond=never, unsettled=never)
        statistic = self.test.statistic(best, least.excess)
        return TestedValues(
            statistic=statistic,
            pvalue=self.test.tail(statistic, self.test.dof()),
            exact=~(least.beyond | least.unsettled),
            beyond=least.beyond,
            ceiling=float(self.test.statistic(best, lattice.slack)),
            out_of_work=bool(least.unsettled.any()),
        )

    def surface(
        self, pair: Pair, psi: np.ndarray, limit: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        orderings = self.orderings
        if not orderings.rules.allow(*pair):
            raise ValueError("The knowledge allows no ordering with the cause before the effect.")
        # The orderings with the cause first, up to the same RSS. The best one is always kept.
        best = orderings.lattice.best
        most_rss = best + orderings.lattice.slack
        rules = orderings.rules.with_order(*pair, self.test.d)
        forward = PlausibleOrderings(
            orderings.factor, rules, orderings.limits, lambda rss: max(np.log(most_rss / rss), 0)
        )
        orders = forward.best(limit).orders

        # Axes: ordering, effect size.
        graphs = complete_graphs(orderings.factor, orders, *pair)
        distance = np.abs(psi - graphs.centre[:, None]) * graphs.scale[:, None]
        segments = graphs.segments.take(np.repeat(np.arange(len(orders)), len(psi)))
        increase = segment_fits.cheapest(segments, distance.ravel(), self.solver).reshape(
            distance.shape
        )
        if np.isnan(increase).any():
            failed = psi[np.isnan(increase).any(axis=0)][0]
            raise ConvergenceError(f"A fit at psi={failed:g} failed. Stay nearer to the region.")
        excess = np.maximum(graphs.rss - best, 0)[:, None] + increase
        return orders, self.test.statistic(best, excess), float(self.test.critical(self.test.dof()))
