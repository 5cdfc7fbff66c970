"""The two tests of listed structures, when a method's test is a limit on the RSS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxci.checks import FIRM
from jaxci.methods.any_target.fits import Fits
from jaxci.methods.any_target.quantity import Quantity
from jaxci.methods.base import Problem
from jaxci.methods.rss_limit.graph_fits import GraphFits, TotalEffectFits
from jaxci.methods.rss_limit.likelihood_ratio import Counts, Numbers, RatioTest
from jaxci.methods.second_test.constrained_fits import ConstrainedFits
from jaxci.methods.second_test.two_tests import SHARE, Test, TwoTests
from jaxci.search.orderings.space import slack_at
from jaxci.search.orderings.structures import Structures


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

    def pvalue(self, rows: np.ndarray, cost: np.ndarray, varying: np.ndarray) -> np.ndarray:
        test = self.test
        statistic = test.n * test.d * np.log1p((self.excess[rows] + cost) / self.reference[rows])
        return test.tail(statistic, self.dof[rows] + varying)


def two_tests(
    problem: Problem,
    test: RatioTest,
    factor: np.ndarray,
    best: float,
    structures: Structures,
    quantities: Sequence[Quantity],
    sharers: int,
) -> TwoTests:
    """Return the tests, with nothing yet said of other structures.

    `structures` have their excess over `best`. `test` is that for one of `sharers` regions.
    """
    restrictions, single = problem.restrictions, problem.rules.single
    count = len(structures.orders)
    graphs = GraphFits(factor, structures)
    second: Fits = graphs
    least_cost, tested = np.zeros(count), np.zeros(count, int)
    if restrictions is not None:
        second = constrained = ConstrainedFits(graphs, restrictions, test.n)
        least_cost, tested = constrained.least_cost, constrained.near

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
    absent_cost = np.where(absent > 0, np.maximum(graphs.rss - unrestricted.rss, 0), 0)
    excess = structures.excess - (absent_cost if test.is_universal else 0)
    least_cost = least_cost + absent_cost
    reference = np.full(count, best * np.exp(test.offset(best)))
    excess = excess - best * np.expm1(test.offset(best))
    possible = np.full(count, np.inf if test.is_universal else 1.0)

    if single and not test.is_universal and restrictions and restrictions.further.equality:
        equalities = restrictions._replace(
            bounds=None, further=restrictions.further._replace(inequality=None)
        )
        first = model = ConstrainedFits(graphs, equalities, test.n)
        spent = np.nan_to_num(model.least_cost, posinf=0)
        # The equalities are assumed, unless the data firmly reject them.
        firm = _RssRatio(test, reference, spent, model.equalities)
        possible *= firm.slack(np.full(count, FIRM), 0 * tested) >= -best * (model.equalities == 0)
        reference, least_cost = reference + spent, np.maximum(least_cost - spent, 0)
        tested = tested - model.equalities

    own = _RssRatio(test, reference, excess, np.full(count, test.dof(constant=True)))
    share = np.full(count, test.alpha / problem.alpha)
    if test.is_universal:  # it holds for the constrained fits as it stands
        tests = (
            Test(first, own, share),
            Test(second, own._replace(excess=excess + least_cost), share),
        )
    else:
        of_edges = _RssRatio(test, reference + excess, least_cost, tested)
        taken = SHARE * (tested > 0)
        tests = Test(first, own, share * (1 - taken)), Test(second, of_edges, taken / sharers)
    return TwoTests(
        quantities,
        *tests,
        alpha=problem.alpha,
        possible_up_to=possible,
        ranking=excess + least_cost,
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
