"""Causal quantities as functions of the weights B, where ``B[j, i]`` is the effect of i on j.

Give the variables by name for `Model.target_region`, and by index to call a target on B or to pass
it to `constrained_fit`. Targets can be combined with each other and with numbers by + - * /.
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
    """A built-in target, or arithmetic on such targets. It refers to its variables by name."""

    # This makes NumPy defer to the methods below when a NumPy number is the left operand.
    __array_ufunc__ = None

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
            place = position(name, range(d))
            if recorded is not None:
                recorded.append(place)
            return place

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
        """Return the target as a function of B, with its variables looked up by `index`.

        Their positions are arguments of the `Partial`, and so are data to JAX. One compiled program
        then serves all pairs of variables.
        """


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
        return _as_formula(self, repr)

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
    """Evaluate a constant that appears in arithmetic on targets, in the precision of B."""
    return jnp.asarray(value, weights.dtype)


def arithmetic(operation: Partial, left: Partial, right: Partial, weights: Array) -> Array:
    """Combine the values of two targets."""
    return operation(left(weights), right(weights))


@dataclass(frozen=True)
class Target(Expression):
    """A built-in effect of one cause on one effect variable: a sum over some directed paths."""

    cause: Hashable
    effect: Hashable

    def __post_init__(self) -> None:
        if self.cause == self.effect:
            raise ValueError(f"The cause and the effect must differ; both are {self.cause!r}.")
        if self.cause in self._other_variables() or self.effect in self._other_variables():
            raise ValueError(f"{self!r} lists its own cause or effect among the other variables.")

    def _bind(self, index: Index, d: int) -> Partial:
        others = np.zeros(d, bool)
        others[[index(name) for name in self._other_variables()]] = True
        return Partial(path_sum, index(self.cause), index(self.effect), *self._paths(others))

    def _other_variables(self) -> tuple[Hashable, ...]:
        """Return the variables that the target names besides its cause and its effect."""
        return ()

    @abstractmethod
    def _paths(self, others: np.ndarray) -> _Paths:
        """Return the paths that the target sums over. `others` marks its `_other_variables`."""


class _Paths(NamedTuple):
    """A set of directed paths from the cause to the effect. Each built-in target sums over one.

    A path counts if, after leaving the cause, it enters a variable marked in `via`, and from the
    first such variable onwards enters only variables marked in `allowed_after`. For a mediated
    effect, `via` marks the mediators. For the other targets, it marks the variables that are not
    held fixed.
    """

    via: np.ndarray  # (d,)
    allowed_after: np.ndarray  # (d,)
    edges_before: int  # the most edges before the one that first enters `via`
    edges_after: int  # the most edges after that one


def path_sum(
    cause: Array,
    effect: Array,
    via: Array,
    allowed_after: Array,
    edges_before: Array,
    edges_after: Array,
    weights: Array,
) -> Array:
    """Return the effect along the paths that the fields of a `_Paths` describe.

    The fields are passed as data, so that all built-in targets share one compiled program.
    """
    # Each path is split where it first enters `via`, so it counts once. Subtracting the paths that
    # avoid `via` from all paths would lose digits by cancellation.
    avoiding = _path_sums(_unit_vector(cause, weights), _edges_into(~via, weights), edges_before)
    arriving = jnp.where(via, times(weights, avoiding), 0)
    return _entry(_path_sums(arriving, _edges_into(allowed_after, weights), edges_after), effect)


def _unit_vector(variable: Array, weights: Array) -> Array:
    return (jnp.arange(len(weights)) == variable).astype(weights.dtype)


def _entry(values: Array, variable: Array) -> Array:
    """Return ``values[variable]``, in a form whose gradient needs no scatter."""
    return jnp.sum(jnp.where(jnp.arange(len(values)) == variable, values, 0))


def total_effect(cause: Array, effect: Array, weights: Array) -> Array:
    """Return the sum over all directed paths. The two positions can be traced."""
    return _entry(_path_sums(_unit_vector(cause, weights), weights, len(weights) - 1), effect)


def _edges_into(kept: Array, weights: Array) -> Array:
    """Return the weights with only the edges into the variables that are marked in `kept`."""
    return jnp.where(kept[:, None], weights, 0)


def _path_sums(start: Array, weights: Array, max_edges: Array | int) -> Array:
    """Return (I + B + … + Bᵐ) start, for m = `max_edges`.

    If no path has more than m edges, that is (I − B)⁻¹ start. For m > 0, the derivative is correct
    only in that case.
    """
    if isinstance(max_edges, int) and not max_edges:
        return start
    return _series(start, weights, max_edges)


@jax.jit  # without this, each call outside `jit` would compile and keep a new loop
def _series(start: Array, weights: Array, max_edges: Array) -> Array:
    """Sum the paths by repeated products. Unlike an inverse, this keeps exact zeros."""
    weights = jnp.where(max_edges > 0, weights, 0)

    def series(weights: Array, start: Array) -> Array:
        return lax.fori_loop(0, max_edges, lambda _, sums: start + times(weights, sums), start)

    # Stated as a linear solve, the gradient takes one more series, along the reversed edges, and
    # needs none of the intermediate sums.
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
        A target for `Model.target_region` or `constrained_fit`. Call it on a weight matrix B to get
        its value.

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
        A target for `Model.target_region` or `constrained_fit`. Call it on a weight matrix B to get
        its value.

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
        A target for `Model.target_region` or `constrained_fit`. Call it on a weight matrix B to get
        its value.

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

    def _other_variables(self) -> tuple[Hashable, ...]:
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
        A target for `Model.target_region` or `constrained_fit`. Call it on a weight matrix B to get
        its value.

    Examples
    --------
    >>> float(ControlledEffect(0, 2, holding=[1])([[0, 0, 0], [2, 0, 0], [1, 3, 0]]))
    1.0
    """

    holding: Iterable[Hashable]

    def __post_init__(self) -> None:
        object.__setattr__(self, "holding", as_names(self.holding))
        super().__post_init__()

    def _other_variables(self) -> tuple[Hashable, ...]:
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
        return _as_formula(target, in_full)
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


def _as_formula(composite: Composite, text_of: Callable[[Expression], str]) -> str:
    """Return the arithmetic as a formula, with each target written by `text_of`."""

    def operand(side: Operand) -> str:
        if not isinstance(side, Expression):
            return f"{side:g}"
        return f"({text_of(side)})" if isinstance(side, Composite) else text_of(side)

    if composite.symbol == "*" and composite.left == -1:
        return f"-{operand(composite.right)}"
    return f"{operand(composite.left)} {composite.symbol} {operand(composite.right)}"
