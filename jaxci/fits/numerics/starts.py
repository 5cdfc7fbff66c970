"""The best of several starts, and the points to start from.

A solver states its starts as a schedule: a list of stages, each with a number of starts, a rule
for where they lie, and a condition under which they are made. The next start always comes from the
first stage whose condition holds and that has one left.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.numerics.batched_loop import GROUP, while_running
from jaxci.fits.numerics.chart import Chart, cells
from jaxci.fits.numerics.linear_algebra import entry, times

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
    stalled: Array | bool = (
        False  # whether it gave up before it could tell that no solution is near
    )


class Starts(NamedTuple):
    """The state between two starts."""

    taken: Array  # the number of starts so far from each stage
    stage: Array  # where the next one comes from
    best: Minimum  # with the iterations of all of them
    doubt: Array  # the most that any of them raised
    stalled: Array  # whether any of them did
    running: Array

    @property
    def made(self) -> Array:
        """The number of starts so far."""
        return jnp.sum(self.taken, dtype=int)


def always(problem: object, search: Starts) -> Array:
    """The condition of a stage that is never skipped."""
    return jnp.array(True)


class Stage(NamedTuple):
    """One entry of a schedule."""

    starts: int
    start: Callable[[Any, Starts, Array], Any]  # (problem, search, k) gives start number k
    wanted: Callable[[Any, Starts], Array] = always


def best_of_starts(
    attempt: Callable[[Problem, Starts, Any], Attempt],
    schedule: Sequence[Stage],
    problem: Problem,
    blank: Minimum,
    needed: Array,
    group: int = GROUP,
) -> Starts:
    """Attempt the starts of the schedule. Unless they are `needed`, the answer is `blank`."""
    schedule = [stage for stage in schedule if stage.starts]
    numbers = np.arange(len(schedule), dtype=np.int32)
    counts = np.array([stage.starts for stage in schedule], np.int32)

    def next_start(problem: Problem, search: Starts) -> Starts:
        k = jnp.sum(jnp.where(numbers == search.stage, search.taken, 0), dtype=jnp.int32)
        start = schedule[0].start(problem, search, k)
        for number, stage in enumerate(schedule[1:], 1):
            start = select(search.stage == number, stage.start(problem, search, k), start)
        found, margin, doubt, stalled = attempt(problem, search, start)

        best = search.best
        # In a tie the earlier start stays, unless only the later one converged.
        handicap = jnp.where(found.converged & ~best.converged, -margin, margin)
        better = (found.value + handicap < best.value) | ~(best.value < jnp.inf)
        best = select(better, found, best)._replace(iterations=best.iterations + found.iterations)
        taken = search.taken + (numbers == search.stage).astype(jnp.int32)
        doubt = jnp.maximum(search.doubt, doubt.astype(jnp.int32))
        search = search._replace(
            taken=taken, best=best, doubt=doubt, stalled=search.stalled | stalled
        )

        due = jnp.stack([stage.wanted(problem, search) for stage in schedule]) & (taken < counts)
        first_due = jnp.min(jnp.where(due, numbers, len(schedule)))
        return search._replace(stage=first_due, running=first_due < len(schedule))

    first = Starts(
        jnp.zeros_like(counts), jnp.int32(0), blank, jnp.int32(0), jnp.array(False), needed
    )
    return while_running(next_start, problem, first, group)


def unsolved(point: Array, settled: Array | bool = False) -> Minimum:
    """Return the state before any descent. If `settled`, the point is the answer, at value 0."""
    value = jnp.where(settled, 0, jnp.inf).astype(point.dtype)
    return Minimum(point, value, jnp.asarray(settled, bool), jnp.int32(0))


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """Choose between two pytrees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def generic_directions(count: int, d: int) -> np.ndarray:
    """Return fixed unit vectors in general position, each followed by its opposite."""
    drawn = np.random.default_rng(0).normal(size=((count + 1) // 2, d * (d - 1) // 2))
    drawn /= np.linalg.norm(drawn, axis=1, keepdims=True)
    pairs = np.stack([drawn, -drawn], axis=1).reshape(-1, drawn.shape[1])
    return pairs[:count]


def generic_direction(chart: Chart, count: int, k: Array) -> Array:
    """Return number k of the `generic_directions`."""
    return entry(jnp.asarray(generic_directions(count, len(chart.place)), chart.centre.dtype), k)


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
    rows, columns = (indices.astype(k.dtype) for indices in cells(d))
    return jnp.where((rows == k) | (columns == k), -point, point)
