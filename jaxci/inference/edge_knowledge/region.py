"""The region of the two tests: the values that both accept under some structure.

The first test's intervals are found for all structures, and contain the region. The second test is
then applied from the outermost inwards, until what is left could add nothing. Its search for an end
stops as soon as it passes the first test's, which it usually does at once.
"""

from typing import NamedTuple

import numpy as np

from jaxci.inference import unions
from jaxci.inference.answers import RawRegion
from jaxci.inference.edge_knowledge.two_tests import TwoTests
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.fits import Fits, require_converged
from jaxci.inference.targets.ranges import AcceptedValues, accepted_on, fitted_on, joined
from jaxci.knowledge.rules import allowed_edges
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.precision import TIE
from jaxci.progress import Progress

_FIRST_BATCH = 4  # structures; each further batch is twice as large
_LARGEST_BATCH = 64


def region(tests: TwoTests, allowed: np.ndarray, estimate: float) -> RawRegion:
    """Return the region for the one target, within the values that are `allowed`."""
    (quantity,) = tests.quantities
    rows = tests.plausible
    first_slack, slack = tests.slacks(tests.alpha)[:, rows]
    outer = _accepted(tests.first.fits, quantity, rows, first_slack)
    # Axes: plausible structure, piece. These hold what a structure can still be thought to accept.
    low, high = np.maximum(outer.low, allowed[0]), np.minimum(outer.high, allowed[1])
    is_hull = tests.as_hull & tests.varying[0][rows, 0]
    group = _groups(tests.second.fits, quantity, rows)

    union, exact = _Union(), True
    todo, size = np.argsort(-slack, kind="stable"), _FIRST_BATCH
    with Progress("Solving orderings", len(rows), "orderings") as progress:
        while True:
            sought, lacks = union.lacking(low[todo], high[todo], is_hull[todo])
            todo = todo[lacks]
            if not len(todo):
                return joined(*union.pieces(), estimate, exact)
            batch, stop_beyond = _leaders(todo, group[todo], sought[lacks], size)
            inner = _accepted(tests.second.fits, quantity, rows[batch], slack[batch], stop_beyond)
            # Either test alone accepts more than both, so one that fails only widens the region.
            require_converged(outer.failed[batch] & inner.failed)
            exact &= (outer.exact & ~outer.failed)[batch].all() & (
                inner.exact & ~inner.failed
            ).all()
            union.add(
                np.maximum(low[batch, :, None], inner.low[:, None, :]),
                np.minimum(high[batch, :, None], inner.high[:, None, :]),
                is_hull[batch],
            )

            # The rest of each group has less slack, so it stays within the ends that were found.
            todo = todo[~np.isin(todo, batch)]
            ends = np.tile([-np.inf, np.inf], (group.max() + 1, 1))
            found = np.column_stack([inner.low.min(axis=1), inner.high.max(axis=1)])
            falls_short = [-1, 1] * found < [-1, 1] * stop_beyond
            ends[group[batch]] = np.where(falls_short, found, [-np.inf, np.inf])
            low[todo] = np.maximum(low[todo], ends[group[todo], :1])
            high[todo] = np.minimum(high[todo], ends[group[todo], 1:])
            size = min(2 * size, _LARGEST_BATCH)
            progress.show(len(rows) - len(todo))


def _accepted(
    fits: Fits,
    quantity: Quantity,
    rows: np.ndarray,
    slack: np.ndarray,
    stop_beyond: np.ndarray | tuple[float, float] = (-np.inf, np.inf),
) -> AcceptedValues:
    return accepted_on(
        fits, quantity, rows, slack, fitted_on(fits, quantity, rows, slack), stop_beyond
    )


def _groups(fits: Fits, quantity: Quantity, rows: np.ndarray) -> np.ndarray:
    """Number the structures so that those with one number have the same range at the same slack.

    They share the equations that the target reads, and nothing ties those to the others.
    """
    structures = fits.structures.take(rows)
    count, d = structures.orders.shape
    members = allowed_edges(structures.orders).reshape(count * d, d)
    is_read = quantity.relevant(members, np.tile(np.arange(d), count)).reshape(count, d, 1)
    equations = keys_of((structures.edges & is_read).reshape(count, d * d))
    size = fits.fits_per_structure
    shared = size * np.unique(equations, return_inverse=True)[1] + rows % size
    labels = np.where(fits.is_separable()[rows], shared, -1 - np.arange(count))
    return np.asarray(np.unique(labels, return_inverse=True)[1])


def _leaders(
    todo: np.ndarray, group: np.ndarray, sought: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first structure of the groups that could add most, and what those could add."""
    _, first, index = np.unique(group, return_index=True, return_inverse=True)
    ends = sought[first]
    np.minimum.at(ends[:, 0], index, sought[:, 0])
    np.maximum.at(ends[:, 1], index, sought[:, 1])
    with np.errstate(invalid="ignore"):
        chosen = np.argsort(ends[:, 0] - ends[:, 1], kind="stable")[:count]
    return todo[first[chosen]], ends[chosen]


class _Lacking(NamedTuple):
    """What each of some structures could still add to the union."""

    ends: np.ndarray  # (structures, 2): from its least such value to its greatest
    exists: np.ndarray


class _Union:
    """The values that are accepted so far: some intervals, and for some methods one hull.

    The hull runs from the least lower end of its structures to the greatest upper one.
    """

    def __init__(self) -> None:
        self._low, self._high = np.zeros((2, 0))
        self._hull = np.inf, -np.inf

    def add(self, low: np.ndarray, high: np.ndarray, is_hull: np.ndarray) -> None:
        """Add the pieces of some structures, which are along the first axis."""
        least, most = self._hull
        self._hull = low[is_hull].min(initial=least), high[is_hull].max(initial=most)
        low, high = low[~is_hull], high[~is_hull]
        self._low, self._high = unions.merge(
            np.append(self._low, low[low <= high]), np.append(self._high, high[low <= high])
        )

    def pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper ends."""
        return np.append(self._low, self._hull[0]), np.append(self._high, self._hull[1])

    def lacking(self, low: np.ndarray, high: np.ndarray, is_hull: np.ndarray) -> _Lacking:
        """Compare pieces, of shape (structures, pieces), with the union."""
        # An end that lies in one of the intervals moves to that interval's other end.
        start, stop = low.copy(), high.copy()
        is_new = low <= high
        for least, most in zip(self._low, self._high, strict=True):
            margin = TIE * np.nan_to_num(most - least, posinf=0)
            holds_low, holds_high = (
                (least - margin <= end) & (end <= most + margin) for end in (low, high)
            )
            start[holds_low], stop[holds_high] = most, least
            is_new &= ~(holds_low & holds_high)
        start = np.where(is_new, start, np.inf).min(axis=1)
        stop = np.where(is_new, stop, -np.inf).max(axis=1)

        least, most = self._hull
        is_lower, is_higher = low[:, 0] < least, high[:, 0] > most
        start = np.where(is_hull, np.where(is_lower, low[:, 0], most), start)
        stop = np.where(is_hull, np.where(is_higher, high[:, 0], least), stop)
        exists = np.where(is_hull, is_lower | is_higher, is_new.any(axis=1))
        return _Lacking(np.column_stack([start, stop]), exists)
