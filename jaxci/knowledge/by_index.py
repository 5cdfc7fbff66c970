"""Convert `Knowledge`, which names the variables, to `Rules`, which index them."""

import functools
import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence, Sized
from dataclasses import replace

import numpy as np

from jaxci.knowledge.rules import Rules, allowed_edges, closure, orders_allowing
from jaxci.knowledge.stated import Edge, Knowledge, stated_precedences
from jaxci.names import listing


def resolve(
    knowledge: Knowledge | None, labels: Sequence[Hashable], index: Callable[[Hashable], int]
) -> Rules:
    """Return the knowledge as `Rules`, or raise an error that says what is wrong with it.

    `labels` are the variables' names, and `index` maps a name to its position.
    """
    if knowledge is None:
        return Rules()
    if not isinstance(knowledge, Knowledge):
        raise ValueError(f"knowledge must be a jaxci.Knowledge; got {type(knowledge).__name__}.")
    d = len(labels)
    index = functools.cache(index)  # large tiers look each name up hundreds of times

    def matrix(edges: Iterable[Edge]) -> np.ndarray:
        marked = np.zeros((d, d), bool)
        for cause, effect in edges:
            marked[index(effect), index(cause)] = True
        return marked

    for name in itertools.chain(*knowledge.tiers):
        index(name)  # raises an error for an unknown name
    before = closure(matrix(stated_precedences(knowledge)))
    bounds = np.full((2, d, d), np.inf) * [[[-1]], [[1]]]
    for (cause, effect), limits in (knowledge.bounds or {}).items():
        bounds[:, index(effect), index(cause)] = limits
    # An edge that the order rules out anyway need not be forbidden, or bounded.
    absent_by_bound = (bounds == 0).all(axis=0)
    forbidden = (matrix(knowledge.forbidden) | absent_by_bound) & ~before.T
    required = (bounds[0] > 0) | (bounds[1] < 0)
    if (forbidden & required).any():
        raise ValueError(
            "The knowledge contradicts itself: a forbidden edge has a bound without 0."
        )
    bounds[:, forbidden | before.T] = [[-np.inf], [np.inf]]
    orders = graphs = None
    if knowledge.orders is not None:
        for order in knowledge.orders:
            absent = set(range(d)) - set(map(index, order))
            if absent:
                raise ValueError(
                    f"A candidate ordering must list every variable; {order!r} lacks "
                    f"{listing(labels[k] for k in sorted(absent))}."
                )
        orders = np.unique([list(map(index, order)) for order in knowledge.orders], axis=0)
        orders = orders[orders_allowing(orders, before)]
    if knowledge.graphs is not None:
        graphs = np.unique([matrix(graph) for graph in knowledge.graphs], axis=0)
        graphs = graphs[~((graphs & forbidden) | (~graphs & required)).any(axis=(1, 2))]
        graph_orders = [_compatible_order(graph | before, orders) for graph in graphs]
        graphs = graphs[np.array([order is not None for order in graph_orders], bool)]
        orders = np.array([order for order in graph_orders if order is not None])
    if orders is not None:
        if not len(orders):
            raise ValueError("The knowledge contradicts itself: no candidate agrees with the rest.")
        forbidden &= allowed_edges(orders).any(axis=0) & (graphs is None)
    weaker = None
    if knowledge.bounds or knowledge.inequality is not None or knowledge.equality is not None:
        weaker = replace(knowledge, bounds=None, inequality=None, equality=None)
    elif knowledge.forbidden or knowledge.graphs is not None:
        weaker = replace(knowledge, forbidden=(), graphs=None)
    return Rules(
        before=before if before.any() else None,
        forbidden=forbidden if forbidden.any() else None,
        orders=orders,
        graphs=graphs,
        single=bool(before.sum() == d * (d - 1) // 2 if orders is None else len(orders) == 1),
        description=_describe(knowledge),
        bounds=bounds if np.isfinite(bounds).any() else None,
        inequality=knowledge.inequality,
        equality=knowledge.equality,
        weaker=None if weaker is None else resolve(weaker, labels, index),
    )


def _compatible_order(edges: np.ndarray, candidates: np.ndarray | None) -> np.ndarray | None:
    """Return an ordering in which all edges point forwards, or None if there is none.

    If candidate orderings are given, it is one of them.
    """
    if candidates is None:
        candidates = np.argsort(closure(edges).sum(axis=1), kind="stable")[None]
    return next(iter(candidates[orders_allowing(candidates, edges)]), None)


def _describe(knowledge: Knowledge) -> str:
    """Return a summary for the printed model, such as ``2 tiers, 1 forbidden edge``."""
    counts: dict[str, Sized | None] = {
        "ordered pair": knowledge.before,
        "tier": knowledge.tiers,
        "forbidden edge": knowledge.forbidden,
        "candidate ordering": knowledge.orders,
        "candidate graph": knowledge.graphs,
        "bound": list(knowledge.bounds or ()),
        "inequality": _as_list(knowledge.inequality),
        "equality": _as_list(knowledge.equality),
    }
    return ", ".join(
        f"{len(items)} {noun if len(items) == 1 else re.sub('y$', 'ie', noun) + 's'}"
        for noun, items in counts.items()
        if items
    )


def _as_list(constraints: object) -> Sized | None:
    return constraints if constraints is None or isinstance(constraints, tuple) else [constraints]
