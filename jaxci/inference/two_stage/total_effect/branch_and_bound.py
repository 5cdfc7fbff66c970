"""Branch and bound over the sets that could come before a cause, under a partial order.

Each such set P gives a regression of the effect j on the cause i and P. A *bracket* stands for all
the sets between a least set L and a greatest set U. With D(A, k) the variance of k given A, let β_P
be the slope of i, g_P = 1 / D(P, i) the cause's precision, and v_P = D(P ∪ i, j). Each further
regressor adds a positive semidefinite matrix to

    N_P = [[g_P − g_L, β_P − β_L], [β_P − β_L, v_L − v_P]],

so 0 ≤ N_P ≤ N_U in that sense. This bounds β_P, and its squared standard error g_P v_P / dof.
Splitting a bracket on one variable tightens both, until L = U.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxci.linalg import upper_factor
from jaxci.orderings.adjustment_sets import extreme_sets
from jaxci.progress import Progress

_MAX_IN_BATCH = 128
_BATCH_ENTRIES = 2**17


class Brackets(NamedTuple):
    """The regressions at both ends of each bracket. A single set is both of its ends."""

    least: np.ndarray  # (brackets, d), a mask of the variables
    greatest: np.ndarray
    slope: np.ndarray  # β, (brackets, 2): at L and at U, like the next two
    precision: np.ndarray  # g
    variance: np.ndarray  # v
    dof: np.ndarray  # the fewest degrees of freedom, which are those at U

    def take(self, rows: np.ndarray) -> "Brackets":
        """Return some of the brackets."""
        return Brackets(*(field[rows] for field in self))

    def slope_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return bounds on the slopes (Leamer's extreme bounds)."""
        middle = self.slope.mean(axis=1)
        radius = np.sqrt(self._diagonal_product()) / 2
        return middle - radius, middle + radius

    def largest_error(self) -> np.ndarray:
        """Return a bound on the standard errors."""
        return np.asarray(np.sqrt(self.precision[:, 1] * self.variance[:, 0] / self.dof))

    def interval_range(self, multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return bounds on the slopes less and plus `multiplier` times their standard errors."""
        low, high = self.slope_range()
        margin = multiplier * self.largest_error()

        # No set has both the extreme slope and the largest error, so a joint bound can be tighter.
        # For any w > 0, √(g v) ≤ (w g + v / w) / 2, which makes an endpoint linear in N_P:
        # tr(W N_P) plus a constant. Its maximum is the positive eigenvalue of W N_U.
        scale = multiplier / np.sqrt(self.dof)
        weight = np.sqrt(self.variance.sum(axis=1) / self.precision.sum(axis=1))[:, None]
        tangent = scale[:, None] * (weight * self.precision + self.variance / weight) / 2
        shift = self.slope[:, 1] - self.slope[:, 0]
        determinant = (1 + scale**2) * np.maximum(self._diagonal_product() - shift**2, 0)

        def reach(sign: int) -> np.ndarray:
            trace = tangent[:, 1] - tangent[:, 0] + sign * shift
            return np.asarray(tangent[:, 0] + (trace + np.sqrt(trace**2 + determinant)) / 2)

        return (
            np.maximum(low - margin, self.slope[:, 0] - reach(-1)),
            np.minimum(high + margin, self.slope[:, 0] + reach(1)),
        )

    def _diagonal_product(self) -> np.ndarray:
        """Return (g_U − g_L)(v_L − v_U). Rounding must not bring it below (β_U − β_L)²."""
        product = -np.diff(self.precision)[:, 0] * np.diff(self.variance)[:, 0]
        return np.asarray(np.maximum(product, np.diff(self.slope)[:, 0] ** 2))


def join(parts: Sequence[Brackets]) -> Brackets:
    """Return several batches of brackets as one."""
    return Brackets(*map(np.concatenate, zip(*parts, strict=True)))


class Seeker(Protocol):
    """Takes the sets that the search finds, and says which brackets are worth splitting."""

    def record(self, sets: Brackets) -> None:
        """Take note of single sets."""

    def promise(self, brackets: Brackets) -> np.ndarray:
        """Return how far each bracket could improve on the record; at most 0 if it cannot."""


class _Open(NamedTuple):
    """Brackets that remain to be split."""

    brackets: Brackets
    pivot: np.ndarray  # the variable to split each on
    promise: np.ndarray

    def take(self, rows: np.ndarray) -> "_Open":
        return _Open(self.brackets.take(rows), self.pivot[rows], self.promise[rows])

    def join(self, other: "_Open") -> "_Open":
        return _Open(
            join([self.brackets, other.brackets]),
            np.concatenate([self.pivot, other.pivot]),
            np.concatenate([self.promise, other.promise]),
        )


class AdjustmentSearch:
    """The sets of one pair. `dof` is ν, the rows left after the mean and the covariates."""

    def __init__(
        self, factor: np.ndarray, dof: int, before: np.ndarray, cause: int, effect: int
    ) -> None:
        self._dof = dof
        self._before = before
        self._least, self._greatest = extreme_sets(before, cause, effect)
        (fixed,) = self._least.nonzero()
        (self._free,) = (self._greatest & ~self._least).nonzero()
        # What is in every set is regressed out once. One row is left for each other variable.
        upper = upper_factor(factor[:, [*fixed, *self._free, cause, effect]])
        self._vectors = upper[len(fixed) :, len(fixed) :].T.copy()

    def run(self, seeker: Seeker, max_work: int) -> Brackets:
        """Record the best sets. Return the brackets that could still beat them."""
        size = len(self._vectors)
        batch = int(np.clip(_BATCH_ENTRIES // size**2, 2, _MAX_IN_BATCH))
        waiting = self._evaluate(self._least[None], self._greatest[None], seeker)
        work = 0
        with Progress("Searching sets, up to the work limit", max_work, "fits") as progress:
            while len(waiting.pivot) and work < max_work:
                chosen = _most_promising(waiting, batch)
                parents = waiting.take(chosen)
                # The record has risen since these were stored.
                parents = parents.take(seeker.promise(parents.brackets) > 0)
                children = self._evaluate(*self._split(parents), seeker)
                waiting = waiting.take(~chosen).join(children)
                work += 2 * len(parents.pivot) * _work_of_a_bracket(size)
                progress.show(min(work, max_work))
        return waiting.brackets.take(seeker.promise(waiting.brackets) > 0)

    def _split(self, parents: _Open) -> tuple[np.ndarray, np.ndarray]:
        """Include each pivot with its predecessors, and exclude it with its successors."""
        least, greatest = parents.brackets[:2]
        pivots = parents.pivot[:, None] == np.arange(len(self._before))
        with_pivot = least | pivots | self._before[parents.pivot]
        without_pivot = greatest & ~pivots & ~self._before.T[parents.pivot]
        return np.vstack([with_pivot, least]), np.vstack([greatest, without_pivot])

    def _evaluate(self, least: np.ndarray, greatest: np.ndarray, seeker: Seeker) -> _Open:
        """Record both ends of each bracket, and return the brackets that could do better."""
        # One decomposition serves both ends: the columns are L, the rest of U, the others, i, j.
        count = len(least)
        free = len(self._free)
        group = 2 - least[:, self._free].astype(np.int8) - greatest[:, self._free]
        columns = np.tile(np.arange(free + 2), (count, 1))
        columns[:, :free] = np.argsort(group, axis=1, kind="stable")
        upper = upper_factor(self._vectors[columns].swapaxes(1, 2))
        sizes = np.stack([(group == 0).sum(axis=1), (group <= 1).sum(axis=1)])

        # From here on, the first axis is the end: L, then U.
        remaining = np.arange(free + 2) >= sizes[:, :, None]
        cause = upper[:, :, -2] * remaining
        effect = upper[:, :, -1] * remaining
        precision = 1 / np.vecdot(cause, cause)
        slope = np.vecdot(cause, effect) * precision
        residual = effect - slope[:, :, None] * cause
        variance = np.vecdot(residual, residual)
        ends = np.vstack([least, greatest])
        dof = self._dof - ends.sum(axis=1) - 1
        seeker.record(Brackets(ends, ends, _twice(slope), _twice(precision), _twice(variance), dof))

        brackets = Brackets(least, greatest, slope.T, precision.T, variance.T, dof[count:])
        promise = seeker.promise(brackets)
        # With one undecided variable, the two ends are all the sets that there are.
        (rows,) = ((promise > 0) & (sizes[1] - sizes[0] > 1)).nonzero()
        place = _best_pivots(upper[rows], sizes[:, rows], cause[0, rows], residual[0, rows])
        return _Open(brackets.take(rows), self._free[columns[rows, place]], promise[rows])


def _twice(by_end: np.ndarray) -> np.ndarray:
    """Make each end a bracket of its own: (2, brackets) -> (2 · brackets, 2)."""
    return by_end.reshape(-1, 1).repeat(2, axis=1)


def _best_pivots(
    upper: np.ndarray, sizes: np.ndarray, cause: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """Return the undecided column that explains most of the cause and the effect, given L."""
    places = np.arange(upper.shape[1])
    beyond_least = places >= sizes[0, :, None]
    undecided = beyond_least & (places < sizes[1, :, None])
    variances = (beyond_least[:, None, :].astype(float) @ upper**2)[:, 0]
    merit = np.zeros(variances.shape)
    for vector in (cause, residual):
        covariances = (vector[:, None, :] @ upper)[:, 0]
        merit += covariances**2 / np.vecdot(vector, vector)[:, None]
    return np.where(undecided, merit / np.where(undecided, variances, 1), -1).argmax(axis=1)


def _most_promising(waiting: _Open, count: int) -> np.ndarray:
    """Mark the brackets to split next."""
    chosen = np.zeros(len(waiting.promise), bool)
    chosen[np.argpartition(-waiting.promise, min(count, len(chosen)) - 1)[:count]] = True
    # Those lower the bound. Following one of the newest downwards finds sets that raise the record.
    newest = np.arange(len(chosen))[-2 * (count + 1) :]
    brackets = waiting.brackets.take(newest)
    undecided = (brackets.greatest & ~brackets.least).sum(axis=1)
    chosen[newest[np.lexsort((-waiting.promise[newest], undecided))[0]]] = True
    return chosen


def _work_of_a_bracket(size: int) -> int:
    """Return how many reduced fits a bracket counts as.

    That tracks time up to about 100 variables. Beyond, true costs would allow too few splits.
    """
    return max(min(size**2 // 16, 4 * size), 20)
