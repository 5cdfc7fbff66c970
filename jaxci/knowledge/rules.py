"""Background knowledge in the form that the methods use: arrays over the variables' indices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# What a model's summary adds to the description of the knowledge, if it had to drop these.
WITHOUT_ABSENT_EDGES = "without the absent edges, which the data contradict"


@dataclass(frozen=True, eq=False)
class Rules:
    """Background knowledge, with the variables given by index.

    In each matrix, as in the weights B, entry ``[j, i]`` stands for i → j. A field that is None
    imposes no restriction. An ordering or a graph is *admissible* if it satisfies the rules. The
    *constraints* are the rules on the weights' values: `bounds`, `inequality` and `equality`.
    """

    before: np.ndarray | None = None  # (d, d): i must precede j
    forbidden: np.ndarray | None = None  # (d, d): the edge i → j is absent
    orders: np.ndarray | None = None  # (candidates, d), all admissible
    graphs: np.ndarray | None = None  # (candidates, d, d); `orders` then holds one for each
    single: bool = False  # whether just one ordering or graph is admissible
    description: str = ""
    bounds: np.ndarray | None = None  # (2, d, d): lower and upper bounds on the direct effects
    inequality: Any = None  # targets, or functions of B, whose values must be at least 0
    equality: Any = None  # the same, with values that must be 0
    # The rules to fall back on if the data contradict these. If there are constraints, it drops
    # them and all that they imply about the graph. Otherwise it drops the forbidden edges and the
    # candidate graphs. It is None if there is nothing to drop.
    weaker: "Rules | None" = None

    @property
    def has_constraints(self) -> bool:
        """Whether the weights obey bounds, an inequality or an equality."""
        return any(rule is not None for rule in (self.bounds, self.inequality, self.equality))

    def without_constraints(self) -> "Rules":
        """Return the rules for the order and the edges, without those on the weights' values."""
        return replace(self, bounds=None, inequality=None, equality=None)

    def stated_order(self) -> "Rules":
        """Return only what the user stated about the order itself.

        Unlike `order_only`, this also drops the order that bounds or candidate graphs imply.
        """
        return self if self.weaker is None else self.weaker.stated_order()

    def has_order_of(self, other: "Rules") -> bool:
        """Whether both have the same ordered pairs and the same candidate orderings."""
        pairs: Any = (self.before, other.before), (self.orders, other.orders)
        return all(np.array_equal(mine, theirs) for mine, theirs in pairs)

    @property
    def removes_edges(self) -> bool:
        """Whether some fits are not complete graphs, so that the reduced form does not apply."""
        return self.forbidden is not None or self.graphs is not None

    @property
    def most_absent(self) -> int:
        """An upper bound on how many edges of a complete graph an admissible graph lacks."""
        if self.graphs is not None:
            d = self.graphs.shape[1]
            return d * (d - 1) // 2 - int(self.graphs.sum(axis=(1, 2)).min())
        return 0 if self.forbidden is None else int((self.forbidden | self.forbidden.T).sum()) // 2

    def precedences(self, d: int) -> np.ndarray:
        """Return a matrix that is True at [j, i] if every admissible ordering has i before j."""
        before = np.zeros((d, d), bool) if self.before is None else self.before
        if self.graphs is not None:
            # A graph has many orderings. What they have in common is that ancestors come first.
            return np.asarray(closure(self.graphs | before).all(axis=0))
        return before if self.orders is None else np.asarray(allowed_edges(self.orders).all(axis=0))

    def with_order(self, first: int, second: int, d: int) -> "Rules":
        """Return the rules with `first` before `second` added, which they must already allow."""
        before = np.zeros((d, d), bool) if self.before is None else self.before.copy()
        before[second, first] = True
        orders = None if self.orders is None else self.orders[orders_allowing(self.orders, before)]
        return replace(self, before=before, orders=orders)

    def order_only(self) -> "Rules":
        """Return the rules on the order alone, so that every ordering has its complete graph."""
        return replace(self.without_constraints(), forbidden=None, graphs=None)

    def for_first_test(self) -> "Rules":
        """Return the rules of the method's own test, when knowledge of edges gets a second test.

        Absent edges stay only if there is a single structure, since they are then its model.
        """
        return self.without_constraints() if self.single else self.order_only()

    def may_come_next(self, unplaced: np.ndarray) -> np.ndarray:
        """Return which variables may come next: those whose known predecessors are placed.

        `unplaced`, of shape (sets, d), marks the variables that are not yet in the ordering.
        """
        if self.before is None:
            return unplaced
        return unplaced & (unplaced.astype("f4") @ self.before.T.astype("f4") == 0)

    def possible_paths(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        """Return two matrices: the edges, and the directed paths, that the rules leave possible."""
        if self.graphs is not None:
            return self.graphs.max(axis=0), closure(self.graphs).max(axis=0)
        ordered = (
            ~np.eye(d, dtype=bool)
            if self.before is None
            else ~(self.before.T | np.eye(d, dtype=bool))
        )
        if self.orders is not None:
            ordered &= allowed_edges(self.orders).any(axis=0)
        if self.forbidden is None:
            return ordered, ordered
        edges = ordered & ~self.forbidden
        return edges, closure(edges) & ordered

    def allows_before(self, first: int, second: int) -> bool:
        """Whether some admissible ordering puts `first` before `second`."""
        if self.orders is not None:
            places = np.argsort(self.orders, axis=1)
            return bool((places[:, first] < places[:, second]).any())
        return self.before is None or not closure(self.before)[first, second]


def allowed_edges(orders: np.ndarray) -> np.ndarray:
    """Return the complete graph of each ordering: (..., d) -> (..., d, d)."""
    places = np.argsort(orders, axis=-1).astype(np.int16)
    return places[..., :, None] > places[..., None, :]


def orders_allowing(orders: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return a mask of the orderings in which all the edges point forwards."""
    return ~(edges & ~allowed_edges(orders)).any(axis=(1, 2))


def closure(edges: np.ndarray) -> np.ndarray:
    """Return the transitive closure, (..., d, d): True at [j, i] if a path leads from i to j."""
    reachable = edges.copy()
    for middle in range(reachable.shape[-1]):
        reachable |= reachable[..., middle, None] & reachable[..., middle, None, :]
    return reachable
