"""The two tests of listed structures, when a method's test is a limit on the RSS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxci.checks import STRICT_LEVEL
from jaxci.inference.edge_knowledge.constrained_fits import ConstrainedFits
from jaxci.inference.edge_knowledge.two_tests import SHARE, Test, TwoTests
from jaxci.inference.likelihood_ratio.graph_fits import GraphFits, TotalEffectFits
from jaxci.inference.likelihood_ratio.ratio_test import Counts, Numbers, RatioTest
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.fits import Fits
from jaxci.orderings.plausible import slack_at
from jaxci.orderings.structures import Structures


class _RssRatio(NamedTuple):
    """The statistic n d log(RSS / reference) on each structure, judged as by `test`."""

    test: RatioTest
    reference: np.ndarray
    excess: np.ndarray  # of each structure's best fit, over its reference
    dof: np.ndarray  # without the targets

    def slack(self, level: np.ndarray, varying: np.ndarray) -> np.ndarray:
        test, dof = self.test, self.dof + varying
        critical = np.empty(len(level))
        for one in np.unique(level):
            critical[level == one] = test.at_level(float(one)).critical(dof[level == one])
        return np.asarray(slack_at(self.reference, critical / (test.n * test.d)) - self.excess)

    def pvalue(self, rows: np.ndarray, increase: np.ndarray, varying: np.ndarray) -> np.ndarray:
        test = self.test
        statistic = (
            test.n * test.d * np.log1p((self.excess[rows] + increase) / self.reference[rows])
        )
        return test.tail(statistic, self.dof[rows] + varying)


def two_tests(
    problem: Problem,
    test: RatioTest,
    factor: np.ndarray,
    best: float,
    structures: Structures,
    quantities: Sequence[Quantity],
    n_simultaneous: int,
) -> TwoTests:
    """Return the tests, with nothing yet said of other structures.

    `structures` have their excess over `best`. `test` is that for one of `n_simultaneous` regions.
    """
    constraints, single = problem.constraints, problem.rules.single
    count = len(structures.orders)
    graphs = GraphFits(factor, structures)
    second: Fits = graphs
    least_increase, tested = np.zeros(count), np.zeros(count, int)
    if constraints is not None:
        second = constrained = ConstrainedFits(graphs, constraints, test.n)
        least_increase, tested = constrained.least_increase, constrained.near

    # The first test leaves the knowledge of edges out, but for what is part of a single model.
    is_complete = not problem.rules.removes_edges
    is_one_model = single or (test.is_universal and not _is_total(quantities))
    unrestricted = (
        graphs if is_one_model or is_complete else GraphFits(factor, structures.complete())
    )
    if _is_total(quantities) and (is_complete or not single):
        pair = quantities[0].total_of
        assert pair is not None
        unrestricted = TotalEffectFits(factor, structures.complete(), pair)
    first: Fits = unrestricted
    absent = (unrestricted.structures.edges & ~structures.edges).sum(axis=(1, 2))
    tested = tested + absent
    # The lattice's own excess is the more exact, so the other graphs' RSS is measured from it.
    absent_increase = np.where(absent > 0, np.maximum(graphs.rss - unrestricted.rss, 0), 0)
    excess = structures.excess - (absent_increase if test.is_universal else 0)
    least_increase = least_increase + absent_increase
    reference = np.full(count, best * np.exp(test.offset(best)))
    excess = excess - best * np.expm1(test.offset(best))
    possible = np.full(count, np.inf if test.is_universal else 1.0)

    if single and not test.is_universal and constraints and constraints.further.equality:
        equalities = constraints._replace(
            bounds=None, further=constraints.further._replace(inequality=None)
        )
        first = model = ConstrainedFits(graphs, equalities, test.n)
        spent = np.nan_to_num(model.least_increase, posinf=0)
        # The equalities are assumed, unless the data firmly reject them.
        firm = _RssRatio(test, reference, spent, model.equalities)
        possible *= firm.slack(np.full(count, STRICT_LEVEL), 0 * tested) >= -best * (
            model.equalities == 0
        )
        reference, least_increase = reference + spent, np.maximum(least_increase - spent, 0)
        tested = tested - model.equalities

    own = _RssRatio(test, reference, excess, np.full(count, test.dof(constant=True)))
    share = np.full(count, test.alpha / problem.alpha)
    if test.is_universal:  # it holds for the constrained fits as it stands
        tests = (
            Test(first, own, share),
            Test(second, own._replace(excess=excess + least_increase), share),
        )
    else:
        of_edges = _RssRatio(test, reference + excess, least_increase, tested)
        taken = SHARE * (tested > 0)
        tests = (
            Test(first, own, share * (1 - taken)),
            Test(second, of_edges, taken / n_simultaneous),
        )
    return TwoTests(
        quantities,
        *tests,
        alpha=problem.alpha,
        possible_up_to=possible,
        ranking=excess + least_increase,
        error_variance=best / test.d,
        listed_down_to=0.0,
        work=problem.limits.work,
    )


def _is_total(quantities: Sequence[Quantity]) -> bool:
    return len(quantities) == 1 and quantities[0].total_of is not None


def first_test(test: RatioTest) -> RatioTest:
    """Return the method's own test, at the least level that any structure gives it."""
    return test if test.is_universal else _LessShare(test.n, test.d, test.alpha, test.rules, test)


@dataclass(frozen=True)
class _LessShare(RatioTest):
    """The test `whole`, with the second test's share taken from its level."""

    whole: RatioTest

    def offset(self, best: float) -> float:
        return self.whole.offset(best)

    def dof(self, constant: bool | np.ndarray = False) -> np.ndarray:
        return self.whole.dof(constant)

    def critical(self, dof: Counts) -> np.ndarray:
        return self.whole.at_level((1 - SHARE) * self.alpha).critical(dof)

    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        return np.asarray(np.minimum(self.whole.tail(statistic, dof) / (1 - SHARE), 1))

    def for_pairs(self, count: int) -> RatioTest:
        whole = self.whole.for_pairs(count)
        return replace(self, alpha=whole.alpha, whole=whole)
