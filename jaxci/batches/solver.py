"""Run the solver on a batch of structures, from NumPy and in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.batches.charts import CHUNK
from jaxci.batches.stretches import in_chunks
from jaxci.fits.numerics.chart import Function
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.solver.problems import Space
from jaxci.fits.solver.solve import best_fit, constraints_on, extremes


class Further(NamedTuple):
    """Constraints other than bounds."""

    equality: Function | None = None
    inequality: Function | None = None


class BestFits(NamedTuple):
    """The best fit of each structure under its constraints."""

    point: np.ndarray
    weights: np.ndarray
    cost: np.ndarray  # infinite if no fit exists, and NaN if the solver gave up


NO_FURTHER = Further()


def best_fits(spaces: Space, further: Further = NO_FURTHER) -> BestFits:
    """Return the best fits without a target."""
    none = np.zeros((len(jax.tree.leaves(spaces)[0]), 0))
    return BestFits(*_in_chunks(partial(_fits, None, further), spaces, none))


def costs(
    spaces: Space, target: Function, psi: np.ndarray, further: Further = NO_FURTHER
) -> np.ndarray:
    """Return what fixing the target at each `psi` adds to the RSS, as in `BestFits`.

    `psi` has one row a structure. A component of the target that is constant must match its value.
    """
    return BestFits(*_in_chunks(partial(_fits, target, further), spaces, psi.astype(float))).cost


def ranges(
    spaces: Space,
    target: Function,
    slack: np.ndarray,
    enough: np.ndarray | None = None,
    further: Further = NO_FURTHER,
    first: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return the least and the greatest value within each slack, and whether both converged.

    An end is not sought beyond what is `enough`, of shape (structures, 2). Under `further`
    constraints, `first` holds the points of the best fits.
    """
    enough = np.tile([-np.inf, np.inf], (len(slack), 1)) if enough is None else enough
    ends, converged = _in_chunks(partial(_ranges, target, further), spaces, slack, enough, first)
    return [*ends.T, np.asarray(converged.all(axis=1))]


def _in_chunks(kernel: Callable[..., tuple[Array, ...]], *problems: Any) -> list[np.ndarray]:
    """Apply a kernel to chunks of problems. It is told which of them only fill up the last one."""
    leaves, structure = jax.tree.flatten(problems)

    def run(numbers: np.ndarray, *chunk: np.ndarray) -> tuple[Array, ...]:
        return kernel(np.diff(numbers, prepend=-1) > 0, *jax.tree.unflatten(structure, chunk))

    return in_chunks(run, CHUNK, np.arange(len(leaves[0])), *map(np.asarray, leaves))


@compiled()
def _fits(target: Function | None, further: Further, *problems: Any) -> tuple[Array, ...]:
    def one(needed: Array, space: Space, psi: Array) -> tuple[Array, ...]:
        constraints, possible, _ = constraints_on(space, target, psi, *further)
        found = best_fit(space, constraints, needed & possible)
        cost = jnp.where(found.converged, found.cost, jnp.where(found.stalled, jnp.nan, jnp.inf))
        return found.point, space.weights(found.point), cost

    return jax.vmap(one)(*problems)


@compiled()
def _ranges(target: Function, further: Further, *problems: Any) -> tuple[Array, Array]:
    def one(
        needed: Array, space: Space, slack: Array, enough: Array, first: Array | None
    ) -> tuple[Array, Array]:
        constraints, _, _ = constraints_on(space, None, jnp.zeros(0, slack.dtype), *further)
        return extremes(space, constraints, target, slack, first, enough, needed)

    # One after another: a search that ends early then waits for no other, and compiles quickly.
    return lax.map(lambda problem: one(*problem), problems)
