"""The two tests as one `CandidateModels`, so that they give p-values and joint regions as any method does.

A fit's excess is −2 log p, for the largest level p at which both tests accept it. Its cost is what
that adds to the excess of the structure's best fits.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.inference.edge_knowledge.two_tests import TwoTests
from jaxci.inference.targets.candidates import CandidateModels
from jaxci.inference.targets.fits import Fitted, ranges_on, values_on
from jaxci.inference.targets.point_fits import Increases, PointFits, increases_of_points
from jaxci.precision import MIN_PVALUE

_FAR_LEVELS = (1e-6, 1e-30, 0.0)  # shares of alpha, to which a complete list is searched in turn


class Reporting(NamedTuple):
    """What a method adds to its two tests."""

    statistic: Callable[[np.ndarray], np.ndarray]  # from −2 log p to the method's own scale
    estimate: Callable[
        [np.ndarray, np.ndarray], float
    ]  # as `CandidateModels.estimate`, for rows of the tests
    wider: Callable[[], Iterator[TwoTests]]  # on ever longer lists of structures


class TwoTestCandidates(CandidateModels):
    """The structures that have a fit at all, best first.

    Attributes
    ----------
    rows
        Where each structure stands in `tests`.
    """

    def __init__(self, tests: TwoTests, reporting: Reporting, far: float | None = None) -> None:
        self.tests, self.reporting = tests, reporting
        self.quantities, self.alpha, self.work = tests.quantities, tests.alpha, tests.work
        self.is_complete = not tests.listed_down_to
        level = far or min(tests.listed_down_to or self.alpha, self.alpha)
        self.edge = float(_excess(max(level, 10 * MIN_PVALUE)))
        rows = np.argsort(tests.ranking, kind="stable")
        self.rows = rows[np.isfinite(tests.ranking[rows])]
        none = np.zeros(len(self.rows))
        excess = _excess(np.maximum(tests.pvalues(self.rows, none, none), MIN_PVALUE))
        self.structures = tests.second.fits.structures.take(self.rows)._replace(excess=excess)

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return self.tests.second.fits.whitened_fits(self.rows[rows])

    def weights(self, rows: np.ndarray) -> np.ndarray:
        return self.tests.second.fits.weights(self.rows[rows])

    def values(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> Fitted:
        _, second_slack = self._slacks(rows, slack)
        return values_on(self.tests.second.fits, self.rows[rows], function, second_slack)

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        """The ends cross where the two tests have no value in common."""
        first, second = self.tests.first.fits, self.tests.second.fits
        slack, second_slack = self._slacks(rows, slack)
        outer = ranges_on(first, self.rows[rows], function, slack, stop_beyond)
        inner = ranges_on(second, self.rows[rows], function, second_slack, np.column_stack(outer))
        low, high = np.maximum(outer.low, inner.low), np.minimum(outer.high, inner.high)
        return [low, high, np.isfinite(high - low)]

    def excess(self, rows: np.ndarray | slice, increase: np.ndarray) -> np.ndarray:
        return np.asarray(self.structures.excess[rows] + increase)

    def increase(self, excess: np.ndarray | float) -> np.ndarray:
        return np.asarray(excess - self.structures.excess)

    def increase_of_fits(
        self, rows: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """Return the cost in this pool of fits with these costs in the two tests."""
        pvalue = np.maximum(self.tests.pvalues(self.rows[rows], first, second), MIN_PVALUE)
        increase = np.maximum(_excess(pvalue) - self.structures.excess[rows], 0)
        return np.where(np.isinf(first + second), np.inf, increase)

    def laws(self, varying: np.ndarray | int) -> np.ndarray:
        return np.zeros(len(self.rows), int)  # the excess allows for the degrees of freedom

    def allowed(self, laws: np.ndarray) -> np.ndarray:
        return np.full(len(laws), _excess(self.alpha))

    def statistic(self, excess: np.ndarray | float) -> np.ndarray:
        return self.reporting.statistic(np.asarray(excess))

    def pvalue(self, excess: np.ndarray | float, laws: np.ndarray | None = None) -> np.ndarray:
        return np.asarray(np.exp(-excess / 2))

    def wider(self) -> Iterator["TwoTestCandidates"]:
        if self.is_complete:
            levels = (max(share * self.alpha, MIN_PVALUE) for share in _FAR_LEVELS)
            return (TwoTestCandidates(self.tests, self.reporting, level) for level in levels)
        return (TwoTestCandidates(tests, self.reporting) for tests in self.reporting.wider())

    def allows(self, cause: int, effect: int) -> bool:
        return True  # values that the knowledge rules out are never tested

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        return self.reporting.estimate(values, self.rows[rows]) if len(rows) else np.nan

    def _slacks(self, rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Return the two tests' slacks, for a slack in this pool."""
        excess = self.excess(rows, slack)
        found = np.zeros((2, len(rows)))
        # Structures that are solved together share their excess, up to rounding.
        distinct, first, index = np.unique(excess.round(9), True, True)
        for k in range(len(distinct)):
            level = max(float(self.pvalue(excess[first[k]])), MIN_PVALUE)
            found[:, index == k] = self.tests.slacks(level)[:, self.rows[rows[index == k]]]
        return np.asarray(np.maximum(found, 0))


class TwoTestPointFits(PointFits):
    """A target that the constraints settle is still tested by the first test.

    With a `side`, a value counts as accepted if the structure's end on that side reaches it. A hull
    holds a value if it is reached on both sides.
    """

    pool: TwoTestCandidates

    def __init__(self, pool: TwoTestCandidates, side: int = 0) -> None:
        super().__init__(pool)
        self._side = side
        self._first_varies = pool.tests.varying[0][pool.rows]
        first, quantity = pool.tests.first.fits, pool.quantities[0]
        self._first_value = np.column_stack(
            [values_on(first, pool.rows, one.function, self.slack).value for one in pool.quantities]
        )
        self._is_quick = len(pool.quantities) == 1 and quantity.total_of is not None

    def wider(self) -> Iterator[PointFits]:
        return (TwoTestPointFits(pool, self._side) for pool in self.pool.wider())

    def bounds(self, points: np.ndarray) -> Increases:
        if not self._is_quick:
            amount, exact = super().bounds(points)
            return Increases(amount, exact & (np.isinf(amount) | ~self._first_varies.any(axis=1)))
        # For a total effect, the first test alone is quick for all structures.
        count = len(self.slack)
        rows = np.tile(np.arange(count), len(points))
        first, _ = self._first(rows, points.repeat(count, axis=0))
        amount = self.pool.increase_of_fits(rows, first, np.zeros(len(rows))).reshape(-1, count)
        return Increases(amount, np.isinf(amount))

    def _fit(self, rows: np.ndarray, points: np.ndarray) -> Increases:
        pool = self.pool
        first = self._first(rows, points)
        free = self.free[rows] & self._is_beyond(points, self.value[rows])
        second = increases_of_points(
            pool.tests.second.fits, pool.quantities, pool.rows[rows], free, points
        )
        if self._is_quick:  # `bounds` has not compared the values that are settled
            differs = (
                self.constant[rows] & (points != 0) & self._is_beyond(points, self.value[rows])
            )
            second.amount[differs[:, 0]] = np.inf
        amount = pool.increase_of_fits(rows, first.amount, second.amount)
        return Increases(amount, (first.exact & second.exact) | np.isinf(amount))

    def _first(self, rows: np.ndarray, points: np.ndarray) -> Increases:
        pool, varies = self.pool, self._first_varies[rows]
        free = varies & self._is_beyond(points, self._first_value[rows])
        found = increases_of_points(
            pool.tests.first.fits, pool.quantities, pool.rows[rows], free, points
        )
        if self._is_quick:
            found.amount[~varies[:, 0] & (points[:, 0] != 0)] = np.inf
        return found

    def _is_beyond(self, points: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        return np.asarray((self._side * (points - estimates) > 0) | (self._side == 0))


def _excess(pvalue: np.ndarray | float) -> np.ndarray:
    return np.asarray(0.0 - 2 * np.log(pvalue))
