"""Stretches as paths through the lattice, from just after a cause to the effect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.orderings.lattice import Lattice


class Paths(NamedTuple):
    """Partial or finished stretches. Each field has one row a path."""

    task: np.ndarray  # which of the search's questions it serves
    node: np.ndarray  # the set that it has reached
    slack: np.ndarray  # what the regrets so far leave
    steps: np.ndarray  # (paths, d − 1); the first `length` are in use
    length: np.ndarray
    bound: np.ndarray  # no way of finishing it scores more

    @property
    def size(self) -> int:
        """The number of paths."""
        return len(self.task)

    def take(self, rows: np.ndarray | slice) -> "Paths":
        """Return some of the paths."""
        return Paths._make([field[rows] for field in self])

    def put(self, rows: np.ndarray, paths: "Paths") -> None:
        """Overwrite some of the paths."""
        for field, new in zip(self, paths, strict=True):
            field[rows] = new


def join(parts: Sequence[Paths]) -> Paths:
    """Return the paths of all the parts."""
    if len(parts) == 1:
        return parts[0]
    return Paths._make(map(np.concatenate, zip(*parts, strict=True)))


def begin(lattice: Lattice, roots: np.ndarray) -> Paths:
    """Return the empty path after each step in `roots`, which place a cause. Each is a task."""
    count = len(roots)
    return Paths(
        task=np.arange(count),
        node=lattice.target[roots],
        slack=lattice.slack - lattice.excess(roots),
        steps=np.zeros((count, lattice.d - 1), np.int32),
        length=np.zeros(count, int),
        bound=np.full(count, np.inf),
    )


def advance(lattice: Lattice, paths: Paths, rows: np.ndarray, steps: np.ndarray) -> Paths:
    """Return the paths in `rows`, each one step longer. They keep their bounds."""
    length = paths.length[rows]
    longer = paths.steps[rows]
    longer[np.arange(len(rows)), length] = steps
    return Paths(
        task=paths.task[rows],
        node=lattice.target[steps],
        slack=paths.slack[rows] - lattice.reduced_cost[steps],
        steps=longer,
        length=length + 1,
        bound=paths.bound[rows],
    )


def extend(lattice: Lattice, effect: int, paths: Paths, stop_beyond: int) -> tuple[Paths, Paths]:
    """Take every affordable step, until there are `stop_beyond` paths: the finished and the partial."""
    finished = []
    while True:
        rows, steps = lattice.steps_from(paths.node)
        affordable = lattice.reduced_cost[steps] <= paths.slack[rows]
        steps = steps[affordable]
        paths = advance(lattice, paths, rows[affordable], steps)
        arrived = lattice.variable[steps] == effect
        if arrived.any():
            finished.append(paths.take(arrived))
            paths = paths.take(~arrived)
            stop_beyond -= finished[-1].size
        if not paths.size or paths.size >= stop_beyond:
            return join(finished or [paths.take(slice(0))]), paths


def finish_cheapest(lattice: Lattice, effect: int, paths: Paths) -> Paths:
    """Finish each partial path without further regret."""
    node = paths.node.copy()
    steps = paths.steps.copy()
    length = paths.length.copy()
    rows = np.arange(paths.size)
    while len(rows):
        step = lattice.best_step[node[rows]]
        steps[rows, length[rows]] = step
        node[rows] = lattice.target[step]
        length[rows] += 1
        rows = rows[lattice.variable[step] != effect]
    return paths._replace(node=node, steps=steps, length=length)


def coefficients(lattice: Lattice, effect: int, steps: np.ndarray) -> Segments:
    """Return the steps' loadings |c| and variances D. c² is the drop in the effect's variance."""
    source = lattice.source[steps]
    drop = lattice.variances[source, effect] - lattice.variances[lattice.target[steps], effect]
    return Segments(
        loadings=np.sqrt(np.maximum(drop, 0)),
        variances=lattice.variances[source, lattice.variable[steps]],
    )


def as_segments(lattice: Lattice, effect: int, paths: Paths) -> Segments:
    """Return the paths in the form that the reduced fit takes."""
    used = np.arange(lattice.d - 1) < paths.length[:, None]
    loadings, variances = np.zeros((2, *used.shape))
    loadings[used], variances[used] = coefficients(lattice, effect, paths.steps[used])
    return Segments(loadings, variances)
