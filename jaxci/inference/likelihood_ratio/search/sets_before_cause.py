"""The sets that can come before a cause, and the estimate of the effect that each gives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxci.linalg import cholesky_columns
from jaxci.orderings.lattice import Lattice

_MAX_KEPT = 2**23  # numbers; on a larger lattice each pair computes its own


class Roots(NamedTuple):
    """One entry for each plausible set P before the cause i that lacks the effect j."""

    step: np.ndarray  # the step that places i after P
    centre: np.ndarray  # ψ̂, the coefficient of i in the regression of j on i and P
    scale: np.ndarray  # the standard deviation of i given P


class RootFinder:
    """Finds the roots of pairs. If the `pairs` to come repeat a cause, its regressions are kept."""

    def __init__(
        self, lattice: Lattice, factor: np.ndarray, pairs: Sequence[tuple[int, int]] = ()
    ) -> None:
        self._lattice = lattice
        self._factor = factor
        repeats = len({cause for cause, _ in pairs}) < len(pairs)
        self._keep = repeats and len(lattice.source) * lattice.d <= _MAX_KEPT
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, cause: int, effect: int) -> Roots:
        steps = self._lattice.steps_placing(cause, before=effect)
        if not self._keep:
            columns = self._columns(steps, cause)
        else:
            if cause not in self._kept:
                every = np.flatnonzero(self._lattice.variable == cause)
                self._kept[cause] = every, self._columns(every, cause)
            every, columns = self._kept[cause]
            columns = columns[np.searchsorted(every, steps)]
        scale = columns[:, cause].copy()  # a view would keep all the columns alive
        return Roots(steps, centre=columns[:, effect] / scale, scale=scale)

    def _columns(self, steps: np.ndarray, cause: int) -> np.ndarray:
        given = self._lattice.variances[self._lattice.source[steps]] == 0
        return cholesky_columns(self._factor, given, np.full(len(steps), cause))
