"""Regions and profiles from a likelihood ratio test, when every ordering has its complete graph."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxci.batches import stretches as batches
from jaxci.errors import ConvergenceError
from jaxci.methods.base import Analysis, Answer, Pair, Verdicts, answer
from jaxci.methods.rss_limit.on_lattice import RatioAnalysis
from jaxci.search.effects.endpoints import EVERYTHING, NOTHING, Accepted, accepted_by_pair
from jaxci.search.effects.profiles import Least, least_excess
from jaxci.search.effects.sets_before_cause import RootFinder
from jaxci.search.orderings.lattice import Lattice
from jaxci.search.orderings.rejected_values import Tested, widen
from jaxci.search.orderings.space import MOST_HEADROOM, Space
from jaxci.search.orderings.structures import complete_graphs


class LikelihoodAnalysis(RatioAnalysis):
    """Total effects by branch and bound on the lattice."""

    def using(self, solver: str) -> Analysis:
        chosen = copy.copy(self)
        chosen.solver = solver
        return chosen

    def regions(self, pairs: Sequence[Pair]) -> list[Answer]:
        found = self.accepted(pairs)
        estimates = self.space.total_effects
        return [self.answer((i, j), found[i, j], estimates[j, i]) for i, j in pairs]

    def accepted(self, pairs: Sequence[Pair]) -> dict[Pair, Accepted]:
        """Return what the orderings with the cause first accept."""
        space = self.space
        if space.headroom > MOST_HEADROOM:
            return {pair: EVERYTHING if space.rules.allow(*pair) else NOTHING for pair in pairs}
        return accepted_by_pair(space.lattice, space.factor, pairs, self.solver, space.limits.work)

    def answer(self, pair: Pair, found: Accepted, estimate: float) -> Answer:
        """Add zero if an ordering with the effect first is plausible."""
        cause, effect = pair
        lattice = self.space.lattice
        slack = self.test.slack(lattice.best, self.test.dof(constant=True))
        zero = bool(lattice.least_excess(effect, cause) <= slack)
        return answer(found.intervals, zero, estimate, found.exact, found.gap)

    def profile(self, pair: Pair, psi: np.ndarray) -> Verdicts:
        test = self.test
        found = widen(self.space, partial(self._test_on, pair), psi, test.alpha)
        critical = float(test.critical(test.dof()))
        return Verdicts(found.statistic, found.pvalue, found.exact, found.ceiling, critical)

    def _test_on(self, pair: Pair, lattice: Lattice, work: int, psi: np.ndarray) -> Tested:
        """Test each effect size under the best ordering that one lattice has for it."""
        tested = self._test_cause_first(pair, lattice, work, psi)
        cause, effect = pair
        if not (psi == 0).any() or not self.space.rules.allow(effect, cause):
            return tested

        # An ordering with the effect first gives zero unconstrained, so with one degree of
        # freedom less. If the lattice has none, its edge is a bound.
        excess = lattice.least_excess(effect, cause)
        found = excess <= lattice.slack
        statistic = self.test.statistic(self.space.lattice.best, min(excess, lattice.slack))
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

    def _test_cause_first(self, pair: Pair, lattice: Lattice, work: int, psi: np.ndarray) -> Tested:
        """Like `_test_on`, among the orderings with the cause before the effect."""
        cause, effect = pair
        best = self.space.lattice.best
        if self.space.rules.allow(cause, effect):
            roots = RootFinder(lattice, self.space.factor)(cause, effect)
            least = least_excess(lattice, roots, effect, psi, self.solver, work)
        else:
            never = np.zeros(len(psi), bool)
            least = Least(np.full(len(psi), np.inf), beyond=never, unsettled=never)
        statistic = self.test.statistic(best, least.excess)
        return Tested(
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
        space = self.space
        if not space.rules.allow(*pair):
            raise ValueError("The knowledge allows no ordering with the cause before the effect.")
        # The orderings with the cause first, up to the same RSS. The best one is always kept.
        best = space.lattice.best
        most_rss = best + space.lattice.slack
        rules = space.rules.with_order(*pair, self.test.d)
        forward = Space(
            space.factor, rules, space.limits, lambda rss: max(np.log(most_rss / rss), 0)
        )
        orders = forward.best(limit).orders

        # Axes: ordering, effect size.
        graphs = complete_graphs(space.factor, orders, *pair)
        distance = np.abs(psi - graphs.centre[:, None]) * graphs.scale[:, None]
        stretches = graphs.stretches.take(np.repeat(np.arange(len(orders)), len(psi)))
        cost = batches.cheapest(stretches, distance.ravel(), self.solver).reshape(distance.shape)
        if np.isnan(cost).any():
            failed = psi[np.isnan(cost).any(axis=0)][0]
            raise ConvergenceError(f"A fit at psi={failed:g} failed. Stay nearer to the region.")
        excess = np.maximum(graphs.rss - best, 0)[:, None] + cost
        return orders, self.test.statistic(best, excess), float(self.test.critical(self.test.dof()))
