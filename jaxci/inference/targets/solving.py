"""Run the solver of `fits.solver` on a batch of structures, from NumPy and in float64.

`parametrisations` is a `Box` or a `Dense` whose arrays have a leading axis over the structures.
`further` holds the equalities and inequalities that apply besides any bounds.
"""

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
from jaxci.fits.solver.solve import best_fit, constraints_on, range_ends
from jaxci.inference.constraints import NO_FUNCTIONS, ConstraintFunctions
from jaxci.inference.targets.evaluation import CHUNK


class BestFits(NamedTuple):
    """The best fit of each structure under its constraints."""

    point: np.ndarray  # in the coordinates of the parametrisation
    weights: np.ndarray
    increase: np.ndarray  # in the RSS; infinite if no fit exists, and NaN if the solver gave up


def best_fits(
    parametrisations: Parametrisation, further: ConstraintFunctions = NO_FUNCTIONS
) -> BestFits:
    """Return the best fit of each structure under the constraints, with no target fixed."""
    no_values = np.zeros((len(jax.tree.leaves(parametrisations)[0]), 0))
    return BestFits(*_in_chunks(partial(_fits, None, further), parametrisations, no_values))


def increases(
    parametrisations: Parametrisation,
    target: Function,
    psi: np.ndarray,
    further: ConstraintFunctions = NO_FUNCTIONS,
) -> np.ndarray:
    """Return what fixing the target at each `psi` adds to the RSS, as in `BestFits`.

    `psi` has one row for each structure. A constant component of the target has a fit only at its
    own value.
    """
    return BestFits(
        *_in_chunks(partial(_fits, target, further), parametrisations, psi.astype(float))
    ).increase


def ranges(
    parametrisations: Parametrisation,
    target: Function,
    slack: np.ndarray,
    stop_beyond: np.ndarray | None = None,
    further: ConstraintFunctions = NO_FUNCTIONS,
    first: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return the target's least and greatest value within each slack, and whether both converged.

    `stop_beyond` has shape (structures, 2), and the search for an end stops once it has passed the
    value on its side. Under `further` constraints, `first` must hold the points of the best fits.
    """
    stop_beyond = (
        np.tile([-np.inf, np.inf], (len(slack), 1)) if stop_beyond is None else stop_beyond
    )
    ends, converged = _in_chunks(
        partial(_ranges, target, further), parametrisations, slack, stop_beyond, first
    )
    return [*ends.T, np.asarray(converged.all(axis=1))]


def _in_chunks(kernel: Callable[..., tuple[Array, ...]], *problems: Any) -> list[np.ndarray]:
    """Apply a kernel to chunks of problems.

    The kernel's first argument is False for the copies that pad the last chunk.
    """
    leaves, structure = jax.tree.flatten(problems)

    def run(numbers: np.ndarray, *chunk: np.ndarray) -> tuple[Array, ...]:
        return kernel(np.diff(numbers, prepend=-1) > 0, *jax.tree.unflatten(structure, chunk))

    return in_chunks(run, CHUNK, np.arange(len(leaves[0])), *map(np.asarray, leaves))


@compiled()
def _fits(
    target: Function | None, further: ConstraintFunctions, *problems: Any
) -> tuple[Array, ...]:
    def solve_one(needed: Array, parametrisation: Parametrisation, psi: Array) -> tuple[Array, ...]:
        constraints, possible, _ = constraints_on(parametrisation, target, psi, *further)
        best = best_fit(parametrisation, constraints, needed & possible)
        increase = jnp.where(
            best.converged, best.increase, jnp.where(best.stalled, jnp.nan, jnp.inf)
        )
        return best.point, parametrisation.weights(best.point), increase

    return jax.vmap(solve_one)(*problems)


@compiled()
def _ranges(target: Function, further: ConstraintFunctions, *problems: Any) -> tuple[Array, Array]:
    def solve_one(
        needed: Array,
        parametrisation: Parametrisation,
        slack: Array,
        stop_beyond: Array,
        first: Array | None,
    ) -> tuple[Array, Array]:
        constraints, _, _ = constraints_on(
            parametrisation, None, jnp.zeros(0, slack.dtype), *further
        )
        return range_ends(parametrisation, constraints, target, slack, first, stop_beyond, needed)

    # Solve the problems one after another. Unlike under `vmap`, a search that ends early does not
    # wait for the others, and the program compiles quickly.
    return lax.map(lambda problem: solve_one(*problem), problems)
