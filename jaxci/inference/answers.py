"""What an analysis returns: the numbers of a region, a profile or a joint region.

jaxci/results adds the names of the variables, and turns these into the objects that a user sees.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxci.inference.unions import Intervals


class EstimateBasis(NamedTuple):
    """What an estimate is adjusted for, and the range of the slopes over the adjustment sets."""

    adjusted_for: tuple[Hashable, ...]
    lowest: float
    highest: float


class RawRegion(NamedTuple):
    """The numbers of a `Region`."""

    intervals: Intervals
    includes_zero: bool
    estimate: float
    exact: bool = True  # whether the search finished within its limits
    gap: float = 0.0  # the most by which the width can exceed the exact one, as a share of that
    proved: bool = True  # False if it rests on the heuristic search of the adjustment sets
    # This is given if there are several adjustment sets, and the data prefer none of them.
    basis: EstimateBasis | None = None

    def holds(self, psi: np.ndarray) -> np.ndarray:
        """Return which of the values are in the region."""
        inside = (psi == 0) & self.includes_zero
        for low, high in self.intervals:
            inside |= (low <= psi) & (psi <= high)
        return np.asarray(inside)


class RawProfile(NamedTuple):
    """The numbers of a `Profile`. The arrays have one entry for each tested value."""

    statistic: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray  # if False, the statistic is a lower bound, and the p-value an upper bound
    ceiling: float  # the statistic beyond which the search did not look
    critical: float  # the statistic's critical value; NaN if there is no single one
    proved: bool = True  # as in `RawRegion`


def answer(
    intervals: Intervals,
    zero: bool,
    estimate: float,
    exact: bool = True,
    gap: float = 0.0,
    proved: bool = True,
) -> RawRegion:
    """Return the region that consists of the intervals, and of the value 0 if `zero` is set."""
    includes_zero = bool(zero) or any(low <= 0 <= high for low, high in intervals)
    return RawRegion(intervals, includes_zero, float(estimate), exact, float(gap), proved)


def whole_line(estimate: float) -> RawRegion:
    """Return the conservative region that rules out nothing."""
    return answer(((-np.inf, np.inf),), True, estimate, exact=False, gap=np.inf)


def no_evidence(count: int, least_statistic: float | np.ndarray) -> RawProfile:
    """Return a profile of `count` untested values, with the bounds that hold for every value.

    No statistic is below `least_statistic`, which is that of the best fit, and no p-value above 1.
    """
    least = float(least_statistic)
    return RawProfile(np.full(count, least), np.ones(count), np.zeros(count, bool), least, np.nan)


class JointGrid(NamedTuple):
    """A joint region evaluated on a grid, for a plot."""

    xs: np.ndarray  # the first target's values; empty if the region has no area
    ys: np.ndarray  # the second target's values
    score: np.ndarray  # (ys, xs): at most 1 at the grid points that are in the region
    # The parts of the region that have no area: (line segments, ends, targets). If the two ends
    # coincide, the part is a point.
    segments: np.ndarray
    exact: bool  # False if some grid points were accepted without a completed test


class RawJointRegion(ABC):
    """The numbers of a `JointRegion`, and its test. A point has one value of each target."""

    estimate: tuple[float, ...]
    extents: tuple[Intervals, ...]  # the values that each target takes in the region
    exact = True

    @abstractmethod
    def holds(self, point: np.ndarray) -> bool:
        """Whether the point is in the region."""

    @abstractmethod
    def pvalues(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the p-value of each point, and whether it is exact or only an upper bound."""

    @abstractmethod
    def grid(self, resolution: int) -> JointGrid:
        """Test the points of a grid over the region, with `resolution` values of each target."""
