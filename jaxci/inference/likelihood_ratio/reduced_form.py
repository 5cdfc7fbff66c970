"""The reduced form of a total effect under listed orderings."""

from typing import NamedTuple

import numpy as np

from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.linalg import ordered_factors


class ReducedForm(NamedTuple):
    """The complete graphs of orderings with the cause before the effect, in reduced form."""

    segments: Segments
    centre: np.ndarray  # ψ̂
    scale: np.ndarray  # the standard deviation of the cause given its predecessors
    rss: np.ndarray


def complete_graphs(factor: np.ndarray, orders: np.ndarray, cause: int, effect: int) -> ReducedForm:
    """Return what the reduced fit needs to know of each ordering."""
    count, d = orders.shape
    loadings, variances = np.empty((2, count, d))
    i = (orders == cause).argmax(axis=1)
    j = (orders == effect).argmax(axis=1)
    size = max(1, 2**18 // factor.size)
    for start in range(0, count, size):
        part = slice(start, start + size)
        lower = ordered_factors(factor, orders[part])
        loadings[part] = lower[np.arange(len(lower)), j[part]]
        variances[part] = np.diagonal(lower, axis1=1, axis2=2) ** 2
    # Move each stretch to the front, and fill up with zeros.
    rows = np.arange(count)
    places = i[:, None] + np.arange(1, d)
    used = places <= j[:, None]
    inside = rows[:, None], np.minimum(places, d - 1)
    segments = Segments(np.abs(loadings[inside]) * used, variances[inside] * used)
    scale = np.sqrt(variances[rows, i])
    return ReducedForm(segments, loadings[rows, i] / scale, scale, variances.sum(axis=1))
