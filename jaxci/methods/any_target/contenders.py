"""What is known of one or two targets on each structure of a pool, before any constrained fit.

A *point* holds one value for each target. On a structure a target is *free*, or else its value is
settled: it is constant, or it is the second target and is tied to the first.
"""

from typing import NamedTuple

import numpy as np

from jaxci.methods.any_target.pool import Pool, Ranges, ranges_on, values_on
from jaxci.methods.any_target.ties import tie_slopes
from jaxci.precision import ROUNDING, TIE


class Costs(NamedTuple):
    """The costs of points, or lower bounds on them."""

    amount: np.ndarray
    exact: np.ndarray


class Contenders:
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
        Shape (structures,): as in `Pool.laws`.
    edge_ranges
        The ranges within `slack`, of the targets for which they have been needed.
    """

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.slack = np.maximum(pool.cost(pool.edge), 0)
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
        self.edge_ranges: dict[int, Ranges] = {}

    def ranges(self, target: int, slack: np.ndarray) -> Ranges:
        """Return one target's range on each structure, within the given slack."""
        low, high = (ends.copy() for ends in self._ranges_at_edge(target))
        self._solve_ranges(target, slack, slack != self.slack, Ranges(low, high))
        return Ranges(low, high)

    def excess(self, rows: np.ndarray | slice, cost: np.ndarray) -> np.ndarray:
        """Return the excess of structures at a cost. All of a slack gives the edge, unrounded."""
        return np.where(cost == self.slack[rows], self.pool.edge, self.pool.excess(rows, cost))

    def bounds(self, points: np.ndarray) -> Costs:
        """Return lower bounds that need no general fit. The shape is (points, structures)."""
        matches = self._settled_values_match(points)
        # A user's function could be flat up to the pool's edge, and vary beyond it.
        known = all(quantity.parts is not None for quantity in self.pool.quantities)
        amount = np.where(matches, 0.0, np.inf if known else self.slack)
        exact = np.where(matches, ~self.free.any(axis=1), known)
        (varying,) = self.free[:, 0].nonzero()
        quick = self.pool.cost_bounds(varying, points[:, 0])
        if quick is not None:
            amount[:, varying] = np.fmax(amount[:, varying], quick)
            return Costs(amount, exact)
        for target in range(points.shape[1]):
            reached = self._ranges_at_edge(target).hold(points[:, target, None])
            amount = np.where(reached | ~self.free[:, target], amount, np.fmax(amount, self.slack))
        return Costs(amount, exact)

    def _ranges_at_edge(self, target: int) -> Ranges:
        if target not in self.edge_ranges:
            found = Ranges(*np.empty((2, len(self.slack))))
            self._solve_ranges(target, self.slack, np.ones(len(self.slack), bool), found)
            self.edge_ranges[target] = found
        return self.edge_ranges[target]

    def _solve_ranges(self, target: int, slack: np.ndarray, where: np.ndarray, out: Ranges) -> None:
        out.low[where] = out.high[where] = self.value[where, target]
        rows = np.flatnonzero(where & ~self.constant[:, target] & (slack > 0))
        function = self.pool.quantities[target].function
        out.low[rows], out.high[rows] = ranges_on(self.pool, rows, function, slack[rows])

    def _settled_values_match(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point agrees with the targets that are not free on a structure."""
        # Axes: point, structure, target.
        expected = np.tile(self.value, (len(points), 1, 1))
        moved = self.slope * (points[:, :1] - self.value[:, 0])
        expected[:, :, -1] += np.where(self.slope == 0, 0, moved)
        tolerance = ROUNDING * np.abs(self.value) + TIE * np.abs(expected - self.value)
        agrees = np.abs(points[:, None] - expected) <= tolerance
        return np.asarray((agrees | self.free).all(axis=2))
