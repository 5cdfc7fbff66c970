"""A target with its names resolved, and the rows of B that it depends on."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.fits.targets import built_in
from jaxci.fits.targets.built_in import (
    Composite,
    DirectEffect,
    Expression,
    Operand,
    Target,
    TotalEffect,
)
from jaxci.fits.targets.functions import as_function
from jaxci.orderings.structures import Dependence
from jaxci.sample.sample import Sample

TargetLike = Callable[[Array], Array]  # a built-in target, arithmetic on such, or a function of B


class Part(NamedTuple):
    """A built-in target, alone or within arithmetic."""

    pair: tuple[int, int]
    direct: bool
    column: int  # of the cause; it differs from its index if that is a level of a category


class Quantity(NamedTuple):
    """A target, ready to be solved."""

    function: Partial
    names: tuple[Hashable, ...]  # of all the variables, for messages
    parts: tuple[Part, ...] | None = None  # None for a user's function, of which nothing is known
    pair: tuple[int, int] | None = (
        None  # of one built-in target, which is 0 unless the cause comes first
    )
    total_of: tuple[int, int] | None = None  # the same, if that target is a total effect
    fraction: tuple[Partial, Partial] | None = None  # of arithmetic that divides by a target

    def relevant(self, members: np.ndarray, variable: np.ndarray) -> np.ndarray:
        """Return which steps fit a row of B that the target can depend on.

        Each step places `variable` after the set that its row of `members` marks.
        """
        found = np.full(len(variable), self.parts is None)
        edges = np.zeros((members.shape[1],) * 2, bool)
        for (cause, effect), direct, _ in self.parts or ():
            edges[effect, cause] |= direct
            if not direct:
                found |= members[:, cause] & ~members[:, effect]
        return np.asarray(found | (members & edges[variable]).any(axis=1))


def relevant_to_any(
    quantities: Sequence[Quantity], members: np.ndarray, variable: np.ndarray
) -> np.ndarray:
    """Like `Quantity.relevant`, for several targets."""
    return np.asarray(np.any([one.relevant(members, variable) for one in quantities], axis=0))


def dependence_of(quantities: Sequence[Quantity]) -> Dependence:
    """Return what any of several targets depends on."""
    pairs = [part.pair for quantity in quantities for part in quantity.parts or ()]
    are_built_in = all(quantity.parts is not None for quantity in quantities)
    return Dependence(partial(relevant_to_any, quantities), pairs if are_built_in else None)


def bind(target: TargetLike, sample: Sample) -> Quantity:
    """Check a target, and resolve its names."""
    function = _function(target, sample)
    if not isinstance(target, Expression):
        return Quantity(function, sample.variables)
    parts = parts_of(target, sample)
    pair = parts[0].pair if isinstance(target, Target) else None
    above, below = _as_fraction(target)
    fraction = None
    if isinstance(below, Expression):
        # Adding zero times the denominator makes a target of a numerator that is a plain number.
        above = above if isinstance(above, Expression) else 0 * below + above
        fraction = _function(above, sample), _function(below, sample)
    total_of = pair if isinstance(target, TotalEffect) else None
    return Quantity(function, sample.variables, parts, pair, total_of, fraction)


def _function(target: TargetLike, sample: Sample) -> Partial:
    with jax.enable_x64():
        return as_function(target, sample.d, np.float64, sample.position, sample.variables)


def parts_of(target: Expression, sample: Sample) -> tuple[Part, ...]:
    """Return the built-in targets in an expression."""
    pairs = ((sample.pair(one.cause, one.effect), one) for one in built_in.parts(target))
    return tuple(
        Part(sample.columns.variables_of(pair), isinstance(one, DirectEffect), pair[0])
        for pair, one in pairs
    )


def _as_fraction(target: Operand) -> tuple[Operand, Operand]:
    """Bring arithmetic over one denominator, which is the number 1 if it divides by no target."""
    if not isinstance(target, Composite):
        return target, 1.0
    (a, b), (c, d) = _as_fraction(target.left), _as_fraction(target.right)
    if target.symbol == "/" and isinstance(target.right, Expression):
        return _times(a, d), _times(b, c)
    if b == d == 1:
        return target, 1.0
    if target.symbol in "*/":
        return (_times(a, c) if target.symbol == "*" else a / c), _times(b, d)
    if b != d:
        a, c, b = _times(a, d), _times(c, b), _times(b, d)
    return a + c if target.symbol == "+" else a - c, b


def _times(first: Operand, second: Operand) -> Operand:
    return first if second == 1 else second if first == 1 else first * second


def total_effect(pair: tuple[int, int], sample: Sample) -> Quantity:
    """Return the total effect of a pair of columns as a general target."""
    return bind(TotalEffect(*map(sample.name_of, pair)), sample)
