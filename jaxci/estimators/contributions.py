"""The types in which rows and clusters report their contributions to a regression.

The rows are stored with the intercept and the covariates regressed out, in coordinates in which the
d variables are orthonormal. A residual of any regression among the variables is then a vector of
length d, called its direction. Multiplying the rows by a direction of norm 1 gives the residual's
value in each row, scaled so that the squares sum to 1.
"""

from typing import NamedTuple

import numpy as np

BLOCK_ENTRIES = 2**17  # small enough for a block of units to stay in the processor's cache


class Directions(NamedTuple):
    """The directions, each of norm 1, of several regressions."""

    # (regressions, regressors, d): an orthonormal basis of the regressors. Without clusters, a
    # regression with fewer regressors than the others can be padded with zeros.
    span: np.ndarray
    slopes: np.ndarray  # (regressions, slopes, d): r, a regressor's residual on the others
    residual: np.ndarray  # (regressions, d): u, the outcome's residual


class Contributions(NamedTuple):
    """What each unit in a block contributes. Each array has the shape (regressions, slopes, units).

    Scores and changes in a slope are multiples of |u| / |r|. They are NaN for a cluster without
    which the slope cannot be estimated.
    """

    score: np.ndarray  # the squares sum to the slope's sandwich variance
    drop: np.ndarray  # the slope minus the slope without the unit
    share: np.ndarray  # the unit's share of Σ r²
    residual_share: np.ndarray  # its share of Σ u²; the axis of the slopes has length 1


def count_regressors(span: np.ndarray) -> np.ndarray:
    """Return the number of regressors in each span, apart from any padding."""
    return np.asarray(span.any(axis=2).sum(axis=1))


def stack_directions(directions: Directions) -> np.ndarray:
    """Return all the directions in one array: (regressions, regressors + slopes + 1, d)."""
    span, slopes, residual = directions
    return np.concatenate([span, slopes, residual[:, None]], axis=1)
