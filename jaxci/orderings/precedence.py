"""Which variables must come before which, given a cap on each error variance.

A set that holds a variable's parents leaves it no more variance than its error has. So call a
variable *ready* once its variance given the placed ones is within its cap, and all that the
knowledge puts before it are placed. What is ready stays ready. Placing ready variables, but never
k, therefore reaches every variable that need not come after k, whatever the order of placing.

The caps rise with one parameter. A variance's *score* is the least value of it that allows that
variance, so one pass answers for all values at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from jaxci.linalg import ordered_factors
from jaxci.progress import Progress


class VarianceScore(NamedTuple):
    """Variable k with variance D has the score (log D − origin[k]) / unit[k]."""

    origin: np.ndarray
    unit: np.ndarray


class MinimaxOrder(NamedTuple):
    """Variables in the order of placing, and the least parameter that reaches each."""

    order: np.ndarray
    scores: np.ndarray


def minimax_order(factor: np.ndarray, before: np.ndarray, scale: VarianceScore) -> MinimaxOrder:
    """Place the variable with the least score next. No ordering has a smaller largest score."""
    return _place(factor, np.arange(len(factor)), before, scale, singly=True)


def precedence_thresholds(
    factor: np.ndarray,
    before: np.ndarray,
    scale: VarianceScore,
    order: np.ndarray,
    span: tuple[float, float],
) -> np.ndarray:
    """Return T such that k must precede m exactly when the parameter is below ``T[m, k]``.

    That holds for parameters within `span`. Each variable of `order` must be ready in its turn at
    the lower end of `span`. The relation is then transitive, and has no cycle.
    """
    d = len(order)
    upper = ordered_factors(factor, order).T
    result = np.full((d, d), -np.inf)
    with Progress("Finding precedences", d, "variables") as progress:
        for place, withheld in enumerate(order[:-1]):
            # All that come earlier in `order` are reached without it, so start from there.
            vectors = upper[place:, place + 1 :]
            later = order[place + 1 :]
            reached = _place(vectors, later, before, scale, span=span, withheld=withheld)
            result[later, withheld] = np.inf
            result[reached.order, withheld] = reached.scores
            progress.show(place)
    # What is reached at the lower end is never preceded, even by rounding error.
    return np.where(result <= span[0], -np.inf, result)


def _place(
    vectors: np.ndarray,
    waiting: np.ndarray,
    before: np.ndarray,
    scale: VarianceScore,
    *,
    span: tuple[float, float] = (-np.inf, np.inf),
    withheld: int | None = None,
    singly: bool = False,
) -> MinimaxOrder:
    """Place ready variables, and raise the parameter through `span` whenever none is ready.

    The columns of `vectors` are the residuals of the `waiting` variables given the placed ones.
    """
    parameter, highest = span
    obstacles = before[np.ix_(waiting, waiting)].sum(axis=1)
    if withheld is not None:
        obstacles += before[waiting, withheld]
    order: list[int] = []
    reached_at: list[float] = []
    while len(waiting):
        variances = np.einsum("mk,mk->k", vectors, vectors)
        scores = (np.log(variances) - scale.origin[waiting]) / scale.unit[waiting]
        scores[obstacles > 0] = np.inf
        least = scores.min()
        if least == np.inf or least > highest:
            break
        parameter = max(parameter, least)
        ready = np.arange(len(scores)) == scores.argmin() if singly else scores <= parameter
        placed = waiting[ready]
        order += placed.tolist()
        reached_at += [parameter] * len(placed)
        waiting = waiting[~ready]
        obstacles = obstacles[~ready] - before[waiting[:, None], placed].sum(axis=1)
        if len(waiting):
            vectors = _project_out(vectors[:, ready], vectors[:, ~ready])
    return MinimaxOrder(np.array(order, int), np.array(reached_at))


def _project_out(given: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the residuals of the columns `others` on `given`, in a basis of what is left."""
    reflectors, factors, *_ = lapack.dgeqrf(given, lwork=64 * given.shape[1])
    workspace = 64 * others.shape[1] + 8192
    rotated = lapack.dormqr("L", "T", reflectors, factors, others, workspace)[0]
    return np.asarray(rotated[given.shape[1] :])
