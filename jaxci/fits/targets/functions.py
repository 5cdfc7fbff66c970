"""Check a user's function of the weights, and make it an argument that `jit` can take."""

import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxci.errors import warn
from jaxci.fits.numerics.whitening import Function
from jaxci.fits.targets.built_in import Expression, Index, path_sum, recording_positions
from jaxci.fits.targets.index_check import OutOfRange, check_indices
from jaxci.fits.targets.programs import Program, as_program
from jaxci.names import listing, position

Functions = Function | Sequence[Function]


def as_function(
    target: object,
    d: int,
    dtype: DTypeLike,
    index: Index | None = None,
    labels: Sequence[Hashable] = (),
) -> Partial:
    """Return `target` as a pytree that maps B to a scalar.

    `index` resolves a built-in's names, and `labels` are those of B's rows.
    """
    function, shape = as_array_function(target, "target", d, dtype, index)
    if shape:
        raise ValueError(
            f"The target must return one real number, a scalar; it returns shape {shape}. "
            "For several quantities, use one target for each."
        )
    if callable(target) and not isinstance(target, Expression):
        _warn_about_positions(target, jax.ShapeDtypeStruct((d, d), dtype), labels)
    return function


def as_array_function(
    function: object, role: str, d: int, dtype: DTypeLike, index: Index | None = None
) -> tuple[Partial, tuple[int, ...]]:
    """Return a function of B as a pytree, and the shape of its value. `role` is for messages."""
    if isinstance(function, Expression):
        return function._bind(index or partial(position, labels=range(d)), d), ()
    if isinstance(function, list | tuple) and all(map(callable, function)):
        parts = [as_array_function(one, role, d, dtype, index) for one in function]
        return stack(*(part for part, _ in parts)), (sum(math.prod(shape) for _, shape in parts),)
    if not callable(function) or isinstance(function, type):
        raise ValueError(
            f"The {role} must be a function of the weight matrix B, or one such as "
            f"jaxci.targets.DirectEffect(cause, effect); got {function!r}."
        )
    weights = jax.ShapeDtypeStruct((d, d), dtype)
    try:
        # A new lambda defeats the cache of traces.
        traced, result = jax.make_jaxpr(lambda b: function(b), return_shape=True)(weights)
    except Exception as error:
        raise ValueError(
            f"JAX cannot trace the {role} ({type(error).__name__}: {_first_line(error)}). "
            "Write it with jax.numpy, index B with integers, use jnp.where in place of `if`, and "
            "do not convert B to NumPy or to float."
        ) from error
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise ValueError(
            f"The {role} must return a scalar or one array; it returns {result}. Where several "
            "values are allowed, join them with jnp.stack."
        )
    if not jnp.issubdtype(result.dtype, jnp.floating):
        raise ValueError(f"The {role} must return real numbers; it returns {result.dtype}.")
    try:
        check_indices(traced)
    except OutOfRange as error:
        raise ValueError(
            f"The {role} uses index {error.args[0]} of an axis of length {error.args[1]}. B is "
            f"{d} by {d}, in the order of the variables, and covariates are not in it."
        ) from None
    try:
        return as_program(traced, weights), result.shape
    except Exception as error:
        raise ValueError(f"JAX cannot differentiate the {role}: {error}") from error


def stack(*functions: Function) -> Partial:
    """Join functions of B into one that returns all their values, as a vector."""
    return Partial(_stacked, functions)


def _stacked(functions: Sequence[Function], weights: Array) -> Array:
    return jnp.concatenate([weights[0, :0], *(function(weights).ravel() for function in functions)])


def is_built_in(function: object) -> bool:
    """Whether all the parts are built-in targets. Those are flat nowhere unless everywhere."""
    if isinstance(function, Partial):
        return not isinstance(function.func, Program) and is_built_in(function.args)
    return all(map(is_built_in, function)) if isinstance(function, tuple) else True


def is_path_sum(function: object) -> bool:
    """Whether a function is one built-in target, without arithmetic."""
    return getattr(function, "func", None) is path_sum


def may_be_rugged(function: object) -> bool:
    """Whether some part is a user's function that is not known to be linear."""
    if isinstance(function, Partial):
        program = function.func
        return not program.affine if isinstance(program, Program) else may_be_rugged(function.args)
    return isinstance(function, tuple) and any(map(may_be_rugged, function))


def states_bounds(inequality: object) -> bool:
    """Whether an inequality is known to be bounds on single weights, as ``high - B`` is."""
    program = getattr(inequality, "func", None)
    return isinstance(program, Program) and program.bounding


def stated_bounds(inequality: Function, like: Array) -> tuple[Array, Array]:
    """Return the least and the greatest weights that an inequality which `states_bounds` allows."""
    numbers = jnp.arange(like.size, dtype=like.dtype).reshape(like.shape)
    offset, change = jax.linearize(lambda b: inequality(b).ravel(), jnp.zeros_like(like))
    slope = change(jnp.ones_like(like))
    divisor = jnp.where(slope == 0, 1, slope)
    cell = jnp.round(change(numbers) / divisor).astype(jnp.int32)
    # A value that is constant or infinite holds for all weights, or for none.
    moves = (slope != 0) & ~jnp.isinf(offset)
    settled = jnp.where(offset >= 0, -jnp.inf, jnp.where(offset < 0, jnp.inf, offset))
    bound = -jnp.where(moves, offset, 0) / divisor
    low = jnp.where(moves, jnp.where(slope < 0, -jnp.inf, bound), settled)
    high = jnp.where(moves & (slope < 0), bound, jnp.inf)
    none = jnp.full(like.size, jnp.inf, like.dtype)
    return (-none).at[cell].max(low).reshape(like.shape), none.at[cell].min(high).reshape(
        like.shape
    )


def _warn_about_positions(
    target: Callable[[Array], Array], weights: jax.ShapeDtypeStruct, labels: Sequence[Hashable]
) -> None:
    """Warn if a built-in inside `target` reads a number that, as a label, means something else."""
    numbered = any(isinstance(label, numbers.Real) for label in labels)
    if not numbered or list(labels) == list(range(len(labels))):
        return
    # A jitted function that was traced before would not run again, and so record nothing.
    with recording_positions() as positions, jax.disable_jit():
        jax.eval_shape(lambda b: target(b), weights)
    misread = sorted({k for k in positions if labels[k] != k})
    if misread:
        warn(
            f"A built-in target that is called on B reads {listing(misread)} as positions in B, "
            f"which hold the variables labelled {listing(labels[k] for k in misread)}. To go by "
            "label, pass the built-in target itself, or combine several by + - * /.",
            UserWarning,
        )


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
