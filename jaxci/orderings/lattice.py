"""The plausible orderings, as paths through a lattice of sets.

A variable's residual variance depends on the set of its predecessors alone. So an ordering is a
path from the empty set to the full one, and its RSS is the sum of its steps' costs.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Layer(NamedTuple):
    """The sets of one size, and the steps out of them, sorted by source."""

    variances: np.ndarray  # (sets, d)
    source: np.ndarray  # (steps,), like the rest: a row of this level
    target: np.ndarray  # a row of the next level
    variable: np.ndarray
    cost: np.ndarray


@dataclass(frozen=True, eq=False)
class Lattice:
    """Every set and step on an ordering whose RSS is at most ``best + slack``.

    An ordering's `excess` over the best RSS is its first set's detour plus its steps' regrets.
    The same set can be several nodes: candidate orderings each have a chain of their own.
    """

    best: float
    slack: float
    variances: np.ndarray  # (nodes, d): each variable's variance given the set; 0 for members
    least_excess: np.ndarray  # (nodes,): the least excess of an ordering through the set
    source: np.ndarray  # (steps,), like the next three; sorted
    target: np.ndarray
    variable: np.ndarray
    reduced_cost: np.ndarray  # what the step adds to the excess; 0 for the best step out of a set
    first_node: np.ndarray  # (d + 2,): where each level's nodes begin
    candidate: np.ndarray  # (nodes of the first level,): whose chain each begins

    @property
    def d(self) -> int:
        """The number of variables."""
        return self.variances.shape[1]

    @cached_property
    def first_step(self) -> np.ndarray:
        """Where each node's steps begin: (nodes + 1,)."""
        return self.source.searchsorted(np.arange(len(self.least_excess) + 1, dtype=np.int32))

    @cached_property
    def best_step(self) -> np.ndarray:
        """A step without regret out of each node below the last level."""
        (free,) = (self.reduced_cost == 0).nonzero()
        return free[free.searchsorted(self.first_step[: self.first_node[-2]])]

    def layer(self, size: int) -> slice:
        """Return the steps out of the sets of one size."""
        return slice(*self.first_step[self.first_node[size : size + 2]])

    def steps_from(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each step out of each node: the index into `nodes`, and the step."""
        return ranges(self.first_step[nodes], self.first_step[nodes + 1])

    def excess(self, steps: np.ndarray) -> np.ndarray:
        """Return the least excess of an ordering through each step."""
        return self.least_excess[self.source[steps]] + self.reduced_cost[steps]

    def steps_placing(self, variable: int, before: int) -> np.ndarray:
        """Return the steps that place `variable` while `before` is still to come."""
        steps = np.flatnonzero(self.variable == variable)
        return steps[self.variances[self.source[steps], before] > 0]

    def least_excess_with(self, first: int, second: int) -> float:
        """Return the least excess with `first` before `second`; infinite beyond the slack."""
        return float(self.excess(self.steps_placing(first, second)).min(initial=np.inf))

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
        """Add the cheapest steps before and after a part of an ordering."""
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


def reduced_costs(levels: list[Layer]) -> tuple[np.ndarray, list[Layer]]:
    """Return the least RSS from each first node, and the levels with regrets for their costs."""
    ahead = np.zeros(len(levels[-1].variances))
    for size in reversed(range(len(levels) - 1)):
        level = levels[size]
        total = level.cost + ahead[level.target]
        ahead = np.full(len(level.variances), np.inf)
        np.minimum.at(ahead, level.source, total)
        # A dead end keeps its infinite regret.
        np.subtract(total, ahead[level.source], out=total, where=np.isfinite(total))
        levels[size] = level._replace(cost=total)
    return ahead, levels


def prune(levels: list[Layer], rss: np.ndarray, slack: float) -> Lattice:
    """Keep what lies within `slack` of the best. `levels` come from `reduced_costs`, and are used up."""
    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    least_excess = rss - rss.min()  # of the sets of the level at hand
    candidate = np.flatnonzero(least_excess <= slack)
    first_node = [0]
    while levels:
        level = levels.pop(0)
        kept = least_excess <= slack
        node = _numbered(kept, first_node[-1])
        first_node.append(int(node[-1]) + 1)
        parts["variances"].append(level.variances[kept])
        parts["least_excess"].append(least_excess[kept])

        excess = least_excess[level.source] + level.cost
        taken = np.flatnonzero(excess <= slack)
        least_excess = np.full(len(levels[0].variances) if levels else 0, np.inf)
        np.minimum.at(least_excess, level.target[taken], excess[taken])
        parts["source"].append(node[level.source[taken]])
        parts["target"].append(
            _numbered(least_excess <= slack, first_node[-1])[level.target[taken]]
        )
        parts["variable"].append(level.variable[taken])
        parts["reduced_cost"].append(level.cost[taken])
    # Popping frees the parts of each field as soon as they are joined.
    fields = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    return Lattice(
        float(rss.min()), slack, first_node=np.array(first_node), candidate=candidate, **fields
    )


def _numbered(kept: np.ndarray, first: int) -> np.ndarray:
    """Number the kept sets of a level consecutively, from `first`."""
    return np.cumsum(kept, dtype=np.int32) + (first - 1)
