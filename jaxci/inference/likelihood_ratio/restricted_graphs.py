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
from jaxci.inference import unions
from jaxci.inference.analysis import Analysis, NamedMethod
from jaxci.inference.answers import RawJointRegion, RawProfile, RawRegion, no_evidence, whole_line
from jaxci.inference.constraints import reading_edges
from jaxci.inference.edge_knowledge.analysis import SecondTestAnalysis
from jaxci.inference.edge_knowledge.pvalues import Reporting
from jaxci.inference.edge_knowledge.region import region
from jaxci.inference.edge_knowledge.two_tests import TwoTests
from jaxci.inference.likelihood_ratio.analysis import RatioAnalysis
from jaxci.inference.likelihood_ratio.candidates import value_at_best
from jaxci.inference.likelihood_ratio.complete_graphs import LikelihoodAnalysis
from jaxci.inference.likelihood_ratio.edge_tests import first_test, two_tests
from jaxci.inference.likelihood_ratio.graph_fits import GraphFits
from jaxci.inference.likelihood_ratio.one_graph import OneGraphAnalysis, refuse_under_edges
from jaxci.inference.likelihood_ratio.ratio_test import RatioTest
from jaxci.inference.likelihood_ratio.without_lattice import best_fits
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity, relevant_to_any
from jaxci.inference.targets.candidates import FITS_PER_TAIL_RANGE
from jaxci.knowledge.rules import Rules, allowed_edges
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings, list_best
from jaxci.orderings.structures import Structures, distinct_structures, whitened_fits
from jaxci.precision import MIN_PVALUE, ROUNDING

_BEST_FEW = 6  # structures, which show that some is plausible, or how wide a conservative region is
_RANKED = 1000  # orderings that are listed at least, since the second test ranks them anew
_FAR_LISTS = 2  # no list reaches a value that the constraints rule out, and each is costly


class RestrictedGraphAnalysis(SecondTestAnalysis):
    """`own` is the first test alone, whose lattice holds all the structures that can matter."""

    def __init__(
        self, method: NamedMethod, problem: Problem, test: RatioTest, factor: np.ndarray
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
        return np.asarray(whitened_fits(self._factor, self._best_graph.best(1)).centre[0]) + 0.0

    def refuse(self, what: str, alternatives: str = "") -> NoReturn:
        if not isinstance(self.own, RatioAnalysis):
            self.own.refuse(what)
        refuse_under_edges(self.method.name, what)

    def using(self, solver: str) -> Analysis:
        return super().using(solver) if isinstance(self.own, RatioAnalysis) else self

    # The two tests

    def _tests(self, quantities: Sequence[Quantity], n_simultaneous: int = 1) -> TwoTests:
        orderings = self._space(len(quantities), n_simultaneous)
        return self._on_lattice(
            orderings.lattice, self.problem.limits.work, quantities, n_simultaneous
        )

    def _test_of_best(self) -> TwoTests:
        return self._of_best(_BEST_FEW)

    def _reporting(self, tests: TwoTests) -> Reporting:
        def wider() -> Iterator[TwoTests]:
            orderings = self._space(len(tests.quantities))
            is_total = [one.total_of is not None for one in tests.quantities] == [True]
            work = orderings.tail_work // (1 if is_total else FITS_PER_TAIL_RANGE)
            most = None if self.problem.constraints is None else _FAR_LISTS
            for lattice in itertools.islice(orderings.wider_lattices(), most):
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
        levels = np.clip(np.exp(-excess / 2), MIN_PVALUE, 1 - ROUNDING)
        critical = [test.at_level(float(level)).critical(test.dof()) for level in levels.flat]
        return np.where(
            np.isinf(excess) | (excess == 0), excess, np.reshape(critical, excess.shape)
        )

    def _space(self, targets: int = 1, n_simultaneous: int = 1) -> PlausibleOrderings:
        """Return the orderings that the first test can accept."""
        own = self.own
        if not isinstance(own, RatioAnalysis):
            own.refuse("The second test")
        orderings = own.orderings
        if targets > 1 or n_simultaneous > 1:
            orderings = own.orderings_for(max(targets, 1), own.test.for_pairs(n_simultaneous))
        if orderings.log_threshold > MAX_LOG_THRESHOLD:
            raise SearchLimitError("The test's limit on the RSS is too large to compute with.")
        return orderings

    def _on_lattice(
        self, lattice: Lattice, work: int, quantities: Sequence[Quantity], n_simultaneous: int = 1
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
        tests = self._among(lattice, structures, quantities, n_simultaneous)
        first = first_test(self._test)
        statistic = first.statistic(lattice.best, lattice.slack)
        outside = max(float(first.tail(statistic, first.most_dof(len(quantities)))), MIN_PVALUE)
        return replace(tests, listed_down_to=0.0 if rules.single else outside, work=work)

    def _among(
        self,
        lattice: Lattice,
        structures: Structures,
        quantities: Sequence[Quantity],
        n_simultaneous: int,
    ) -> TwoTests:
        test = self._test if n_simultaneous == 1 else self._test.for_pairs(n_simultaneous)
        return two_tests(
            self.problem, test, self._factor, lattice.best, structures, quantities, n_simultaneous
        )

    def _of_best(self, count: int) -> TwoTests:
        """Return the tests of the structures that the first test ranks best, without a target."""
        if not isinstance(self.own, RatioAnalysis):
            self.own.refuse("The second test")
        lattice = self.own.orderings.lattice
        best = list_best(lattice, self.problem.rules, self.problem.limits, count)
        return self._among(lattice, best, [], 1)

    # Without the second test

    def _under(self, rules: Rules, test: RatioTest) -> Analysis:
        problem = replace(self.problem, rules=rules, constraints=None)
        kind = OneGraphAnalysis if rules.removes_edges else LikelihoodAnalysis
        return kind.or_conservative(self.method, problem, test, self._factor)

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
        return self.problem.constraints is not None and isinstance(self.own, RatioAnalysis)

    @cached_property
    def _best_graph(self) -> PlausibleOrderings:
        rules = self.problem.rules.without_constraints()
        return best_fits(self._factor, rules, self.problem.limits)

    def _estimate_past_limit(self, quantity: Quantity) -> float:
        is_known = self.problem.constraints is None
        return value_at_best(self._best_graph, quantity) if is_known else np.nan

    def _region_past_limit(
        self, error: Exception, quantity: Quantity, ask: Callable[[Analysis], RawRegion]
    ) -> RawRegion:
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
            farthest = [first.orderings.lattice.order_through(steps.tolist()) for steps in ends]
            orders = np.array(farthest, int).reshape(-1, lattice.d)
            edges = allowed_edges(orders) & ~(False if rules.forbidden is None else rules.forbidden)
            more = Structures(orders, edges, np.zeros(len(orders)))
            listed = more if self._test.is_universal else more.complete()
            more = more._replace(excess=GraphFits(self._factor, listed).rss - lattice.best)
            structures = Structures(*map(np.concatenate, zip(structures, more, strict=True)))
        return self._among(lattice, structures, [quantity], 1)

    def _profile_past_limit(
        self, quantity: Quantity, psi: np.ndarray, ask: Callable[[Analysis], RawProfile]
    ) -> RawProfile:
        try:
            found = ask(self._first_alone)
        except SearchLimitError:
            found = no_evidence(len(psi), 0.0)
        # What no complete graph can give is impossible for certain. The rest are bounds.
        exact = found.exact & np.isinf(found.statistic)
        excess = np.where(exact, np.inf, -2 * np.log(np.maximum(found.pvalue, MIN_PVALUE)) + 0.0)
        statistic = found.statistic if self._test.is_universal else self._statistic(excess)
        ceiling = float(statistic[~exact].min(initial=np.inf))
        return RawProfile(statistic, found.pvalue, exact, ceiling, self._critical)

    def _joint_past_limit(self, error: Exception, quantities: Sequence[Quantity]) -> RawJointRegion:
        joint = self._first_alone.joint_region(quantities)
        joint.exact = False
        joint.estimate = tuple(map(self._estimate_past_limit, quantities))
        return joint
