"""Which variables must come before which, given an upper bound on each error variance.

Given any set that contains its parents, a variable's residual variance is at most its error
variance. So call a variable *ready* once its variance given the placed variables is within its
bound, and all its known predecessors are placed. Placing more variables never raises a residual
variance, so a ready variable stays ready. Now place ready variables in any order, but never k. The
variables that are not reached are exactly those that must come after k.

The bounds rise with one parameter, such as the normal quantile z. A variance's *score* is the least
value of that parameter whose bound allows it. With scores, one pass serves all values at once.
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


def minimax_order(factor: np.ndarray, before: np.ndarray, scoring: VarianceScore) -> MinimaxOrder:
    """Place the variable with the least score next. No ordering has a smaller largest score."""
    return _place(factor, np.arange(len(factor)), before, scoring, one_at_a_time=True)


def precedence_thresholds(
    factor: np.ndarray,
    before: np.ndarray,
    scoring: VarianceScore,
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
            # The variables before it in `order` are reached without it, so start after them.
            vectors = upper[place:, place + 1 :]
            later = order[place + 1 :]
            reached = _place(vectors, later, before, scoring, span=span, withheld=withheld)
            result[later, withheld] = np.inf
            result[reached.order, withheld] = reached.scores
            progress.show(place)
    # A variable that is reached at the lower end need never follow, whatever rounding makes of it.
    return np.where(result <= span[0], -np.inf, result)


def _place(
    vectors: np.ndarray,
    unplaced: np.ndarray,
    before: np.ndarray,
    scoring: VarianceScore,
    *,
    span: tuple[float, float] = (-np.inf, np.inf),
    withheld: int | None = None,
    one_at_a_time: bool = False,
) -> MinimaxOrder:
    """Place ready variables, and raise the parameter through `span` whenever none is ready.

    The columns of `vectors` are the residuals of the `unplaced` variables given the placed ones.
    """
    parameter, highest = span
    missing_predecessors = before[np.ix_(unplaced, unplaced)].sum(axis=1)
    if withheld is not None:
        missing_predecessors += before[unplaced, withheld]
    order: list[int] = []
    reached_at: list[float] = []
    while len(unplaced):
        variances = np.einsum("mk,mk->k", vectors, vectors)
        scores = (np.log(variances) - scoring.origin[unplaced]) / scoring.unit[unplaced]
        scores[missing_predecessors > 0] = np.inf
        least = scores.min()
        if least == np.inf or least > highest:
            break
        parameter = max(parameter, least)
        ready = np.arange(len(scores)) == scores.argmin() if one_at_a_time else scores <= parameter
        placed = unplaced[ready]
        order += placed.tolist()
        reached_at += [parameter] * len(placed)
        unplaced = unplaced[~ready]
        missing_predecessors = missing_predecessors[~ready] - before[unplaced[:, None], placed].sum(
            axis=1
        )
        if len(unplaced):
            vectors = _project_out(vectors[:, ready], vectors[:, ~ready])
    return MinimaxOrder(np.array(order, int), np.array(reached_at))


def _project_out(given: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the residuals of the columns `others` on `given`, in a basis of what is left."""
    reflectors, factors, *_ = lapack.dgeqrf(given, lwork=64 * given.shape[1])
    workspace = 64 * others.shape[1] + 8192
    rotated = lapack.dormqr("L", "T", reflectors, factors, others, workspace)[0]
    return np.asarray(rotated[given.shape[1] :])
