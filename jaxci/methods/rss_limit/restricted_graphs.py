"""A likelihood ratio test when knowledge removes edges, or constrains their weights.

The structures are listed, and each gets the two tests of edge_tests.py. Where they are too many,
the first test alone gives a conservative answer.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from jaxci.errors import SearchLimitError, SearchLimitWarning, warn
from jaxci.knowledge.rules import Rules, allowed_edges
from jaxci.methods.any_target.pool import FITS_A_FAR_RANGE
from jaxci.methods.any_target.quantity import Quantity, relevant_to_any
from jaxci.methods.base import (
    Analysis,
    Answer,
    Joint,
    Problem,
    Settings,
    Verdicts,
    no_evidence,
    whole_line,
)
from jaxci.methods.rss_limit.complete_graphs import LikelihoodAnalysis
from jaxci.methods.rss_limit.edge_tests import first_test, two_tests
from jaxci.methods.rss_limit.graph_fits import GraphFits
from jaxci.methods.rss_limit.lattice_pool import value_at_best
from jaxci.methods.rss_limit.likelihood_ratio import RatioTest
from jaxci.methods.rss_limit.on_lattice import RatioAnalysis
from jaxci.methods.rss_limit.one_graph import OneGraphAnalysis, refuse_under_edges
from jaxci.methods.rss_limit.unlisted import best_fits
from jaxci.methods.second_test.analysis import SecondTestAnalysis
from jaxci.methods.second_test.pvalues import Reporting
from jaxci.methods.second_test.region import region
from jaxci.methods.second_test.restrictions import reading_edges
from jaxci.methods.second_test.two_tests import TwoTests
from jaxci.precision import LEAST_PVALUE, ROUNDING
from jaxci.search import unions
from jaxci.search.orderings.lattice import Lattice
from jaxci.search.orderings.space import MOST_HEADROOM, Space, list_best
from jaxci.search.orderings.structures import Structures, charts, distinct_structures

_BEST_FEW = 6  # structures, which show that some is plausible, or how wide a conservative region is
_RANKED = 1000  # orderings that are listed at least, since the second test ranks them anew
_FAR_LISTS = 2  # no list reaches a value that the constraints rule out, and each is costly


class RestrictedGraphAnalysis(SecondTestAnalysis):
    """`own` is the first test alone, whose lattice holds all the structures that can matter."""

    def __init__(
        self, method: Settings, problem: Problem, test: RatioTest, factor: np.ndarray
    ) -> None:
        self.method, self.problem = method, problem
        self._test, self._factor = test, factor
        # A limit that holds for the graphs as they are lets their own RSS prune the lattice.
        keeps_edges = problem.rules.single or test.is_universal
        rules = problem.rules.without_constraints() if keeps_edges else problem.rules.of_order()
        super().__init__(self._under(rules, first_test(test)), problem)

    def orders(self, limit: int) -> np.ndarray:
        if not isinstance(self.own, RatioAnalysis):
            return self.own.orders(limit)
        count = max(limit, min(_RANKED, self._most_structures(self.problem.limits.work)))
        tests = self._of_best(count)
        while len(tests.plausible) < limit and len(tests.ranking) == count:
            count *= 4
            try:
                tests = self._of_best(count)
            except SearchLimitError:
                warn(
                    "There may be more plausible orderings than these, but looking further would "
                    "pass the limits.",
                    SearchLimitWarning,
                )
        return np.asarray(tests.second.fits.structures.orders[tests.plausible[:limit]])

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        _, most = self.own.count_orders(quick=quick)
        affordable = self._most_structures(self.problem.limits.work) // (100 if quick else 1)
        if most > max(affordable, _BEST_FEW) or not isinstance(self.own, RatioAnalysis):
            return 1, most
        count = len(self._of_best(most).plausible)
        return count, count

    def best_order(self) -> np.ndarray:
        return super().best_order() if self._has_constrained_best else self._best_graph.order

    def weights(self) -> np.ndarray:
        if self._has_constrained_best:
            return super().weights()
        return np.asarray(charts(self._factor, self._best_graph.best(1)).centre[0]) + 0.0

    def refuse(self, what: str, alternatives: str = "") -> NoReturn:
        if not isinstance(self.own, RatioAnalysis):
            self.own.refuse(what)
        refuse_under_edges(self.method.name, what)

    def using(self, solver: str) -> Analysis:
        return super().using(solver) if isinstance(self.own, RatioAnalysis) else self

    # The two tests

    def _tests(self, quantities: Sequence[Quantity], sharers: int = 1) -> TwoTests:
        space = self._space(len(quantities), sharers)
        return self._on_lattice(space.lattice, self.problem.limits.work, quantities, sharers)

    def _test_of_best(self) -> TwoTests:
        return self._of_best(_BEST_FEW)

    def _reporting(self, tests: TwoTests) -> Reporting:
        def wider() -> Iterator[TwoTests]:
            space = self._space(len(tests.quantities))
            is_total = [one.total_of is not None for one in tests.quantities] == [True]
            work = space.far_work // (1 if is_total else FITS_A_FAR_RANGE)
            most = None if self.problem.restrictions is None else _FAR_LISTS
            for lattice in itertools.islice(space.wider_lattices(), most):
                yield self._on_lattice(lattice, work, tests.quantities)

        return Reporting(self._statistic, lambda values, _: float(values[0]), wider)

    @property
    def _critical(self) -> float:
        return float(self._test.critical(self._test.dof()))

    def _statistic(self, excess: np.ndarray) -> np.ndarray:
        """Return the value of the method's own statistic that has the p-value exp(−excess / 2)."""
        test = self._test
        if test.is_universal:
            return excess
        levels = np.clip(np.exp(-excess / 2), LEAST_PVALUE, 1 - ROUNDING)
        critical = [test.at_level(float(level)).critical(test.dof()) for level in levels.flat]
        return np.where(
            np.isinf(excess) | (excess == 0), excess, np.reshape(critical, excess.shape)
        )

    def _space(self, targets: int = 1, sharers: int = 1) -> Space:
        """Return the orderings that the first test can accept."""
        own = self.own
        if not isinstance(own, RatioAnalysis):
            own.refuse("The second test")
        space = own.space
        if targets > 1 or sharers > 1:
            space = own.space_for(max(targets, 1), own.test.for_pairs(sharers))
        if space.headroom > MOST_HEADROOM:
            raise SearchLimitError("The test's limit on the RSS is too large to compute with.")
        return space

    def _on_lattice(
        self, lattice: Lattice, work: int, quantities: Sequence[Quantity], sharers: int = 1
    ) -> TwoTests:
        rules = self.problem.rules
        read = [*quantities, *self.problem.constraints_read]
        if rules.forbidden is not None and not self._test.is_universal:
            read.append(reading_edges(rules.forbidden, self.problem.sample.variables))
        most = self._most_structures(work)
        structures = distinct_structures(lattice, rules, partial(relevant_to_any, read), most)
        if structures is None:
            raise SearchLimitError(
                f"The knowledge of edges needs a fit for more than {most:,} orderings, which "
                "passes max_work or max_memory. Give tiers or other knowledge of the order, or "
                "raise the limits."
            )
        tests = self._among(lattice, structures, quantities, sharers)
        first = first_test(self._test)
        statistic = first.statistic(lattice.best, lattice.slack)
        outside = max(float(first.tail(statistic, first.most_dof(len(quantities)))), LEAST_PVALUE)
        return replace(tests, listed_down_to=0.0 if rules.single else outside, work=work)

    def _among(
        self, lattice: Lattice, structures: Structures, quantities: Sequence[Quantity], sharers: int
    ) -> TwoTests:
        test = self._test if sharers == 1 else self._test.for_pairs(sharers)
        return two_tests(
            self.problem, test, self._factor, lattice.best, structures, quantities, sharers
        )

    def _of_best(self, count: int) -> TwoTests:
        """Return the tests of the structures that the first test ranks best, without a target."""
        if not isinstance(self.own, RatioAnalysis):
            self.own.refuse("The second test")
        lattice = self.own.space.lattice
        best = list_best(lattice, self.problem.rules, self.problem.limits, count)
        return self._among(lattice, best, [], 1)

    # Without the second test

    def _under(self, rules: Rules, test: RatioTest) -> Analysis:
        problem = replace(self.problem, rules=rules, restrictions=None)
        kind = OneGraphAnalysis if rules.removes_edges else LikelihoodAnalysis
        return kind.or_outer(self.method, problem, test, self._factor)

    @cached_property
    def _rules_of_first(self) -> Rules:
        """The knowledge that the first test uses."""
        rules = self.problem.rules
        rules = rules.without_constraints() if rules.single else rules.of_order()
        if rules.orders is None:
            return rules
        return replace(rules, orders=np.unique(rules.orders, axis=0))  # graphs can share one

    @cached_property
    def _plain(self) -> Analysis:
        return self._under(self._rules_of_first, self._test)

    @cached_property
    def _first_alone(self) -> Analysis:
        """The analysis whose answers contain those of the two tests."""
        if not self.problem.rules.removes_edges:
            return self.own
        return self._under(self._rules_of_first, first_test(self._test))

    @property
    def _has_constrained_best(self) -> bool:
        return self.problem.restrictions is not None and isinstance(self.own, RatioAnalysis)

    @cached_property
    def _best_graph(self) -> Space:
        rules = self.problem.rules.without_constraints()
        return best_fits(self._factor, rules, self.problem.limits)

    def _estimate_past_limit(self, quantity: Quantity) -> float:
        is_known = self.problem.restrictions is None
        return value_at_best(self._best_graph, quantity) if is_known else np.nan

    def _region_past_limit(
        self, error: Exception, quantity: Quantity, ask: Callable[[Analysis], Answer]
    ) -> Answer:
        estimate = self._estimate_past_limit(quantity)
        try:
            outer = ask(self._first_alone)
        except SearchLimitError:
            return whole_line(estimate)
        if not outer.intervals:  # zero alone, and no region is empty
            return outer._replace(estimate=0.0)
        gap = np.inf
        with suppress(SearchLimitError):
            inner = region(self._witnesses(quantity), self._allowed(quantity), np.nan)
            gap = unions.gap(inner.intervals, outer.intervals) if inner.exact else np.inf
        return outer._replace(estimate=estimate, exact=False, gap=gap)

    def _witnesses(self, quantity: Quantity) -> TwoTests:
        """Return the tests of a few structures, whose region lies within the exact one."""
        lattice, rules = self._space().lattice, self.problem.rules
        structures = list_best(lattice, rules, self.problem.limits, _BEST_FEW)
        first, pair = self._first_alone, quantity.total_of
        if isinstance(first, LikelihoodAnalysis) and pair is not None and rules.graphs is None:
            # The orderings that reach furthest with all edges are likely to do so with fewer.
            ends = first.accepted([pair])[pair].ends
            farthest = [first.space.lattice.order_through(steps.tolist()) for steps in ends]
            orders = np.array(farthest, int).reshape(-1, lattice.d)
            edges = allowed_edges(orders) & ~(False if rules.forbidden is None else rules.forbidden)
            more = Structures(orders, edges, np.zeros(len(orders)))
            listed = more if self._test.is_universal else more.complete()
            more = more._replace(excess=GraphFits(self._factor, listed).rss - lattice.best)
            structures = Structures(*map(np.concatenate, zip(structures, more, strict=True)))
        return self._among(lattice, structures, [quantity], 1)

    def _profile_past_limit(
        self, quantity: Quantity, psi: np.ndarray, ask: Callable[[Analysis], Verdicts]
    ) -> Verdicts:
        try:
            found = ask(self._first_alone)
        except SearchLimitError:
            found = no_evidence(len(psi), 0.0)
        # What no complete graph can give is impossible for certain. The rest are bounds.
        exact = found.exact & np.isinf(found.statistic)
        excess = np.where(exact, np.inf, -2 * np.log(np.maximum(found.pvalue, LEAST_PVALUE)) + 0.0)
        statistic = found.statistic if self._test.is_universal else self._statistic(excess)
        ceiling = float(statistic[~exact].min(initial=np.inf))
        return Verdicts(statistic, found.pvalue, exact, ceiling, self._critical)

    def _joint_past_limit(self, error: Exception, quantities: Sequence[Quantity]) -> Joint:
        joint = self._first_alone.joint_region(quantities)
        joint.exact = False
        joint.estimate = tuple(map(self._estimate_past_limit, quantities))
        return joint
