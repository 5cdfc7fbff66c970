"""Unions of closed intervals."""

import numpy as np

Intervals = tuple[tuple[float, float], ...]


def merge(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the union's sorted, disjoint parts."""
    # Sort the lower and the upper ends separately. The union then has a gap exactly where the next
    # lower end exceeds the current upper end.
    low = np.sort(low)
    high = np.sort(high)
    starts, stops = np.ones((2, len(low)), bool)
    starts[1:] = stops[:-1] = low[1:] > high[:-1]
    return low[starts], high[stops]


def union(low: np.ndarray, high: np.ndarray) -> Intervals:
    """Return the union as pairs of floats."""
    return tuple(zip(*(ends.tolist() for ends in merge(low, high)), strict=True))


def room(centre: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the radius of the largest interval about each centre that lies within the union.

    It is at most 0 for a centre outside the union.
    """
    if not len(low):
        return np.zeros(len(centre))
    low, high = merge(low, high)
    part = np.searchsorted(low, centre, side="right") - 1
    return np.minimum(centre - low[part], high[part] - centre)


def gap(inner: Intervals, outer: Intervals) -> float:
    """Return the most by which the width of `outer` can exceed the exact one, as a share of that.

    The exact region contains `inner`, and lies within `outer`.
    """
    inner_width, outer_width = (sum(high - low for low, high in parts) for parts in (inner, outer))
    return max(outer_width / inner_width - 1, 0.0) if 0 < inner_width < np.inf else np.inf
