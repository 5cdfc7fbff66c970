"""Regions and p-values for total effects, when every ordering has its complete graph.

This is the setting of Strieder and Drton (2023), arXiv:2309.04298. An effect size is rejected only
if it is rejected under every ordering, and the orderings are of two types. Those with the cause
first can give any effect size, and the package `search` finds the best of them. Those with the
effect first give only zero. They do so without a constraint on the weights, so their test has one
degree of freedom less.
"""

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
    NONE_ACCEPTED,
    NONE_REJECTED,
    AcceptedEffects,
    accepted_by_pair,
)
from jaxci.inference.likelihood_ratio.search.profiles import LeastExcess, least_excess_at
from jaxci.inference.likelihood_ratio.search.sets_before_cause import AdjustmentSetFinder
from jaxci.inference.rejected_values import TestedValues, search_wider_lattices
from jaxci.names import Pair
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings


class LikelihoodAnalysis(RatioAnalysis):
    """Inverts the test for total effects, by branch and bound on the lattice of orderings."""

    def using(self, solver: str) -> Analysis:
        with_solver = copy.copy(self)
        with_solver.solver = solver
        return with_solver

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        accepted = self.accepted(pairs)
        estimates = self.orderings.total_effects
        return [self._build_region((i, j), accepted[i, j], estimates[j, i]) for i, j in pairs]

    def accepted(self, pairs: Sequence[Pair]) -> dict[Pair, AcceptedEffects]:
        """Return the effect sizes that the orderings with the cause first accept."""
        orderings = self.orderings
        if orderings.log_threshold > MAX_LOG_THRESHOLD:  # too large a limit to compute with
            return {
                pair: NONE_REJECTED if orderings.rules.allows_before(*pair) else NONE_ACCEPTED
                for pair in pairs
            }
        return accepted_by_pair(
            orderings.lattice, orderings.factor, pairs, self.solver, orderings.limits.work
        )

    def _build_region(self, pair: Pair, accepted: AcceptedEffects, estimate: float) -> RawRegion:
        """Return the `accepted` intervals, and zero if the effect can plausibly come first."""
        cause, effect = pair
        lattice = self.orderings.lattice
        slack = self.test.slack(lattice.best, self.test.dof(constant=True))
        zero = bool(lattice.least_excess_with(effect, cause) <= slack)
        return answer(accepted.intervals, zero, estimate, accepted.exact, accepted.gap)

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        test = self.test
        test_on_lattice = partial(self._test_on_lattice, pair)
        tested = search_wider_lattices(self.orderings, test_on_lattice, psi, test.alpha)
        critical = float(test.critical(test.dof()))
        return RawProfile(tested.statistic, tested.pvalue, tested.exact, tested.ceiling, critical)

    def _test_on_lattice(
        self, pair: Pair, lattice: Lattice, work: int, psi: np.ndarray
    ) -> TestedValues:
        """Test each effect size under the ordering in `lattice` that fits it best."""
        tested = self._test_cause_first(pair, lattice, work, psi)
        cause, effect = pair
        if not (psi == 0).any() or not self.orderings.rules.allows_before(effect, cause):
            return tested

        # Test zero under the best ordering with the effect first. If the lattice has no such
        # ordering, the lattice's slack is a lower bound on the excess.
        excess = lattice.least_excess_with(effect, cause)
        in_lattice = excess <= lattice.slack
        statistic = self.test.statistic(self.orderings.lattice.best, min(excess, lattice.slack))
        pvalue = self.test.tail(statistic, self.test.dof(constant=True))
        # Zero gets the smaller statistic and the larger p-value of the two directions. The result
        # is exact if the better direction is, even if the other is only a bound.
        zero = psi == 0
        reverse_is_better = zero & (statistic <= tested.statistic) & (pvalue >= tested.pvalue)
        return tested._replace(
            statistic=np.where(zero, np.minimum(tested.statistic, statistic), tested.statistic),
            pvalue=np.where(zero, np.maximum(tested.pvalue, pvalue), tested.pvalue),
            exact=np.where(reverse_is_better, in_lattice, tested.exact),
            beyond=np.where(reverse_is_better, not in_lattice, tested.beyond),
        )

    def _test_cause_first(
        self, pair: Pair, lattice: Lattice, work: int, psi: np.ndarray
    ) -> TestedValues:
        """Test each effect size under the best ordering in `lattice` with the cause first."""
        cause, effect = pair
        best = self.orderings.lattice.best
        if self.orderings.rules.allows_before(cause, effect):
            sets = AdjustmentSetFinder(lattice, self.orderings.factor)(cause, effect)
            least = least_excess_at(lattice, sets, effect, psi, self.solver, work)
        else:
            all_false = np.zeros(len(psi), bool)
            least = LeastExcess(np.full(len(psi), np.inf), beyond=all_false, unresolved=all_false)
        statistic = self.test.statistic(best, least.excess)
        return TestedValues(
            statistic=statistic,
            pvalue=self.test.tail(statistic, self.test.dof()),
            exact=~(least.beyond | least.unresolved),
            beyond=least.beyond,
            ceiling=float(self.test.statistic(best, lattice.slack)),
            out_of_work=bool(least.unresolved.any()),
        )

    def surface(
        self, pair: Pair, psi: np.ndarray, limit: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        orderings = self.orderings
        if not orderings.rules.allows_before(*pair):
            raise ValueError("The knowledge allows no ordering with the cause before the effect.")
        # List the orderings that have the cause first and are within the model's limit on the RSS.
        # If there is none, the best ordering with the cause first is still listed.
        best = orderings.lattice.best
        rss_limit = best + orderings.lattice.slack
        rules = orderings.rules.with_order(*pair, self.test.d)
        cause_first = PlausibleOrderings(
            orderings.factor, rules, orderings.limits, lambda rss: max(np.log(rss_limit / rss), 0)
        )
        orders = cause_first.best(limit).orders

        # Axes: ordering, effect size.
        graphs = complete_graphs(orderings.factor, orders, *pair)
        distance = np.abs(psi - graphs.centre[:, None]) * graphs.scale[:, None]
        segments = graphs.segments.take(np.repeat(np.arange(len(orders)), len(psi)))
        increase = segment_fits.cheapest(segments, distance.ravel(), self.solver)
        increase = increase.reshape(distance.shape)
        if np.isnan(increase).any():
            failed = psi[np.isnan(increase).any(axis=0)][0]
            raise ConvergenceError(f"A fit at psi={failed:g} failed. Stay nearer to the region.")
        excess = np.maximum(graphs.rss - best, 0)[:, None] + increase
        return orders, self.test.statistic(best, excess), float(self.test.critical(self.test.dof()))
