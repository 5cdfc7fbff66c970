"""List orderings one by one, each with the graph that the knowledge leaves it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxci.fits.numerics.whitening import WhitenedFit
from jaxci.knowledge.rules import Rules, allowed_edges
from jaxci.linalg import ordered_factors
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.orderings.lattice import Lattice

# From the members of sets, (steps, d), and the variables placed next: whose regressions matter.
Relevance = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Dependence(NamedTuple):
    """Which parts of a structure a target depends on."""

    relevant: Relevance
    pairs: list[tuple[int, int]] | None  # its causes and effects; None if they are unknown


class Structures(NamedTuple):
    """Orderings with their graphs, best first."""

    orders: np.ndarray  # (structures, d)
    edges: np.ndarray  # (structures, d, d)
    excess: np.ndarray  # over the best RSS

    def take(self, rows: np.ndarray | slice) -> "Structures":
        """Return some of the structures."""
        return Structures(*(field[rows] for field in self))

    def equations(self) -> "DistinctEquations":
        """Return the regressions that the structures are made of. Most are shared by many."""
        count, d = self.orders.shape
        parents = self.edges.reshape(count * d, d)
        variable = np.tile(np.arange(d), count)
        sets = np.unique(keys_of(parents), return_inverse=True)[1]
        _, first, index = np.unique(sets * d + variable, return_index=True, return_inverse=True)
        return DistinctEquations(variable[first], parents[first], index.reshape(count, d))

    def complete(self) -> "Structures":
        """Return the same orderings with all their edges."""
        return self._replace(edges=allowed_edges(self.orders))


class DistinctEquations(NamedTuple):
    """Regressions of a variable on its parents."""

    variable: np.ndarray  # (equations,)
    parents: np.ndarray  # (equations, d)
    of_structures: np.ndarray  # (structures, d): the number of each variable's equation


class _Walks(NamedTuple):
    """The beginnings of orderings, all of one length. Each field has one row a walk."""

    node: np.ndarray
    excess: np.ndarray
    candidate: np.ndarray
    orders: np.ndarray
    kind: np.ndarray  # walks of one kind agree in every relevant regression

    def take(self, rows: np.ndarray) -> "_Walks":
        return _Walks(*(field[rows] for field in self))


def best_structures(lattice: Lattice, rules: Rules, count: int) -> Structures:
    """Return the `count` best. Any beginning can be finished without regret, so a beam is exact."""
    walks = _begin(lattice)
    for size in range(lattice.d):
        walks, _ = _advance(lattice, walks, size)
        walks = walks.take(np.argsort(walks.excess, kind="stable")[:count])
    return _finish(walks, rules)


def distinct_structures(
    lattice: Lattice, rules: Rules, relevant: Relevance, most: int
) -> Structures | None:
    """Return the best of each group that agree in the relevant regressions.

    Return None if there are more than `most`. If the steps have `scores`, the greatest on an
    ordering takes the place of its excess.
    """
    walks, scores = _begin(lattice), lattice.worst_step
    if scores is not None:
        walks = walks._replace(excess=np.full(len(walks.node), -np.inf))
    for size in range(lattice.d):
        walks, step = _advance(lattice, walks, size, scores)
        members = lattice.members[lattice.source[step]]
        variable = lattice.variable[step]
        # A relevant regression sets a walk apart from all others, for good.
        fresh = walks.kind.max() + 1 + np.arange(len(step))
        walks = walks._replace(kind=np.where(relevant(members, variable), fresh, walks.kind))
        # Keep the best walk of each group.
        keys = np.stack([walks.node, walks.kind])
        order = np.lexsort((walks.excess, *keys))
        walks = walks.take(order[np.diff(keys[:, order], prepend=-1).any(axis=0)])
        # Walks that differ only in their set can still merge, so there is some leeway on the way.
        if len(walks.node) > 4 * most:
            return None
    if len(walks.node) > most:
        return None
    return _finish(walks.take(np.argsort(walks.excess, kind="stable")), rules)


def regressions(
    factor: np.ndarray, variable: np.ndarray, parents: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each regression's weights, its whitened directions (·, d, d), and its variance."""
    d = len(factor)
    # For each regression: the parents, then the variable, then the rest.
    rank = np.where(parents, 0, 2) - (variable[:, None] == np.arange(d))
    layout = np.argsort(rank, axis=1, kind="stable")
    rows, count = np.arange(len(variable)), parents.sum(axis=1)
    lower = ordered_factors(factor, layout)
    scale = lower[rows, count, count]
    # Elimination on an upper triangle never pivots, so its zeros stay exact.
    inverse = np.linalg.inv(lower.mT).mT
    inverse = np.take_along_axis(inverse, np.argsort(layout, axis=1)[:, None, :], axis=2)
    # The variable's own row of the inverse holds its regression, and its parents' rows the basis.
    weights = np.where(parents, -scale[:, None] * inverse[rows, count], 0)
    return weights, inverse * (np.arange(d)[:, None] < count[:, None, None]), scale**2


def whitened_fits(factor: np.ndarray, structures: Structures) -> WhitenedFit:
    """Return each structure's least-squares fit, and the whitened directions of its rows."""
    variable, parents, index = structures.equations()
    weights, basis, variance = regressions(factor, variable, parents)
    by_place = np.take_along_axis(index, structures.orders, axis=1)
    place = np.argsort(structures.orders, axis=1)
    return WhitenedFit._make([weights[index], basis[by_place], place, variance[index].sum(axis=1)])


def _begin(lattice: Lattice) -> _Walks:
    node = np.arange(lattice.first_node[1])
    orders = np.zeros((len(node), lattice.d), np.uint8)
    return _Walks(node, lattice.least_excess[node], lattice.candidate, orders, 0 * node)


def _advance(
    lattice: Lattice, walks: _Walks, size: int, scores: np.ndarray | None = None
) -> tuple[_Walks, np.ndarray]:
    parent, step = lattice.steps_from(walks.node)
    if scores is None:
        excess = walks.excess[parent] + lattice.reduced_cost[step]
    else:
        excess = np.maximum(walks.excess[parent], scores[step])
    affordable = excess <= lattice.slack
    walks = walks.take(parent[affordable])
    step = step[affordable]
    walks.orders[:, size] = lattice.variable[step]
    return walks._replace(node=lattice.target[step], excess=excess[affordable]), step


def _finish(walks: _Walks, rules: Rules) -> Structures:
    if rules.graphs is not None:
        edges = rules.graphs[walks.candidate]
    else:
        edges = allowed_edges(walks.orders)
        if rules.forbidden is not None:
            edges &= ~rules.forbidden
    return Structures(walks.orders.astype(int), edges, walks.excess)
