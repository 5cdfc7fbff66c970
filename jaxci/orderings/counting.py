"""Count the orderings whose excess RSS is within the slack, without listing them.

Not every path through the lattice counts, since steps that are each within the slack can exceed it
together. So the count meets in the middle, as in Horowitz and Sahni (1974),
doi:10.1145/321812.321823. The first halves of the orderings are grouped by the set that they end
in and by their excess, and so are the second halves. Two halves make a counted ordering if they
share their set, and their excesses sum to at most the slack.
"""

from typing import NamedTuple

import numpy as np

from jaxci.orderings.lattice import Lattice, ranges

# Partial paths whose every completion is within the slack all get this excess, so that they merge.
_NEGLIGIBLE = -1e300


class _PathCounts(NamedTuple):
    """The number of partial paths that reach each node with each excess, sorted by those two."""

    node: np.ndarray
    excess: np.ndarray
    paths: np.ndarray


class _Direction(NamedTuple):
    """One way through the lattice: each step goes from its `tail` to its `head`."""

    tail: np.ndarray
    head: np.ndarray
    layers: list[slice]  # the steps, in the order of travel
    start: np.ndarray  # the nodes where it begins
    excess: np.ndarray  # the excess there
    # For each node, the least and the most that the rest of an ordering can add to the excess.
    least_rest: np.ndarray
    most_rest: np.ndarray


def count_paths(lattice: Lattice, slack: float, max_entries: int) -> tuple[int, int]:
    """Return a lower and an upper bound, which are equal unless excesses had to be rounded."""
    upper, rounded = _count(lattice, slack, max_entries, np.floor)
    return (_count(lattice, slack, max_entries, np.ceil)[0] if rounded else upper), upper


def _count(
    lattice: Lattice, slack: float, max_entries: int, rounding: np.ufunc
) -> tuple[int, bool]:
    """Return the count, and whether any excess was rounded."""
    dtype = np.int64 if lattice.d <= 20 else object  # 21! overflows
    middle = lattice.d // 2
    halves = []
    rounded = False
    for forward, layers in ((True, middle), (False, lattice.d - middle)):
        direction = _direction(lattice, forward)
        counts = _PathCounts(
            direction.start, direction.excess, np.ones(len(direction.start), dtype)
        )
        for steps in direction.layers[:layers]:
            starts, stops = _spans(counts, direction.tail[steps])
            if (stops - starts).sum() > max_entries and slack > 0:
                counts = _rounded(counts, slack / max(max_entries // len(starts), 1), rounding)
                starts, stops = _spans(counts, direction.tail[steps])
                rounded = True
            step, entry = ranges(starts, stops)
            node = direction.head[steps][step]
            excess = counts.excess[entry] + lattice.reduced_cost[steps][step]
            excess[excess + direction.most_rest[node] <= slack] = _NEGLIGIBLE
            kept = excess + direction.least_rest[node] <= slack
            counts = _merged(node[kept], excess[kept], counts.paths[entry[kept]])
        halves.append(counts)

    front, back = halves
    # Complex numbers sort by their real part, then by their imaginary part.
    stops = np.searchsorted(
        back.node + 1j * back.excess, front.node + 1j * (slack - front.excess), side="right"
    )
    totals = np.concatenate([np.zeros(1, dtype), np.cumsum(back.paths)])
    completions = totals[stops] - totals[np.searchsorted(back.node, front.node)]
    return int((front.paths * completions).sum()), rounded


def _direction(lattice: Lattice, forward: bool) -> _Direction:
    first = np.arange(lattice.first_node[1])
    last = np.arange(*lattice.first_node[-2:])
    layers = [lattice.layer(size) for size in range(lattice.d)]
    zeros = np.zeros(len(lattice.least_excess))
    if forward:
        excess = lattice.least_excess[first]
        direction = _Direction(
            lattice.source, lattice.target, layers, first, excess, zeros, zeros.copy()
        )
    else:
        direction = _Direction(
            lattice.target,
            lattice.source,
            layers[::-1],
            last,
            zeros[last],
            lattice.least_excess,
            zeros,
        )
        direction.most_rest[first] = lattice.least_excess[first]
    for steps in reversed(direction.layers):
        np.maximum.at(
            direction.most_rest,
            direction.tail[steps],
            lattice.reduced_cost[steps] + direction.most_rest[direction.head[steps]],
        )
    return direction


def _rounded(counts: _PathCounts, spacing: float, rounding: np.ufunc) -> _PathCounts:
    """Round the excesses to multiples of `spacing`, so that entries merge."""
    excess = rounding(np.maximum(counts.excess, 0) / spacing) * spacing
    return _merged(counts.node, np.where(counts.excess < 0, _NEGLIGIBLE, excess), counts.paths)


def _spans(counts: _PathCounts, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.searchsorted(counts.node, nodes), np.searchsorted(counts.node, nodes, side="right")


def _merged(node: np.ndarray, excess: np.ndarray, paths: np.ndarray) -> _PathCounts:
    order = np.lexsort((excess, node))
    node = node[order]
    excess = excess[order]
    new = np.ones(len(order), bool)
    new[1:] = (node[1:] != node[:-1]) | (excess[1:] != excess[:-1])
    return _PathCounts(node[new], excess[new], np.add.reduceat(paths[order], np.flatnonzero(new)))
