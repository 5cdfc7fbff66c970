"""A set of orderings, stored as the paths through a lattice of sets.

A variable's residual variance depends only on the set of its predecessors, and not on their order.
So an ordering is a path from the empty set to the full one, each of whose steps places one
variable. A step has a *cost*, which for the likelihood ratio tests is that residual variance. The
RSS of an ordering is then the length of its path, and the best ordering is a shortest path.

The *reduced cost* of a step is how much longer the best path that takes it is than the best path
out of the same set. Sums of reduced costs give an ordering's excess over the best RSS without
subtracting two nearly equal numbers.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxci.orderings.adjustment_sets import keys_of


class Layer(NamedTuple):
    """The sets of one size, and the steps out of them, sorted by source."""

    members: np.ndarray  # (sets, d)
    source: np.ndarray  # (steps,), like the next three: a set of this layer
    target: np.ndarray  # a set of the next layer
    variable: np.ndarray
    cost: np.ndarray
    variances: np.ndarray | None = None  # (sets, d), if the costs are residual variances
    # If an ordering is scored by its worst step: the least such score of a path up to each step.
    worst_step: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Lattice:
    """Every set and step that lies on an ordering whose total cost is at most ``best + slack``.

    An ordering's excess over `best` is the least excess of its first node, plus the reduced costs
    of its steps. The user's candidate orderings each have a chain of nodes of their own, so the
    same set can be several nodes.
    """

    best: float
    slack: float
    members: np.ndarray  # (nodes, d): the variables in each set
    variances: np.ndarray  # (nodes, d): each one's residual variance given the set; or no columns
    least_excess: np.ndarray  # (nodes,): of an ordering through the set
    source: np.ndarray  # (steps,), like the next three; sorted
    target: np.ndarray
    variable: np.ndarray
    reduced_cost: np.ndarray  # 0 for the best step out of a set
    first_node: np.ndarray  # (d + 2,): where each layer's nodes begin
    candidate: np.ndarray  # for each node of the first layer: the candidate whose chain it begins
    # If an ordering is scored by its worst step: the least such score of one through each step.
    worst_step: np.ndarray | None = None

    @property
    def d(self) -> int:
        """The number of variables."""
        return self.members.shape[1]

    @cached_property
    def first_step(self) -> np.ndarray:
        """Where each node's steps begin: (nodes + 1,)."""
        return self.source.searchsorted(np.arange(len(self.members) + 1, dtype=np.int32))

    @cached_property
    def best_step(self) -> np.ndarray:
        """The best step out of each node before the last layer."""
        (optimal,) = (self.reduced_cost == 0).nonzero()
        return optimal[optimal.searchsorted(self.first_step[: self.first_node[-2]])]

    def layer(self, size: int) -> slice:
        """Return the steps out of the sets of one size."""
        return slice(*self.first_step[self.first_node[size : size + 2]])

    def steps_from(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each step out of each node: the index into `nodes`, and the step."""
        return ranges(self.first_step[nodes], self.first_step[nodes + 1])

    def excess(self, steps: np.ndarray) -> np.ndarray:
        """Return the least excess of an ordering through each step."""
        return self.least_excess[self.source[steps]] + self.reduced_cost[steps]

    def least_score(self, steps: np.ndarray) -> np.ndarray:
        """Return the least score of an ordering through each step: by default, its excess."""
        return self.excess(steps) if self.worst_step is None else self.worst_step[steps]

    def steps_placing(self, variable: int, before: int) -> np.ndarray:
        """Return the steps that place `variable` while `before` is still to come."""
        steps = np.flatnonzero(self.variable == variable)
        return steps[~self.members[self.source[steps], before]]

    def least_excess_with(self, first: int, second: int) -> float:
        """Return the least excess with `first` before `second`; infinite beyond the slack."""
        return float(self.excess(self.steps_placing(first, second)).min(initial=np.inf))

    def steps_after(self, members: np.ndarray) -> np.ndarray:
        """Return the step that places each variable after each of some sets of one size, or −1."""
        size = int(members[0].sum())
        first, stop = self.first_node[size : size + 2]
        keys = keys_of(np.vstack([members, self.members[first:stop]]))
        asked, stored = np.split(np.unique(keys, return_inverse=True)[1], [len(members)])
        steps = np.arange(*self.first_step[[first, stop]])
        numbers = np.full((len(keys), self.d), -1)
        numbers[stored[self.source[steps] - first], self.variable[steps]] = steps
        return np.asarray(numbers[asked])

    @cached_property
    def best_path(self) -> list[int]:
        """The steps of the best ordering."""
        return self._completed([self.best_step[self.least_excess[: self.first_node[1]].argmin()]])

    @cached_property
    def best_variances(self) -> np.ndarray:
        """The variance of each variable of the best ordering, given all those before it."""
        steps = np.array(self.best_path)
        return self.variances[self.source[steps], self.variable[steps]]

    def order_through(self, steps: Sequence[int] = ()) -> np.ndarray:
        """Return the best ordering that takes these consecutive steps."""
        path = self._completed(list(steps)) if len(steps) else self.best_path
        return self.variable[path].astype(int)

    def _completed(self, path: list[int]) -> list[int]:
        """Add the best steps before and after a part of an ordering."""
        while self.source[path[0]] >= self.first_node[1]:
            entering = np.flatnonzero(self.target == self.source[path[0]])
            path.insert(0, entering[self.excess(entering).argmin()])
        while len(path) < self.d:
            path.append(self.best_step[self.target[path[-1]]])
        return path


def ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the ranges from `starts` to `stops`: return each value's range, and the values."""
    counts = stops - starts
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) + (stops - counts.cumsum())[owner]


def last_layer(members: np.ndarray) -> Layer:
    """Return a layer of sets that no step leaves."""
    none = np.zeros(0, np.int32)
    return Layer(members, none, none, none.astype(np.uint8), np.zeros(0))


def as_lattice(layers: list[Layer], slack_for_best: Callable[[float], float]) -> Lattice:
    """Keep the complete paths within ``slack_for_best(best)`` of the best; empty `layers`."""
    total = _pass_backwards(layers)
    best = float(total.min())
    slack = slack_for_best(best)
    least_excess = total - best  # of the sets of the current layer
    candidate = np.flatnonzero(least_excess <= slack)
    # The last layer has the full sets, given which every variance is 0.
    columns = 0 if layers[0].variances is None else layers[0].variances.shape[1]

    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    first_node = [0]
    while layers:
        layer = layers.pop(0)
        kept = least_excess <= slack
        node = _numbered(kept, first_node[-1])
        first_node.append(int(node[-1]) + 1)
        variances = np.zeros((len(kept), columns)) if layer.variances is None else layer.variances
        parts["members"].append(layer.members[kept])
        parts["variances"].append(variances[kept])
        parts["least_excess"].append(least_excess[kept])

        excess = least_excess[layer.source] + layer.cost
        taken = np.flatnonzero(excess <= slack)  # orderings through any other step are rejected
        least_excess = np.full(len(layers[0].members) if layers else 0, np.inf)
        np.minimum.at(least_excess, layer.target[taken], excess[taken])
        next_node = _numbered(least_excess <= slack, first_node[-1])
        parts["source"].append(node[layer.source[taken]])
        parts["target"].append(next_node[layer.target[taken]])
        parts["variable"].append(layer.variable[taken])
        parts["reduced_cost"].append(layer.cost[taken])
        if layer.worst_step is not None:
            parts["worst_step"].append(layer.worst_step[taken])

    # Popping frees the parts of each field as soon as they are joined.
    fields = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    return Lattice(best, slack, first_node=np.array(first_node), candidate=candidate, **fields)


def _pass_backwards(layers: list[Layer]) -> np.ndarray:
    """Return the least total cost from each first node.

    In each layer, the costs become reduced costs, and the worst steps come to cover whole paths.
    """
    cost_ahead = np.zeros(len(layers[-1].members))
    worst_ahead = np.full(len(cost_ahead), -np.inf)
    for size in reversed(range(len(layers) - 1)):
        layer = layers[size]
        cost = layer.cost + cost_ahead[layer.target]
        cost_ahead = np.full(len(layer.members), np.inf)
        np.minimum.at(cost_ahead, layer.source, cost)
        # A step into a dead end keeps its infinite cost.
        np.subtract(cost, cost_ahead[layer.source], out=cost, where=np.isfinite(cost))
        worst = layer.worst_step
        if worst is not None:
            worst = np.maximum(worst, worst_ahead[layer.target])
            worst_ahead = np.full(len(layer.members), np.inf)
            np.minimum.at(worst_ahead, layer.source, worst)
        layers[size] = layer._replace(cost=cost, worst_step=worst)
    return cost_ahead


def _numbered(kept: np.ndarray, first: int) -> np.ndarray:
    """Number the kept sets of a layer consecutively, from `first`."""
    return np.cumsum(kept, dtype=np.int32) + (first - 1)
