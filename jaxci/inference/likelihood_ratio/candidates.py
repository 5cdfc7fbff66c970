"""The candidate models of a likelihood ratio test, for any target.

Here a fit's lack of fit is its excess: its RSS minus the best RSS of any admissible ordering.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.inference.likelihood_ratio.graph_fits import GraphFits
from jaxci.inference.likelihood_ratio.ratio_test import RatioTest
from jaxci.inference.quantity import Quantity, relevant_to_any
from jaxci.inference.targets import evaluation
from jaxci.inference.targets.candidates import (
    FITS_PER_TAIL_RANGE,
    CandidateModels,
    max_structures,
    require_finite,
)
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.limits import ADVICE
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings, describe_count
from jaxci.orderings.structures import Structures, distinct_structures, whitened_fits


class LatticeCandidates(GraphFits, CandidateModels):
    """The structures that differ for the targets, among the plausible orderings.

    For the p-values of rejected values, they are taken from a `wider_lattice` instead.
    """

    def __init__(
        self,
        orderings: PlausibleOrderings,
        test: RatioTest,
        quantities: Sequence[Quantity],
        wider_lattice: Lattice | None = None,
    ) -> None:
        self._orderings = orderings
        self._test = test
        self._lattice = orderings.lattice if wider_lattice is None else wider_lattice
        self.quantities = quantities
        self.alpha = test.alpha
        self.work = orderings.limits.work if wider_lattice is None else orderings.tail_work
        self.cutoff = self._lattice.slack
        self.is_exhaustive = orderings.rules.single
        self.has_usable_limit = orderings.log_threshold <= MAX_LOG_THRESHOLD
        work = self.work if wider_lattice is None else self.work // FITS_PER_TAIL_RANGE
        super().__init__(orderings.factor, self._list_structures(work))
        self.least_lack_of_fit = self.structures.excess

    def dof(self, n_varying: np.ndarray | int) -> np.ndarray:
        return np.full(len(self.least_lack_of_fit), self._test.dof(constant=True) + n_varying)

    def critical_lack_of_fit(self, dof: np.ndarray) -> np.ndarray:
        return self._test.slack(self._lattice.best, dof)

    def statistic(self, lack_of_fit: np.ndarray | float) -> np.ndarray:
        return self._test.statistic(self._lattice.best, lack_of_fit)

    def pvalue(self, lack_of_fit: np.ndarray | float, dof: np.ndarray | None = None) -> np.ndarray:
        dof = self._test.most_dof(len(self.quantities)) if dof is None else dof
        return self._test.tail(self.statistic(lack_of_fit), dof)

    def wider_lists(self) -> Iterator[CandidateModels]:
        for lattice in self._orderings.wider_lattices():
            yield LatticeCandidates(self._orderings, self._test, self.quantities, lattice)

    def may_precede(self, cause: int, effect: int) -> bool:
        return self._orderings.rules.allows_before(cause, effect)

    def _list_structures(self, work: int) -> Structures:
        orderings = self._orderings
        max_count = max_structures(work, orderings.limits.memory, self._lattice.d)
        relevant = partial(relevant_to_any, self.quantities)
        structures = distinct_structures(self._lattice, orderings.rules, relevant, max_count)
        if structures is None:
            raise SearchLimitError(
                f"There are {describe_count(*orderings.count(quick=True))} plausible orderings. "
                f"This target needs a fit of its own for more than {max_count:,} of them, which is "
                f"all that max_work={orderings.limits.work:,} and max_memory allow. {ADVICE}. "
                "Or raise the limits."
            )
        return structures


def value_at_best(orderings: PlausibleOrderings, quantity: Quantity) -> float:
    """Return the target's value in the best admissible fit."""
    best = orderings.best(1)
    fits = whitened_fits(orderings.factor, best)
    value, _ = evaluation.values(fits, quantity.function, np.zeros(1))
    require_finite(value, best.orders, quantity)
    return float(value[0])
