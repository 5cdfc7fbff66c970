"""The lattice of a few variables, from all their 2^d sets at once.

At this size NumPy's cost for each call outweighs the arithmetic. Visiting every set takes far fewer
calls than growing the plausible ones, since the sets' layout depends on d alone.
The recursion is that of Silander and Myllymäki (2006), arXiv:1206.6875.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxci.knowledge.rules import Rules
from jaxci.linalg import ordered_factors
from jaxci.orderings.greedy import greedy_order
from jaxci.orderings.lattice import Lattice

_MAX_VARIABLES = 11


class _Layout(NamedTuple):
    """All sets, sorted by size. Bit p of a mask stands for position p of an ordering."""

    masks: np.ndarray  # (sets,)
    absent: np.ndarray  # (d, sets)
    toggled: np.ndarray  # (d, sets): the set with that position added or removed
    first_node: np.ndarray  # (d + 2,)


def are_few(d: int, max_memory: int) -> bool:
    """Whether to visit all the sets of `d` variables."""
    return d <= _MAX_VARIABLES and 8 * 2**d * d * (2 * d + 8) <= max_memory


def from_all_sets(factor: np.ndarray, slack_at: Callable[[float], float]) -> Lattice:
    """Return the lattice when nothing is known of the graph."""
    d = len(factor)
    masks, absent, toggled, first_node = _layout(d)
    levels = list(map(slice, first_node[:-1].tolist(), first_node[1:].tolist()))
    order = greedy_order(factor, Rules())  # in this order, projections lose the fewest digits
    lower = ordered_factors(factor, order)
    # D(A, k) = det S[A ∪ k] / det S[A].
    volumes = _relative_volumes(lower)[masks]
    variances = volumes[toggled]
    variances /= volumes
    variances *= lower.diagonal()[:, None] ** 2
    variances *= absent

    # Axes: position, set. Backwards: the least cost `ahead` of each set, and each step's regret.
    # Removing a member is no step, and its infinite regret keeps it out of every minimum.
    ahead = np.zeros(len(masks))
    reduced_cost = np.where(absent, variances, np.inf)
    for level in reversed(levels[:-1]):
        reduced_cost[:, level] += ahead[toggled[:, level]]
        ahead[level] = reduced_cost[:, level].min(axis=0)
    reduced_cost -= ahead

    # Forwards: the least sum of regrets that reaches each set.
    entering = reduced_cost[np.arange(d)[:, None], toggled]
    least_excess = np.zeros(len(masks))
    for level in levels[1:]:
        least_excess[level] = (least_excess[toggled[:, level]] + entering[:, level]).min(axis=0)

    best = float(ahead[0])
    slack = slack_at(best)
    (kept,) = (least_excess <= slack).nonzero()
    source, place = (
        absent[:, kept] & (least_excess[kept] + reduced_cost[:, kept] <= slack)
    ).T.nonzero()
    steps = place, kept[source]
    return Lattice(
        best=best,
        slack=slack,
        members=~absent[:, kept].T[:, order.argsort()],
        variances=variances[:, kept].T[:, order.argsort()].copy(),
        least_excess=least_excess[kept],
        source=source.astype(np.int32),
        target=kept.searchsorted(toggled[steps]).astype(np.int32),
        variable=order[place].astype(np.uint8),
        reduced_cost=reduced_cost[steps],
        first_node=kept.searchsorted(first_node),
        candidate=np.zeros(1, int),
    )


@cache
def _layout(d: int) -> _Layout:
    bits = 1 << np.arange(d)[:, None]
    sizes = np.count_nonzero(np.arange(2**d) & bits, axis=0)
    masks = sizes.argsort(kind="stable")
    first_node = sizes[masks].searchsorted(np.arange(d + 2))
    return _Layout(masks, masks & bits == 0, masks.argsort()[masks ^ bits], first_node)


def _relative_volumes(lower: np.ndarray) -> np.ndarray:
    """Return det S[A] for each mask A, over the product of its members' variances in the order.

    The determinant is the product of each member's variance given the earlier members, which
    modified Gram-Schmidt finds. The quotient keeps it within the range of a float.
    """
    d = len(lower)
    volumes = np.ones(2**d)
    # Axes: coordinate, position still to come, set of earlier positions.
    residuals = (lower / lower.diagonal()[:, None]).T[:, :, None]
    for place in range(d):
        count = 2**place
        pivot = residuals[:, 0]
        products = np.einsum("mks,ms->ks", residuals, pivot)
        volumes[count : 2 * count] = volumes[:count] * products[0]
        # The same sets come again with this position, which is projected out of the later ones.
        later = residuals[:, 1:]
        projected = later - pivot[:, None] * (products[1:] / products[0])
        residuals = np.concatenate([later, projected], axis=2)
    return volumes
