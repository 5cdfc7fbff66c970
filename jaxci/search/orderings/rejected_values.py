"""Test effect sizes on ever wider lattices, until each has met its best ordering.

A model's lattice holds the orderings that can accept something. The best ordering for a rejected
effect size may lie outside it, and the lattice then gives only a bound.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.search.orderings.lattice import Lattice
from jaxci.search.orderings.space import MOST_HEADROOM, Space


class Tested(NamedTuple):
    """What one lattice says of some values. Each array has one entry a value.

    Where an entry is not exact, its statistic is a lower bound and its p-value an upper one.
    """

    statistic: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    beyond: np.ndarray  # an ordering outside the lattice could do better; never exact
    ceiling: float  # the statistic at the lattice's edge
    out_of_work: bool = False  # a wider lattice would only run out again


# From a lattice, the work that it may take, and the values to test.
Test = Callable[[Lattice, int, np.ndarray], Tested]


def widen(space: Space, test: Test, values: np.ndarray, alpha: float) -> Tested:
    """Apply `test` on the model's lattice, and on wider ones to the values that are `beyond`."""
    own = test(space.lattice, space.limits.work, values)
    wider = (partial(test, lattice, space.far_work) for lattice in space.wider_lattices())
    return look_further(own, wider, values, alpha if space.headroom <= MOST_HEADROOM else np.inf)


def look_further(
    last: Tested, wider: Iterator[Callable[[np.ndarray], Tested]], values: np.ndarray, below: float
) -> Tested:
    """Apply the `wider` tests in turn to the values that are still `beyond`.

    `values` has one row a value. Those that the first result leaves beyond are known to have
    p-values under `below`, whatever rounding makes of them. The result's ceiling is infinite if all
    the values are exact. A `SearchLimitError` from a wider test just ends the widening.
    """
    statistic, pvalue, exact, beyond = (np.array(field) for field in last[:4])
    pvalue[beyond] = np.minimum(pvalue[beyond], np.nextafter(below, 0))
    while beyond.any() and not last.out_of_work:
        rows = np.flatnonzero(beyond)
        try:
            last = next(wider)(values[rows])
        except (StopIteration, SearchLimitError):
            break
        # The earlier bounds still hold, and are the tighter ones if the work has run out.
        statistic[rows] = np.maximum(statistic[rows], last.statistic)
        pvalue[rows] = np.minimum(pvalue[rows], last.pvalue)
        exact[rows] = last.exact
        beyond[rows] = last.beyond
    ceiling = np.inf if exact.all() else last.ceiling
    return Tested(statistic, np.minimum(pvalue, 1), exact, beyond, ceiling, last.out_of_work)
