"""Read and run the operations of a traced function.

The classes of a trace live in `jax.extend`, which is named for type checking only. It promises no
compatibility, and importing it while a caller's function is being traced makes that compile twice.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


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
