"""`Knowledge`: the background knowledge that a user states, with the variables given by name.

To add a kind of constraint, follow the steps in jaxci/inference/edge_knowledge/__init__.py.
"""

import graphlib
import itertools
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from jaxci.names import as_names, listing
from jaxci.text import printable

Edge = tuple[Hashable, Hashable]
Constraint = Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class Knowledge:
    """What is known of the graph before the data are seen.

    All the statements must hold together, and the regions' coverage guarantee rests on their being
    true. A candidate ordering or graph that contradicts another statement is left out.

    Parameters
    ----------
    before
        Pairs ``(a, b)``: a comes before b in the causal ordering.
    tiers
        Lists of variables. Each variable comes before all those in later tiers. Variables in no
        tier can be anywhere.
    forbidden
        Pairs ``(cause, effect)`` without a direct effect. An indirect one is still possible.
    orders
        Candidate orderings of all the variables, from source to sink. One of them is true.
    graphs
        Candidate graphs, each a list of ``(cause, effect)`` edges or a networkx ``DiGraph``. One
        of them is true.
    bounds
        A mapping from ``(cause, effect)`` to ``(low, high)``, between which that direct effect
        lies. Use ``math.inf`` for an open end. A bound that excludes 0 also puts the cause first.
    inequality
        A quantity that is known to be at least 0. It is a built-in target, arithmetic on such
        targets, or a smooth JAX function of the weights B. If a function returns an array, all its
        values are at least 0. For several quantities, give a list.
    equality
        A quantity that is known to be 0, in the same forms as `inequality`.

    Examples
    --------
    >>> Knowledge(tiers=[["age"], ["dose", "diet"]], forbidden=[("dose", "diet")])
    Knowledge(tiers=(('age',), ('dose', 'diet')), forbidden=(('dose', 'diet'),))
    """

    before: Sequence[Edge] = ()
    tiers: Sequence[Sequence[Hashable]] = ()
    forbidden: Sequence[Edge] = ()
    orders: Sequence[Sequence[Hashable]] | None = None
    graphs: Sequence[Any] | None = None
    bounds: Mapping[Edge, tuple[float, float]] | None = field(default=None, hash=False)
    inequality: Constraint | Sequence[Constraint] | None = None
    equality: Constraint | Sequence[Constraint] | None = None

    def __post_init__(self) -> None:
        def store(name: str, values: Iterable[object]) -> None:
            # The class is frozen, and tuples keep the caller from changing it later.
            object.__setattr__(self, name, tuple(values))

        store("before", _as_edges(self.before, "before"))
        store("forbidden", _as_edges(self.forbidden, "forbidden"))
        store("tiers", _as_lists(self.tiers, "tiers"))
        if self.orders is not None:
            store("orders", _as_lists(self.orders, "orders"))
        if self.graphs is not None:
            if hasattr(self.graphs, "edges"):
                raise ValueError("graphs must be a list of graphs. For one, write graphs=[graph].")
            store("graphs", (_as_edges(graph, "Each of graphs") for graph in as_names(self.graphs)))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _as_bounds(self.bounds))
        for name, requirement in (("inequality", "is at least 0"), ("equality", "is 0")):
            stated = getattr(self, name)
            if isinstance(stated, list | tuple) and all(map(callable, stated)):
                object.__setattr__(self, name, tuple(stated) or None)
            elif stated is not None and not callable(stated):
                raise ValueError(
                    f"{name} must be a function of the weights, or arithmetic on built-in targets, "
                    f"that {requirement}, or a list of those; got {stated!r}."
                )
        for name in ("orders", "graphs"):
            if getattr(self, name) == ():
                raise ValueError(f"{name} lists no candidate. Leave it out to allow them all.")
        for group in (sum(map(tuple, self.tiers), ()), *(self.orders or ())):
            if len(set(group)) < len(group):
                repeated = dict.fromkeys(name for name in group if group.count(name) > 1)
                raise ValueError(f"The tiers or an ordering list {listing(repeated)} twice.")
        _require_acyclic(stated_precedences(self), "The knowledge of order")
        for number, graph in enumerate(self.graphs or ()):
            _require_acyclic(graph, f"graphs[{number}]")

    def __repr__(self) -> str:
        parts = ((part.name, getattr(self, part.name)) for part in fields(self))
        stated = ", ".join(f"{name}={value!r}" for name, value in parts if value)
        return printable(f"Knowledge({stated})")


def _as_lists(groups: object, name: str) -> list[tuple[Hashable, ...]]:
    lists = as_names(groups)
    for group in lists:
        if isinstance(group, str) or not isinstance(group, Iterable):
            raise ValueError(
                f"{name} must be a list of lists of variables, such as [['a', 'b'], …]; it holds "
                f"{group!r}."
            )
    return [as_names(group) for group in lists]


def _as_edges(edges: Any, name: str) -> tuple[Edge, ...]:
    if hasattr(edges, "is_directed"):
        if not edges.is_directed():
            raise ValueError(f"{name} must be directed; got an undirected graph.")
        edges = edges.edges()
    pairs = []
    for edge in as_names(edges):
        pair = () if isinstance(edge, set | frozenset) else as_names(edge)
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                f"{name} must be a list of ordered pairs of two different variables, such as "
                f"[('a', 'b')]; it holds {edge!r}."
            )
        pairs.append((pair[0], pair[1]))
    return tuple(pairs)


def _as_bounds(bounds: Any) -> dict[Edge, tuple[float, float]]:
    if not isinstance(bounds, Mapping):
        raise ValueError(
            "bounds must map pairs of variables to their limits, as in {('dose', 'response'): "
            f"(0, math.inf)}}; got {bounds!r}."
        )
    checked = {}
    for edge, limits in zip(
        _as_edges(list(bounds), "The keys of bounds"), bounds.values(), strict=True
    ):
        ends: Any = as_names(limits)
        are_numbers = len(ends) == 2 and all(isinstance(end, numbers.Real) for end in ends)
        if not (are_numbers and ends[0] <= ends[1] and ends[0] < math.inf and ends[1] > -math.inf):
            raise ValueError(
                f"The bound on {edge!r} must be two numbers (low, high), with low at most high and "
                f"math.inf for an open end; got {limits!r}."
            )
        checked[edge] = float(ends[0]), float(ends[1])
    return checked


def stated_precedences(knowledge: Knowledge) -> list[Edge]:
    """Return the ordered pairs, and those that neighbouring tiers and the bounds imply."""
    required_edges = [
        edge for edge, (low, high) in (knowledge.bounds or {}).items() if not low <= 0 <= high
    ]
    return [*knowledge.before, *tier_precedences(knowledge.tiers), *required_edges]


def tier_precedences(tiers: Sequence[Sequence[Hashable]]) -> list[Edge]:
    """Return the ordered pairs between neighbouring tiers, which imply all the others."""
    neighbours = itertools.pairwise(tier for tier in tiers if tier)
    return [edge for earlier, later in neighbours for edge in itertools.product(earlier, later)]


def _require_acyclic(edges: Iterable[Edge], subject: str) -> None:
    sorter: graphlib.TopologicalSorter[Hashable] = graphlib.TopologicalSorter()
    for first, second in edges:
        sorter.add(second, first)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        cycle = " → ".join(map(repr, error.args[1]))
        raise ValueError(f"{subject} has a cycle: {cycle}. Remove one of its links.") from None
