"""A target with its variables resolved to indices, and the equations that it depends on."""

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


class BuiltInTerm(NamedTuple):
    """One built-in target, such as a total or direct effect, that occurs in an expression."""

    pair: tuple[int, int]  # the cause and the effect
    is_direct: bool  # whether it is a direct effect, which is a single weight
    cause_column: int  # differs from the cause's index if the cause is a level of a category


class Quantity(NamedTuple):
    """A target as a function of the weights B, with what is known of its form.

    Attributes
    ----------
    names
        The names of all the variables, for messages.
    terms
        The built-in targets that it is made of. None for a user's function, whose form is unknown.
    pair
        The cause and the effect, if it is a single built-in target. It is then zero in every
        ordering with the effect first.
    total_effect_pair
        The same pair, if that target is a total effect.
    fraction
        The numerator and the denominator, if it is arithmetic that divides by a target.
    """

    function: Partial
    names: tuple[Hashable, ...]
    terms: tuple[BuiltInTerm, ...] | None = None
    pair: tuple[int, int] | None = None
    total_effect_pair: tuple[int, int] | None = None
    fraction: tuple[Partial, Partial] | None = None

    def depends_on(self, members: np.ndarray, variable: np.ndarray) -> np.ndarray:
        """Return the steps whose regression, which is a row of B, can affect the target.

        Each step places `variable` after the set that its row of `members` marks. A direct effect
        depends on its effect's regression, if the cause is placed before. Any other built-in target
        depends on the regressions of its segment. A user's function can depend on all of them.
        """
        matters = np.full(len(variable), self.terms is None)
        direct_edges = np.zeros((members.shape[1],) * 2, bool)
        for (cause, effect), is_direct, _ in self.terms or ():
            direct_edges[effect, cause] |= is_direct
            if not is_direct:
                matters |= members[:, cause] & ~members[:, effect]
        return np.asarray(matters | (members & direct_edges[variable]).any(axis=1))


def relevant_to_any(
    quantities: Sequence[Quantity], members: np.ndarray, variable: np.ndarray
) -> np.ndarray:
    """Like `Quantity.depends_on`, for any of several targets."""
    return np.asarray(
        np.any([target.depends_on(members, variable) for target in quantities], axis=0)
    )


def dependence_of(quantities: Sequence[Quantity]) -> Dependence:
    """Return which parts of a structure any of several targets depends on."""
    pairs = [term.pair for quantity in quantities for term in quantity.terms or ()]
    are_built_in = all(quantity.terms is not None for quantity in quantities)
    return Dependence(partial(relevant_to_any, quantities), pairs if are_built_in else None)


def bind(target: TargetLike, sample: Sample) -> Quantity:
    """Check a target, and resolve its variables' names against the sample."""
    function = _function(target, sample)
    if not isinstance(target, Expression):
        return Quantity(function, sample.variables)
    terms = terms_of(target, sample)
    pair = terms[0].pair if isinstance(target, Target) else None
    numerator, denominator = _as_fraction(target)
    fraction = None
    if isinstance(denominator, Expression):
        # A numerator that is a plain number becomes a target by adding 0 times the denominator.
        if not isinstance(numerator, Expression):
            numerator = 0 * denominator + numerator
        fraction = _function(numerator, sample), _function(denominator, sample)
    total_effect_pair = pair if isinstance(target, TotalEffect) else None
    return Quantity(function, sample.variables, terms, pair, total_effect_pair, fraction)


def _function(target: TargetLike, sample: Sample) -> Partial:
    with jax.enable_x64():
        return as_function(target, sample.d, np.float64, sample.position, sample.variables)


def terms_of(target: Expression, sample: Sample) -> tuple[BuiltInTerm, ...]:
    """Return the built-in targets in an expression."""
    pairs = ((sample.pair(leaf.cause, leaf.effect), leaf) for leaf in built_in.parts(target))
    return tuple(
        BuiltInTerm(sample.columns.variables_of(pair), isinstance(leaf, DirectEffect), pair[0])
        for pair, leaf in pairs
    )


def _as_fraction(target: Operand) -> tuple[Operand, Operand]:
    """Return a numerator and a common denominator, which is 1 if nothing divides by a target."""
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


def is_one_total_effect(quantities: Sequence[Quantity]) -> bool:
    """Whether there is just one target, and it is a total effect."""
    return len(quantities) == 1 and quantities[0].total_effect_pair is not None
