"""The two tests as one `CandidateModels`, so that ../targets/ gives p-values and joint regions.

A fit's lack of fit is −2 log p, where p is the largest alpha at which both tests accept it. Its
increase is on the same scale: the amount by which that exceeds the structure's least lack of fit.
It is not an increase in the RSS, and the methods here convert it to and from the two tests' own.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.inference.edge_knowledge.two_tests import TwoTests
from jaxci.inference.quantity import is_one_total_effect
from jaxci.inference.targets.candidates import TAIL_SHARES_OF_ALPHA, CandidateModels, minus_two_log
from jaxci.inference.targets.fits import TargetEstimates, ranges_on, values_on
from jaxci.inference.targets.point_fits import Increases, PointFits, increases_of_points
from jaxci.precision import MIN_PVALUE


class MethodCallbacks(NamedTuple):
    """The parts of a `TwoTestCandidates` that depend on the method.

    Attributes
    ----------
    statistic
        Converts −2 log p to the scale of the method's statistic.
    estimate
        As `CandidateModels.estimate`, with the rows numbered as in the `TwoTests`.
    wider_tests
        Yields the two tests on ever longer lists of structures.
    """

    statistic: Callable[[np.ndarray], np.ndarray]
    estimate: Callable[[np.ndarray, np.ndarray], float]
    wider_tests: Callable[[], Iterator[TwoTests]]


class TwoTestCandidates(CandidateModels):
    """The structures of `tests` on which some fit obeys the knowledge, best first.

    If all admissible structures are listed, a `tail_level` below alpha can set the cutoff.

    Attributes
    ----------
    test_rows
        Each structure's row in `tests`.
    """

    def __init__(
        self, tests: TwoTests, callbacks: MethodCallbacks, tail_level: float | None = None
    ) -> None:
        self.tests, self._callbacks = tests, callbacks
        self.quantities, self.alpha, self.work = tests.quantities, tests.alpha, tests.work
        self.is_exhaustive = not tests.unlisted_pvalue
        level = tail_level or min(tests.unlisted_pvalue or self.alpha, self.alpha)
        self.cutoff = float(minus_two_log(max(level, 10 * MIN_PVALUE)))
        rows = np.argsort(tests.rank_score, kind="stable")
        self.test_rows = rows[np.isfinite(tests.rank_score[rows])]
        no_increase = np.zeros(len(self.test_rows))
        pvalues = tests.pvalues(self.test_rows, no_increase, no_increase)
        self.least_lack_of_fit = minus_two_log(np.maximum(pvalues, MIN_PVALUE))
        self.structures = tests.second.fits.structures.take(self.test_rows)

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return self.tests.second.fits.whitened_fits(self.test_rows[rows])

    def weights(self, rows: np.ndarray) -> np.ndarray:
        return self.tests.second.fits.weights(self.test_rows[rows])

    def values(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> TargetEstimates:
        _, second_slack = self._slacks_of_tests(rows, slack)
        return values_on(self.tests.second.fits, self.test_rows[rows], function, second_slack)

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        """Intersect the two tests' ranges. If they do not overlap, then low > high."""
        tests, test_rows = self.tests, self.test_rows[rows]
        first_slack, second_slack = self._slacks_of_tests(rows, slack)
        first = ranges_on(tests.first.fits, test_rows, function, first_slack, stop_beyond)
        first_ends = np.column_stack(first)
        second = ranges_on(tests.second.fits, test_rows, function, second_slack, first_ends)
        low, high = np.maximum(first.low, second.low), np.minimum(first.high, second.high)
        return [low, high, np.isfinite(high - low)]

    def combined_increase(
        self, rows: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """Return the increase in −2 log p, given the increases in the first and the second test."""
        pvalue = np.maximum(self.tests.pvalues(self.test_rows[rows], first, second), MIN_PVALUE)
        increase = np.maximum(minus_two_log(pvalue) - self.least_lack_of_fit[rows], 0)
        return np.where(np.isinf(first + second), np.inf, increase)

    def statistic(self, lack_of_fit: np.ndarray | float) -> np.ndarray:
        return self._callbacks.statistic(np.asarray(lack_of_fit))

    def wider_lists(self) -> Iterator["TwoTestCandidates"]:
        callbacks = self._callbacks
        if self.is_exhaustive:  # the list cannot grow, so only the cutoff does
            levels = (max(share * self.alpha, MIN_PVALUE) for share in TAIL_SHARES_OF_ALPHA)
            return (TwoTestCandidates(self.tests, callbacks, level) for level in levels)
        return (TwoTestCandidates(tests, callbacks) for tests in callbacks.wider_tests())

    def may_precede(self, cause: int, effect: int) -> bool:
        return True  # values that the knowledge rules out are never tested

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        return self._callbacks.estimate(values, self.test_rows[rows]) if len(rows) else np.nan

    def _slacks_of_tests(self, rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Convert a slack in −2 log p to the two tests' slacks, of shape (2, rows)."""
        lack_of_fit = self.lack_of_fit(rows, slack)
        slacks = np.zeros((2, len(rows)))
        # Structures that are solved together have the same level up to rounding, so this is short.
        distinct, first, index = np.unique(lack_of_fit.round(9), True, True)
        for k in range(len(distinct)):
            level = max(float(self.pvalue(lack_of_fit[first[k]])), MIN_PVALUE)
            slacks[:, index == k] = self.tests.slacks(level)[:, self.test_rows[rows[index == k]]]
        return np.asarray(np.maximum(slacks, 0))


class TwoTestFitsUnderNull(PointFits):
    """Fits each structure at a point twice, once for each test, and combines the two increases.

    A target that is constant under the knowledge can still vary in the first test's fits, and the
    first test then applies to it as usual.

    A `side` of −1 or +1 makes the test one-sided: it rejects only values below, or only values
    above, a structure's interval. A value lies in the convex hull of all the intervals if neither
    one-sided test rejects it.
    """

    candidates: TwoTestCandidates

    def __init__(self, candidates: TwoTestCandidates, side: int | None = None) -> None:
        super().__init__(candidates)
        self._side = side
        tests, rows, quantities = candidates.tests, candidates.test_rows, candidates.quantities
        self._varies_in_first = tests.varying[0][rows]
        self._estimates_in_first = np.column_stack(
            [
                values_on(tests.first.fits, rows, quantity.function, self.slack_at_cutoff).value
                for quantity in quantities
            ]
        )
        self._is_total_effect = is_one_total_effect(quantities)

    def on_wider_lists(self) -> Iterator[PointFits]:
        return (TwoTestFitsUnderNull(wider, self._side) for wider in self.candidates.wider_lists())

    def lower_bounds(self, points: np.ndarray) -> Increases:
        if not self._is_total_effect:
            amount, exact = super().lower_bounds(points)
            needs_no_fit = np.isinf(amount) | ~self._varies_in_first.any(axis=1)
            return Increases(amount, exact & needs_no_fit)
        # For a total effect the first test is quick on all structures, so it gives the bounds.
        count = len(self.slack_at_cutoff)
        rows = np.tile(np.arange(count), len(points))
        first, _ = self._fit_first(rows, points.repeat(count, axis=0))
        amount = self.candidates.combined_increase(rows, first, np.zeros(len(rows)))
        amount = amount.reshape(-1, count)
        return Increases(amount, np.isinf(amount))

    def _fit(self, rows: np.ndarray, points: np.ndarray) -> Increases:
        candidates = self.candidates
        first = self._fit_first(rows, points)
        is_tested = self._is_on_tested_side(points, self.value[rows])
        second = increases_of_points(
            candidates.tests.second.fits,
            candidates.quantities,
            candidates.test_rows[rows],
            self.free[rows] & is_tested,
            points,
        )
        if self._is_total_effect:  # a constant one is zero, which `lower_bounds` has not checked
            is_impossible = self.constant[rows] & (points != 0) & is_tested
            second.amount[is_impossible[:, 0]] = np.inf
        amount = candidates.combined_increase(rows, first.amount, second.amount)
        return Increases(amount, (first.exact & second.exact) | np.isinf(amount))

    def _fit_first(self, rows: np.ndarray, points: np.ndarray) -> Increases:
        """Return the increases in the first test."""
        candidates, varies = self.candidates, self._varies_in_first[rows]
        increases = increases_of_points(
            candidates.tests.first.fits,
            candidates.quantities,
            candidates.test_rows[rows],
            varies & self._is_on_tested_side(points, self._estimates_in_first[rows]),
            points,
        )
        if self._is_total_effect:
            increases.amount[~varies[:, 0] & (points[:, 0] != 0)] = np.inf
        return increases

    def _is_on_tested_side(self, points: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        if self._side is None:
            return np.ones(points.shape, bool)
        return np.asarray(self._side * (points - estimates) > 0)
