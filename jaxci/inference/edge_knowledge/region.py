"""The region of the two tests: the values that both accept on the same structure.

The first test's intervals are computed for all structures, and their union contains the region. The
second test is slower. It is applied first to the structures that could add most to the region, and
stops when the remaining ones could add nothing. Its search for an end stops as soon as it passes
the first test's end, which it usually does at once.
"""

from typing import NamedTuple

import numpy as np

from jaxci.inference import unions
from jaxci.inference.answers import RawRegion
from jaxci.inference.edge_knowledge.two_tests import TwoTests
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.fits import Fits, require_converged
from jaxci.inference.targets.ranges import (
    AcceptedValues,
    accepted_on,
    estimates_on,
    region_of_intervals,
)
from jaxci.knowledge.rules import allowed_edges
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.precision import TIE
from jaxci.progress import Progress

_FIRST_BATCH = 4  # structures; each later batch is twice as large
_LARGEST_BATCH = 64


def region(tests: TwoTests, implied_range: np.ndarray, estimate: float) -> RawRegion:
    """Return the region for the one target, cut to the range that the bounds imply."""
    (quantity,) = tests.quantities
    rows = tests.plausible
    first_slack, slack = tests.slacks(tests.alpha)[:, rows]
    first = _accepted(tests.first.fits, quantity, rows, first_slack)
    # Intervals that contain whatever each structure accepts. Axes: plausible structure, interval.
    low, high = np.maximum(first.low, implied_range[0]), np.minimum(first.high, implied_range[1])
    in_hull = tests.reports_hull & tests.varying[0][rows, 0]
    group = _groups_with_equal_ranges(tests.second.fits, quantity, rows)

    union, exact = _Union(), True
    todo, size = np.argsort(-slack, kind="stable"), _FIRST_BATCH
    with Progress("Solving orderings", len(rows), "orderings") as progress:
        while True:
            new_ends, can_add = union.possible_additions(low[todo], high[todo], in_hull[todo])
            todo = todo[can_add]
            if not len(todo):
                return region_of_intervals(*union.intervals(), estimate, exact)
            batch, stop_beyond = _next_batch(todo, group[todo], new_ends[can_add], size)
            second = _accepted(tests.second.fits, quantity, rows[batch], slack[batch], stop_beyond)
            # If the solver fails for one test, the other alone gives a conservative interval.
            require_converged(first.failed[batch] & second.failed)
            exact &= (first.exact & ~first.failed)[batch].all()
            exact &= (second.exact & ~second.failed).all()
            union.add(
                np.maximum(low[batch, :, None], second.low[:, None, :]),
                np.minimum(high[batch, :, None], second.high[:, None, :]),
                in_hull[batch],
            )

            # The other structures of a group have less slack, so their ranges lie within the one
            # just found. An end that reached `stop_beyond` may not be final, and bounds nothing.
            todo = todo[~np.isin(todo, batch)]
            group_ends = np.tile([-np.inf, np.inf], (group.max() + 1, 1))
            batch_ends = np.column_stack([second.low.min(axis=1), second.high.max(axis=1)])
            is_final = [-1, 1] * batch_ends < [-1, 1] * stop_beyond
            group_ends[group[batch]] = np.where(is_final, batch_ends, [-np.inf, np.inf])
            low[todo] = np.maximum(low[todo], group_ends[group[todo], :1])
            high[todo] = np.minimum(high[todo], group_ends[group[todo], 1:])
            size = min(2 * size, _LARGEST_BATCH)
            progress.show(len(rows) - len(todo))


def _accepted(
    fits: Fits,
    quantity: Quantity,
    rows: np.ndarray,
    slack: np.ndarray,
    stop_beyond: np.ndarray | tuple[float, float] = (-np.inf, np.inf),
) -> AcceptedValues:
    fitted = estimates_on(fits, quantity, rows, slack)
    return accepted_on(fits, quantity, rows, slack, fitted, stop_beyond)


def _groups_with_equal_ranges(fits: Fits, quantity: Quantity, rows: np.ndarray) -> np.ndarray:
    """Label the structures so that those with one label have the same range at the same slack.

    That holds if they share the equations that the target depends on and the covariance estimate,
    and if their equations can be fitted one by one. Any other structure gets a label of its own.
    """
    structures = fits.structures.take(rows)
    count, d = structures.orders.shape
    members = allowed_edges(structures.orders).reshape(count * d, d)
    matters = quantity.depends_on(members, np.tile(np.arange(d), count)).reshape(count, d, 1)
    equations = keys_of((structures.edges & matters).reshape(count, d * d))
    size = fits.rows_per_structure
    shared = size * np.unique(equations, return_inverse=True)[1] + rows % size
    labels = np.where(fits.is_separable()[rows], shared, -1 - np.arange(count))
    return np.asarray(np.unique(labels, return_inverse=True)[1])


def _next_batch(
    todo: np.ndarray, group: np.ndarray, new_ends: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Choose the `size` groups whose possible additions to the region span the widest intervals.

    Return the first structure of each, which has the most slack, and the ends of those intervals.
    """
    _, first, index = np.unique(group, return_index=True, return_inverse=True)
    ends = new_ends[first]
    np.minimum.at(ends[:, 0], index, new_ends[:, 0])
    np.maximum.at(ends[:, 1], index, new_ends[:, 1])
    with np.errstate(invalid="ignore"):
        chosen = np.argsort(ends[:, 0] - ends[:, 1], kind="stable")[:size]
    return todo[first[chosen]], ends[chosen]


class _PossibleAdditions(NamedTuple):
    """The values that each of some structures could still add to the union."""

    ends: np.ndarray  # (structures, 2): the least and the greatest such value
    exists: np.ndarray  # whether there is any


class _Union:
    """The values that are accepted so far: some intervals, and for some methods one convex hull.

    The hull runs from the least lower end of its structures to the greatest upper one.
    """

    def __init__(self) -> None:
        self._low, self._high = np.zeros((2, 0))
        self._hull = np.inf, -np.inf

    def add(self, low: np.ndarray, high: np.ndarray, in_hull: np.ndarray) -> None:
        """Add the intervals of some structures, which are along the first axis."""
        hull_low, hull_high = self._hull
        self._hull = low[in_hull].min(initial=hull_low), high[in_hull].max(initial=hull_high)
        low, high = low[~in_hull], high[~in_hull]
        self._low, self._high = unions.merge(
            np.append(self._low, low[low <= high]), np.append(self._high, high[low <= high])
        )

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper ends."""
        return np.append(self._low, self._hull[0]), np.append(self._high, self._hull[1])

    def possible_additions(
        self, low: np.ndarray, high: np.ndarray, in_hull: np.ndarray
    ) -> _PossibleAdditions:
        """Find the parts of intervals, of shape (structures, intervals), outside the union."""
        # An end that lies in one of the union's intervals moves to that interval's other end.
        start, stop = low.copy(), high.copy()
        is_new = low <= high
        for left, right in zip(self._low, self._high, strict=True):
            margin = TIE * np.nan_to_num(right - left, posinf=0)
            contains_low, contains_high = (
                (left - margin <= end) & (end <= right + margin) for end in (low, high)
            )
            start[contains_low], stop[contains_high] = right, left
            is_new &= ~(contains_low & contains_high)
        start = np.where(is_new, start, np.inf).min(axis=1)
        stop = np.where(is_new, stop, -np.inf).max(axis=1)

        hull_low, hull_high = self._hull
        is_lower, is_higher = low[:, 0] < hull_low, high[:, 0] > hull_high
        start = np.where(in_hull, np.where(is_lower, low[:, 0], hull_high), start)
        stop = np.where(in_hull, np.where(is_higher, high[:, 0], hull_low), stop)
        exists = np.where(in_hull, is_lower | is_higher, is_new.any(axis=1))
        return _PossibleAdditions(np.column_stack([start, stop]), exists)
