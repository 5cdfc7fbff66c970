"""A target with its names resolved, and the rows of B that it depends on."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxci.fits.targets import built_in
from jaxci.fits.targets.built_in import DirectEffect, Expression, Target, TotalEffect
from jaxci.fits.targets.functions import as_function
from jaxci.methods.base import Pair, TargetLike
from jaxci.sample.sample import Sample


class Part(NamedTuple):
    """A built-in target, alone or within arithmetic."""

    pair: Pair
    direct: bool


class Quantity(NamedTuple):
    """A target, ready to be solved."""

    function: Partial
    names: tuple[Hashable, ...]  # of all the variables, for messages
    parts: tuple[Part, ...] | None = None  # None for a user's function, of which nothing is known
    pair: Pair | None = None  # of one built-in target, which is 0 unless the cause comes first
    is_total_effect: bool = False

    def relevant(self, members: np.ndarray, variable: np.ndarray) -> np.ndarray:
        """Return which steps fit a row of B that the target can depend on.

        Each step places `variable` after the set that its row of `members` marks.
        """
        found = np.full(len(variable), self.parts is None)
        for (cause, effect), direct in self.parts or ():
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
    parts = tuple(
        Part(sample.pair(part.cause, part.effect), isinstance(part, DirectEffect))
        for part in built_in.parts(target)
    )
    pair = parts[0].pair if isinstance(target, Target) else None
    return Quantity(function, sample.variables, parts, pair, isinstance(target, TotalEffect))


def total_effect(pair: Pair, sample: Sample) -> Quantity:
    """Return the total effect of a pair as a general target."""
    return bind(TotalEffect(*(sample.variables[k] for k in pair)), sample)
