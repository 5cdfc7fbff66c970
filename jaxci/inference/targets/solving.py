"""Run the solver on a batch of structures, from NumPy and in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.chunks import in_chunks
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.whitening import Function
from jaxci.fits.solver.problems import Parametrisation
from jaxci.fits.solver.solve import best_fit, constraints_on, extremes
from jaxci.inference.constraints import NO_FUNCTIONS, ConstraintFunctions
from jaxci.inference.targets.evaluation import CHUNK


class BestFits(NamedTuple):
    """The best fit of each structure under its constraints."""

    point: np.ndarray
    weights: np.ndarray
    increase: np.ndarray  # infinite if no fit exists, and NaN if the solver gave up


def best_fits(spaces: Parametrisation, further: ConstraintFunctions = NO_FUNCTIONS) -> BestFits:
    """Return the best fits without a target."""
    none = np.zeros((len(jax.tree.leaves(spaces)[0]), 0))
    return BestFits(*_in_chunks(partial(_fits, None, further), spaces, none))


def increases(
    spaces: Parametrisation,
    target: Function,
    psi: np.ndarray,
    further: ConstraintFunctions = NO_FUNCTIONS,
) -> np.ndarray:
    """Return what fixing the target at each `psi` adds to the RSS, as in `BestFits`.

    `psi` has one row a structure. A component of the target that is constant must match its value.
    """
    return BestFits(
        *_in_chunks(partial(_fits, target, further), spaces, psi.astype(float))
    ).increase


def ranges(
    spaces: Parametrisation,
    target: Function,
    slack: np.ndarray,
    stop_beyond: np.ndarray | None = None,
    further: ConstraintFunctions = NO_FUNCTIONS,
    first: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return the least and the greatest value within each slack, and whether both converged.

    An end is not sought beyond what is `stop_beyond`, of shape (structures, 2). Under `further`
    constraints, `first` holds the points of the best fits.
    """
    stop_beyond = (
        np.tile([-np.inf, np.inf], (len(slack), 1)) if stop_beyond is None else stop_beyond
    )
    ends, converged = _in_chunks(
        partial(_ranges, target, further), spaces, slack, stop_beyond, first
    )
    return [*ends.T, np.asarray(converged.all(axis=1))]


def _in_chunks(kernel: Callable[..., tuple[Array, ...]], *problems: Any) -> list[np.ndarray]:
    """Apply a kernel to chunks of problems. It is told which of them only fill up the last one."""
    leaves, structure = jax.tree.flatten(problems)

    def run(numbers: np.ndarray, *chunk: np.ndarray) -> tuple[Array, ...]:
        return kernel(np.diff(numbers, prepend=-1) > 0, *jax.tree.unflatten(structure, chunk))

    return in_chunks(run, CHUNK, np.arange(len(leaves[0])), *map(np.asarray, leaves))


@compiled()
def _fits(
    target: Function | None, further: ConstraintFunctions, *problems: Any
) -> tuple[Array, ...]:
    def one(needed: Array, space: Parametrisation, psi: Array) -> tuple[Array, ...]:
        constraints, possible, _ = constraints_on(space, target, psi, *further)
        found = best_fit(space, constraints, needed & possible)
        increase = jnp.where(
            found.converged, found.increase, jnp.where(found.stalled, jnp.nan, jnp.inf)
        )
        return found.point, space.weights(found.point), increase

    return jax.vmap(one)(*problems)


@compiled()
def _ranges(target: Function, further: ConstraintFunctions, *problems: Any) -> tuple[Array, Array]:
    def one(
        needed: Array, space: Parametrisation, slack: Array, stop_beyond: Array, first: Array | None
    ) -> tuple[Array, Array]:
        constraints, _, _ = constraints_on(space, None, jnp.zeros(0, slack.dtype), *further)
        return extremes(space, constraints, target, slack, first, stop_beyond, needed)

    # One after another: a search that ends early then waits for no other, and compiles quickly.
    return lax.map(lambda problem: one(*problem), problems)
