"""What is maximised over the adjustment sets: the ends of the intervals' hull, or p-values.

The hull is the smallest interval that contains all the sets' t intervals. An interval's *signed
ends* are −low and high. On both sides, a larger signed end means a wider hull, so each side is a
maximisation.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import SIDES, Regressions, t_quantile
from jaxci.inference.answers import RawRegion, answer
from jaxci.inference.two_stage.total_effect.branch_and_bound import SetRanges
from jaxci.inference.unions import Intervals
from jaxci.orderings.family import SetPvalues
from jaxci.precision import TIE

_BLOCK_ENTRIES = 2**20  # p-values are computed for a block of sets at a time, to limit the memory


class AssumedStandardError(NamedTuple):
    """What is assumed of an estimator's standard error in the sets that it has not fitted."""

    ratio_to_classical: float
    max_dof: float


class JoinedIntervals(NamedTuple):
    """The union or the hull of one pair's t intervals, and the regressions that were examined."""

    intervals: Intervals
    examined: Regressions
    ends: np.ndarray  # of the examined sets' intervals: (sets, sides)
    gap: float = 0.0  # as in `RawRegion`
    proved: bool = True  # whether `intervals` is proved to contain the interval of every set

    @property
    def exact(self) -> bool:
        """Whether the intervals are those that a list of all the sets would give."""
        return not self.gap

    @property
    def examined_hull(self) -> np.ndarray:
        """The lowest and the highest end of any examined set's interval."""
        return np.array([self.ends.min(), self.ends.max()])

    def least_supported_slope(self, effect: int) -> SlopeSupport:
        """Of the sets at the hull's two ends, describe the one with fewer degrees of freedom."""
        rows = (SIDES * self.ends).argmax(axis=0)
        dof = self.examined.dof[rows].min(axis=1)
        return SlopeSupport(float(dof.min()), effect, self.examined.given[rows[dof.argmin()]])

    def as_region(self, add_zero: bool, estimate: float) -> RawRegion:
        """Return the region that consists of these intervals, and of 0 if `add_zero` is set."""
        return answer(self.intervals, add_zero, estimate, self.exact, self.gap, self.proved)


class Objective(ABC):
    """Several maxima over the adjustment sets. It keeps the best value so far of each."""

    @abstractmethod
    def record(self, sets: Regressions) -> None:
        """Update the best values with some fitted sets."""

    @abstractmethod
    def gains(self, sets: Regressions) -> np.ndarray:
        """Return by how much each set would improve on the best values: (sets, sides)."""

    @abstractmethod
    def bound_gaps(self, ranges: SetRanges, assumed: AssumedStandardError) -> np.ndarray:
        """Return the most by which each range could improve on them; at most 0 if it cannot."""

    def shortlist(
        self, bounds: Regressions, rows: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose which sets to fit next, given `bounds` on their intervals and their `rows`.

        Return up to `count` rows whose bounds would gain most, half for each side. Also return the
        other rows whose bounds would gain anything.
        """
        gains = self.gains(bounds)
        gains_most = np.zeros(len(rows), bool)
        gains_most[np.argsort(-gains, axis=0, kind="stable")[: count // 2]] = True
        could_gain = gains.max(axis=1) > 0
        return rows[could_gain & gains_most], rows[could_gain & ~gains_most]


class HullObjective(Objective):
    """The lowest and the highest end of the t intervals at the level `alpha`.

    The intervals allow for hidden confounding of the given `strength` (sensitivity/confounding.py).
    """

    def __init__(self, alpha: float, strength: float = 0.0) -> None:
        self.alpha = alpha
        self.strength = strength
        self._best = np.full(2, -np.inf)  # the signed ends of the hull so far

    def record(self, sets: Regressions) -> None:
        self._best = np.vstack([self._best, self._signed_ends(sets)]).max(axis=0)

    def gains(self, sets: Regressions) -> np.ndarray:
        signed_ends = self._signed_ends(sets)
        if np.isinf(self._best).all():
            # Nothing is recorded yet, so every set gains. Finite gains still rank the sets.
            return np.asarray(1 + signed_ends - signed_ends.min(axis=0))
        return self._improvement(signed_ends)

    def bound_gaps(self, ranges: SetRanges, assumed: AssumedStandardError) -> np.ndarray:
        return np.asarray(self._improvement(self._signed_end_bounds(ranges, assumed)).max(axis=1))

    def interval(
        self, unresolved: SetRanges | None = None, assumed: AssumedStandardError | None = None
    ) -> tuple[float, float]:
        """Return the hull of the recorded sets, extended to the bounds of any unresolved ranges."""
        best = self._best
        if unresolved is not None and assumed is not None:
            best = np.vstack([best, self._signed_end_bounds(unresolved, assumed)]).max(axis=0)
        return float(-best[0]), float(best[1])

    def _improvement(self, signed_ends: np.ndarray) -> np.ndarray:
        """Return how far the ends lie outside the hull, less a tolerance relative to its width."""
        return np.asarray(signed_ends - self._best - TIE * self._best.sum())

    def _signed_ends(self, sets: Regressions) -> np.ndarray:
        return np.asarray(SIDES * sets.ends(self.alpha, self.strength))

    def _signed_end_bounds(self, ranges: SetRanges, assumed: AssumedStandardError) -> np.ndarray:
        dof = np.minimum(ranges.dof, assumed.max_dof)
        multiplier = t_quantile(dof, self.alpha) * assumed.ratio_to_classical
        # Confounding of strength C biases a slope by at most C √dof classical standard errors.
        low, high = ranges.interval_bounds(multiplier + self.strength * np.sqrt(ranges.dof))
        return np.column_stack([-low, high])


class PvalueObjective(Objective):
    """For each effect size ψ, the largest α at which the hull extends to ψ, on each side.

    At the level α, a set contributes if the first stage leaves it possible at `order_share` · α.
    Its t interval then has the rest of α. The hull contains ψ if some such interval extends up to
    ψ, and some extends down to it. So the p-value of ψ is the smaller of the two sides' values. If
    the region is the union of the intervals, one and the same interval must do both.

    Attributes
    ----------
    best
        The largest α that a recorded set gives: (sides, ψ). A value below `floor` may be too small,
        since sets that give less than `floor` are not sought.
    """

    def __init__(
        self,
        psi: np.ndarray,
        set_pvalues: SetPvalues,
        order_share: float,
        floor: float,
        as_union: bool,
    ) -> None:
        self._psi = psi
        self._set_pvalues = set_pvalues
        self._as_union = as_union
        self._order_share = order_share
        self._floor = floor
        self.best = np.zeros((2, len(psi)))

    def record(self, sets: Regressions) -> None:
        for rows in self._blocks(sets.given):
            self.best = np.maximum(self.best, self._levels(sets.take(rows)).max(axis=0))

    def gains(self, sets: Regressions) -> np.ndarray:
        blocks = self._blocks(sets.given)
        return np.vstack([self._improvement(self._levels(sets.take(rows))) for rows in blocks])

    def bound_gaps(self, ranges: SetRanges, assumed: AssumedStandardError) -> np.ndarray:
        gaps = [
            self._improvement(self._level_bounds(ranges.take(rows), assumed)).max(axis=1)
            for rows in self._blocks(ranges.least)
        ]
        return np.concatenate([np.zeros(0), *gaps])

    def upper_bounds(self, unresolved: SetRanges, assumed: AssumedStandardError) -> np.ndarray:
        """Return the largest α that a recorded set or an unresolved range can give: (sides, ψ)."""
        upper = self.best
        for rows in self._blocks(unresolved.least):
            bounds = self._level_bounds(unresolved.take(rows), assumed)
            upper = np.maximum(upper, bounds.max(axis=0))
        return upper

    def _improvement(self, levels: np.ndarray) -> np.ndarray:
        """Return the largest improvement at any ψ: (sets, sides)."""
        needed = np.maximum(self.best * (1 + TIE), self._floor)
        return np.asarray((levels - needed).max(axis=2))

    def _levels(self, sets: Regressions) -> np.ndarray:
        """Return the largest α at which each set is possible and extends to ψ: (sets, sides, ψ)."""
        # Of several covariance estimates, the one with the widest interval counts.
        by_covariance = [
            self._interval_levels(sets.slope, sets.slope, np.sqrt(variance), dof)
            for variance, dof in zip(sets.variance.T, sets.dof.T, strict=True)
        ]
        possible_up_to = self._first_stage_levels(sets.given, sets.given)
        return np.minimum(np.max(by_covariance, axis=0), possible_up_to)

    def _level_bounds(self, ranges: SetRanges, assumed: AssumedStandardError) -> np.ndarray:
        """Return an upper bound on the `_levels` of the sets in each range."""
        standard_error = assumed.ratio_to_classical * ranges.standard_error_bound()
        dof = np.minimum(ranges.dof, assumed.max_dof)
        levels = self._interval_levels(*ranges.slope_bounds(), standard_error, dof)
        return np.minimum(levels, self._first_stage_levels(ranges.least, ranges.greatest))

    def _interval_levels(
        self, low: np.ndarray, high: np.ndarray, standard_error: np.ndarray, dof: np.ndarray
    ) -> np.ndarray:
        """Return the largest α at which a t interval extends to ψ: (rows, sides, ψ).

        In each row, the interval's centre can be any slope from `low` to `high`.
        """
        distance = np.stack([self._psi - low[:, None], high[:, None] - self._psi], axis=1)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            t = distance / standard_error[:, None, None]
        # An interval contains its centre at every level, so only a ψ beyond it can be rejected.
        levels = np.ones(t.shape)
        beyond = t < 0
        dof = np.broadcast_to(dof[:, None, None], t.shape)
        levels[beyond] = 2 * stdtr(dof[beyond], t[beyond]) / (1 - self._order_share)
        return np.asarray(levels.min(axis=1, keepdims=True) if self._as_union else levels)

    def _first_stage_levels(self, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
        """Return the largest α, at most 1, at which each range could have a possible set."""
        # Without a first stage the share is 0, but then the p-value of every set is infinite.
        return np.minimum(self._set_pvalues(least, greatest) / self._order_share, 1)[:, None, None]

    def _blocks(self, sets: np.ndarray) -> list[np.ndarray]:
        rows = np.arange(len(sets))
        size = max(1, _BLOCK_ENTRIES // (self.best.size + sets.shape[1] ** 2))
        return [rows[start : start + size] for start in rows[::size]]
