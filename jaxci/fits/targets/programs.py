"""Turn a Python function into a program and its data, so that `jit` can take it as an argument.

`jit` identifies a function by its object identity. So it would recompile for each new lambda, and
would miss a change in a global variable that the function reads, which is common in notebooks. To
avoid both, the function is traced again at each use. Its arrays and floats become the *data*. The
operations that remain are the *program*, which is compared with those already compiled.

The classes that represent a trace are in `jax.extend`, which is imported for type checking only.
That module promises no compatibility, and importing it while a caller's function is being traced
makes the function compile twice.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxci.fits.numerics.linear_algebra import invert

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

Replace = Callable[[Array], Array]

_INLINED_CALLS = ("jit", "remat2", "checkpoint")  # calls that can be replaced by their bodies
_ARITHMETIC = ("add", "sub", "mul", "div", "neg")
_REARRANGING = (
    *("reshape", "transpose", "squeeze", "broadcast_in_dim", "rev", "copy"),
    *("slice", "dynamic_slice", "gather", "split", "concatenate", "stack", "pad", "select_n"),
)
_MAX_MATRIX_SIZE = 128  # for more rows, the loops would be far slower than LAPACK


@dataclass(frozen=True)
class Program:
    """A traced function of some data and B. Programs with the same operations compare equal."""

    traced: ClosedJaxpr = field(compare=False, repr=False)
    fingerprint: Hashable
    affine: bool = False  # whether its derivative is the same for all B
    # Whether it is affine and each of its values depends on at most one weight.
    bounds_single_weights: bool = False

    def __call__(self, data: Sequence[Array], weights: Array) -> Array:
        return jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, *data, weights)[0]


def as_program(traced: ClosedJaxpr, weights: jax.ShapeDtypeStruct) -> Partial:
    """Return a traced function of B as a pytree whose leaves are its data."""
    data: list[Array] = []

    def collect(value: Array) -> Array:
        data.append(value if isinstance(value, Array) else np.asarray(value))
        return value

    def on_data(data: Sequence[Array], b: Array) -> Array:
        remaining = iter(data)
        return _evaluate(traced, [b], lambda _: next(remaining))[0].astype(b.dtype)

    # The function has already been traced under the caller's promotion rules. A Python float loses
    # its weak type when it becomes data, which strict promotion would refuse.
    with jax.numpy_dtype_promotion("standard"):
        jax.eval_shape(lambda b: _evaluate(traced, [b], collect), weights)
        program = jax.make_jaxpr(on_data)(data, weights)
        # The fingerprint is taken from the derivative, because two functions with the same values
        # can have different custom derivative rules, with arrays of their own.
        without_fingerprint = Program(program, None)
        derivative = jax.make_jaxpr(
            lambda b, data, change: jax.vjp(lambda b: without_fingerprint(data, b), b)[1](change)
        )(weights, data, *program.out_avals)
    affine = not _reads_first_argument(derivative.jaxpr)
    bounds_single_weights = affine and _uses_one_weight_per_value(program.jaxpr)
    return Partial(Program(program, _fingerprint(derivative), affine, bounds_single_weights), data)


def _uses_one_weight_per_value(jaxpr: Jaxpr) -> bool:
    """Whether a program only rearranges, shifts and rescales the entries of its last argument."""
    dependent = {id(jaxpr.invars[-1])}
    for equation in jaxpr.eqns:
        if count := sum(id(atom) in dependent for atom in equation.invars):
            name = equation.primitive.name
            if not (name in _REARRANGING or (name in _ARITHMETIC and count == 1)):
                return False
            dependent.update(map(id, equation.outvars))
    return True


def _reads_first_argument(jaxpr: Jaxpr) -> bool:
    """Whether a program's result can depend on its first argument."""
    dependent = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(atom) in dependent for atom in equation.invars):
            dependent.update(map(id, equation.outvars))
    return any(id(atom) in dependent for atom in jaxpr.outvars)


def _evaluate(
    traced: Jaxpr | ClosedJaxpr, arguments: Sequence[Array], replace: Replace
) -> list[Array]:
    """Evaluate a traced function, passing its constant arrays and floats through `replace`.

    Calls of `jit` are inlined, and matrix inverses and linear solves are replaced by plain loops.
    """
    jaxpr: Any = getattr(traced, "jaxpr", traced)
    values = dict(zip(jaxpr.constvars, map(replace, getattr(traced, "consts", ())), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Array:
        if not is_literal(atom):
            return values[atom]
        # A scalar integer stays in the program: it is an index or a count that the compiler needs.
        value: Any = np.asarray(atom.val, atom.aval.dtype)
        kept = not value.shape and not jnp.issubdtype(value.dtype, jnp.inexact)
        return atom.val if kept else replace(value)

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        outputs: Sequence[Array]
        if loops := _lapack_free_version(equation):
            outputs = [loops(*inputs)]
        elif equation.primitive.name in _INLINED_CALLS:
            outputs = _evaluate(equation.params["jaxpr"], inputs, replace)
        elif equation.primitive.name == "custom_jvp_call":
            outputs = _call_with_rule(equation, inputs, replace)
        else:
            outputs = apply(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _call_with_rule(
    equation: JaxprEqn, inputs: Sequence[Array], replace: Replace
) -> Sequence[Array]:
    """Call a `custom_jvp` function. Traced values that its rule closes over become data too."""
    count = equation.params["num_consts"]
    closure, arguments = list(inputs[:count]), list(inputs[count:])
    differentiable = [
        k for k, x in enumerate(arguments) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)
    ]

    def derivative(closure: list[Array], arguments: list[Array], changes: list[Array]) -> Any:
        def at(*moved: Array) -> Sequence[Array]:
            by_place = dict(zip(differentiable, moved, strict=True))
            return apply(
                equation, [*closure, *(by_place.get(k, x) for k, x in enumerate(arguments))]
            )

        return jax.jvp(at, [arguments[k] for k in differentiable], changes)

    rule = jax.make_jaxpr(derivative)(closure, arguments, [arguments[k] for k in differentiable])
    traced = [value for value in rule.consts if isinstance(value, jax.core.Tracer)]
    if not traced:
        return apply(equation, inputs)

    @jax.custom_jvp
    def call(data: list[Array], closure: list[Array], arguments: list[Array]) -> list[Array]:
        return _evaluate(equation.params["call_jaxpr"], [*closure, *arguments], lambda value: value)

    @partial(call.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        data, closure, arguments = primals
        if not all(isinstance(change, SymbolicZero) for change in tangents[0]):
            raise ValueError(
                "A custom_jvp function cannot be differentiated with respect to a value that it "
                "closes over. Pass that value as an argument, and give its derivative in the rule."
            )
        current = dict(zip(map(id, traced), data, strict=True))
        changes = [_dense(tangents[2][k]) for k in differentiable]
        both = _evaluate(rule, [*closure, *arguments, *changes], lambda x: current.get(id(x), x))
        return both[: len(both) // 2], both[len(both) // 2 :]

    return call(list(map(replace, traced)), closure, arguments)


def _dense(tangent: Any) -> Any:
    """Return a tangent as an array, even if JAX passed it as a symbolic zero."""
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _fingerprint(traced: ClosedJaxpr) -> Hashable:
    """Return a value that identifies a program.

    It covers the program's text and what the text leaves out: the values of constant arrays, such
    as those inside loops, and callbacks.
    """
    digest = hashlib.sha256(str(traced).encode())
    callbacks = []

    def visit(program: Jaxpr | ClosedJaxpr) -> None:
        jaxpr: Any = getattr(program, "jaxpr", program)
        atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        literals = [atom.val for atom in atoms if is_literal(atom)]
        for value in [*getattr(program, "consts", ()), *literals]:
            is_key = jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
        for equation in jaxpr.eqns:
            callbacks.append(equation.params.get("callback"))
            for inner in inner_programs(equation):
                visit(inner)

    visit(traced)
    return digest.digest(), tuple(filter(None, callbacks))


def _lapack_free_version(equation: JaxprEqn) -> Callable[..., Array] | None:
    """Return a function that computes the same as the operation without LAPACK, if there is one.

    (I − B)⁻¹ is the natural way to write a total effect. But `jnp.linalg` computes it with LAPACK,
    whose batched calls can deadlock; see numerics/linear_algebra.py.
    """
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
    return jnp.issubdtype(value.dtype, jnp.floating) and 0 < value.shape[-1] <= _MAX_MATRIX_SIZE


def _mapped(function: Callable[..., Array], axes: int) -> Callable[..., Array]:
    return _mapped(jax.vmap(function), axes - 1) if axes else function


def _is_call_of(function: Callable[..., Array], equation: JaxprEqn, batch_axes: int) -> bool:
    """Whether the operation is a call of `function`, mapped over `batch_axes` leading axes.

    The name is not enough, since a user's own jitted function may have the same name. So the traced
    programs are compared too.
    """
    if equation.primitive.name != "jit" or equation.params["name"] != function.__name__:
        return False

    def matches(candidate: Callable[..., Array]) -> bool:
        try:
            call = jax.make_jaxpr(lambda *x: candidate(*x))(*(a.aval for a in equation.invars))
        except (TypeError, ValueError):  # it takes no such arguments
            return False
        inner = [eqn.params["jaxpr"] for eqn in call.eqns if eqn.primitive.name == "jit"]
        return str(inner[-1]) == str(equation.params["jaxpr"])

    # `inv` also accepts a stack of matrices without `vmap`. A stacked `solve` broadcasts its
    # arguments, and is not replaced.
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


def is_literal(atom: object) -> bool:
    """Whether an operand is a value written into the program, and not a variable."""
    return hasattr(atom, "val")


def inner_programs(equation: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    """Yield the programs inside an operation, such as a loop's body."""
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple | list) else [parameter]:
            if hasattr(item, "eqns"):
                yield item


def apply(equation: JaxprEqn, inputs: Sequence[Any]) -> Sequence[Any]:
    """Run one operation, and return its results."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]
