"""List *structures*: orderings, each with the graph that the knowledge leaves it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxci.fits.numerics.whitening import WhitenedFit
from jaxci.knowledge.rules import Rules, allowed_edges
from jaxci.linalg import ordered_factors
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.orderings.lattice import Lattice

# Given some steps, as the members of their sets (steps, d) and the variables that they place, it
# returns which of those regressions a target can depend on.
Relevance = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Dependence(NamedTuple):
    """Which parts of a structure a target depends on."""

    relevant: Relevance
    pairs: list[tuple[int, int]] | None  # its causes and effects; None if they are unknown


class Structures(NamedTuple):
    """Orderings with their graphs, best first."""

    orders: np.ndarray  # (structures, d)
    edges: np.ndarray  # (structures, d, d)
    excess: np.ndarray  # over the best RSS; or any other score that rises as the fit gets worse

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


class _Prefixes(NamedTuple):
    """The beginnings of orderings, all of one length. Each field has one row a prefix."""

    node: np.ndarray
    excess: np.ndarray
    candidate: np.ndarray
    orders: np.ndarray
    group: np.ndarray  # the prefixes of one group agree in every relevant regression

    def take(self, rows: np.ndarray) -> "_Prefixes":
        return _Prefixes(*(field[rows] for field in self))


def best_structures(lattice: Lattice, rules: Rules, count: int) -> Structures:
    """Return the `count` best structures, by a beam search.

    Every prefix can be completed without adding to its excess, so the beam search is exact.
    """
    prefixes = _begin(lattice)
    for size in range(lattice.d):
        prefixes, _ = _advance(lattice, prefixes, size)
        prefixes = prefixes.take(np.argsort(prefixes.excess, kind="stable")[:count])
    return _finish(prefixes, rules)


def distinct_structures(
    lattice: Lattice, rules: Rules, relevant: Relevance, max_count: int
) -> Structures | None:
    """Return the best of each group of structures that agree in the relevant regressions.

    Return None if there are more than `max_count`. If the lattice scores an ordering by its
    worst step, that score takes the place of the excess.
    """
    prefixes, scores = _begin(lattice), lattice.worst_step
    if scores is not None:
        prefixes = prefixes._replace(excess=np.full(len(prefixes.node), -np.inf))
    for size in range(lattice.d):
        prefixes, step = _advance(lattice, prefixes, size, scores)
        members = lattice.members[lattice.source[step]]
        variable = lattice.variable[step]
        # After a relevant regression, a prefix starts a group of its own.
        new_groups = prefixes.group.max() + 1 + np.arange(len(step))
        prefixes = prefixes._replace(
            group=np.where(relevant(members, variable), new_groups, prefixes.group)
        )
        # Keep the best prefix of each group.
        keys = np.stack([prefixes.node, prefixes.group])
        order = np.lexsort((prefixes.excess, *keys))
        prefixes = prefixes.take(order[np.diff(keys[:, order], prepend=-1).any(axis=0)])
        # Prefixes that differ only in their set can merge later, so more are allowed until the end.
        if len(prefixes.node) > 4 * max_count:
            return None
    if len(prefixes.node) > max_count:
        return None
    return _finish(prefixes.take(np.argsort(prefixes.excess, kind="stable")), rules)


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


def _begin(lattice: Lattice) -> _Prefixes:
    node = np.arange(lattice.first_node[1])
    orders = np.zeros((len(node), lattice.d), np.uint8)
    return _Prefixes(node, lattice.least_excess[node], lattice.candidate, orders, 0 * node)


def _advance(
    lattice: Lattice, prefixes: _Prefixes, size: int, scores: np.ndarray | None = None
) -> tuple[_Prefixes, np.ndarray]:
    parent, step = lattice.steps_from(prefixes.node)
    if scores is None:
        excess = prefixes.excess[parent] + lattice.reduced_cost[step]
    else:
        excess = np.maximum(prefixes.excess[parent], scores[step])
    within_slack = excess <= lattice.slack
    prefixes = prefixes.take(parent[within_slack])
    step = step[within_slack]
    prefixes.orders[:, size] = lattice.variable[step]
    return prefixes._replace(node=lattice.target[step], excess=excess[within_slack]), step


def _finish(prefixes: _Prefixes, rules: Rules) -> Structures:
    if rules.graphs is not None:
        edges = rules.graphs[prefixes.candidate]
    else:
        edges = allowed_edges(prefixes.orders)
        if rules.forbidden is not None:
            edges &= ~rules.forbidden
    return Structures(prefixes.orders.astype(int), edges, prefixes.excess)
