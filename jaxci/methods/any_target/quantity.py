"""A target with its names resolved, and the rows of B that it depends on."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.fits.targets import built_in
from jaxci.fits.targets.built_in import DirectEffect, Expression, Target, TotalEffect
from jaxci.fits.targets.functions import as_function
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

    def relevant(self, members: np.ndarray, variable: np.ndarray) -> np.ndarray:
        """Return which steps fit a row of B that the target can depend on.

        Each step places `variable` after the set that its row of `members` marks.
        """
        found = np.full(len(variable), self.parts is None)
        for (cause, effect), direct, _ in self.parts or ():
            in_reach = variable == effect if direct else ~members[:, effect]
            found |= members[:, cause] & in_reach
        return found


def relevant_to_any(
    quantities: Sequence[Quantity], members: np.ndarray, variable: np.ndarray
) -> np.ndarray:
    """Like `Quantity.relevant`, for several targets."""
    return np.asarray(np.any([one.relevant(members, variable) for one in quantities], axis=0))


def bind(target: TargetLike, sample: Sample) -> Quantity:
    """Check a target, and resolve its names."""
    with jax.enable_x64():
        function = as_function(target, sample.d, np.float64, sample.position, sample.variables)
    if not isinstance(target, Expression):
        return Quantity(function, sample.variables)
    parts: tuple[Part, ...] = ()
    for part in built_in.parts(target):
        own = sample.pair(part.cause, part.effect)
        parts += (Part(sample.columns.variables_of(own), isinstance(part, DirectEffect), own[0]),)
    pair = parts[0].pair if isinstance(target, Target) else None
    return Quantity(
        function, sample.variables, parts, pair, pair if isinstance(target, TotalEffect) else None
    )


def total_effect(pair: tuple[int, int], sample: Sample) -> Quantity:
    """Return the total effect of a pair as a general target."""
    return bind(TotalEffect(*(sample.variables[k] for k in pair)), sample)
