"""What is sought among the adjustment sets: the ends of their intervals' hull, or p-values."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxci.methods.robust.regressions import SIDES, Regressions, t_quantile
from jaxci.search.adjustment.brackets import Brackets

_TIE = 1e-9  # an improvement by less than this share counts as none
_BLOCK_ENTRIES = 2**20


class Inflation(NamedTuple):
    """What stands in for the own standard errors of sets that are not examined."""

    factor: float  # on the classical standard error
    dof: float  # the most degrees of freedom to use


class Outcome(NamedTuple):
    """The sets that a search has fitted, and the brackets that it could not rule out."""

    examined: Regressions
    unsettled: Brackets | None = None  # None if all the sets were listed
    inflation: Inflation = Inflation(1.0, np.inf)
    stand_ins: Regressions | None = None  # sets that were recorded with inflated errors


class Goal(ABC):
    """Several maxima over the sets, such as one for each side."""

    strength = 0.0  # of the hidden confounding that is allowed for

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


class Hull(Goal):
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

    def interval(self, outcome: Outcome | None = None) -> tuple[float, float]:
        """Return the hull of the recorded sets, and of an outcome's unsettled brackets too."""
        reach = self._reach
        if outcome is not None and outcome.unsettled is not None:
            unsettled = self._reach_of(outcome.unsettled, outcome.inflation)
            reach = np.vstack([reach, unsettled]).max(axis=0)
        return float(-reach[0]), float(reach[1])

    def _beyond_record(self, reach: np.ndarray) -> np.ndarray:
        return np.asarray(reach - self._reach - _TIE * self._reach.sum())

    def _reach_of(self, brackets: Brackets, inflation: Inflation) -> np.ndarray:
        dof = np.minimum(brackets.dof, inflation.dof)
        multiplier = t_quantile(dof, self.alpha) * inflation.factor
        # The bound on the bias, C S, is C √dof classical standard errors.
        low, high = brackets.interval_range(multiplier + self.strength * np.sqrt(brackets.dof))
        return np.column_stack([-low, high])


class Tails(Goal):
    """For each effect size ψ, the largest α at which the hull reaches down to it, and up to it.

    A set's interval reaches ψ if the set is possible at `share` · α, and its t interval at the
    rest of α does. The p-value of ψ is the lesser of the two sides. Levels below `floor` are not
    sought.
    """

    def __init__(
        self,
        psi: np.ndarray,
        cause: int,
        precedence_pvalues: np.ndarray,
        share: float,
        floor: float,
    ) -> None:
        self._psi = psi
        self._cause = cause
        self._precedence_pvalues = precedence_pvalues
        self._share = share
        self._floor = floor
        self.found = np.zeros((2, len(psi)))

    def record(self, sets: Regressions) -> None:
        for rows in self._blocks(len(sets.slope)):
            self.found = np.maximum(self.found, self._of_sets(sets.take(rows)).max(axis=0))

    def gains(self, sets: Regressions) -> np.ndarray:
        blocks = self._blocks(len(sets.slope))
        return np.vstack([self._beyond_record(self._of_sets(sets.take(rows))) for rows in blocks])

    def promise(self, brackets: Brackets, inflation: Inflation) -> np.ndarray:
        gains = [
            self._beyond_record(self._of_brackets(brackets.take(rows), inflation)).max(axis=1)
            for rows in self._blocks(len(brackets.dof))
        ]
        return np.concatenate([np.zeros(0), *gains])

    def bound(self, outcome: Outcome) -> np.ndarray:
        """Return the most that the record or an unsettled bracket gives: (sides, ψ)."""
        most = self.found
        if outcome.unsettled is not None:
            for rows in self._blocks(len(outcome.unsettled.dof)):
                levels = self._of_brackets(outcome.unsettled.take(rows), outcome.inflation)
                most = np.maximum(most, levels.max(axis=0))
        return most

    def _beyond_record(self, levels: np.ndarray) -> np.ndarray:
        needed = np.maximum(self.found * (1 + _TIE), self._floor)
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
        return levels

    def _possible_up_to(self, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
        """Return the largest α, at most 1, at which nothing outside precedes something inside."""
        if not self._share:
            return np.ones((len(least), 1, 1))
        inside = least.copy()
        inside[:, self._cause] = True
        broken = inside[:, :, None] & ~greatest[:, None, :]
        pvalues = np.where(broken, self._precedence_pvalues, np.inf).min(axis=(1, 2))
        return np.asarray(np.minimum(pvalues / self._share, 1)[:, None, None])

    def _blocks(self, count: int) -> list[np.ndarray]:
        rows = np.arange(count)
        size = max(1, _BLOCK_ENTRIES // (self.found.size + self._precedence_pvalues.size))
        return [rows[start : start + size] for start in rows[::size]]
