"""Test effect sizes on ever wider lattices, until each has met its best ordering.

A model's lattice holds the orderings that can accept something. The best ordering for a rejected
effect size may lie outside it, and the lattice then gives only a bound.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings


class TestedValues(NamedTuple):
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
Test = Callable[[Lattice, int, np.ndarray], TestedValues]


def search_wider_lattices(
    orderings: PlausibleOrderings, test: Test, values: np.ndarray, alpha: float
) -> TestedValues:
    """Apply `test` on the model's lattice, and on wider ones to the values that are `beyond`."""
    own = test(orderings.lattice, orderings.limits.work, values)
    wider = (partial(test, lattice, orderings.tail_work) for lattice in orderings.wider_lattices())
    return look_further(
        own, wider, values, alpha if orderings.log_threshold <= MAX_LOG_THRESHOLD else np.inf
    )


def look_further(
    last: TestedValues,
    wider: Iterator[Callable[[np.ndarray], TestedValues]],
    values: np.ndarray,
    below: float,
) -> TestedValues:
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
    return TestedValues(statistic, np.minimum(pvalue, 1), exact, beyond, ceiling, last.out_of_work)
