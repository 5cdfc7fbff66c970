"""The adjustment sets of a pair, and the estimate of the total effect that each gives.

The adjustment set of an ordering is the set of variables before the cause.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxci.linalg import cholesky_columns
from jaxci.orderings.lattice import Lattice

_MAX_CACHED_NUMBERS = 2**23  # on a larger lattice, each pair computes its own regressions


class PlausibleAdjustmentSets(NamedTuple):
    """One entry for each set P that lacks the effect j, and can come just before the cause i."""

    step: np.ndarray  # the step that places i after P
    centre: np.ndarray  # ψ̂, the coefficient of i in the regression of j on i and P
    scale: np.ndarray  # the standard deviation of i given P


class AdjustmentSetFinder:
    """Finds the adjustment sets of a cause and an effect in a lattice.

    `pairs` are those that will be asked for. If a cause occurs in several of them, the regressions
    of all variables on each cause are computed once and cached.
    """

    def __init__(
        self, lattice: Lattice, factor: np.ndarray, pairs: Sequence[tuple[int, int]] = ()
    ) -> None:
        self._lattice = lattice
        self._factor = factor
        repeats_a_cause = len({cause for cause, _ in pairs}) < len(pairs)
        self._use_cache = repeats_a_cause and len(lattice.source) * lattice.d <= _MAX_CACHED_NUMBERS
        self._cache: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, cause: int, effect: int) -> PlausibleAdjustmentSets:
        steps = self._lattice.steps_placing(cause, before=effect)
        if not self._use_cache:
            columns = self._cholesky_columns(steps, cause)
        else:
            if cause not in self._cache:
                all_steps = np.flatnonzero(self._lattice.variable == cause)
                self._cache[cause] = all_steps, self._cholesky_columns(all_steps, cause)
            all_steps, columns = self._cache[cause]
            columns = columns[np.searchsorted(all_steps, steps)]
        scale = columns[:, cause].copy()  # a view would keep all the columns in memory
        return PlausibleAdjustmentSets(steps, centre=columns[:, effect] / scale, scale=scale)

    def _cholesky_columns(self, steps: np.ndarray, cause: int) -> np.ndarray:
        """Return the cause's column of the Cholesky factor, for each step that places the cause."""
        given = self._lattice.members[self._lattice.source[steps]]
        return cholesky_columns(self._factor, given, np.full(len(steps), cause))
