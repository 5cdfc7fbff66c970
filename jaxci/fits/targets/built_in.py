"""Causal quantities as functions of the weights B, where ``B[j, i]`` is the effect of i on j.

Give the variables by name for `Model.target_region`, and by index to call a target on B or to
pass it to `constrained_fit`. Targets and numbers combine by + - * /.
"""

from __future__ import annotations

import math
import numbers
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxci.fits.numerics.linear_algebra import times
from jaxci.names import as_names, position

Index = Callable[[Hashable], int]  # from a variable's name to its position in B

_positions_read: ContextVar[list[int] | None] = ContextVar("positions_read", default=None)


@contextmanager
def recording_positions() -> Iterator[list[int]]:
    """Collect the positions that built-in targets read while they are called on B."""
    positions: list[int] = []
    token = _positions_read.set(positions)
    try:
        yield positions
    finally:
        _positions_read.reset(token)


class Expression(ABC):
    """A built-in target, or arithmetic on such targets. Its variables are known by name."""

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the arithmetic to us

    def __call__(self, weights: ArrayLike) -> Array:
        """Return the target's value at a weight matrix.

        Parameters
        ----------
        weights : array, shape (d, d)
            B, where ``B[j, i]`` is the direct effect of i on j. The target's variables are read as
            positions in B.

        Returns
        -------
        array, shape ()

        Examples
        --------
        >>> float(TotalEffect(0, 1)([[0, 0], [0.5, 0]]))
        0.5
        """
        weights = jnp.asarray(weights, dtype=float)
        d = len(weights)
        recorded = _positions_read.get()

        def index(name: Hashable) -> int:
            found = position(name, range(d))
            if recorded is not None:
                recorded.append(found)
            return found

        return self._bind(index, d)(weights)

    def __add__(self, other: Operand) -> Composite:
        return _combine(self, "+", other)

    def __radd__(self, other: float) -> Composite:
        return _combine(other, "+", self)

    def __sub__(self, other: Operand) -> Composite:
        return _combine(self, "-", other)

    def __rsub__(self, other: float) -> Composite:
        return _combine(other, "-", self)

    def __mul__(self, other: Operand) -> Composite:
        return _combine(self, "*", other)

    def __rmul__(self, other: float) -> Composite:
        return _combine(other, "*", self)

    def __truediv__(self, other: Operand) -> Composite:
        return _combine(self, "/", other)

    def __rtruediv__(self, other: float) -> Composite:
        return _combine(other, "/", self)

    def __neg__(self) -> Composite:
        return _combine(-1, "*", self)

    @abstractmethod
    def _bind(self, index: Index, d: int) -> Partial:
        """Return the function of B with the variables as data, so all pairs share one program."""


Operand = Expression | float
_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


@dataclass(frozen=True, repr=False)
class Composite(Expression):
    """The sum, difference, product or ratio of two targets, or of a target and a number.

    Examples
    --------
    >>> indirect = TotalEffect(0, 2) - DirectEffect(0, 2)
    >>> float(indirect([[0, 0, 0], [2, 0, 0], [1, 3, 0]]))
    6.0
    >>> indirect / 2
    (TotalEffect(cause=0, effect=2) - DirectEffect(cause=0, effect=2)) / 2
    """

    left: Operand
    symbol: str
    right: Operand

    def __repr__(self) -> str:
        return _written(self, repr)

    def _bind(self, index: Index, d: int) -> Partial:
        operands = (
            side._bind(index, d) if isinstance(side, Expression) else Partial(number, side)
            for side in (self.left, self.right)
        )
        return Partial(arithmetic, Partial(_OPERATIONS[self.symbol]), *operands)


def _combine(left: Operand, symbol: str, right: Operand) -> Composite:
    left = _as_operand(left)
    right = _as_operand(right)
    if symbol == "/" and right == 0:
        raise ZeroDivisionError(f"{left!r} is divided by zero.")
    return Composite(left, symbol, right)


def _as_operand(value: object) -> Operand:
    if isinstance(value, Expression):
        return value
    if isinstance(value, np.ndarray | Array) and not isinstance(value, jax.core.Tracer):
        value = value.item() if value.ndim == 0 else value
    if not isinstance(value, numbers.Real):
        raise TypeError(
            f"A target combines with other built-in targets and with numbers; got {value!r}. "
            "For anything else, write a function of B."
        )
    if not math.isfinite(value):
        raise ValueError(f"A number in a target must be finite; got {value!r}.")
    return float(value)


def number(value: Array, weights: Array) -> Array:
    """Return a number that stands in arithmetic on targets."""
    return jnp.asarray(value, weights.dtype)


def arithmetic(operation: Partial, left: Partial, right: Partial, weights: Array) -> Array:
    """Combine the values of two targets."""
    return operation(left(weights), right(weights))


@dataclass(frozen=True)
class Target(Expression):
    """A built-in quantity that leads from one cause to one effect."""

    cause: Hashable
    effect: Hashable

    def __post_init__(self) -> None:
        if self.cause == self.effect:
            raise ValueError(f"The cause and the effect must differ; both are {self.cause!r}.")
        if self.cause in self._others() or self.effect in self._others():
            raise ValueError(f"{self!r} lists its own cause or effect among the other variables.")

    def _bind(self, index: Index, d: int) -> Partial:
        others = np.zeros(d, bool)
        others[[index(name) for name in self._others()]] = True
        return Partial(path_sum, index(self.cause), index(self.effect), *self._paths(others))

    def _others(self) -> tuple[Hashable, ...]:
        return ()

    @abstractmethod
    def _paths(self, others: np.ndarray) -> _Paths:
        """Say which paths count. `others` marks the variables of `_others`."""


class _Paths(NamedTuple):
    """Paths that reach a first `gate`, and go on from there. All built-ins are such a sum."""

    gate: np.ndarray  # of each variable
    onward: np.ndarray  # the variables that a path may pass after that
    before: int  # the most edges before the one into the gate
    after: int  # and after it


def path_sum(
    cause: Array,
    effect: Array,
    gate: Array,
    onward: Array,
    before: Array,
    after: Array,
    weights: Array,
) -> Array:
    """Return the sum over some `_Paths`. They are data, so that all built-ins share one program."""
    # Each path counts once, at its first gate. A difference of two sums would cancel.
    avoiding = _path_sums(_unit(cause, weights), _cut(~gate, weights), before)
    arriving = jnp.where(gate, times(weights, avoiding), 0)
    return _read(_path_sums(arriving, _cut(onward, weights), after), effect)


def _unit(variable: Array, weights: Array) -> Array:
    return (jnp.arange(len(weights)) == variable).astype(weights.dtype)


def _read(values: Array, variable: Array) -> Array:
    """Return ``values[variable]``, in a form whose gradient needs no scatter."""
    return jnp.sum(jnp.where(jnp.arange(len(values)) == variable, values, 0))


def total_effect(cause: Array, effect: Array, weights: Array) -> Array:
    """Return the sum over all directed paths. The two positions can be traced."""
    return _read(_path_sums(_unit(cause, weights), weights, len(weights) - 1), effect)


def _cut(kept: Array, weights: Array) -> Array:
    """Remove the edges into the variables that are not `kept`."""
    return jnp.where(kept[:, None], weights, 0)


def _path_sums(start: Array, weights: Array, edges: Array | int) -> Array:
    """Return (I − B)⁻¹ start, if paths may have `edges`; else `start`."""
    return start if isinstance(edges, int) and not edges else _series(start, weights, edges)


@jax.jit  # or each call outside `jit` would compile, and keep, a new loop
def _series(start: Array, weights: Array, edges: Array) -> Array:
    """Sum the paths by repeated products. Unlike an inverse, this keeps exact zeros."""
    weights = jnp.where(edges > 0, weights, 0)

    def series(weights: Array, start: Array) -> Array:
        return lax.fori_loop(0, edges, lambda _, sums: start + times(weights, sums), start)

    # A gradient then costs one more series, along the reversed edges, and stores no iterates.
    return lax.custom_linear_solve(
        lambda sums: sums - times(weights, sums),
        start,
        solve=lambda _, start: series(weights, start),
        transpose_solve=lambda _, end: series(weights.T, end),
    )


@dataclass(frozen=True)
class TotalEffect(Target):
    """The effect along all directed paths from `cause` to `effect`.

    Parameters
    ----------
    cause, effect
        Two variables: names for a `Model`, or indices to call the target on a weight matrix.

    Returns
    -------
    target
        For `Model.target_region` and `constrained_fit`. Called on B, it gives its value there.

    Examples
    --------
    >>> weights = [[0, 0, 0], [2, 0, 0], [1, 3, 0]]  # 0 → 1 → 2, and 0 → 2
    >>> float(TotalEffect(0, 2)(weights))
    7.0
    """

    def _paths(self, others: np.ndarray) -> _Paths:
        return _Paths(~others, ~others, 0, len(others) - 2)


@dataclass(frozen=True)
class DirectEffect(Target):
    """The weight of the edge from `cause` to `effect`.

    Parameters
    ----------
    cause, effect
        Two variables: names for a `Model`, or indices to call the target on a weight matrix.

    Returns
    -------
    target
        For `Model.target_region` and `constrained_fit`. Called on B, it gives its value there.

    Examples
    --------
    >>> float(DirectEffect(0, 2)([[0, 0, 0], [2, 0, 0], [1, 3, 0]]))
    1.0
    """

    def _paths(self, others: np.ndarray) -> _Paths:
        return _Paths(~others, ~others, 0, 0)


@dataclass(frozen=True)
class MediatedEffect(Target):
    """The indirect effect, along the paths that pass at least one of the variables in `through`.

    Parameters
    ----------
    cause, effect
        Two variables: names for a `Model`, or indices to call the target on a weight matrix.
    through
        The mediators: one variable, or several.

    Returns
    -------
    target
        For `Model.target_region` and `constrained_fit`. Called on B, it gives its value there.

    Examples
    --------
    >>> float(MediatedEffect(0, 2, through=[1])([[0, 0, 0], [2, 0, 0], [1, 3, 0]]))
    6.0
    """

    through: Iterable[Hashable]

    def __post_init__(self) -> None:
        object.__setattr__(self, "through", as_names(self.through))
        if not self.through:
            raise ValueError("through must name at least one variable.")
        super().__post_init__()

    def _others(self) -> tuple[Hashable, ...]:
        return tuple(self.through)

    def _paths(self, others: np.ndarray) -> _Paths:
        return _Paths(others, np.ones_like(others), len(others) - 2, len(others) - 2)


@dataclass(frozen=True)
class ControlledEffect(Target):
    """The total effect while an intervention keeps the variables in `holding` fixed.

    Parameters
    ----------
    cause, effect
        Two variables: names for a `Model`, or indices to call the target on a weight matrix.
    holding
        The variables to hold fixed. No path through any of them counts.

    Returns
    -------
    target
        For `Model.target_region` and `constrained_fit`. Called on B, it gives its value there.

    Examples
    --------
    >>> float(ControlledEffect(0, 2, holding=[1])([[0, 0, 0], [2, 0, 0], [1, 3, 0]]))
    1.0
    """

    holding: Iterable[Hashable]

    def __post_init__(self) -> None:
        object.__setattr__(self, "holding", as_names(self.holding))
        super().__post_init__()

    def _others(self) -> tuple[Hashable, ...]:
        return tuple(self.holding)

    def _paths(self, others: np.ndarray) -> _Paths:
        return _Paths(~others, ~others, 0, len(others) - 2)


def describe(target: Expression) -> str:
    """Return what kind of quantity a target is, for a title that already names its pair."""
    if isinstance(target, MediatedEffect):
        return f"effect through {', '.join(map(str, target.through))}"
    if isinstance(target, ControlledEffect):
        return f"effect holding {', '.join(map(str, target.holding)) or 'nothing'} fixed"
    if isinstance(target, Composite):
        return _written(target, in_full)
    return "direct effect" if isinstance(target, DirectEffect) else "total effect"


def in_full(target: Expression) -> str:
    """Return the description with every variable that the target involves."""
    pair = f" ({target.cause} → {target.effect})" if isinstance(target, Target) else ""
    return describe(target) + pair


def parts(target: Operand) -> tuple[Target, ...]:
    """Return the built-in targets in an expression, from left to right."""
    if isinstance(target, Composite):
        return parts(target.left) + parts(target.right)
    return (target,) if isinstance(target, Target) else ()


def _written(composite: Composite, text_of: Callable[[Expression], str]) -> str:
    def operand(side: Operand) -> str:
        if not isinstance(side, Expression):
            return f"{side:g}"
        return f"({text_of(side)})" if isinstance(side, Composite) else text_of(side)

    if composite.symbol == "*" and composite.left == -1:
        return f"-{operand(composite.right)}"
    return f"{operand(composite.left)} {composite.symbol} {operand(composite.right)}"
