"""What is sought among the adjustment sets: the ends of their intervals' hull, or p-values."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import SIDES, Regressions, t_quantile
from jaxci.inference.answers import RawRegion, answer
from jaxci.inference.two_stage.total_effect.branch_and_bound import Brackets
from jaxci.inference.unions import Intervals
from jaxci.orderings.family import SetPvalues
from jaxci.precision import TIE

_BLOCK_ENTRIES = 2**20


class Inflation(NamedTuple):
    """What stands in for the own standard errors of sets that are not examined."""

    factor: float  # on the classical standard error
    dof: float  # the most degrees of freedom to use


class JoinedIntervals(NamedTuple):
    """The joined intervals of one pair's sets, and the sets that were fitted to find them."""

    intervals: Intervals
    examined: Regressions
    ends: np.ndarray  # of the examined sets' intervals: (sets, sides)
    gap: float = 0.0
    proved: bool = True  # that the intervals contain those of every set

    @property
    def exact(self) -> bool:
        """Whether the intervals are those that a list of all the sets would give."""
        return not self.gap

    @property
    def examined_hull(self) -> np.ndarray:
        """The least and the greatest end of an examined set."""
        return np.array([self.ends.min(), self.ends.max()])

    def weakest(self, effect: int) -> SlopeSupport:
        """Of the two sets that reach lowest and highest, that with fewer degrees of freedom."""
        rows = (SIDES * self.ends).argmax(axis=0)
        dof = self.examined.dof[rows].min(axis=1)
        return SlopeSupport(float(dof.min()), effect, self.examined.given[rows[dof.argmin()]])

    def as_answer(self, zero: bool, estimate: float) -> RawRegion:
        """Return the region."""
        return answer(self.intervals, zero, estimate, self.exact, self.gap, self.proved)


class Objective(ABC):
    """Several maxima over the sets, such as one for each side."""

    @abstractmethod
    def record(self, sets: Regressions) -> None:
        """Take note of fitted sets."""

    @abstractmethod
    def gains(self, sets: Regressions) -> np.ndarray:
        """Return how far each set would improve on the record: (sets, sides)."""

    @abstractmethod
    def promise(self, brackets: Brackets, inflation: Inflation) -> np.ndarray:
        """Return how far each bracket could improve on the record; at most 0 if it cannot."""

    def shortlist(
        self, bounds: Regressions, rows: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return about `count` of the rows whose bounds gain most, and the others that gain."""
        gains = self.gains(bounds)
        best = np.zeros(len(rows), bool)
        best[np.argsort(-gains, axis=0, kind="stable")[: count // 2]] = True
        hopeful = gains.max(axis=1) > 0
        return rows[hopeful & best], rows[hopeful & ~best]


class HullObjective(Objective):
    """The least and the greatest endpoint of the t intervals at the level `alpha`."""

    def __init__(self, alpha: float, strength: float = 0.0) -> None:
        self.alpha = alpha
        self.strength = strength
        self._reach = np.full(2, -np.inf)  # −low and high

    def ends(self, sets: Regressions) -> np.ndarray:
        """Return each set's interval."""
        return sets.ends(self.alpha, self.strength)

    def record(self, sets: Regressions) -> None:
        self._reach = np.vstack([self._reach, SIDES * self.ends(sets)]).max(axis=0)

    def gains(self, sets: Regressions) -> np.ndarray:
        reach = SIDES * self.ends(sets)
        if np.isinf(self._reach).all():  # nothing is recorded yet
            return np.asarray(1 + reach - reach.min(axis=0))
        return self._beyond_record(reach)

    def promise(self, brackets: Brackets, inflation: Inflation) -> np.ndarray:
        return np.asarray(self._beyond_record(self._reach_of(brackets, inflation)).max(axis=1))

    def interval(
        self, unsettled: Brackets | None = None, inflation: Inflation | None = None
    ) -> tuple[float, float]:
        """Return the hull of the recorded sets, and of any unsettled brackets too."""
        reach = self._reach
        if unsettled is not None and inflation is not None:
            reach = np.vstack([reach, self._reach_of(unsettled, inflation)]).max(axis=0)
        return float(-reach[0]), float(reach[1])

    def _beyond_record(self, reach: np.ndarray) -> np.ndarray:
        return np.asarray(reach - self._reach - TIE * self._reach.sum())

    def _reach_of(self, brackets: Brackets, inflation: Inflation) -> np.ndarray:
        dof = np.minimum(brackets.dof, inflation.dof)
        multiplier = t_quantile(dof, self.alpha) * inflation.factor
        # The bound on the bias, C S, is C √dof classical standard errors.
        low, high = brackets.interval_range(multiplier + self.strength * np.sqrt(brackets.dof))
        return np.column_stack([-low, high])


class PvalueObjective(Objective):
    """For each effect size ψ, the largest α at which the hull reaches down to it, and up to it.

    A set's interval reaches ψ if the set is possible at `share` · α, and its t interval at the
    rest of α does. The p-value of ψ is the lesser of the two sides. For a union, one set must
    reach ψ from both sides. Levels below `floor` are not sought.
    """

    def __init__(
        self,
        psi: np.ndarray,
        set_pvalues: SetPvalues,
        share: float,
        floor: float,
        as_union: bool,
    ) -> None:
        self._psi = psi
        self._set_pvalues = set_pvalues
        self._as_union = as_union
        self._share = share
        self._floor = floor
        self.found = np.zeros((2, len(psi)))

    def record(self, sets: Regressions) -> None:
        for rows in self._blocks(sets.given):
            self.found = np.maximum(self.found, self._of_sets(sets.take(rows)).max(axis=0))

    def gains(self, sets: Regressions) -> np.ndarray:
        blocks = self._blocks(sets.given)
        return np.vstack([self._beyond_record(self._of_sets(sets.take(rows))) for rows in blocks])

    def promise(self, brackets: Brackets, inflation: Inflation) -> np.ndarray:
        gains = [
            self._beyond_record(self._of_brackets(brackets.take(rows), inflation)).max(axis=1)
            for rows in self._blocks(brackets.least)
        ]
        return np.concatenate([np.zeros(0), *gains])

    def bound(self, unsettled: Brackets, inflation: Inflation) -> np.ndarray:
        """Return the most that the record or an unsettled bracket gives: (sides, ψ)."""
        most = self.found
        for rows in self._blocks(unsettled.least):
            most = np.maximum(most, self._of_brackets(unsettled.take(rows), inflation).max(axis=0))
        return most

    def _beyond_record(self, levels: np.ndarray) -> np.ndarray:
        needed = np.maximum(self.found * (1 + TIE), self._floor)
        return np.asarray((levels - needed).max(axis=2))

    def _of_sets(self, sets: Regressions) -> np.ndarray:
        by_kind = [
            self._levels(sets.slope, sets.slope, np.sqrt(variance), dof)
            for variance, dof in zip(sets.variance.T, sets.dof.T, strict=True)
        ]
        return np.minimum(np.max(by_kind, axis=0), self._possible_up_to(sets.given, sets.given))

    def _of_brackets(self, brackets: Brackets, inflation: Inflation) -> np.ndarray:
        error = inflation.factor * brackets.largest_error()
        dof = np.minimum(brackets.dof, inflation.dof)
        levels = self._levels(*brackets.slope_range(), error, dof)
        return np.minimum(levels, self._possible_up_to(brackets.least, brackets.greatest))

    def _levels(
        self, low: np.ndarray, high: np.ndarray, error: np.ndarray, dof: np.ndarray
    ) -> np.ndarray:
        """Return the largest α at which slopes in each range reach ψ: (ranges, sides, ψ)."""
        distance = np.stack([self._psi - low[:, None], high[:, None] - self._psi], axis=1)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            t = distance / error[:, None, None]
        # An interval contains its own centre at every level.
        levels = np.ones(t.shape)
        beyond = t < 0
        dof = np.broadcast_to(dof[:, None, None], t.shape)
        levels[beyond] = 2 * stdtr(dof[beyond], t[beyond]) / (1 - self._share)
        return np.asarray(levels.min(axis=1, keepdims=True) if self._as_union else levels)

    def _possible_up_to(self, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
        """Return the largest α, at most 1, at which each bracket could have a possible set."""
        # Without a first stage the share is 0, but then every p-value is infinite.
        return np.minimum(self._set_pvalues(least, greatest) / self._share, 1)[:, None, None]

    def _blocks(self, sets: np.ndarray) -> list[np.ndarray]:
        rows = np.arange(len(sets))
        size = max(1, _BLOCK_ENTRIES // (self.found.size + sets.shape[1] ** 2))
        return [rows[start : start + size] for start in rows[::size]]
