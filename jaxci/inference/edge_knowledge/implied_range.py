"""The range of a target that the bounds on the weights imply, whatever the data.

This is interval arithmetic, so the answer can be wider than the true range. It is exact for a
direct effect, and for a total effect in a known order if no weight can be negative.
"""

import operator

import numpy as np
from jax.tree_util import Partial

from jaxci.fits.targets.built_in import arithmetic, number
from jaxci.fits.targets.functions import is_path_sum

_WHOLE_LINE = np.array([-np.inf, np.inf])


@np.errstate(all="ignore")
def implied_range(function: Partial, bounds: np.ndarray) -> np.ndarray:
    """Return the two ends of a target's range, for weights within `bounds` of shape (2, d, d).

    For a user's function, whose form is unknown, that is the whole line.
    """
    if is_path_sum(function):
        return _range_of_path_sum(bounds, *function.args)
    if function.func is number:
        return np.repeat(function.args[0], 2)
    if function.func is not arithmetic:
        return _WHOLE_LINE
    operation, *operands = function.args
    left, right = (implied_range(operand, bounds) for operand in operands)
    if operation.func is operator.add:
        return np.asarray(left + right)
    if operation.func is operator.sub:
        return np.asarray(left - right[::-1])
    if operation.func is operator.mul:
        return _product(left, right)
    return _WHOLE_LINE if right[0] <= 0 <= right[1] else _product(left, 1 / right)


def _range_of_path_sum(
    bounds: np.ndarray,
    cause: int,
    effect: int,
    gate: np.ndarray,
    onward: np.ndarray,
    before: int,
    after: int,
) -> np.ndarray:
    """Repeat the computation of `built_in.path_sum` with intervals in place of numbers."""
    # No path returns to the cause, or continues past the effect.
    bounds = bounds.copy()
    bounds[:, cause, :] = bounds[:, :, effect] = 0

    def extend_by_one_edge(sums: np.ndarray, into: np.ndarray) -> np.ndarray:
        return np.where(into, _product(bounds, sums[:, None, :]).sum(axis=2), 0)

    def sum_over_paths(start: np.ndarray, into: np.ndarray, max_edges: int) -> np.ndarray:
        sums = start
        for _ in range(max_edges):
            sums = start + extend_by_one_edge(sums, into)
        return sums

    at_cause = np.tile(np.arange(len(gate)) == cause, (2, 1)).astype(float)
    arriving = extend_by_one_edge(sum_over_paths(at_cause, ~gate, before), gate)
    return sum_over_paths(arriving, onward, after)[:, effect]


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply intervals, whose ends are along the first axis. Zero times infinity is zero."""
    corners = np.nan_to_num(first[:, None] * second[None], posinf=np.inf, neginf=-np.inf)
    return np.stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
