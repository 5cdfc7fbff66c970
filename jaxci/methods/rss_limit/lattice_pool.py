"""The structures of a lattice as a `Pool`. A fit's excess is its RSS less the best."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jaxci.batches import charts as solvers
from jaxci.errors import SearchLimitError
from jaxci.methods.any_target.pool import FITS_A_FAR_RANGE, Pool, most_structures, require_finite
from jaxci.methods.any_target.quantity import Quantity, relevant_to_any
from jaxci.methods.rss_limit.graph_fits import GraphFits
from jaxci.methods.rss_limit.likelihood_ratio import RatioTest
from jaxci.search.limits import ADVICE
from jaxci.search.orderings.lattice import Lattice
from jaxci.search.orderings.space import MOST_HEADROOM, Space, describe_count
from jaxci.search.orderings.structures import Structures, charts, distinct_structures


class LatticePool(GraphFits, Pool):
    """The structures that need a fit: of the space's own lattice, or of a wider one, `far`."""

    def __init__(
        self,
        space: Space,
        test: RatioTest,
        quantities: Sequence[Quantity],
        far: Lattice | None = None,
    ) -> None:
        self._space = space
        self._test = test
        self._lattice = space.lattice if far is None else far
        self.quantities = quantities
        self.alpha = test.alpha
        self.work = space.limits.work if far is None else space.far_work
        self.edge = self._lattice.slack
        self.is_complete = space.rules.single
        self.is_bounded = space.headroom <= MOST_HEADROOM
        work = self.work if far is None else self.work // FITS_A_FAR_RANGE
        super().__init__(space.factor, self._listed(work))

    def excess(self, rows: np.ndarray | slice, cost: np.ndarray) -> np.ndarray:
        return np.asarray(self.structures.excess[rows] + cost)

    def cost(self, excess: np.ndarray | float) -> np.ndarray:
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

    def wider(self) -> Iterator[Pool]:
        for lattice in self._space.wider_lattices():
            yield LatticePool(self._space, self._test, self.quantities, lattice)

    def allows(self, cause: int, effect: int) -> bool:
        return self._space.rules.allow(cause, effect)

    def _listed(self, work: int) -> Structures:
        space = self._space
        most = most_structures(work, space.limits.memory, self._lattice.d)
        relevant = partial(relevant_to_any, self.quantities)
        found = distinct_structures(self._lattice, space.rules, relevant, most)
        if found is None:
            raise SearchLimitError(
                f"There are {describe_count(*space.count(quick=True))} plausible orderings. This "
                f"target needs a fit of its own for more than {most:,} of them, which is "
                f"all that max_work={space.limits.work:,} and max_memory allow. {ADVICE}. Or raise "
                "the limits."
            )
        return found


def value_at_best(space: Space, quantity: Quantity) -> float:
    """Return the target in the best admissible fit."""
    best = space.best(1)
    value, _ = solvers.values(charts(space.factor, best), quantity.function, np.zeros(1))
    require_finite(value, best.orders, quantity)
    return float(value[0])
