"""Check a function of the weights, and convert it to a pytree that `jit` takes as an argument."""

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

    `index` maps the names in a built-in target to positions in B. `labels` are the variables' names
    in the order of B's rows, which are only used for a warning.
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
        parts = [as_array_function(item, role, d, dtype, index) for item in function]
        return stack(*(part for part, _ in parts)), (sum(math.prod(shape) for _, shape in parts),)
    if not callable(function) or isinstance(function, type):
        raise ValueError(
            f"The {role} must be a function of the weight matrix B, or one such as "
            f"jaxci.targets.DirectEffect(cause, effect); got {function!r}."
        )
    weights = jax.ShapeDtypeStruct((d, d), dtype)
    try:
        # JAX caches traces by the function's identity. A new lambda makes it trace again, so that
        # it sees the current values of any global variables.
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
    """Whether a function is made of built-in targets alone.

    Such a function is rational in B. So if it is constant on an open set, it is constant
    everywhere.
    """
    if isinstance(function, Partial):
        return not isinstance(function.func, Program) and is_built_in(function.args)
    return all(map(is_built_in, function)) if isinstance(function, tuple) else True


def is_path_sum(function: object) -> bool:
    """Whether a function is one built-in target, without arithmetic."""
    return getattr(function, "func", None) is path_sum


def may_be_rugged(function: object) -> bool:
    """Whether some part is a user's function that is not known to be affine.

    Such a function can be flat in one place and steep in another.
    """
    if isinstance(function, Partial):
        program = function.func
        return not program.affine if isinstance(program, Program) else may_be_rugged(function.args)
    return isinstance(function, tuple) and any(map(may_be_rugged, function))


def states_bounds(inequality: object) -> bool:
    """Whether an inequality is known to be a set of bounds on single weights, like ``high - B``."""
    program = getattr(inequality, "func", None)
    return isinstance(program, Program) and program.bounds_single_weights


def stated_bounds(inequality: Function, like: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds on B from an inequality for which `states_bounds` holds.

    Each value of the inequality is offset + slope · b, for one weight b. The derivative along a
    matrix of ones gives the slope. The derivative along the matrix of flat indices gives the slope
    times the index of b. `like` has the shape and the dtype of B.
    """
    flat_indices = jnp.arange(like.size, dtype=like.dtype).reshape(like.shape)
    offset, derivative = jax.linearize(lambda b: inequality(b).ravel(), jnp.zeros_like(like))
    slope = derivative(jnp.ones_like(like))
    divisor = jnp.where(slope == 0, 1, slope)
    cell = jnp.round(derivative(flat_indices) / divisor).astype(jnp.int32)
    # If a value is constant or infinite, all weights satisfy it or none do. That is expressed as a
    # lower bound of −∞ or +∞.
    depends_on_weight = (slope != 0) & ~jnp.isinf(offset)
    constant_low = jnp.where(offset >= 0, -jnp.inf, jnp.where(offset < 0, jnp.inf, offset))
    bound = -jnp.where(depends_on_weight, offset, 0) / divisor
    low = jnp.where(depends_on_weight, jnp.where(slope < 0, -jnp.inf, bound), constant_low)
    high = jnp.where(depends_on_weight & (slope < 0), bound, jnp.inf)
    unbounded = jnp.full(like.size, jnp.inf, like.dtype)
    lower = (-unbounded).at[cell].max(low).reshape(like.shape)
    upper = unbounded.at[cell].min(high).reshape(like.shape)
    return lower, upper


def _warn_about_positions(
    target: Callable[[Array], Array], weights: jax.ShapeDtypeStruct, labels: Sequence[Hashable]
) -> None:
    """Warn if `target` calls a built-in target with a position that may be meant as a label.

    A built-in target that is called on B reads its variables as positions. That is easily
    overlooked if the variables are labelled by numbers that differ from their positions.
    """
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
