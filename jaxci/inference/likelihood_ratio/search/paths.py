"""Segments as paths through the lattice, from just after a cause to the effect.

A path is *empty* before its first step, *finished* once it has placed the effect, and *partial*
until then.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxci.inference.likelihood_ratio.search.segment_fits import Segments
from jaxci.orderings.lattice import Lattice


class Paths(NamedTuple):
    """Partial or finished segments. Each field has one row for each path."""

    task: np.ndarray  # which of the search's maximisation problems the path belongs to
    node: np.ndarray  # the set at which it ends
    slack: np.ndarray  # of the best ordering that contains it
    steps: np.ndarray  # (paths, d − 1); the first `length` are in use
    length: np.ndarray
    bound: np.ndarray  # an upper bound on the score of every way to finish it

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


def empty_paths(lattice: Lattice, cause_steps: np.ndarray) -> Paths:
    """Return the empty path after each of some steps that place a cause. Each has its own task."""
    count = len(cause_steps)
    return Paths(
        task=np.arange(count),
        node=lattice.target[cause_steps],
        slack=lattice.slack - lattice.excess(cause_steps),
        steps=np.zeros((count, lattice.d - 1), np.int32),
        length=np.zeros(count, int),
        bound=np.full(count, np.inf),
    )


def advance(lattice: Lattice, paths: Paths, rows: np.ndarray, steps: np.ndarray) -> Paths:
    """Return the paths in `rows`, each longer by its entry in `steps`. They keep their bounds."""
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


def extend(lattice: Lattice, effect: int, paths: Paths, enough: int) -> tuple[Paths, Paths]:
    """Extend the paths by every step that keeps them plausible. Return the finished and the rest.

    This is repeated until all the paths are finished, or there are `enough` of them in total.
    """
    finished = []
    while True:
        rows, steps = lattice.steps_from(paths.node)
        plausible = lattice.reduced_cost[steps] <= paths.slack[rows]
        steps = steps[plausible]
        paths = advance(lattice, paths, rows[plausible], steps)
        places_effect = lattice.variable[steps] == effect
        if places_effect.any():
            finished.append(paths.take(places_effect))
            paths = paths.take(~places_effect)
            enough -= finished[-1].size
        if not paths.size or paths.size >= enough:
            return join(finished or [paths.take(slice(0))]), paths


def finish_with_least_rss(lattice: Lattice, effect: int, paths: Paths) -> Paths:
    """Finish each partial path by the steps with reduced cost 0, which leave its slack as it is."""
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
    """Return the loading c and the residual variance D of each step.

    c² is the amount by which the step lowers the conditional variance of the effect.
    """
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
