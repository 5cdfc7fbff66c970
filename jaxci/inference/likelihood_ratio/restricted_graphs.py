"""A likelihood ratio test when knowledge removes edges, or constrains their weights.

The structures are listed, and each gets the two tests of edge_tests.py. If there are too many,
the first test alone gives a conservative answer.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from jaxci.errors import SearchLimitError, SearchLimitWarning, warn
from jaxci.inference import unions
from jaxci.inference.analysis import Analysis, NamedMethod
from jaxci.inference.answers import RawJointRegion, RawProfile, RawRegion, no_evidence, whole_line
from jaxci.inference.constraints import placeholder_for_edges
from jaxci.inference.edge_knowledge.analysis import (
    MAX_WIDER_LISTS,
    ProfileFrom,
    RegionFrom,
    SecondTestAnalysis,
)
from jaxci.inference.edge_knowledge.pvalues import MethodCallbacks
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
from jaxci.inference.quantity import Quantity, is_one_total_effect, relevant_to_any
from jaxci.inference.targets.candidates import FITS_PER_TAIL_RANGE, minus_two_log
from jaxci.knowledge.rules import Rules, allowed_edges
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings, list_best
from jaxci.orderings.structures import Structures, distinct_structures, whitened_fits
from jaxci.precision import MIN_PVALUE, ROUNDING

# This many of the best structures are tested to show quickly that some structure is plausible, and
# to bound how much too wide a conservative region is.
_BEST_FEW = 6
# The second test changes the ranking of the orderings, so `orders` lists at least this many.
_MIN_ORDERINGS_RANKED = 1000


class RestrictedGraphAnalysis(SecondTestAnalysis):
    """The two tests of a likelihood ratio method.

    `base` is the analysis by the first test alone. Its lattice holds every ordering that both tests
    can accept. If that lattice was too large to build, `base` is not a `RatioAnalysis`, and there
    is no second test.
    """

    def __init__(
        self, method: NamedMethod, problem: Problem, test: RatioTest, factor: np.ndarray
    ) -> None:
        self.method, self.problem = method, problem
        self._test, self._factor = test, factor
        # With a universal test, the limit on the RSS also holds for graphs with edges removed.
        # Their larger RSS can then be used to prune the lattice.
        known = problem.rules
        rules = known.without_constraints() if test.is_universal else known.for_first_test()
        super().__init__(self._single_test_analysis(rules, first_test(test)), problem)

    def orders(self, limit: int) -> np.ndarray:
        if not isinstance(self.base, RatioAnalysis):
            return self.base.orders(limit)
        count = max(
            limit, min(_MIN_ORDERINGS_RANKED, self._max_structures(self.problem.limits.work))
        )
        tests = self._tests_of_best(count)
        while len(tests.plausible) < limit and len(tests.rank_score) == count:
            count *= 4
            try:
                tests = self._tests_of_best(count)
            except SearchLimitError:
                warn(
                    "There may be more plausible orderings than these, but looking further would "
                    "pass the limits.",
                    SearchLimitWarning,
                )
        return np.asarray(tests.second.fits.structures.orders[tests.plausible[:limit]])

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        _, max_count = self.base.count_orders(quick=quick)
        affordable = self._max_structures(self.problem.limits.work) // (100 if quick else 1)
        if max_count > max(affordable, _BEST_FEW) or not isinstance(self.base, RatioAnalysis):
            return 1, max_count
        count = len(self._tests_of_best(max_count).plausible)
        return count, count

    def best_order(self) -> np.ndarray:
        return super().best_order() if self._has_constrained_best else self._best_graph.order

    def weights(self) -> np.ndarray:
        if self._has_constrained_best:
            return super().weights()
        return np.asarray(whitened_fits(self._factor, self._best_graph.best(1)).centre[0]) + 0.0

    def refuse(self, what: str, alternatives: str = "") -> NoReturn:
        if not isinstance(self.base, RatioAnalysis):
            self.base.refuse(what)
        refuse_under_edges(self.method.name, what)

    def using(self, solver: str) -> Analysis:
        return super().using(solver) if isinstance(self.base, RatioAnalysis) else self

    # The two tests

    def _tests(self, quantities: Sequence[Quantity], n_simultaneous: int = 1) -> TwoTests:
        orderings = self._plausible_orderings(len(quantities), n_simultaneous)
        work = self.problem.limits.work
        return self._tests_on_lattice(orderings.lattice, work, quantities, n_simultaneous)

    def _tests_of_best_few(self) -> TwoTests:
        return self._tests_of_best(_BEST_FEW)

    def _callbacks(self, tests: TwoTests) -> MethodCallbacks:
        def wider_tests() -> Iterator[TwoTests]:
            orderings = self._plausible_orderings(len(tests.quantities))
            is_total = is_one_total_effect(tests.quantities)
            work = orderings.tail_work // (1 if is_total else FITS_PER_TAIL_RANGE)
            max_lists = None if self.problem.constraints is None else MAX_WIDER_LISTS
            for lattice in itertools.islice(orderings.wider_lattices(), max_lists):
                yield self._tests_on_lattice(lattice, work, tests.quantities)

        return MethodCallbacks(self._statistic, lambda values, _: float(values[0]), wider_tests)

    @property
    def _critical(self) -> float:
        return float(self._test.critical(self._test.dof()))

    def _statistic(self, lack_of_fit: np.ndarray) -> np.ndarray:
        """Convert −2 log p to the value of the method's statistic that has the p-value p."""
        test = self._test
        if test.is_universal:
            return lack_of_fit
        levels = np.clip(np.exp(-lack_of_fit / 2), MIN_PVALUE, 1 - ROUNDING)
        critical = [test.at_level(float(level)).critical(test.dof()) for level in levels.flat]
        is_extreme = np.isinf(lack_of_fit) | (lack_of_fit == 0)
        return np.where(is_extreme, lack_of_fit, np.reshape(critical, lack_of_fit.shape))

    def _plausible_orderings(
        self, n_targets: int = 1, n_simultaneous: int = 1
    ) -> PlausibleOrderings:
        """Return the orderings that the first test can accept."""
        base = self.base
        if not isinstance(base, RatioAnalysis):
            base.refuse("The second test")
        orderings = base.orderings
        if n_targets > 1 or n_simultaneous > 1:
            orderings = base.orderings_for(max(n_targets, 1), base.test.for_pairs(n_simultaneous))
        if orderings.log_threshold > MAX_LOG_THRESHOLD:
            raise SearchLimitError("The test's limit on the RSS is too large to compute with.")
        return orderings

    def _tests_on_lattice(
        self, lattice: Lattice, work: int, quantities: Sequence[Quantity], n_simultaneous: int = 1
    ) -> TwoTests:
        """Return the tests of the lattice's structures that differ for the targets or knowledge."""
        rules = self.problem.rules
        dependencies = [*quantities, *self.problem.constraints_read]
        if rules.forbidden is not None and not self._test.is_universal:
            dependencies.append(
                placeholder_for_edges(rules.forbidden, self.problem.sample.variables)
            )
        max_count = self._max_structures(work)
        structures = distinct_structures(
            lattice, rules, partial(relevant_to_any, dependencies), max_count
        )
        if structures is None:
            raise SearchLimitError(
                f"The knowledge of edges needs a fit for more than {max_count:,} orderings, which "
                "passes max_work or max_memory. Give tiers or other knowledge of the order, or "
                "raise the limits."
            )
        tests = self._tests_on(lattice, structures, quantities, n_simultaneous)
        first = first_test(self._test)
        statistic = first.statistic(lattice.best, lattice.slack)
        unlisted_pvalue = max(
            float(first.tail(statistic, first.most_dof(len(quantities)))), MIN_PVALUE
        )
        return replace(tests, unlisted_pvalue=0.0 if rules.single else unlisted_pvalue, work=work)

    def _tests_on(
        self,
        lattice: Lattice,
        structures: Structures,
        quantities: Sequence[Quantity],
        n_simultaneous: int,
    ) -> TwoTests:
        """Return the tests of the given structures."""
        test = self._test if n_simultaneous == 1 else self._test.for_pairs(n_simultaneous)
        return two_tests(
            self.problem, test, self._factor, lattice.best, structures, quantities, n_simultaneous
        )

    def _tests_of_best(self, count: int) -> TwoTests:
        """Return the tests of the structures that the first test ranks best, without a target."""
        if not isinstance(self.base, RatioAnalysis):
            self.base.refuse("The second test")
        lattice = self.base.orderings.lattice
        best = list_best(lattice, self.problem.rules, self.problem.limits, count)
        return self._tests_on(lattice, best, [], 1)

    # Without the second test

    def _single_test_analysis(self, rules: Rules, test: RatioTest) -> Analysis:
        """Return the analysis by a single test under these rules, without the constraints."""
        problem = replace(self.problem, rules=rules, constraints=None)
        analysis_class = OneGraphAnalysis if rules.removes_edges else LikelihoodAnalysis
        return analysis_class.or_conservative(self.method, problem, test, self._factor)

    @cached_property
    def _rules_of_first_test(self) -> Rules:
        """The knowledge that the first test uses."""
        rules = self.problem.rules.for_first_test()
        if rules.orders is None:
            return rules
        return replace(rules, orders=np.unique(rules.orders, axis=0))  # graphs can share an order

    @cached_property
    def _without_edge_knowledge(self) -> Analysis:
        return self._single_test_analysis(self._rules_of_first_test, self._test)

    @cached_property
    def _first_test_alone(self) -> Analysis:
        """The analysis by the first test alone, whose regions contain those of the two tests."""
        if not self.problem.rules.removes_edges:
            return self.base
        return self._single_test_analysis(self._rules_of_first_test, first_test(self._test))

    @property
    def _has_constrained_best(self) -> bool:
        return self.problem.constraints is not None and isinstance(self.base, RatioAnalysis)

    @cached_property
    def _best_graph(self) -> PlausibleOrderings:
        """The best fits under the knowledge of the graph, without the constraints."""
        rules = self.problem.rules.without_constraints()
        return best_fits(self._factor, rules, self.problem.limits)

    def _estimate_past_limit(self, quantity: Quantity) -> float:
        if self.problem.constraints is not None:  # the best constrained fit is not known
            return np.nan
        return value_at_best(self._best_graph, quantity)

    def _region_past_limit(
        self, error: Exception, quantity: Quantity, region_from: RegionFrom
    ) -> RawRegion:
        estimate = self._estimate_past_limit(quantity)
        try:
            conservative = region_from(self._first_test_alone)
        except SearchLimitError:
            return whole_line(estimate)
        if not conservative.intervals:  # the region is {0}, so it is exact
            return conservative._replace(estimate=0.0)
        gap = np.inf
        with suppress(SearchLimitError):
            subset = region(self._tests_for_subset(quantity), self._implied_range(quantity), np.nan)
            gap = unions.gap(subset.intervals, conservative.intervals) if subset.exact else np.inf
        return conservative._replace(estimate=estimate, exact=False, gap=gap)

    def _tests_for_subset(self, quantity: Quantity) -> TwoTests:
        """Return the tests of a few structures, whose region is a subset of the exact one."""
        lattice, rules = self._plausible_orderings().lattice, self.problem.rules
        structures = list_best(lattice, rules, self.problem.limits, _BEST_FEW)
        first, pair = self._first_test_alone, quantity.total_effect_pair
        if isinstance(first, LikelihoodAnalysis) and pair is not None and rules.graphs is None:
            # Add the orderings that give the ends of the first test's region. They are likely to
            # give extreme values under the knowledge of edges too.
            ends = first.accepted([pair])[pair].ends
            extreme_orders = [
                first.orderings.lattice.order_through(steps.tolist()) for steps in ends
            ]
            orders = np.array(extreme_orders, int).reshape(-1, lattice.d)
            edges = allowed_edges(orders) & (True if rules.forbidden is None else ~rules.forbidden)
            extra = Structures(orders, edges, np.zeros(len(orders)))
            listed = extra if self._test.is_universal else extra.complete()
            extra = extra._replace(excess=GraphFits(self._factor, listed).rss - lattice.best)
            structures = Structures(*map(np.concatenate, zip(structures, extra, strict=True)))
        return self._tests_on(lattice, structures, [quantity], 1)

    def _profile_past_limit(
        self, quantity: Quantity, psi: np.ndarray, profile_from: ProfileFrom
    ) -> RawProfile:
        try:
            found = profile_from(self._first_test_alone)
        except SearchLimitError:
            found = no_evidence(len(psi), 0.0)
        # A value that no fit of the first test can have is impossible under both tests too. For all
        # other values, the first test gives only bounds.
        exact = found.exact & np.isinf(found.statistic)
        lack_of_fit = np.where(exact, np.inf, minus_two_log(np.maximum(found.pvalue, MIN_PVALUE)))
        statistic = found.statistic if self._test.is_universal else self._statistic(lack_of_fit)
        ceiling = float(statistic[~exact].min(initial=np.inf))
        return RawProfile(statistic, found.pvalue, exact, ceiling, self._critical)

    def _joint_past_limit(self, error: Exception, quantities: Sequence[Quantity]) -> RawJointRegion:
        joint = self._first_test_alone.joint_region(quantities)
        joint.exact = False
        joint.estimate = tuple(map(self._estimate_past_limit, quantities))
        return joint
