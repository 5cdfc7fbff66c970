"""The adjustment sets of a partial order, against listing its orderings."""

import itertools

import numpy as np
import pytest

from jaxci.knowledge.rules import closure, orders_allowing
from jaxci.orderings.adjustment_sets import list_sets, movable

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
        for order in orders[orders_allowing(orders, before)].tolist()
        if order.index(cause) < order.index(effect)
    }
    sets = list_sets(before, cause, effect, len(expected))
    assert len(sets) == len(expected) and members(sets) == expected
    assert len(expected) == 1 or list_sets(before, cause, effect, len(expected) - 1) is None
    for given in sets:
        (own,) = members([given])
        near = (given ^ np.eye(D, dtype=bool))[movable(before, (cause, effect), given[None])[0]]
        assert members(near) == {other for other in expected if len(other ^ own) == 1}
