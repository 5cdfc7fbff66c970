"""The structures of a lattice as a `CandidateModels`. A fit's excess is its RSS less the best."""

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
    """The structures that need a fit: of the space's own lattice, or of a wider one, `far`."""

    def __init__(
        self,
        orderings: PlausibleOrderings,
        test: RatioTest,
        quantities: Sequence[Quantity],
        far: Lattice | None = None,
    ) -> None:
        self._space = orderings
        self._test = test
        self._lattice = orderings.lattice if far is None else far
        self.quantities = quantities
        self.alpha = test.alpha
        self.work = orderings.limits.work if far is None else orderings.tail_work
        self.edge = self._lattice.slack
        self.is_complete = orderings.rules.single
        self.is_bounded = orderings.log_threshold <= MAX_LOG_THRESHOLD
        work = self.work if far is None else self.work // FITS_PER_TAIL_RANGE
        super().__init__(orderings.factor, self._listed(work))

    def excess(self, rows: np.ndarray | slice, increase: np.ndarray) -> np.ndarray:
        return np.asarray(self.structures.excess[rows] + increase)

    def increase(self, excess: np.ndarray | float) -> np.ndarray:
        return np.asarray(excess - self.structures.excess)

    def laws(self, varying: np.ndarray | int) -> np.ndarray:
        return np.full(len(self.structures.excess), self._test.dof(constant=True) + varying)

    def allowed(self, laws: np.ndarray) -> np.ndarray:
        return self._test.slack(self._lattice.best, laws)

    def statistic(self, excess: np.ndarray | float) -> np.ndarray:
        return self._test.statistic(self._lattice.best, excess)

    def pvalue(self, excess: np.ndarray | float, laws: np.ndarray | None = None) -> np.ndarray:
        dof = self._test.most_dof(len(self.quantities)) if laws is None else laws
        return self._test.tail(self.statistic(excess), dof)

    def wider(self) -> Iterator[CandidateModels]:
        for lattice in self._space.wider_lattices():
            yield LatticeCandidates(self._space, self._test, self.quantities, lattice)

    def allows(self, cause: int, effect: int) -> bool:
        return self._space.rules.allow(cause, effect)

    def _listed(self, work: int) -> Structures:
        orderings = self._space
        most = max_structures(work, orderings.limits.memory, self._lattice.d)
        relevant = partial(relevant_to_any, self.quantities)
        found = distinct_structures(self._lattice, orderings.rules, relevant, most)
        if found is None:
            raise SearchLimitError(
                f"There are {describe_count(*orderings.count(quick=True))} plausible orderings. This "
                f"target needs a fit of its own for more than {most:,} of them, which is "
                f"all that max_work={orderings.limits.work:,} and max_memory allow. {ADVICE}. Or raise "
                "the limits."
            )
        return found


def value_at_best(orderings: PlausibleOrderings, quantity: Quantity) -> float:
    """Return the target in the best admissible fit."""
    best = orderings.best(1)
    value, _ = evaluation.values(
        whitened_fits(orderings.factor, best), quantity.function, np.zeros(1)
    )
    require_finite(value, best.orders, quantity)
    return float(value[0])
