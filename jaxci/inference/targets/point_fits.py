"""What is known of one or two targets on each structure of a pool, and the cost of a point.

A *point* holds one value for each target. On a structure a target is *free*, or else its value is
settled: it is constant, or it is the second target and is tied to the first.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxci.fits.targets.functions import stack
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.candidates import CandidateModels
from jaxci.inference.targets.fits import Fits, Ranges, increases_on, ranges_on, values_on
from jaxci.inference.targets.ties import tie_slopes
from jaxci.precision import AGREEMENT, ROUNDING, TIE


class Increases(NamedTuple):
    """The costs of points, or lower bounds on them."""

    amount: np.ndarray
    exact: np.ndarray


class PointFits:
    """The targets on the structures of a pool.

    Attributes
    ----------
    value, constant, free
        Shape (structures, targets).
    slope
        Shape (structures,): of the second target against the first where they are tied, else 0.
    slack
        Shape (structures,): the cost that takes a structure to the pool's edge.
    laws
        Shape (structures,): as in `CandidateModels.laws`.
    """

    def __init__(self, pool: CandidateModels) -> None:
        self.pool = pool
        self.slack = np.maximum(pool.increase(pool.edge), 0)
        every = np.arange(len(self.slack))
        fitted = [values_on(pool, every, one.function, self.slack) for one in pool.quantities]
        self.value = np.column_stack([one.value for one in fitted])
        self.constant = np.column_stack([one.constant for one in fitted])
        self.free = ~self.constant
        self.laws = pool.laws(self.free.sum(axis=1))
        self.slope = np.zeros(len(every))
        if len(pool.quantities) == 2:
            rows = every[self.free.all(axis=1)]
            self.slope[rows] = tie_slopes(pool, rows, self.value[rows], self.slack[rows])
            self.free[self.slope != 0, 1] = False
        self._edge_ranges = np.full((2, *self.value.shape), np.nan)  # until they are needed

    def wider(self) -> Iterator["PointFits"]:
        """Yield the same for the pools with ever greater edges."""
        return map(PointFits, self.pool.wider())

    def ranges(self, target: int, slack: np.ndarray) -> Ranges:
        """Return one target's range on each structure, within the given slack."""
        return self._ranges(target, np.arange(len(slack)), slack)

    def excess(self, rows: np.ndarray | slice, increase: np.ndarray) -> np.ndarray:
        """Return the excess of structures at a cost. All of a slack gives the edge, unrounded."""
        is_at_edge = (increase == self.slack[rows]) & (increase > 0)
        return np.where(is_at_edge, self.pool.edge, self.pool.excess(rows, increase))

    def bounds(self, points: np.ndarray) -> Increases:
        """Return lower bounds that need no general fit. The shape is (points, structures)."""
        matches = self._settled_values_match(points)
        # A user's function could be flat up to the pool's edge, and vary beyond it.
        known = all(quantity.parts is not None for quantity in self.pool.quantities)
        amount = np.where(matches, 0.0, np.inf if known else self.slack)
        exact = np.where(matches, ~self.free.any(axis=1), known)
        return Increases(np.fmax(amount, self._beyond_edge(points)), exact)

    def solve(self, rows: np.ndarray, points: np.ndarray) -> Increases:
        """Fit each of the structures `rows` to its point, whose settled values must match."""
        amount, exact = self._fit(rows, points)
        if points.shape[1] == 1:
            # A cost beyond the edge, for a value that is reached within it, is a local optimum.
            (far,) = (amount > self.slack[rows] * (1 + AGREEMENT)).nonzero()
            low, high = self._ranges_at_edge(0, rows[far])
            missed = far[np.isfinite(low) & (low < points[far, 0]) & (points[far, 0] < high)]
            amount[missed], exact[missed] = 0, False
        return Increases(amount, exact)

    def _fit(self, rows: np.ndarray, points: np.ndarray) -> Increases:
        return increases_of_points(self.pool, self.pool.quantities, rows, self.free[rows], points)

    def _beyond_edge(self, points: np.ndarray) -> np.ndarray:
        """Return a structure's slack where a point is out of its reach, and else 0."""
        reached = np.ones((len(points), len(self.slack)), bool)
        for target in range(points.shape[1]):
            found = self._ranges_at_edge(target, np.arange(len(self.slack)))
            reached &= found.hold(points[:, target, None]) | ~self.free[:, target]
        return np.where(reached, 0, self.slack)

    def _ranges_at_edge(self, target: int, rows: np.ndarray) -> Ranges:
        known = self._edge_ranges[:, :, target]
        todo = np.unique(rows[np.isnan(known[0, rows])])
        known[:, todo] = self._ranges(target, todo, self.slack[todo])
        return Ranges(*known[:, rows])

    def _ranges(self, target: int, rows: np.ndarray, slack: np.ndarray) -> Ranges:
        low, high = np.tile(self.value[rows, target], (2, 1))
        todo = ~self.constant[rows, target] & (slack > 0)
        function = self.pool.quantities[target].function
        low[todo], high[todo] = ranges_on(self.pool, rows[todo], function, slack[todo])
        return Ranges(low, high)

    def _settled_values_match(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point agrees with the targets that are not free on a structure."""
        # Axes: point, structure, target.
        expected = np.tile(self.value, (len(points), 1, 1))
        moved = self.slope * (points[:, :1] - self.value[:, 0])
        expected[:, :, -1] += np.where(self.slope == 0, 0, moved)
        tolerance = ROUNDING * np.abs(self.value) + TIE * np.abs(expected - self.value)
        agrees = np.abs(points[:, None] - expected) <= tolerance
        return np.asarray((agrees | self.free).all(axis=2))


def increases_of_points(
    fits: Fits,
    quantities: Sequence[Quantity],
    rows: np.ndarray,
    free: np.ndarray,
    points: np.ndarray,
) -> Increases:
    """Fit each of the structures `rows` to its point, in the targets that are `free` there.

    A fit that fails gives a lower bound: for two targets, the cost of either by itself.
    """
    amount = np.zeros(len(rows))
    both = free.sum(axis=1) == 2
    function = stack(*(quantity.function for quantity in quantities))
    amount[both] = increases_on(fits, function, rows[both], points[both])
    exact = np.isfinite(amount)
    amount[~exact] = 0
    singly = ~both | ~exact
    for target, quantity in enumerate(quantities):
        alone = free[:, target] & singly
        # A grid repeats each value along its other axis.
        cells = [rows[alone], points[alone, target]]
        (own, values), index = np.unique(cells, axis=1, return_inverse=True)
        found = increases_on(fits, quantity.function, own.astype(int), values)[index]
        amount[alone] = np.fmax(amount[alone], found)
        exact[alone] &= ~np.isnan(found)
    return Increases(amount, exact | np.isinf(amount))
