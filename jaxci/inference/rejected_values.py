"""The p-values of rejected values, which can need orderings that are not plausible.

A model lists only the orderings that accept some value. The ordering that gives a rejected value
its largest p-value may not be among them, and the list then gives only a bound. Such values are
tested again on ever wider lattices or lists, until their p-values are exact or a limit is reached.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings


class TestedValues(NamedTuple):
    """The tests of some values on one lattice or list. Each array has one entry for each value.

    Where an entry is not exact, its statistic is a lower bound and its p-value an upper one.
    """

    statistic: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    beyond: np.ndarray  # an unlisted ordering could fit better; such an entry is never exact
    ceiling: float  # no unlisted ordering has a smaller statistic
    out_of_work: bool = False  # the work limit was reached, so a wider search would not help


# Its arguments are a lattice, the limit on the work, and the values to test.
LatticeTest = Callable[[Lattice, int, np.ndarray], TestedValues]


def search_wider_lattices(
    orderings: PlausibleOrderings, test: LatticeTest, values: np.ndarray, alpha: float
) -> TestedValues:
    """Apply `test` on the model's lattice, and then on wider ones for the values that need it."""
    tested = test(orderings.lattice, orderings.limits.work, values)
    wider_tests = (
        partial(test, lattice, orderings.tail_work) for lattice in orderings.wider_lattices()
    )
    pvalue_bound = alpha if orderings.log_threshold <= MAX_LOG_THRESHOLD else np.inf
    return refine_tail_pvalues(tested, wider_tests, values, pvalue_bound)


def refine_tail_pvalues(
    tested: TestedValues,
    wider_tests: Iterator[Callable[[np.ndarray], TestedValues]],
    values: np.ndarray,
    pvalue_bound: float,
) -> TestedValues:
    """Apply the `wider_tests` in turn to the values that an unlisted ordering could fit better.

    `tested` is the result on the model's own list, and `values` has one row for each value. Those
    that need a wider search are known to have p-values under `pvalue_bound`, and this is enforced
    against rounding errors. The result's ceiling is infinite if all the values are exact. A
    `SearchLimitError` from a wider test ends the search, and the bounds so far are returned.
    """
    statistic, pvalue, exact, beyond = (np.array(field) for field in tested[:4])
    pvalue[beyond] = np.minimum(pvalue[beyond], np.nextafter(pvalue_bound, 0))
    while beyond.any() and not tested.out_of_work:
        rows = np.flatnonzero(beyond)
        try:
            tested = next(wider_tests)(values[rows])
        except (StopIteration, SearchLimitError):
            break
        # The earlier bounds still hold, and are the tighter ones if the work has run out.
        statistic[rows] = np.maximum(statistic[rows], tested.statistic)
        pvalue[rows] = np.minimum(pvalue[rows], tested.pvalue)
        exact[rows] = tested.exact
        beyond[rows] = tested.beyond
    ceiling = np.inf if exact.all() else tested.ceiling
    return TestedValues(
        statistic, np.minimum(pvalue, 1), exact, beyond, ceiling, tested.out_of_work
    )
