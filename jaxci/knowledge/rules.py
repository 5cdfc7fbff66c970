"""Knowledge as the search obeys it: matrices and orderings of indices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Rules:
    """Knowledge by index. As in B, ``[j, i]`` stands for i → j. None restricts nothing."""

    before: np.ndarray | None = None  # (d, d): i must precede j
    forbidden: np.ndarray | None = None  # (d, d)
    orders: np.ndarray | None = None  # (candidates, d), all admissible
    graphs: np.ndarray | None = None  # (candidates, d, d); `orders` then holds one for each
    single: bool = False  # whether just one ordering or graph is admissible
    description: str = ""
    bounds: np.ndarray | None = None  # (2, d, d): the least and the greatest direct effects
    inequality: Any = None  # targets, or functions of B, that are not negative
    equality: Any = None  # and those that are zero
    # What is left if the data contradict these rules: the same without the constraints and all that
    # they imply of the graph, or if there are none, without the forbidden edges and the graphs.
    weaker: "Rules | None" = None

    @property
    def has_constraints(self) -> bool:
        """Whether the weights obey bounds, an inequality or an equality."""
        return any(one is not None for one in (self.bounds, self.inequality, self.equality))

    def without_constraints(self) -> "Rules":
        """Return the rules for the graph alone."""
        return replace(self, bounds=None, inequality=None, equality=None)

    def stated_order(self) -> "Rules":
        """Return the rules without any knowledge of edges, or the order that it implies."""
        return self if self.weaker is None else self.weaker.stated_order()

    def has_order_of(self, other: "Rules") -> bool:
        """Whether the two admit the same orderings, by the same rules."""
        pairs: Any = (self.before, other.before), (self.orders, other.orders)
        return all(np.array_equal(mine, theirs) for mine, theirs in pairs)

    @property
    def removes_edges(self) -> bool:
        """Whether some fits are not complete graphs, so that the reduced form does not apply."""
        return self.forbidden is not None or self.graphs is not None

    @property
    def most_absent(self) -> int:
        """The most edges that an admissible ordering allows and its graph lacks."""
        if self.graphs is not None:
            d = self.graphs.shape[1]
            return d * (d - 1) // 2 - int(self.graphs.sum(axis=(1, 2)).min())
        return 0 if self.forbidden is None else int((self.forbidden | self.forbidden.T).sum()) // 2

    def precedences(self, d: int) -> np.ndarray:
        """Return where every admissible ordering has i before j."""
        before = np.zeros((d, d), bool) if self.before is None else self.before
        if self.graphs is not None:
            # A graph has many orderings. They all agree on who is whose ancestor.
            return np.asarray(closure(self.graphs | before).all(axis=0))
        return before if self.orders is None else np.asarray(allowed_edges(self.orders).all(axis=0))

    def with_order(self, first: int, second: int, d: int) -> "Rules":
        """Return the rules with one more ordered pair, which they must allow."""
        before = np.zeros((d, d), bool) if self.before is None else self.before.copy()
        before[second, first] = True
        orders = None if self.orders is None else self.orders[agree(self.orders, before)]
        return replace(self, before=before, orders=orders)

    def of_order(self) -> "Rules":
        """Return the rules for complete graphs: what is known of the order alone."""
        return replace(self.without_constraints(), forbidden=None, graphs=None)

    def ready(self, waiting: np.ndarray) -> np.ndarray:
        """Return which of the variables still `waiting`, shape (sets, d), may be placed next."""
        if self.before is None:
            return waiting
        return waiting & (waiting.astype("f4") @ self.before.T.astype("f4") == 0)

    def possible_paths(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        """Return where some admissible graph could have an edge, and where a directed path."""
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

    def allow(self, first: int, second: int) -> bool:
        """Whether some admissible ordering puts `first` before `second`."""
        if self.orders is not None:
            places = np.argsort(self.orders, axis=1)
            return bool((places[:, first] < places[:, second]).any())
        return self.before is None or not closure(self.before)[first, second]


def allowed_edges(orders: np.ndarray) -> np.ndarray:
    """Return the complete graph of each ordering: (..., d) -> (..., d, d)."""
    places = np.argsort(orders, axis=-1).astype(np.int16)
    return places[..., :, None] > places[..., None, :]


def agree(orders: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return which orderings allow all the edges."""
    return ~(edges & ~allowed_edges(orders)).any(axis=(1, 2))


def closure(edges: np.ndarray) -> np.ndarray:
    """Return where a directed path leads: (..., d, d)."""
    reach = edges.copy()
    for middle in range(reach.shape[-1]):
        reach |= reach[..., middle, None] & reach[..., middle, None, :]
    return reach
