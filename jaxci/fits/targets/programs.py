"""Turn a Python function into a program and its data, so that `jit` can take it as an argument.

`jit` would know a function by its identity. It would then recompile for each new lambda, and miss
a change in a global variable that the function reads, as happens in notebooks. So the function is
traced anew at each use. Its arrays and floats become data, and what is left is compared with the
programs that are already compiled.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxci.fits.targets.linear_solves import stand_in
from jaxci.fits.targets.traces import apply, inner_programs, is_literal

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

Replace = Callable[[Array], Array]

_OPENED = ("jit", "remat2", "checkpoint")  # calls that mean the same when written out


@dataclass(frozen=True)
class Program:
    """A traced function of some data and B. It equals another that computes the same."""

    traced: ClosedJaxpr = field(compare=False, repr=False)
    fingerprint: Hashable
    affine: bool = False  # whether its derivative is the same for all B

    def __call__(self, data: Sequence[Array], weights: Array) -> Array:
        return jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, *data, weights)[0]


def as_program(traced: ClosedJaxpr, weights: jax.ShapeDtypeStruct) -> Partial:
    """Return a traced function of B as a pytree whose leaves are its data."""
    data: list[Array] = []

    def collect(value: Array) -> Array:
        data.append(value if isinstance(value, Array) else np.asarray(value))
        return value

    def on_data(data: Sequence[Array], b: Array) -> Array:
        supply = iter(data)
        return _evaluate(traced, [b], lambda _: next(supply))[0].astype(b.dtype)

    # The operations were typed when they were traced, but a float is about to lose its weak type.
    with jax.numpy_dtype_promotion("standard"):
        jax.eval_shape(lambda b: _evaluate(traced, [b], collect), weights)
        program = jax.make_jaxpr(on_data)(data, weights)
        # The derivative is part of the program too: it can be a custom rule, with its own arrays.
        unnamed = Program(program, None)
        derivative = jax.make_jaxpr(
            lambda b, data, change: jax.vjp(lambda b: unnamed(data, b), b)[1](change)
        )(weights, data, *program.out_avals)
    affine = not _reads_first_argument(derivative.jaxpr)
    return Partial(Program(program, _fingerprint(derivative), affine), data)


def _reads_first_argument(jaxpr: Jaxpr) -> bool:
    """Whether a program's result can depend on its first argument."""
    reached = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(atom) in reached for atom in equation.invars):
            reached.update(map(id, equation.outvars))
    return any(id(atom) in reached for atom in jaxpr.outvars)


def _evaluate(
    traced: Jaxpr | ClosedJaxpr, arguments: Sequence[Array], replace: Replace
) -> list[Array]:
    """Evaluate with `jit`s opened, solves as loops, and arrays and floats through `replace`."""
    jaxpr: Any = getattr(traced, "jaxpr", traced)
    values = dict(zip(jaxpr.constvars, map(replace, getattr(traced, "consts", ())), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Array:
        if not is_literal(atom):
            return values[atom]
        # A lone integer is an index or a count, which the compiler needs to know.
        value: Any = np.asarray(atom.val, atom.aval.dtype)
        kept = not value.shape and not jnp.issubdtype(value.dtype, jnp.inexact)
        return atom.val if kept else replace(value)

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        outputs: Sequence[Array]
        if loops := stand_in(equation):
            outputs = [loops(*inputs)]
        elif equation.primitive.name in _OPENED:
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
    closure, own = list(inputs[:count]), list(inputs[count:])
    moving = [k for k, x in enumerate(own) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]

    def derivative(closure: list[Array], own: list[Array], changes: list[Array]) -> Any:
        def at(*moved: Array) -> Sequence[Array]:
            by_place = dict(zip(moving, moved, strict=True))
            return apply(equation, [*closure, *(by_place.get(k, x) for k, x in enumerate(own))])

        return jax.jvp(at, [own[k] for k in moving], changes)

    rule = jax.make_jaxpr(derivative)(closure, own, [own[k] for k in moving])
    traced = [value for value in rule.consts if isinstance(value, jax.core.Tracer)]
    if not traced:
        return apply(equation, inputs)

    @jax.custom_jvp
    def call(data: list[Array], closure: list[Array], own: list[Array]) -> list[Array]:
        return _evaluate(equation.params["call_jaxpr"], [*closure, *own], lambda value: value)

    @partial(call.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        data, closure, own = primals
        if not all(isinstance(change, SymbolicZero) for change in tangents[0]):
            raise ValueError(
                "A custom_jvp function cannot be differentiated with respect to a value that it "
                "closes over. Pass that value as an argument, and give its derivative in the rule."
            )
        current = dict(zip(map(id, traced), data, strict=True))
        changes = [_dense(tangents[2][k]) for k in moving]
        both = _evaluate(rule, [*closure, *own, *changes], lambda x: current.get(id(x), x))
        return both[: len(both) // 2], both[len(both) // 2 :]

    return call(list(map(replace, traced)), closure, own)


def _dense(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _fingerprint(traced: ClosedJaxpr) -> Hashable:
    """Return the program's text, with what that leaves out: arrays in loops, and callbacks."""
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
