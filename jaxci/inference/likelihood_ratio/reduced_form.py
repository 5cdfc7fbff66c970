"""The coefficients of the reduced fit of a total effect, for orderings that are given as a list.

The package `search` explains that fit, and reads the same coefficients from the lattice.
"""

from typing import NamedTuple

import numpy as np

from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.linalg import ordered_factors

_BLOCK_ENTRIES = 2**18  # of the Cholesky factors that are held at once


class ReducedForm(NamedTuple):
    """One entry for each ordering. If it has the effect first, only `rss` is meaningful."""

    segments: Segments
    centre: np.ndarray  # ψ̂, the estimate of the total effect
    scale: np.ndarray  # the standard deviation of the cause given its predecessors
    rss: np.ndarray  # of the fit without a constraint


def complete_graphs(factor: np.ndarray, orders: np.ndarray, cause: int, effect: int) -> ReducedForm:
    """Return the reduced form under each ordering, from the Cholesky factor in that order."""
    count, d = orders.shape
    loadings, variances = np.empty((2, count, d))
    i = (orders == cause).argmax(axis=1)
    j = (orders == effect).argmax(axis=1)
    size = max(1, _BLOCK_ENTRIES // factor.size)
    for start in range(0, count, size):
        part = slice(start, start + size)
        lower = ordered_factors(factor, orders[part])
        loadings[part] = lower[np.arange(len(lower)), j[part]]
        variances[part] = np.diagonal(lower, axis1=1, axis2=2) ** 2
    # Move each segment to the front of its row, and pad it with zeros.
    rows = np.arange(count)
    positions = i[:, None] + np.arange(1, d)
    used = positions <= j[:, None]
    entries = rows[:, None], np.minimum(positions, d - 1)
    segments = Segments(np.abs(loadings[entries]) * used, variances[entries] * used)
    scale = np.sqrt(variances[rows, i])
    return ReducedForm(segments, loadings[rows, i] / scale, scale, variances.sum(axis=1))
