"""The sets that can come before a cause, and the estimate of the effect that each gives."""

from typing import NamedTuple

import numpy as np

from jaxci.linalg import cholesky_columns
from jaxci.search.orderings.lattice import Lattice


class Roots(NamedTuple):
    """One entry for each plausible set P before the cause i that lacks the effect j."""

    step: np.ndarray  # the step that places i after P
    centre: np.ndarray  # ψ̂, the coefficient of i in the regression of j on i and P
    scale: np.ndarray  # the standard deviation of i given P


def find_roots(lattice: Lattice, factor: np.ndarray, cause: int, effect: int) -> Roots:
    """Return the roots of a pair."""
    steps = lattice.steps_placing(cause, before=effect)
    given = lattice.variances[lattice.source[steps]] == 0
    columns = cholesky_columns(factor, given, np.full(len(steps), cause))
    scale = columns[:, cause].copy()  # a view would keep all the columns alive
    return Roots(steps, centre=columns[:, effect] / scale, scale=scale)
