"""The adjustment sets that a partial order allows: those that could come just before the cause.

``before[m, k]`` says that k precedes m. It is transitive, and lets the cause precede the effect.
A set is a mask of the variables. It holds all the predecessors of its members.
"""

import numpy as np

from jaxci.linalg import upper_factor


def extreme_sets(before: np.ndarray, cause: int, effect: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest set. The variables between them are *open*."""
    greatest = ~before[:, cause] & ~before[:, effect]
    greatest[[cause, effect]] = False
    return before[cause].copy(), greatest


def list_sets(before: np.ndarray, cause: int, effect: int, most: int) -> np.ndarray | None:
    """Return all the sets, one a row, or None if there are more than `most`."""
    least, greatest = extreme_sets(before, cause, effect)
    (undecided,) = (greatest & ~least).nonzero()
    sets = least[None]
    for variable in undecided[np.argsort(before[undecided].sum(axis=1), kind="stable")]:
        larger = sets[sets[:, before[variable]].all(axis=1)]
        larger[:, variable] = True
        sets = np.vstack([sets, larger])
        if len(sets) > most:
            return None
    return sets


def open_variables(sets: np.ndarray) -> np.ndarray:
    """Return the variables that are in some of the sets, and not in all."""
    return np.flatnonzero(sets.any(axis=0) & ~sets.all(axis=0))


def neighbours(
    factor: np.ndarray, before: np.ndarray, pair: tuple[int, int], given: np.ndarray, most: int
) -> np.ndarray:
    """Return the sets that differ from `given` in one variable.

    If there are more than `most`, keep those that change the regression's residuals most.
    """
    least, greatest = extreme_sets(before, *pair)
    may_join = greatest & ~given & ~(before & ~given).any(axis=1)
    may_leave = given & ~least & ~before[given].any(axis=0)
    (movable,) = (may_join | may_leave).nonzero()
    if len(movable) > most:
        change = _change_on_moving(factor, pair, given)
        movable = movable[np.argsort(-change[movable], kind="stable")[:most]]
    return np.asarray(given ^ (movable[:, None] == np.arange(len(given))))


def _change_on_moving(factor: np.ndarray, pair: tuple[int, int], given: np.ndarray) -> np.ndarray:
    """Return each variable's partial R² with the cause, plus that with the effect."""
    inside = np.flatnonzero(given)
    outside = np.setdiff1d(np.flatnonzero(~given), pair)
    upper = upper_factor(factor[:, [*inside, *pair, *outside]])
    size = len(inside)
    change = np.zeros(len(given))
    for place in (size, size + 1):  # the cause's column, then the effect's
        rest = upper[place:, size + 2 :]
        change[outside] += rest[0] ** 2 / np.square(rest).sum(axis=0)
        rows = np.linalg.inv(upper[: place + 1, : place + 1])[:size]
        change[inside] += rows[:, -1] ** 2 / np.vecdot(rows, rows)
    return change
