"""A likelihood ratio test when knowledge removes edges, or constrains their weights.

The reduced form needs complete graphs, so the structures are listed and solved one by one. Where
they are too many, the complete graphs of their orderings give a conservative answer.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, cast

import numpy as np

from jaxci.errors import SearchLimitError, SearchLimitWarning, warn
from jaxci.knowledge.rules import allowed_edges
from jaxci.methods.any_target import pvalues, ranges
from jaxci.methods.any_target.constrained import ConstrainedPool
from jaxci.methods.any_target.quantity import Quantity, total_effect
from jaxci.methods.base import Analysis, Answer, Joint, Pair, Verdicts, no_evidence, whole_line
from jaxci.methods.rss_limit.complete_graphs import LikelihoodAnalysis
from jaxci.methods.rss_limit.lattice_pool import value_at_best
from jaxci.methods.rss_limit.likelihood_ratio import Counts, Numbers, RatioTest
from jaxci.methods.rss_limit.on_lattice import RatioAnalysis
from jaxci.progress import Progress
from jaxci.search import unions
from jaxci.search.orderings.structures import Structures, charts

# So many of the best structures are solved, to say how wide a conservative region is.
_WITNESSES = 6
_FEW = 100  # structures under constraints, which the summary can count


class RestrictedGraphAnalysis(RatioAnalysis):
    """Total effects as one more general target."""

    def regions(self, pairs: Sequence[Pair]) -> list[Answer]:
        answers: dict[Pair, Answer] = {}
        with Progress("Regions", len(pairs), "pairs") as progress:
            for count, pair in enumerate(pairs):
                with suppress(SearchLimitError):
                    answers[pair] = ranges.region(self.pool(self._total_effect(pair)))
                progress.show(count + 1)
        too_many = [pair for pair in pairs if pair not in answers]
        if too_many:
            answers.update(zip(too_many, self._outer_regions(too_many), strict=True))
        return [answers[pair] for pair in pairs]

    def profile(self, pair: Pair, psi: np.ndarray) -> Verdicts:
        with suppress(SearchLimitError):
            quantity = self._total_effect(pair)
            if self.problem.restrictions is not None:
                return super().target_profile(quantity, psi)
            return pvalues.profile(self.pool(quantity), psi, self.test.shared_critical())
        return _as_bounds(self._relaxed.profile(pair, psi))

    def target_region(self, quantity: Quantity) -> Answer:
        with suppress(SearchLimitError):
            return super().target_region(quantity)
        if isinstance(self._relaxed, RatioAnalysis):
            with suppress(SearchLimitError):
                return self._as_outer(self._relaxed.target_region(quantity), quantity)
        return whole_line(value_at_best(self.space, quantity))

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> Verdicts:
        with suppress(SearchLimitError):
            return super().target_profile(quantity, psi)
        if isinstance(self._relaxed, RatioAnalysis):
            with suppress(SearchLimitError):
                return _as_bounds(self._relaxed.target_profile(quantity, psi))
        return no_evidence(len(psi), self.test.statistic(self.space.lattice.best, 0.0))

    def joint_region(self, quantities: Sequence[Quantity]) -> Joint:
        try:
            return super().joint_region(quantities)
        except SearchLimitError:
            if not isinstance(self._relaxed, RatioAnalysis):
                raise
            joint = self._relaxed.joint_region(quantities)
        joint.exact = False
        joint.estimate = tuple(value_at_best(self.space, quantity) for quantity in quantities)
        return joint

    def orders(self, limit: int) -> np.ndarray:
        # The lattice is cut at the largest limit, so some that it lists fail their own.
        count = limit
        listed = self.space.best(count)
        plausible = self._plausible(listed)
        while plausible.sum() < limit and len(listed.orders) == count:
            count *= 4
            try:
                longer = self.space.best(count)
                listed, plausible = longer, self._plausible(longer)
            except SearchLimitError:
                warn(
                    "There may be more plausible orderings than these, but looking further would "
                    "pass the limits.",
                    SearchLimitWarning,
                )
        return listed.orders[plausible][:limit]

    def contradicts_constraints(self) -> bool:
        with suppress(SearchLimitError):
            return (
                self.problem.restrictions is not None and not self._constrained().plausible(1).any()
            )
        return False

    def best_order(self) -> np.ndarray:
        if self.problem.restrictions is None:
            return super().best_order()
        return np.asarray(self._constrained().structures.orders[0])

    def weights(self) -> np.ndarray:
        if self.problem.restrictions is None:
            return super().weights()
        return np.asarray(self._constrained().charts(np.zeros(1, int)).centre[0]) + 0.0

    def _constrained(self, among: Structures | None = None) -> ConstrainedPool:
        """Return the structures that differ for the constraints, each with its best fit."""
        return cast(ConstrainedPool, self.pool(*self.problem.constraints_read, among=among))

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        space = self.space
        _, most = space.count(quick=quick)
        if self.problem.restrictions is not None and most > (
            _FEW if quick else space.limits.work // 1000
        ):
            return 1, most
        if most * space.lattice.d**2 <= space.limits.memory // (1000 if quick else 20):
            count = int(self._plausible(space.best(most)).sum())
            return count, count
        # Too many to list. Those within the smallest limit are plausible for certain.
        slack = float(self.test.slack(space.lattice.best, self.test.dof()))
        least, _ = space.count(slack, quick=quick)
        return least, most

    def refuse(self, what: str, alternatives: str = "") -> NoReturn:
        raise ValueError(
            f"With forbidden edges, candidate graphs or constraints, the method "
            f"{self.method.name!r} does not "
            f"offer {what}. Leave that out, or give knowledge of the order only."
        )

    @cached_property
    def _relaxed(self) -> Analysis:
        """The analysis of complete graphs whose answers hold this one's."""
        test = self.test
        rules = self.problem.rules.of_order()
        if rules.orders is not None:  # several candidate graphs can share an ordering
            rules = replace(rules, orders=np.unique(rules.orders, axis=0))
        relaxed = _RelaxedTest(test.n, test.d, test.alpha, rules, test, self.space.lattice.best)
        problem = replace(self.problem, rules=rules, restrictions=None)
        return LikelihoodAnalysis.or_outer(self.method, problem, relaxed, self.space.factor)

    def _outer_regions(self, pairs: Sequence[Pair]) -> list[Answer]:
        relaxed = self._relaxed
        if not isinstance(relaxed, LikelihoodAnalysis):
            outer = zip(relaxed.regions(pairs), pairs, strict=True)
            return [self._as_outer(found, self._total_effect(pair)) for found, pair in outer]
        accepted = relaxed.accepted(pairs)
        answers = []
        for pair in pairs:
            found = accepted[pair]
            # The orderings that reach furthest with all edges are likely to do so with fewer.
            orders = [relaxed.space.lattice.order_through(steps.tolist()) for steps in found.ends]
            widest = relaxed.answer(pair, found, np.nan)
            answers.append(self._as_outer(widest, self._total_effect(pair), orders))
        return answers

    def _as_outer(
        self, outer: Answer, quantity: Quantity, orders: Sequence[np.ndarray] = ()
    ) -> Answer:
        """Give a relaxed region its estimate and its gap, from a few structures that are solved."""
        if not outer.intervals:  # zero alone, and no region is empty
            return outer._replace(estimate=0.0)
        if self.problem.restrictions is not None:  # the best few may have no fit at all
            return outer._replace(estimate=np.nan, exact=False, gap=np.inf)
        witnesses = self.pool(quantity, among=self._witnesses(orders))
        inner = ranges.region(witnesses)
        gap = unions.gap(inner.intervals, outer.intervals)
        return outer._replace(estimate=inner.estimate, exact=False, gap=gap)

    def _witnesses(self, orders: Sequence[np.ndarray]) -> Structures:
        """Return the best structures, and then those of the given admissible orderings."""
        space = self.space
        room = max(space.limits.memory // (4 * space.factor.size), 1)
        best = space.best(min(_WITNESSES, room))
        if not orders or space.rules.forbidden is None:
            return best
        edges = allowed_edges(np.array(orders)) & ~space.rules.forbidden
        more = Structures(np.array(orders), edges, np.zeros(len(orders)))
        excess = np.asarray(charts(space.factor, more).rss) - space.lattice.best
        more = more._replace(excess=np.maximum(excess, 0))
        return Structures(*map(np.concatenate, zip(best, more, strict=True)))

    def _plausible(self, listed: Structures) -> np.ndarray:
        if self.problem.restrictions is not None:
            pool = self._constrained(listed)
            return np.isin(np.arange(len(listed.orders)), pool.rows[pool.plausible(1)])
        dof = self.test.dof(listed.absent)
        return listed.excess <= self.test.slack(self.space.lattice.best, dof)

    def _total_effect(self, pair: Pair) -> Quantity:
        return total_effect(pair, self.problem.sample)


def _as_bounds(relaxed: Verdicts) -> Verdicts:
    """Mark relaxed tests as bounds. What no complete graph can give is impossible for certain."""
    exact = relaxed.exact & np.isinf(relaxed.statistic)
    return relaxed._replace(exact=exact, ceiling=np.inf if exact.all() else relaxed.ceiling)


@dataclass(frozen=True)
class _RelaxedTest(RatioTest):
    """A test on complete graphs that accepts all that `strict` accepts with absent edges.

    Fixing weights at zero only raises the RSS. So at the largest limit that the knowledge gives any
    structure, the statistics are lower bounds on those of `strict`, and the p-values upper bounds.
    """

    strict: RatioTest
    admissible_rss: float  # the best under all the knowledge

    def offset(self, best: float) -> float:
        return self.strict.offset(self.admissible_rss) + math.log(self.admissible_rss / best)

    def dof(self, absent: Counts = 0, constant: bool | np.ndarray = False) -> np.ndarray:
        rules = self.strict.rules
        return self.strict.dof(np.full_like(absent, rules.most_absent), constant) + rules.most_near

    def statistic(self, best: float, excess: Numbers) -> np.ndarray:
        # A complete graph can fit better than the best admissible structure does.
        least = self.strict.statistic(self.admissible_rss, 0.0)
        return np.maximum(super().statistic(best, excess), least)

    def critical(self, dof: Counts) -> np.ndarray:
        return self.strict.at_level(self.alpha).critical(dof)

    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        return self.strict.tail(statistic, dof)
