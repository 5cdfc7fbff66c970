"""Loops that stand in for the inverses and linear solves in a user's function.

(I − B)⁻¹ is the natural way to write a total effect. But `jnp.linalg` computes it with LAPACK,
which can hang a batch; see `elimination`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxci.fits.numerics.linear_algebra import invert

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

_LARGEST = 128  # rows; beyond them the loops would be far slower than LAPACK


def stand_in(equation: JaxprEqn) -> Callable[..., Array] | None:
    """Return a function that computes the same as the operation without LAPACK, if there is one."""
    if not equation.invars or not _holds_small_matrices(equation.invars[0].aval):
        return None
    batch_axes = equation.invars[0].aval.ndim - 2  # type: ignore[attr-defined]
    if equation.primitive.name == "triangular_solve":
        return _mapped(partial(_solve_triangular, **equation.params), batch_axes)
    for function, loops in ((jnp.linalg.inv, invert), (jnp.linalg.solve, _solve)):
        if _is_call_of(function, equation, batch_axes):
            return _mapped(loops, batch_axes)
    return None


def _holds_small_matrices(value: Any) -> bool:
    if getattr(value, "ndim", 0) < 2:
        return False
    return jnp.issubdtype(value.dtype, jnp.floating) and 0 < value.shape[-1] <= _LARGEST


def _mapped(function: Callable[..., Array], axes: int) -> Callable[..., Array]:
    return _mapped(jax.vmap(function), axes - 1) if axes else function


def _is_call_of(function: Callable[..., Array], equation: JaxprEqn, batch_axes: int) -> bool:
    """Compare the programs too, since a user's own jitted function may have the same name."""
    if equation.primitive.name != "jit" or equation.params["name"] != function.__name__:
        return False

    def matches(candidate: Callable[..., Array]) -> bool:
        try:
            call = jax.make_jaxpr(lambda *x: candidate(*x))(*(a.aval for a in equation.invars))
        except (TypeError, ValueError):  # it takes no such arguments
            return False
        inner = [eqn.params["jaxpr"] for eqn in call.eqns if eqn.primitive.name == "jit"]
        return str(inner[-1]) == str(equation.params["jaxpr"])

    # `inv` also takes a stack by itself. A stacked `solve` broadcasts, and is left alone.
    stacked = function is jnp.linalg.inv and batch_axes > 0
    return matches(_mapped(function, batch_axes)) or (stacked and matches(function))


def _solve(matrix: Array, right: Array) -> Array:
    return invert(matrix.astype(jnp.result_type(matrix, right))) @ right


def _solve_triangular(
    matrix: Array,
    right: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,  # changes nothing in a real matrix
    unit_diagonal: bool,
) -> Array:
    matrix = jnp.tril(matrix) if lower else jnp.triu(matrix)
    if unit_diagonal:
        matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), 1, matrix)
    inverse = invert(matrix.T if transpose_a else matrix)
    return inverse @ right if left_side else right @ inverse
