"""The structures of a lattice as a `Pool`. A fit's excess is its RSS less the best."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jaxci.batches import charts as solvers
from jaxci.batches import stretches as batches
from jaxci.errors import SearchLimitError
from jaxci.fits.numerics.chart import Chart
from jaxci.methods.any_target.pool import FITS_A_FAR_RANGE, Pool, most_structures, require_finite
from jaxci.methods.any_target.quantity import Quantity, relevant_to_any
from jaxci.methods.rss_limit.likelihood_ratio import RatioTest
from jaxci.search.limits import ADVICE
from jaxci.search.orderings.lattice import Lattice
from jaxci.search.orderings.space import MOST_HEADROOM, Space, describe_count
from jaxci.search.orderings.structures import (
    Structures,
    charts,
    complete_graphs,
    distinct_structures,
)


class LatticePool(Pool):
    """By default all the structures of the space's own lattice that need a fit.

    `far` is a wider lattice to use in its place, and `structures` a choice among them. Structures
    that differ for the quantities `also_read` are kept apart too.
    """

    def __init__(
        self,
        space: Space,
        test: RatioTest,
        quantities: Sequence[Quantity],
        far: Lattice | None = None,
        structures: Structures | None = None,
        also_read: Sequence[Quantity] = (),
    ) -> None:
        self._space = space
        self._also_read = also_read
        self._test = test
        self._lattice = space.lattice if far is None else far
        first, *others = self.quantities = quantities
        # For one total effect, the reduced fit of each ordering's complete graph gives bounds.
        self._pair = None if others else first.total_of
        self.alpha = test.alpha
        self.work = space.limits.work if far is None else space.far_work
        self.edge = self._lattice.slack
        self.is_complete = space.rules.single
        self.is_bounded = space.headroom <= MOST_HEADROOM
        needs_far_ranges = far is not None and self._pair is None
        work = self.work // FITS_A_FAR_RANGE if needs_far_ranges else self.work
        self.structures = self._listed(work) if structures is None else structures

    def charts(self, rows: np.ndarray) -> Chart:
        return charts(self._space.factor, self.structures.take(rows))

    def excess(self, rows: np.ndarray | slice, cost: np.ndarray) -> np.ndarray:
        return np.asarray(self.structures.excess[rows] + cost)

    def cost(self, excess: np.ndarray | float) -> np.ndarray:
        return np.asarray(excess - self.structures.excess)

    def laws(self, varying: np.ndarray | int) -> np.ndarray:
        return np.asarray(
            self._test.dof(self.structures.absent, constant=True) + self.near + varying
        )

    def allowed(self, laws: np.ndarray) -> np.ndarray:
        return self._test.slack(self._lattice.best, laws)

    def statistic(self, excess: np.ndarray | float) -> np.ndarray:
        return self._test.statistic(self._lattice.best, excess)

    def pvalue(self, excess: np.ndarray | float, laws: np.ndarray | None = None) -> np.ndarray:
        dof = self._test.most_dof(len(self.quantities)) if laws is None else laws
        return self._test.tail(self.statistic(excess), dof)

    def wider(self) -> Iterator[Pool]:
        for lattice in self._space.wider_lattices():
            yield LatticePool(
                self._space, self._test, self.quantities, lattice, also_read=self._also_read
            )

    def allows(self, cause: int, effect: int) -> bool:
        return self._space.rules.allow(cause, effect)

    def cost_bounds(self, rows: np.ndarray, psi: np.ndarray) -> np.ndarray | None:
        if self._pair is None:
            return None
        # More edges only lower the RSS.
        graphs = complete_graphs(self._space.factor, self.structures.orders[rows], *self._pair)
        distance = np.abs(psi[:, None] - graphs.centre) * graphs.scale
        stretches = graphs.stretches.take(np.tile(np.arange(len(rows)), len(psi)))
        cost = batches.cheapest(stretches, distance.ravel()).reshape(distance.shape)
        return np.asarray(graphs.rss + cost - (self._lattice.best + self.structures.excess[rows]))

    def range_bounds(self, rows: np.ndarray, slack: np.ndarray) -> np.ndarray | None:
        if self._pair is None:
            return None
        graphs = complete_graphs(self._space.factor, self.structures.orders[rows], *self._pair)
        limit = self._lattice.best + self.structures.excess[rows] + slack
        radius = batches.widest(graphs.stretches, limit - graphs.rss) / graphs.scale
        return np.stack([graphs.centre, np.where(np.isnan(radius), np.inf, radius)])

    def _listed(self, work: int) -> Structures:
        space = self._space
        most = most_structures(work, space.limits.memory, self._lattice.d)
        relevant = partial(relevant_to_any, [*self.quantities, *self._also_read])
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
