"""Derivatives of an optimum by the implicit function theorem.

The optimality conditions are differentiated in place of the solver's iterations: Blondel et al.,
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
def differentiable_root(
    conditions: Callable[[Problem, Array], Array], problem: Problem, root: Array
) -> Array:
    """Return `root` with the derivatives that ``conditions(problem, root) = 0`` implies.

    Find the root for a copy of the problem behind `lax.stop_gradient`, and pass the original
    problem here. The iterations are then never differentiated, and a call that asks for no
    derivative does no extra work. `conditions` must not close over a traced value.
    """
    return root


@partial(differentiable_root.defjvp, symbolic_zeros=True)
def _differentiable_root_jvp(
    conditions: Callable[[Problem, Array], Array],
    primals: tuple[Problem, Array],
    tangents: tuple[Problem, Array],
) -> tuple[Array, Array]:
    problem, root = primals
    # The root is passed through again, so that this rule can itself be differentiated.
    root = differentiable_root(conditions, problem, root)
    leaves, structure = jax.tree.flatten(problem)
    # Only the leaves that have a tangent are differentiated. Multiplying by a tangent of zero is
    # not enough, since a derivative such as that of x² in its exponent can be NaN.
    leaf_tangents = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    if not leaf_tangents:
        return root, jnp.zeros_like(root)

    def at_root(varied: dict[int, Array]) -> Array:
        return conditions(
            jax.tree.unflatten(structure, [varied.get(k, x) for k, x in enumerate(leaves)]), root
        )

    _, conditions_tangent = jax.jvp(
        at_root, ({k: leaves[k] for k in leaf_tangents},), (leaf_tangents,)
    )
    return root, -invert(jax.jacfwd(conditions, 1)(problem, root)) @ conditions_tangent
