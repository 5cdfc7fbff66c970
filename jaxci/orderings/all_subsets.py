"""The special case of rss_lattice.py for few variables, which visits all 2^d sets.

At this size NumPy's overhead for each call outweighs the arithmetic. The layout of all the sets
depends on d alone, so it is computed once, and far fewer calls are needed than to grow the lattice.
The result is the same. Simulation studies, which compute thousands of small regions, gain most.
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


def from_all_sets(factor: np.ndarray, slack_for_best: Callable[[float], float]) -> Lattice:
    """Return the lattice when nothing is known of the graph."""
    d = len(factor)
    masks, absent, toggled, first_node = _layout(d)
    layers = list(map(slice, first_node[:-1].tolist(), first_node[1:].tolist()))
    order = greedy_order(factor, Rules())  # in this order, projections lose the fewest digits
    lower = ordered_factors(factor, order)
    # D(A, k) = det S[A ∪ k] / det S[A].
    determinants = _relative_determinants(lower)[masks]
    variances = determinants[toggled]
    variances /= determinants
    variances *= lower.diagonal()[:, None] ** 2
    variances *= absent

    # Axes: position, set. Going backwards, find the least RSS `ahead` of each set, and each
    # step's reduced cost. Removing a member is no step, so it gets an infinite cost.
    ahead = np.zeros(len(masks))
    reduced_cost = np.where(absent, variances, np.inf)
    for layer in reversed(layers[:-1]):
        reduced_cost[:, layer] += ahead[toggled[:, layer]]
        ahead[layer] = reduced_cost[:, layer].min(axis=0)
    reduced_cost -= ahead

    # Going forwards, find the least sum of reduced costs that reaches each set.
    entering = reduced_cost[np.arange(d)[:, None], toggled]
    least_excess = np.zeros(len(masks))
    for layer in layers[1:]:
        least_excess[layer] = (least_excess[toggled[:, layer]] + entering[:, layer]).min(axis=0)

    best = float(ahead[0])
    slack = slack_for_best(best)
    # Orderings are rejected here: a set or step stays only if some path through it is accepted.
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


def _relative_determinants(lower: np.ndarray) -> np.ndarray:
    """Return det S[A] for each mask A, over the product of its members' variances in the order.

    The determinant is the product of each member's variance given the earlier members, which
    modified Gram-Schmidt finds. The quotient keeps it within the range of a float.
    """
    d = len(lower)
    determinants = np.ones(2**d)
    # Axes: coordinate, position still to come, set of earlier positions.
    residuals = (lower / lower.diagonal()[:, None]).T[:, :, None]
    for place in range(d):
        count = 2**place
        pivot = residuals[:, 0]
        products = np.einsum("mks,ms->ks", residuals, pivot)
        determinants[count : 2 * count] = determinants[:count] * products[0]
        # The same sets come again with this position, which is projected out of the later ones.
        later = residuals[:, 1:]
        projected = later - pivot[:, None] * (products[1:] / products[0])
        residuals = np.concatenate([later, projected], axis=2)
    return determinants
