"""What an analysis returns: the numbers of a region, a profile or a joint region."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxci.inference.unions import Intervals


class EstimateBasis(NamedTuple):
    """What an estimate is adjusted for, and the range of all the adjustment sets' estimates."""

    adjusted_for: tuple[Hashable, ...]
    lowest: float
    highest: float


class RawRegion(NamedTuple):
    """The numbers of a `Region`."""

    intervals: Intervals
    includes_zero: bool
    estimate: float
    exact: bool = True
    gap: float = 0.0
    proved: bool = True  # False if it rests on the safeguard for too many adjustment sets
    basis: EstimateBasis | None = (
        None  # if the estimate is one set's among several, none of them preferred
    )

    def holds(self, psi: np.ndarray) -> np.ndarray:
        """Return which of the values are in the region."""
        inside = (psi == 0) & self.includes_zero
        for low, high in self.intervals:
            inside |= (low <= psi) & (psi <= high)
        return np.asarray(inside)


class RawProfile(NamedTuple):
    """The numbers of a `Profile`."""

    statistic: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    ceiling: float
    critical: float
    proved: bool = True


def answer(
    intervals: Intervals,
    zero: bool,
    estimate: float,
    exact: bool = True,
    gap: float = 0.0,
    proved: bool = True,
) -> RawRegion:
    """Return an answer that holds 0 if an interval does, or if `zero` is plausible by itself."""
    zero = bool(zero) or any(low <= 0 <= high for low, high in intervals)
    return RawRegion(intervals, zero, float(estimate), exact, float(gap), proved)


def whole_line(estimate: float) -> RawRegion:
    """Return the conservative region that rules out nothing."""
    return answer(((-np.inf, np.inf),), True, estimate, exact=False, gap=np.inf)


def no_evidence(count: int, least_statistic: float | np.ndarray) -> RawProfile:
    """Return the bounds that hold for any `count` values: the best fit's statistic, and p ≤ 1."""
    least = float(least_statistic)
    return RawProfile(np.full(count, least), np.ones(count), np.zeros(count, bool), least, np.nan)


class JointGrid(NamedTuple):
    """A joint region, ready to be drawn."""

    xs: np.ndarray  # the grid; empty if the region has no area
    ys: np.ndarray
    score: np.ndarray  # (ys, xs): at most 1 where a node is accepted
    segments: np.ndarray  # (segments, end, target): the parts without area; the ends can coincide
    exact: bool


class RawJointRegion(ABC):
    """The numbers of a `JointRegion`, and its test. A point holds a value of each target."""

    estimate: tuple[float, ...]
    extents: tuple[Intervals, ...]  # the values that each target takes in the region
    exact = True

    @abstractmethod
    def holds(self, point: np.ndarray) -> bool:
        """Whether the point is not rejected."""

    @abstractmethod
    def pvalues(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the p-value of each row, and False where that is only an upper bound."""

    @abstractmethod
    def grid(self, resolution: int) -> JointGrid:
        """Test a grid with so many nodes a side."""
