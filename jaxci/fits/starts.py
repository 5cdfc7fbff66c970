"""The best of several starts, and the points to start from."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.chart import Chart, cells
from jaxci.fits.elimination import entry, times
from jaxci.fits.lanes import GROUP, while_running

Problem = TypeVar("Problem")
Tree = TypeVar("Tree")


class Minimum(NamedTuple):
    """Where a descent ended."""

    point: Array
    value: Array
    converged: Array
    iterations: Array


class Attempt(NamedTuple):
    """The outcome of one start."""

    found: Minimum
    margin: Array  # values that differ by less are a tie
    doubt: Array  # an integer: how much reason it gave to distrust the best so far, from 0


class Search(NamedTuple):
    """The state between two starts."""

    made: Array  # the number of starts so far
    best: Minimum  # with the iterations of all of them
    doubt: Array  # the most that any of them raised
    running: Array


def best_of_starts(
    attempt: Callable[[Problem, Search], Attempt],
    go_on: Callable[[Problem, Search], Array],
    problem: Problem,
    blank: Minimum,
    group: int = GROUP,
) -> Search:
    """Make one start after another, while `go_on`. A `blank` that has converged needs none."""

    def next_start(problem: Problem, search: Search) -> Search:
        found, margin, doubt = attempt(problem, search)
        best = search.best
        # In a tie the earlier start stays, unless only the later one converged.
        handicap = jnp.where(found.converged & ~best.converged, -margin, margin)
        better = (found.value + handicap < best.value) | ~(best.value < jnp.inf)
        best = select(better, found, best)._replace(iterations=best.iterations + found.iterations)
        doubt = jnp.maximum(search.doubt, doubt.astype(jnp.int32))
        search = Search(search.made + 1, best, doubt, search.running)
        return search._replace(running=go_on(problem, search))

    first = Search(jnp.zeros((), int), blank, jnp.int32(0), ~blank.converged)
    return while_running(next_start, problem, first, group)


def unsolved(point: Array, settled: Array | bool = False) -> Minimum:
    """Return the state before any descent. If `settled`, the point is the answer, at value 0."""
    value = jnp.where(settled, 0, jnp.inf).astype(point.dtype)
    return Minimum(point, value, jnp.asarray(settled, bool), jnp.int32(0))


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """Choose between two pytrees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def generic_directions(count: int, chart: Chart) -> np.ndarray:
    """Return fixed unit vectors in general position, each followed by its opposite."""
    d = len(chart.place)
    drawn = np.random.default_rng(0).normal(size=((count + 1) // 2, d * (d - 1) // 2))
    drawn /= np.linalg.norm(drawn, axis=1, keepdims=True)
    pairs = np.stack([drawn, -drawn], axis=1).reshape(-1, drawn.shape[1])
    return pairs[:count].astype(chart.centre.dtype)


def weight_direction(chart: Chart, k: Array) -> Array:
    """Return the unit vector along which one weight grows (even k) or falls (odd k) fastest.

    k runs to d(d − 1), over all the edges of the ordering. An absent edge gives zero.
    """
    rows, columns = cells(len(chart.place))
    row = entry(jnp.asarray(rows), k // 2)
    column = entry(jnp.asarray(columns), k // 2)
    parent = (chart.place == column).astype(chart.basis.dtype)
    if chart.basis.ndim == 4:
        direction = times(entry(chart.basis, row, axis=2)[rows, columns], parent)
    else:
        basis = entry(chart.basis, row) if chart.basis.ndim == 3 else chart.basis
        direction = jnp.where(rows == row, times(basis, parent)[columns], 0)
    return normalised(jnp.where(k % 2 == 0, direction, -direction))


def normalised(vector: Array) -> Array:
    """Return the vector at length 1, or zero if it has no length."""
    length = jnp.linalg.norm(vector)
    return vector / jnp.where(length > 0, length, 1)


def mirror(point: Array, d: int, k: Array) -> Array:
    """Negate the change in the edges into and out of position k.

    Paths through k keep their sign, so the mirror image of a local optimum is often near another.
    """
    rows, columns = cells(d)
    return jnp.where((rows == k) | (columns == k), -point, point)
