"""The adjustment sets that a partial order allows: the possible predecessors of the cause.

``before[m, k]`` says that k precedes m. It must be transitive, and let the cause come first.
A set is a mask of the variables. With each member, it contains all that member's predecessors.
"""

import numpy as np


def extreme_sets(before: np.ndarray, cause: int, effect: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest set. The other sets lie between them."""
    greatest = ~before[:, cause] & ~before[:, effect]
    greatest[[cause, effect]] = False
    return before[cause].copy(), greatest


def list_sets(before: np.ndarray, cause: int, effect: int, max_sets: int) -> np.ndarray | None:
    """Return all the sets, one a row, or None if there are more than `max_sets`."""
    least, greatest = extreme_sets(before, cause, effect)
    (undecided,) = (greatest & ~least).nonzero()
    sets = least[None]
    for variable in undecided[np.argsort(before[undecided].sum(axis=1), kind="stable")]:
        larger = sets[sets[:, before[variable]].all(axis=1)]
        larger[:, variable] = True
        sets = np.vstack([sets, larger])
        if len(sets) > max_sets:
            return None
    return sets


def open_variables(sets: np.ndarray) -> np.ndarray:
    """Return the variables that are in some of the sets, and not in all."""
    return np.flatnonzero(sets.any(axis=0) & ~sets.all(axis=0))


def movable(before: np.ndarray, pair: tuple[int, int], sets: np.ndarray) -> np.ndarray:
    """Return which variables can be added to each set or removed, leaving an adjustment set."""
    least, greatest = extreme_sets(before, *pair)
    # The columns of one category or spline precede each other, and are added or removed together.
    precedes = (before & ~before.T).astype(np.float32)
    may_join = greatest & ~sets & (~sets @ precedes.T == 0)
    may_leave = sets & ~least & (sets @ precedes == 0)
    return np.asarray(may_join | may_leave)


def keys_of(sets: np.ndarray) -> np.ndarray:
    """Return one value for each set, by which sets can be sorted and looked up."""
    packed = np.packbits(sets, axis=1)
    if packed.shape[1] <= 7:
        return np.asarray(packed @ 256 ** np.arange(packed.shape[1]))
    return np.ascontiguousarray(packed).view(f"S{packed.shape[1]}")[:, 0]
