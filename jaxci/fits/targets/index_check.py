"""Refuse an index that is out of range in a user's function.

With five variables, JAX would silently read B[7, 0] as B[4, 0], and skip a write to it. So this
module walks through the traced function, and computes and checks each index that does not depend on
B.

`checkify.index_checks` cannot do this: it also refuses what JAX's own functions do on purpose, as
in ``B[jnp.tril_indices(d, -1)]``, and it sees only the branch that one value of B takes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxci.fits.targets.programs import apply, inner_programs, is_literal

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

# A function that computes a value on demand, so that only the values behind an index are ever
# computed. It is None if the value is unknown, because it depends on B or is traced.
LazyValue = Callable[[], Any] | None

_MAX_STEPS = 200  # only this many iterations of a loop are checked


class OutOfRange(Exception):
    """An index is out of range. The arguments are the index and the length of the axis."""


def check_indices(traced: ClosedJaxpr) -> None:
    """Raise `OutOfRange` if a function of B has a fixed index that is out of range."""
    _walk(traced, [None])


def _walk(program: Jaxpr | ClosedJaxpr, arguments: Sequence[LazyValue]) -> list[LazyValue]:
    """Check each operation of a program, and return what is known of the program's results."""
    jaxpr: Any = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update(
        zip(jaxpr.constvars, map(_constant, getattr(program, "consts", ())), strict=False)
    )

    def read(atom: Any) -> LazyValue:
        return _constant(atom.val) if is_literal(atom) else values.get(atom)

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        _check_operation(equation, inputs)
        values.update(zip(equation.outvars, _outputs(equation, inputs), strict=False))
    return [read(atom) for atom in jaxpr.outvars]


def _constant(value: Any) -> LazyValue:
    return None if isinstance(value, jax.core.Tracer) else lambda: value


def _outputs(equation: JaxprEqn, inputs: Sequence[LazyValue]) -> Sequence[LazyValue]:
    """Return what is known of an operation's results, and walk the programs inside it."""
    name = equation.primitive.name
    programs: list[Any] = list(inner_programs(equation))
    if name == "scan":
        _walk_loop(equation, programs[0], inputs)
    elif name == "cond":
        taken = programs if inputs[0] is None else [programs[int(inputs[0]())]]
        for branch in taken:
            _walk(branch, inputs[1:])
    elif len(programs) == 1 and name in ("jit", "remat2", "checkpoint", "custom_jvp_call"):
        return _walk(programs[0], inputs)
    else:
        for program in programs:
            _walk(program, [None] * len(getattr(program, "jaxpr", program).invars))
    known = [value for value in inputs if value is not None]
    if len(known) < len(inputs) or equation.effects:
        return []

    @cache
    def results() -> Sequence[Any]:
        with jax.ensure_compile_time_eval():
            return apply(equation, [value() for value in known])

    return [partial(_item, results, k) for k in range(len(equation.outvars))]


def _item(value: Callable[[], Any], k: int) -> Any:
    with jax.ensure_compile_time_eval():
        return value()[k]


def _walk_loop(equation: JaxprEqn, body: Any, inputs: Sequence[LazyValue]) -> None:
    """Check a loop of fixed length one iteration at a time, since its counter may be an index."""
    # The sliced inputs and the stacked outputs have one more axis outside than inside.
    unsliced = _count_same_rank(equation.invars, body.jaxpr.invars)
    carried = _count_same_rank(equation.outvars, body.jaxpr.outvars)
    fixed, state = inputs[: unsliced - carried], inputs[unsliced - carried : unsliced]
    steps = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
    for step in steps[:_MAX_STEPS]:
        items = [value and partial(_item, value, step) for value in inputs[unsliced:]]
        state = _walk(body, [*fixed, *state, *items])[:carried]


def _count_same_rank(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))


def _check_operation(equation: JaxprEqn, inputs: Sequence[LazyValue]) -> None:
    """Raise `OutOfRange` if the operation reads or writes at a known index that is out of range."""
    name = equation.primitive.name
    if not name.startswith(("dynamic_slice", "dynamic_update_slice", "gather", "scatter")):
        return
    array: Any = equation.invars[0].aval
    # Two cases are left alone. Functions in jax.numpy deliberately index integer arrays out of
    # range, and so does a user who gives a `fill_value`.
    fill = equation.params.get("fill_value")
    if not jnp.issubdtype(array.dtype, jnp.inexact) or not (fill is None or math.isnan(fill)):
        return
    if name.startswith("dynamic"):
        starts = zip(inputs[-array.ndim :], array.shape, strict=False)
        indices_and_lengths = [(start(), length) for start, length in starts if start is not None]
    elif inputs[1] is not None:
        numbers = equation.params["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        indices = np.asarray(inputs[1]())
        indices_and_lengths = [(indices[..., k], array.shape[axis]) for k, axis in enumerate(axes)]
    else:
        indices_and_lengths = []
    for indices, length in indices_and_lengths:
        for index in np.ravel(indices).tolist():
            if not 0 <= index < length:
                # JAX has already added the length to a negative index.
                raise OutOfRange(index - length if index < 0 else index, length)
