"""The two tests of ../edge_knowledge/, for a method whose test is a limit on the RSS.

The first test compares the RSS of an ordering's complete graph with the best RSS. The second
compares the RSS under the knowledge of edges with that of the same ordering's complete graph. It
has one degree of freedom for each absent edge, nearly binding constraint and varying target.

There are two exceptions. If the knowledge leaves a single structure, its absent edges and its
equalities are part of the model, and are not tested. A universal test, such as the split likelihood
ratio test, is valid under any constraints, so both tests use its limit and alpha is not divided.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxci.checks import STRICT_LEVEL
from jaxci.inference.edge_knowledge.constrained_fits import ConstrainedFits
from jaxci.inference.edge_knowledge.two_tests import SECOND_TEST_SHARE, ComponentTest, TwoTests
from jaxci.inference.likelihood_ratio.graph_fits import GraphFits, TotalEffectFits
from jaxci.inference.likelihood_ratio.ratio_test import Counts, Numbers, RatioTest
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity, is_one_total_effect
from jaxci.inference.targets.fits import Fits
from jaxci.orderings.plausible import slack_at
from jaxci.orderings.structures import Structures


class _RssRatioNull(NamedTuple):
    """The null distribution of n d log(RSS / reference) on each structure, as `test` gives it."""

    test: RatioTest
    reference: np.ndarray
    excess: np.ndarray  # the RSS of each structure's best fit, minus its reference
    dof: np.ndarray  # before the targets that vary are added

    def slack(self, level: np.ndarray, n_varying: np.ndarray) -> np.ndarray:
        test, dof = self.test, self.dof + n_varying
        critical = np.empty(len(level))
        for alpha in np.unique(level):
            critical[level == alpha] = test.at_level(float(alpha)).critical(dof[level == alpha])
        return np.asarray(slack_at(self.reference, critical / (test.n * test.d)) - self.excess)

    def pvalue(self, rows: np.ndarray, increase: np.ndarray, n_varying: np.ndarray) -> np.ndarray:
        test = self.test
        log_ratio = np.log1p((self.excess[rows] + increase) / self.reference[rows])
        statistic = test.n * test.d * log_ratio
        return test.tail(statistic, self.dof[rows] + n_varying)


def two_tests(
    problem: Problem,
    test: RatioTest,
    factor: np.ndarray,
    best: float,
    structures: Structures,
    quantities: Sequence[Quantity],
    n_simultaneous: int,
) -> TwoTests:
    """Return the structures' two tests. If others exist, the caller sets `unlisted_pvalue`.

    The structures' excess is their RSS minus `best`. `test` is the method's test for one of the
    `n_simultaneous` regions, so its level already allows for their number.
    """
    constraints, single = problem.constraints, problem.rules.single
    count = len(structures.orders)
    graphs = GraphFits(factor, structures)
    second: Fits = graphs
    least_increase, second_dof = np.zeros(count), np.zeros(count, int)
    if constraints is not None:
        second = constrained = ConstrainedFits(graphs, constraints, test.n)
        least_increase, second_dof = constrained.least_increase, constrained.n_nearly_binding

    # The first test uses the complete graphs, unless the absent edges are part of the model.
    has_all_edges = not problem.rules.removes_edges
    first_uses_graphs = single or (test.is_universal and not is_one_total_effect(quantities))
    unrestricted = (
        graphs if first_uses_graphs or has_all_edges else GraphFits(factor, structures.complete())
    )
    if is_one_total_effect(quantities) and (has_all_edges or not single):
        pair = quantities[0].total_effect_pair
        assert pair is not None
        unrestricted = TotalEffectFits(factor, structures.complete(), pair)
    first: Fits = unrestricted
    n_absent = (unrestricted.structures.edges & ~structures.edges).sum(axis=(1, 2))
    second_dof = second_dof + n_absent
    # The lattice gives the excess more accurately than a difference of two RSS would. So the RSS
    # of the graphs with and without the absent edges are both expressed through it.
    absent_increase = np.where(n_absent > 0, np.maximum(graphs.rss - unrestricted.rss, 0), 0)
    excess = structures.excess - (absent_increase if test.is_universal else 0)
    least_increase = least_increase + absent_increase
    reference = np.full(count, best * np.exp(test.offset(best)))
    excess = excess - best * np.expm1(test.offset(best))
    ordering_pvalue = np.full(count, np.inf if test.is_universal else 1.0)

    if single and not test.is_universal and constraints and constraints.functions.equality:
        functions = constraints.functions._replace(inequality=None)
        only_equalities = constraints._replace(bounds=None, functions=functions)
        first = under_equalities = ConstrainedFits(graphs, only_equalities, test.n)
        equality_increase = np.nan_to_num(under_equalities.least_increase, posinf=0)
        # The equalities are part of the model, unless the data reject them at the strict level.
        equality_null = _RssRatioNull(
            test, reference, equality_increase, under_equalities.n_equalities
        )
        strict_slack = equality_null.slack(np.full(count, STRICT_LEVEL), 0 * second_dof)
        ordering_pvalue *= strict_slack >= -best * (under_equalities.n_equalities == 0)
        reference, least_increase = (
            reference + equality_increase,
            np.maximum(least_increase - equality_increase, 0),
        )
        second_dof = second_dof - under_equalities.n_equalities

    first_null = _RssRatioNull(test, reference, excess, np.full(count, test.dof(constant=True)))
    share = np.full(count, test.alpha / problem.alpha)
    if test.is_universal:  # its limit on the RSS holds for the constrained fits too
        tests = (
            ComponentTest(first, first_null, share),
            ComponentTest(second, first_null._replace(excess=excess + least_increase), share),
        )
    else:
        second_null = _RssRatioNull(test, reference + excess, least_increase, second_dof)
        second_share = SECOND_TEST_SHARE * (second_dof > 0)
        tests = (
            ComponentTest(first, first_null, share * (1 - second_share)),
            ComponentTest(second, second_null, second_share / n_simultaneous),
        )
    return TwoTests(
        quantities,
        *tests,
        alpha=problem.alpha,
        ordering_pvalue=ordering_pvalue,
        rank_score=excess + least_increase,
        error_variance=best / test.d,
        unlisted_pvalue=0.0,
        work=problem.limits.work,
    )


def first_test(test: RatioTest) -> RatioTest:
    """Return the method's test at the smallest level that the first test has on any structure."""
    return (
        test
        if test.is_universal
        else _ReducedLevelTest(test.n, test.d, test.alpha, test.rules, test)
    )


@dataclass(frozen=True)
class _ReducedLevelTest(RatioTest):
    """The test `original`, with its level reduced by the second test's share of alpha."""

    original: RatioTest

    def offset(self, best: float) -> float:
        return self.original.offset(best)

    def dof(self, constant: bool | np.ndarray = False) -> np.ndarray:
        return self.original.dof(constant)

    def critical(self, dof: Counts) -> np.ndarray:
        return self.original.at_level((1 - SECOND_TEST_SHARE) * self.alpha).critical(dof)

    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        return np.asarray(
            np.minimum(self.original.tail(statistic, dof) / (1 - SECOND_TEST_SHARE), 1)
        )

    def for_pairs(self, count: int) -> RatioTest:
        original = self.original.for_pairs(count)
        return replace(self, alpha=original.alpha, original=original)
