"""Count the orderings within the slack, without listing them.

Not every path through the lattice counts: steps that are each affordable can be too much
together. So halves of orderings are tallied by the set that they reach and what they have spent,
and the tallies from both ends meet in the middle, as in Horowitz and Sahni (1974),
doi:10.1145/321812.321823.
"""

from typing import NamedTuple

import numpy as np

from jaxci.orderings.lattice import Lattice, ranges

_FREE = -1e300  # stands for any expense so low that every completion is affordable


class _Tally(NamedTuple):
    """Sorted by node, then by expense."""

    node: np.ndarray
    spent: np.ndarray
    ways: np.ndarray


class _Direction(NamedTuple):
    """One way through the lattice: each step goes from its `tail` to its `head`."""

    tail: np.ndarray
    head: np.ndarray
    levels: list[slice]  # the steps, in the order of travel
    start: np.ndarray  # the nodes where it begins
    spent: np.ndarray  # what has been spent there
    # For each node, the least and the most that the rest of an ordering can cost.
    least: np.ndarray
    most: np.ndarray


def count_paths(lattice: Lattice, slack: float, most_entries: int) -> tuple[int, int]:
    """Return a lower and an upper bound, which are equal unless expenses had to be rounded."""
    most, rounded = _count(lattice, slack, most_entries, np.floor)
    return (_count(lattice, slack, most_entries, np.ceil)[0] if rounded else most), most


def _count(
    lattice: Lattice, slack: float, most_entries: int, rounding: np.ufunc
) -> tuple[int, bool]:
    """Return the count, and whether any expense was rounded."""
    kind = np.int64 if lattice.d <= 20 else object  # 21! overflows
    middle = lattice.d // 2
    tallies = []
    rounded = False
    for forward, levels in ((True, middle), (False, lattice.d - middle)):
        way = _direction(lattice, forward)
        tally = _Tally(way.start, way.spent, np.ones(len(way.start), kind))
        for steps in way.levels[:levels]:
            starts, stops = _spans(tally, way.tail[steps])
            if (stops - starts).sum() > most_entries and slack > 0:
                tally = _coarser(tally, slack / max(most_entries // len(starts), 1), rounding)
                starts, stops = _spans(tally, way.tail[steps])
                rounded = True
            step, entry = ranges(starts, stops)
            node = way.head[steps][step]
            spent = tally.spent[entry] + lattice.reduced_cost[steps][step]
            spent[spent + way.most[node] <= slack] = _FREE
            kept = spent + way.least[node] <= slack
            tally = _merged(node[kept], spent[kept], tally.ways[entry[kept]])
        tallies.append(tally)

    front, back = tallies
    # Complex numbers sort by their real part, then by their imaginary part.
    stops = np.searchsorted(
        back.node + 1j * back.spent, front.node + 1j * (slack - front.spent), side="right"
    )
    totals = np.concatenate([np.zeros(1, kind), np.cumsum(back.ways)])
    completions = totals[stops] - totals[np.searchsorted(back.node, front.node)]
    return int((front.ways * completions).sum()), rounded


def _direction(lattice: Lattice, forward: bool) -> _Direction:
    first = np.arange(lattice.first_node[1])
    last = np.arange(*lattice.first_node[-2:])
    levels = [lattice.layer(size) for size in range(lattice.d)]
    zeros = np.zeros(len(lattice.least_excess))
    if forward:
        spent = lattice.least_excess[first]
        way = _Direction(lattice.source, lattice.target, levels, first, spent, zeros, zeros.copy())
    else:
        way = _Direction(
            lattice.target,
            lattice.source,
            levels[::-1],
            last,
            zeros[last],
            lattice.least_excess,
            zeros,
        )
        way.most[first] = lattice.least_excess[first]
    for steps in reversed(way.levels):
        np.maximum.at(
            way.most, way.tail[steps], lattice.reduced_cost[steps] + way.most[way.head[steps]]
        )
    return way


def _coarser(tally: _Tally, unit: float, rounding: np.ufunc) -> _Tally:
    """Round the expenses to multiples of `unit`, so that entries merge."""
    spent = rounding(np.maximum(tally.spent, 0) / unit) * unit
    return _merged(tally.node, np.where(tally.spent < 0, _FREE, spent), tally.ways)


def _spans(tally: _Tally, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.searchsorted(tally.node, nodes), np.searchsorted(tally.node, nodes, side="right")


def _merged(node: np.ndarray, spent: np.ndarray, ways: np.ndarray) -> _Tally:
    order = np.lexsort((spent, node))
    node = node[order]
    spent = spent[order]
    new = np.ones(len(order), bool)
    new[1:] = (node[1:] != node[:-1]) | (spent[1:] != spent[:-1])
    return _Tally(node[new], spent[new], np.add.reduceat(ways[order], np.flatnonzero(new)))
