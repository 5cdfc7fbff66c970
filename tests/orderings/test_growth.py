"""The grower of the lattice, against a list of all the orderings."""

import itertools
from functools import reduce

import numpy as np
import pytest

from jaxci.knowledge.rules import Rules
from jaxci.orderings.growth import SUM, WORST_STEP, ScoredSteps, grow
from jaxci.orderings.intersection import Intersection
from jaxci.orderings.lattice import as_lattice
from jaxci.orderings.limits import Limits
from jaxci.orderings.partial_order import KnownOrder
from jaxci.orderings.small_rss import SmallRss
from jaxci.orderings.step_tests import StepScores, StepTestFamily
from jaxci.orderings.structures import best_structures
from jaxci.sample.building import from_table
from jaxci.study import simulate

D = 5
ORDERS = list(itertools.permutations(range(D)))


class RandomTest:
    """Gives each step a random score, which is minus its p-value."""

    work = 0

    def __init__(self, seed):
        self.table = np.random.default_rng(seed).random((2**D, D)) - 1

    def __call__(self, members, wanted=None, max_work=np.inf):
        scores = self.table[members @ 2 ** np.arange(D)]
        return StepScores(scores, scores + 1)

    def critical(self, level):
        return -level

    def pvalues(self, scores):
        return -scores

    def score_steps(self, frontier):
        scores = np.take_along_axis(self(frontier.members).score, frontier.unplaced, axis=1)
        return ScoredSteps(scores + 1, scores + 1)

    def along(self, order):
        return [self.table[sum(2**k for k in order[:size]), order[size]] for size in range(D)]


def listed(family, level):
    return set(map(tuple, family.best(level, len(ORDERS)).orders.tolist()))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("scoring", [SUM, WORST_STEP], ids=["sum", "worst"])
def test_each_step_has_the_score_of_the_best_ordering_through_it(scoring, seed):
    test = RandomTest(seed)
    scores = {order: reduce(scoring.combine, np.add(test.along(order), 1)) for order in ORDERS}
    critical = np.quantile(list(scores.values()), 0.3) + 1e-9
    layers = grow(test.score_steps, scoring, critical, np.arange(D))
    lattice = as_lattice(layers, lambda best: critical - best if scoring is SUM else D)

    expected = {}
    for order in sorted(ORDERS, key=scores.get):
        for size in range(D if scores[order] <= critical else 0):
            expected.setdefault((tuple(sorted(order[:size])), order[size]), scores[order])
    sets = [tuple(np.flatnonzero(row).tolist()) for row in lattice.members[lattice.source]]
    least = lattice.least_score(np.arange(len(sets))) + (lattice.best if scoring is SUM else 0)
    steps = zip(sets, lattice.variable.tolist(), strict=True)
    assert dict(zip(steps, least, strict=True)) == pytest.approx(expected)

    orders = best_structures(lattice, Rules(), len(ORDERS)).orders.tolist()
    assert set(map(tuple, orders)) == {order for order in ORDERS if scores[order] <= critical}


def known_order(seed):
    before = np.zeros((D, D), bool)
    before[seed % D, (seed + 1) % D] = True
    return KnownOrder(D, Rules(before=before), Limits()), 0


def passing_steps(seed):
    return StepTestFamily(RandomTest(100 + seed), 0.1, D, Rules(), Limits()).search(), 0.1


def small_rss(seed):
    return SmallRss(from_table(simulate(D, 60, seed=seed).data), Rules(), Limits(), 0.05), 0.05


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("enclosing", [known_order, passing_steps, small_rss])
def test_growing_inside_a_family_gives_the_intersection(enclosing, seed):
    (outer, level), test = enclosing(seed), RandomTest(seed)
    passing = {order for order in ORDERS if max(test.along(order)) <= -0.1}
    both = listed(Intersection(test, 0.1, outer, level).search(), 0.1)
    assert both == passing & listed(outer, level)
    assert both < passing and both < listed(outer, level)


def test_no_family_is_left_if_every_ordering_is_rejected():
    assert StepTestFamily(RandomTest(0), 0.999, D, Rules(), Limits()).search() is None
    assert Intersection(RandomTest(0), 0.999, *known_order(0)).search() is None
