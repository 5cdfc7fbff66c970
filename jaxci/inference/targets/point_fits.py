"""Each candidate's best fit under the null hypothesis that one or two targets have given values.

A *point* holds one hypothesised value for each target. A target is *free* on a structure if the
fits can move it by itself. It is not free if it is constant there, or if it is the second target
and a linear function of the first. Only the free targets are passed to the solver as constraints.
For the others it is enough to check that the point has the value that the structure implies.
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
    """The increases of the best fits at some points."""

    amount: np.ndarray
    exact: np.ndarray  # False where the amount is only a lower bound


class PointFits:
    """Fits the candidates under point null hypotheses, or bounds the increases of those fits.

    Attributes
    ----------
    value, constant, free
        Shape (structures, targets): each target's value in the best fit, whether it is constant,
        and whether it is free.
    slope
        For each structure, the slope of the second target against the first if one is a linear
        function of the other, and otherwise 0.
    slack_at_cutoff
        For each structure, the increase at which its lack of fit reaches the candidates' cutoff.
    dof
        Each structure's degrees of freedom.
    """

    def __init__(self, candidates: CandidateModels) -> None:
        self.candidates = candidates
        self.slack_at_cutoff = slack = np.maximum(candidates.slack_at(candidates.cutoff), 0)
        all_rows = np.arange(len(slack))
        estimates = [
            values_on(candidates, all_rows, quantity.function, slack)
            for quantity in candidates.quantities
        ]
        self.value = np.column_stack([of_target.value for of_target in estimates])
        self.constant = np.column_stack([of_target.constant for of_target in estimates])
        self.free = ~self.constant
        self.dof = candidates.dof(self.free.sum(axis=1))
        self.slope = np.zeros(len(all_rows))
        if len(candidates.quantities) == 2:
            rows = all_rows[self.free.all(axis=1)]
            self.slope[rows] = tie_slopes(candidates, rows, self.value[rows], slack[rows])
            self.free[self.slope != 0, 1] = False
        self._cached_ranges = np.full((2, *self.value.shape), np.nan)  # NaN until computed

    def on_wider_lists(self) -> Iterator["PointFits"]:
        """Yield the same for the candidates at ever larger cutoffs."""
        return map(PointFits, self.candidates.wider_lists())

    def ranges(self, target: int, slack: np.ndarray) -> Ranges:
        """Return one target's range on each structure, within the given slack."""
        return self._ranges(target, np.arange(len(slack)), slack)

    def lack_of_fit(self, rows: np.ndarray | slice, increase: np.ndarray) -> np.ndarray:
        """Like `CandidateModels.lack_of_fit`, but `slack_at_cutoff` gives exactly the cutoff.

        Callers compare the result with the cutoff, so it must have no rounding error there.
        """
        candidates = self.candidates
        is_at_cutoff = (increase == self.slack_at_cutoff[rows]) & (increase > 0)
        return np.where(is_at_cutoff, candidates.cutoff, candidates.lack_of_fit(rows, increase))

    def lower_bounds(self, points: np.ndarray) -> Increases:
        """Bound the increases without a fit at each point. The shape is (points, structures)."""
        matches = self._matches_implied_values(points)
        # A built-in target that is constant is so in all fits. A user's function could be constant
        # up to the cutoff, and vary beyond it.
        are_built_in = all(quantity.terms is not None for quantity in self.candidates.quantities)
        amount = np.where(matches, 0.0, np.inf if are_built_in else self.slack_at_cutoff)
        exact = np.where(matches, ~self.free.any(axis=1), are_built_in)
        return Increases(np.fmax(amount, self._bounds_from_ranges(points)), exact)

    def solve(self, rows: np.ndarray, points: np.ndarray) -> Increases:
        """Fit each of the structures `rows` at its point.

        The point must have the structure's implied value for each target that is not free.
        """
        amount, exact = self._fit(rows, points)
        if points.shape[1] == 1:
            # If a value lies inside the range at the cutoff and its fit is past the cutoff, then
            # the solver has stopped at a local optimum. Only the trivial bound 0 is known then.
            (past,) = (amount > self.slack_at_cutoff[rows] * (1 + AGREEMENT)).nonzero()
            low, high = self._ranges_at_cutoff(0, rows[past])
            missed = past[np.isfinite(low) & (low < points[past, 0]) & (points[past, 0] < high)]
            amount[missed], exact[missed] = 0, False
        return Increases(amount, exact)

    def _fit(self, rows: np.ndarray, points: np.ndarray) -> Increases:
        candidates = self.candidates
        return increases_of_points(candidates, candidates.quantities, rows, self.free[rows], points)

    def _bounds_from_ranges(self, points: np.ndarray) -> np.ndarray:
        """Return `slack_at_cutoff` where a point is outside a range at the cutoff, and else 0."""
        count = len(self.slack_at_cutoff)
        is_inside = np.ones((len(points), count), bool)
        for target in range(points.shape[1]):
            ranges = self._ranges_at_cutoff(target, np.arange(count))
            is_inside &= ranges.contain(points[:, target, None]) | ~self.free[:, target]
        return np.where(is_inside, 0, self.slack_at_cutoff)

    def _ranges_at_cutoff(self, target: int, rows: np.ndarray) -> Ranges:
        cached = self._cached_ranges[:, :, target]
        todo = np.unique(rows[np.isnan(cached[0, rows])])
        cached[:, todo] = self._ranges(target, todo, self.slack_at_cutoff[todo])
        return Ranges(*cached[:, rows])

    def _ranges(self, target: int, rows: np.ndarray, slack: np.ndarray) -> Ranges:
        low, high = np.tile(self.value[rows, target], (2, 1))
        todo = ~self.constant[rows, target] & (slack > 0)
        function = self.candidates.quantities[target].function
        low[todo], high[todo] = ranges_on(self.candidates, rows[todo], function, slack[todo])
        return Ranges(low, high)

    def _matches_implied_values(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point agrees with the targets that are not free on each structure."""
        # Axes: point, structure, target.
        implied = np.tile(self.value, (len(points), 1, 1))
        shift_of_second = self.slope * (points[:, :1] - self.value[:, 0])
        implied[:, :, -1] += np.where(self.slope == 0, 0, shift_of_second)
        tolerance = ROUNDING * np.abs(self.value) + TIE * np.abs(implied - self.value)
        agrees = np.abs(points[:, None] - implied) <= tolerance
        return np.asarray((agrees | self.free).all(axis=2))


def increases_of_points(
    fits: Fits,
    quantities: Sequence[Quantity],
    rows: np.ndarray,
    free: np.ndarray,
    points: np.ndarray,
) -> Increases:
    """Fit each of the structures `rows` at its point, constraining the targets that are `free`.

    If a fit fails, a lower bound is returned. For one target that is 0. For two, it is the larger
    of the increases that each target's value needs by itself.
    """
    amount = np.zeros(len(rows))
    both_free = free.sum(axis=1) == 2
    function = stack(*(quantity.function for quantity in quantities))
    amount[both_free] = increases_on(fits, function, rows[both_free], points[both_free])
    exact = np.isfinite(amount)
    amount[~exact] = 0
    needs_single_fits = ~both_free | ~exact
    for target, quantity in enumerate(quantities):
        todo = free[:, target] & needs_single_fits
        # A grid repeats each value along its other axis, so only the distinct problems are solved.
        problems = [rows[todo], points[todo, target]]
        (distinct_rows, values), index = np.unique(problems, axis=1, return_inverse=True)
        increase = increases_on(fits, quantity.function, distinct_rows.astype(int), values)[index]
        amount[todo] = np.fmax(amount[todo], increase)
        exact[todo] &= ~np.isnan(increase)
    return Increases(amount, exact | np.isinf(amount))
