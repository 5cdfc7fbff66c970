"""Branch and bound over the adjustment sets that a partial order allows.

Each adjustment set P gives a regression of the effect j on the cause i and P. A node of the search
is a *range* of sets: all the P with L ⊆ P ⊆ U, for a least set L and a greatest set U.

Write D(A, k) for the variance of k given A. Let β_P be the slope of i, let g_P = 1 / D(P, i) be the
cause's precision, and let v_P = D(P ∪ i, j) be the effect's residual variance. Each further
regressor adds a positive semidefinite matrix to

    N_P = [[g_P − g_L, β_P − β_L], [β_P − β_L, v_L − v_P]],

so 0 ≤ N_P ≤ N_U in the positive semidefinite order. The regressions on L and on U therefore bound
every β_P in the range, and its squared classical standard error g_P v_P / dof. A range is split
into the sets with some variable and those without it. That tightens both bounds, until L = U.

A range's *bound gap* is the amount by which its bound exceeds the best value that a set has given
so far. The range is discarded once that gap is not positive.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxci.linalg import upper_factor
from jaxci.orderings.adjustment_sets import extreme_sets
from jaxci.progress import Progress

# Ranges are split in batches. These limit their number, and the entries of their matrices.
_MAX_IN_BATCH = 128
_BATCH_ENTRIES = 2**17


class SetRanges(NamedTuple):
    """Ranges of adjustment sets, one a row, with the regressions on L and on U.

    A single set is stored as a range with L = U.
    """

    least: np.ndarray  # L, as a mask of the variables: (ranges, d)
    greatest: np.ndarray  # U
    slope: np.ndarray  # β at L and at U: (ranges, 2), like the next two
    precision: np.ndarray  # g
    variance: np.ndarray  # v
    dof: np.ndarray  # the degrees of freedom at U, which are the fewest in the range

    @property
    def size(self) -> int:
        """The number of ranges."""
        return len(self.dof)

    def take(self, rows: np.ndarray) -> "SetRanges":
        """Return some of the ranges."""
        return SetRanges(*(field[rows] for field in self))

    def slope_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a lower and an upper bound on each range's slopes (Leamer's extreme bounds)."""
        middle = self.slope.mean(axis=1)
        radius = np.sqrt(self._diagonal_product()) / 2
        return middle - radius, middle + radius

    def standard_error_bound(self) -> np.ndarray:
        """Return an upper bound on the classical standard errors in each range."""
        return np.asarray(np.sqrt(self.precision[:, 1] * self.variance[:, 0] / self.dof))

    def interval_bounds(self, multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each range an interval that contains every β ± `multiplier` · se in it."""
        low, high = self.slope_bounds()
        margin = multiplier * self.standard_error_bound()

        # The extreme slope and the largest standard error need not come from the same set, so a
        # joint bound can be tighter. For any w > 0, √(g v) ≤ (w g + v / w) / 2. With this tangent
        # in place of the square root, an endpoint is tr(W N_P) plus a constant, for a 2 × 2 matrix
        # W. The maximum of that trace is the positive eigenvalue of W N_U.
        scale = multiplier / np.sqrt(self.dof)
        w = np.sqrt(self.variance.sum(axis=1) / self.precision.sum(axis=1))[:, None]
        tangent = scale[:, None] * (w * self.precision + self.variance / w) / 2
        shift = self.slope[:, 1] - self.slope[:, 0]
        # This is −4 det(W N_U).
        determinant = (1 + scale**2) * np.maximum(self._diagonal_product() - shift**2, 0)

        def distance_from_least(side: int) -> np.ndarray:
            """Bound how far the endpoints on one side lie from β_L."""
            trace = tangent[:, 1] - tangent[:, 0] + side * shift
            return np.asarray(tangent[:, 0] + (trace + np.sqrt(trace**2 + determinant)) / 2)

        return (
            np.maximum(low - margin, self.slope[:, 0] - distance_from_least(-1)),
            np.minimum(high + margin, self.slope[:, 0] + distance_from_least(1)),
        )

    def _diagonal_product(self) -> np.ndarray:
        """Return (g_U − g_L)(v_L − v_U). Rounding must not bring it below (β_U − β_L)²."""
        product = -np.diff(self.precision)[:, 0] * np.diff(self.variance)[:, 0]
        return np.asarray(np.maximum(product, np.diff(self.slope)[:, 0] ** 2))


def concatenate_ranges(parts: Sequence[SetRanges]) -> SetRanges:
    """Return several batches of ranges as one."""
    return SetRanges(*map(np.concatenate, zip(*parts, strict=True)))


class BestSoFar(Protocol):
    """Keeps the best values that the search has met, and compares the ranges' bounds with them."""

    def record(self, sets: SetRanges) -> None:
        """Update the best values with some single sets."""

    def bound_gaps(self, ranges: SetRanges) -> np.ndarray:
        """Return the most by which each range could improve on them; at most 0 if it cannot."""


class _Queue(NamedTuple):
    """The ranges that remain to be split, oldest first."""

    ranges: SetRanges
    split_variable: np.ndarray
    bound_gap: np.ndarray  # as it was when the range was added

    def take(self, rows: np.ndarray) -> "_Queue":
        return _Queue(self.ranges.take(rows), self.split_variable[rows], self.bound_gap[rows])

    def followed_by(self, other: "_Queue") -> "_Queue":
        return _Queue(
            concatenate_ranges([self.ranges, other.ranges]),
            np.concatenate([self.split_variable, other.split_variable]),
            np.concatenate([self.bound_gap, other.bound_gap]),
        )


class BranchAndBoundOverSets:
    """The search for one cause and one effect, under the precedences `before`.

    `factor` is the triangular factor of the sample covariance. `dof` is ν, the degrees of freedom
    that the mean and the covariates leave.
    """

    def __init__(
        self, factor: np.ndarray, dof: int, before: np.ndarray, cause: int, effect: int
    ) -> None:
        self._dof = dof
        self._before = before
        self._least, self._greatest = extreme_sets(before, cause, effect)
        (in_every_set,) = self._least.nonzero()
        (self._optional,) = (self._greatest & ~self._least).nonzero()
        # The variables that are in every set are regressed out once. That leaves one residual
        # vector for each optional variable, for the cause and for the effect.
        upper = upper_factor(factor[:, [*in_every_set, *self._optional, cause, effect]])
        self._vectors = upper[len(in_every_set) :, len(in_every_set) :].T.copy()

    def run(self, best: BestSoFar, max_work: int) -> SetRanges:
        """Record the sets that are met in `best`, and return the ranges that could improve on it.

        No range is returned unless the search stopped at `max_work`.
        """
        size = len(self._vectors)
        batch = int(np.clip(_BATCH_ENTRIES // size**2, 2, _MAX_IN_BATCH))
        queue = self._evaluate(self._least[None], self._greatest[None], best)
        work = 0
        with Progress("Searching sets, up to the work limit", max_work, "fits") as progress:
            while queue.ranges.size and work < max_work:
                chosen = _next_to_split(queue, batch)
                parents = queue.take(chosen)
                # The best values may have improved since these ranges were added.
                parents = parents.take(best.bound_gaps(parents.ranges) > 0)
                children = self._evaluate(*self._split(parents), best)
                queue = queue.take(~chosen).followed_by(children)
                work += 2 * parents.ranges.size * _work_of_a_range(size)
                progress.show(min(work, max_work))
        return queue.ranges.take(best.bound_gaps(queue.ranges) > 0)

    def _split(self, parents: _Queue) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest sets of both halves of each range.

        One half includes the split variable, and so its predecessors. The other half excludes it,
        and so its successors.
        """
        least, greatest = parents.ranges[:2]
        variable = parents.split_variable
        is_variable = variable[:, None] == np.arange(len(self._before))
        least_with = least | is_variable | self._before[variable]
        greatest_without = greatest & ~is_variable & ~self._before.T[variable]
        return np.vstack([least_with, least]), np.vstack([greatest, greatest_without])

    def _evaluate(self, least: np.ndarray, greatest: np.ndarray, best: BestSoFar) -> _Queue:
        """Fit and record L and U of each range, and return the ranges that still need splitting."""
        # One QR decomposition gives both regressions. Its columns are, in this order, the members
        # of L (group 0), the rest of U (group 1), the others (group 2), the cause and the effect.
        count = len(least)
        n_optional = len(self._optional)
        group = 2 - least[:, self._optional].astype(np.int8) - greatest[:, self._optional]
        columns = np.tile(np.arange(n_optional + 2), (count, 1))
        columns[:, :n_optional] = np.argsort(group, axis=1, kind="stable")
        upper = upper_factor(self._vectors[columns].swapaxes(1, 2))
        sizes = np.stack([(group == 0).sum(axis=1), (group <= 1).sum(axis=1)])

        # From here on, the first axis has two entries: L, and then U. Regressing a set out removes
        # the leading coordinates, one for each of its members.
        remaining = np.arange(n_optional + 2) >= sizes[:, :, None]
        cause = upper[:, :, -2] * remaining
        effect = upper[:, :, -1] * remaining
        precision = 1 / np.vecdot(cause, cause)
        slope = np.vecdot(cause, effect) * precision
        residual = effect - slope[:, :, None] * cause
        variance = np.vecdot(residual, residual)
        sets = np.vstack([least, greatest])
        dof = self._dof - sets.sum(axis=1) - 1
        slopes, precisions, variances = map(_as_single_sets, (slope, precision, variance))
        best.record(SetRanges(sets, sets, slopes, precisions, variances, dof))

        ranges = SetRanges(least, greatest, slope.T, precision.T, variance.T, dof[count:])
        gaps = best.bound_gaps(ranges)
        # If L and U differ in only one variable, the range has no other sets, and is finished.
        (rows,) = ((gaps > 0) & (sizes[1] - sizes[0] > 1)).nonzero()
        place = _columns_to_split_on(upper[rows], sizes[:, rows], cause[0, rows], residual[0, rows])
        return _Queue(ranges.take(rows), self._optional[columns[rows, place]], gaps[rows])


def _as_single_sets(values: np.ndarray) -> np.ndarray:
    """Make the values at L and at U ranges of their own: (2, ranges) -> (2 · ranges, 2)."""
    return values.reshape(-1, 1).repeat(2, axis=1)


def _columns_to_split_on(
    upper: np.ndarray, sizes: np.ndarray, cause: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """Return for each range the column of U ∖ L that explains most of the cause and the effect.

    The criterion is the sum of its two partial R², in the regression on L.
    """
    places = np.arange(upper.shape[1])
    beyond_least = places >= sizes[0, :, None]
    undecided = beyond_least & (places < sizes[1, :, None])
    variances = (beyond_least[:, None, :].astype(float) @ upper**2)[:, 0]
    explained = np.zeros(variances.shape)
    for vector in (cause, residual):
        covariances = (vector[:, None, :] @ upper)[:, 0]
        explained += covariances**2 / np.vecdot(vector, vector)[:, None]
    return np.where(undecided, explained / np.where(undecided, variances, 1), -1).argmax(axis=1)


def _next_to_split(queue: _Queue, count: int) -> np.ndarray:
    """Mark the `count` ranges with the largest bound gaps, and one small range of the newest.

    Splitting the former tightens the overall bound. The latter makes the search go depth first
    too, which soon finds good sets, and those let it discard other ranges.
    """
    chosen = np.zeros(len(queue.bound_gap), bool)
    chosen[np.argpartition(-queue.bound_gap, min(count, len(chosen)) - 1)[:count]] = True
    newest = np.arange(len(chosen))[-2 * (count + 1) :]
    ranges = queue.ranges.take(newest)
    n_undecided = (ranges.greatest & ~ranges.least).sum(axis=1)
    chosen[newest[np.lexsort((-queue.bound_gap[newest], n_undecided))[0]]] = True
    return chosen


def _work_of_a_range(size: int) -> int:
    """Return the work that one range counts for, in reduced fits, which are the unit of `max_work`.

    It is proportional to the time taken up to about 100 variables. Beyond that it is less, since
    the true cost would allow too few splits.
    """
    return max(min(size**2 // 16, 4 * size), 20)
