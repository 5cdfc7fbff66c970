"""The adjustment sets of a partial order, against listing its orderings."""

import itertools

import numpy as np
import pytest

from jaxci.knowledge.rules import agree, closure
from jaxci.search.adjustment.sets import list_sets, neighbours
from jaxci.study import simulate
from tests import brute

D = 7


def members(sets):
    return {frozenset(np.flatnonzero(given).tolist()) for given in sets}


@pytest.mark.parametrize("seed", range(8))
def test_the_sets_are_those_before_the_cause_in_some_ordering(seed):
    rng = np.random.default_rng(seed)
    before = closure(np.tril(rng.random((D, D)) < 0.15, -1))
    cause, effect = np.sort(rng.choice(D, 2, replace=False)).tolist()
    orders = np.array(list(itertools.permutations(range(D))))
    expected = {
        frozenset(order[: order.index(cause)])
        for order in orders[agree(orders, before)].tolist()
        if order.index(cause) < order.index(effect)
    }
    sets = list_sets(before, cause, effect, len(expected))
    assert len(sets) == len(expected) and members(sets) == expected
    assert len(expected) == 1 or list_sets(before, cause, effect, len(expected) - 1) is None
    for given in sets:
        (own,) = members([given])
        near = neighbours(np.eye(D), before, (cause, effect), given, D)
        assert members(near) == {other for other in expected if len(other ^ own) == 1}


def test_the_neighbours_that_change_the_residuals_most_are_kept():
    cov = brute.covariance(simulate(D, 200, seed=1).data)
    given = np.isin(np.arange(D), [2, 3])

    def partial_r2(a, b, others):
        kept = [a, b, *others - {a, b}]
        precision = np.linalg.inv(cov[np.ix_(kept, kept)])
        return precision[0, 1] ** 2 / (precision[0, 0] * precision[1, 1])

    change = {k: partial_r2(k, 0, {2, 3}) + partial_r2(k, 1, {0, 2, 3}) for k in range(2, D)}
    near = neighbours(np.linalg.cholesky(cov).T, np.zeros((D, D), bool), (0, 1), given, 4)
    assert (near ^ given).argmax(axis=1).tolist() == sorted(change, key=change.get)[:0:-1]
