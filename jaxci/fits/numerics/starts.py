"""The best of several starts.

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

from jaxci.fits.numerics.batched_loop import while_running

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


class Starts(NamedTuple):
    """The state between two starts."""

    taken: Array  # the number of starts so far from each stage
    stage: Array  # where the next one comes from
    best: Minimum  # with the iterations of all of them
    doubt: Array  # the most that any of them raised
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
        found, margin, doubt = attempt(problem, search, start)

        best = better_of(search.best, found, margin)
        taken = search.taken + (numbers == search.stage).astype(jnp.int32)
        doubt = jnp.maximum(search.doubt, doubt.astype(jnp.int32))
        search = search._replace(taken=taken, best=best, doubt=doubt)

        due = jnp.stack([stage.wanted(problem, search) for stage in schedule]) & (taken < counts)
        first_due = jnp.min(jnp.where(due, numbers, len(schedule)))
        return search._replace(stage=first_due, running=first_due < len(schedule))

    first = Starts(jnp.zeros_like(counts), jnp.int32(0), blank, jnp.int32(0), needed)
    return while_running(next_start, problem, first)


def better_of(best: Minimum, found: Minimum, margin: Array) -> Minimum:
    """Return the better, with the iterations of both. Values within the margin are a tie."""
    # In a tie the earlier start stays, unless only the later one converged.
    handicap = jnp.where(found.converged & ~best.converged, -margin, margin)
    is_better = (found.value + handicap < best.value) | ~(best.value < jnp.inf)
    return select(is_better, found, best)._replace(iterations=best.iterations + found.iterations)


def unsolved(point: Array, settled: Array | bool = False) -> Minimum:
    """Return the state before any descent. If `settled`, the point is the answer, at value 0."""
    value = jnp.where(settled, 0, jnp.inf).astype(point.dtype)
    return Minimum(point, value, jnp.asarray(settled, bool), jnp.int32(0))


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """Choose between two pytrees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
