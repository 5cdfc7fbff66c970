"""Derivatives of an optimum by the implicit function theorem.

The solver is left as it is, and its conditions are differentiated: Blondel et al.,
arXiv:2105.15183.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxci.fits.numerics.linear_algebra import invert

Problem = TypeVar("Problem")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(conditions: Callable[[Problem, Array], Array], problem: Problem, root: Array) -> Array:
    """Return `root` with the derivatives that ``conditions(problem, root) = 0`` implies.

    Find the root from the problem behind `lax.stop_gradient`, and pass the live problem here.
    The iterations are then never differentiated, and a call that asks for no derivative pays
    nothing. `conditions` must not close over a traced value.
    """
    return root


@partial(as_root.defjvp, symbolic_zeros=True)
def _as_root_jvp(
    conditions: Callable[[Problem, Array], Array],
    primals: tuple[Problem, Array],
    tangents: tuple[Problem, Array],
) -> tuple[Array, Array]:
    problem, root = primals
    root = as_root(conditions, problem, root)  # so that this rule can be differentiated in turn
    leaves, structure = jax.tree.flatten(problem)
    # Only what moves is differentiated: 0 times the derivative of x² in its exponent can be NaN.
    moves = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    if not moves:
        return root, jnp.zeros_like(root)

    def at_root(moved: dict[int, Array]) -> Array:
        return conditions(
            jax.tree.unflatten(structure, [moved.get(k, x) for k, x in enumerate(leaves)]), root
        )

    _, push = jax.jvp(at_root, ({k: leaves[k] for k in moves},), (moves,))
    return root, -invert(jax.jacfwd(conditions, 1)(problem, root)) @ push
