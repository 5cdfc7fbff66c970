"""Pursue a goal through a list of all the adjustment sets.

Each set's own standard error takes a pass over the rows. For independent rows, one pass bounds them
all, and only the few sets that could then matter get a pass of their own.
"""

import numpy as np

from jaxci.methods.base import Pair
from jaxci.methods.robust.goals import Goal, Outcome
from jaxci.methods.robust.regressions import Regressions, Sandwich
from jaxci.methods.robust.unit_terms import LEAST_FREEDOM, Rows
from jaxci.search.adjustment.sets import open_variables

_FIRST_FITS = 4
_BLOCK_ROWS = 1024
_ROUNDING = 1e-9


class ListedSets:
    """All the sets of one pair. What is fitted for one goal is kept for the next."""

    def __init__(self, sandwich: Sandwich, sets: np.ndarray, pair: Pair) -> None:
        self.sets = sets
        self._sandwich = sandwich
        self._pair = pair
        bounds = _upper_bounds(sandwich, sets, pair)
        self._table = sandwich.fit(sets, pair) if bounds is None else bounds
        self._fitted = np.full(len(sets), bounds is None)

    def pursue(self, goal: Goal) -> Outcome:
        """Record in `goal` every set that matters to it."""
        goal.record(self._table.take(self._fitted))
        (waiting,) = (~self._fitted).nonzero()
        count = _FIRST_FITS
        while len(waiting):
            chosen, waiting = goal.shortlist(self._table.take(waiting), waiting, count)
            if len(chosen):
                goal.record(self._fit(chosen))
            count *= 2
        return Outcome(self._table.take(self._fitted))

    def fit_all(self) -> Regressions:
        """Return the regressions of all the sets."""
        if not self._fitted.all():
            self._fit(np.flatnonzero(~self._fitted))
        return self._table

    def _fit(self, rows: np.ndarray) -> Regressions:
        found = self._sandwich.fit(self.sets[rows], self._pair)
        for field, values in zip(self._table, found, strict=True):
            field[rows] = values
        self._fitted[rows] = True
        return found


def _upper_bounds(sandwich: Sandwich, sets: np.ndarray, pair: Pair) -> Regressions | None:
    """Return regressions whose intervals contain the sets' own; None if that would not pay.

    No set has more leverage than the greatest. With that leverage, Σ r²u² / (1 − h) is a quadratic
    form in the products of pairs of columns, and so are upper bounds on Σ r⁴ and Σ u⁴.
    """
    rows = sandwich.units
    least = sets.all(axis=0)
    undecided = open_variables(sets)
    size = len(undecided) + 2
    if not isinstance(rows, Rows) or len(sets) <= _FIRST_FITS + size**2 // 4:
        return None
    basis, upper = sandwich.decompose(np.array([*np.flatnonzero(least), *undecided, *pair]))
    moments = _fourth_moments(rows, basis, size)
    if moments is None:
        return None

    cause, effect = _residuals(upper[-size:, -size:], sets[:, undecided])
    slope = np.vecdot(cause, effect) / np.vecdot(cause, cause)
    residual = effect - slope[:, None] * cause
    scale = np.sqrt(np.vecdot(residual, residual) / np.vecdot(cause, cause))
    r2, u2 = _squares(cause), _squares(residual)
    r2_moments = r2 @ moments
    r4, r2u2, u4 = np.vecdot(r2_moments, r2), np.vecdot(r2_moments, u2), np.vecdot(u2 @ moments, u2)
    rounding = _ROUNDING * (r4 + u4)
    variance = r2u2 + rounding
    of_scale = (u4 - 2 * r2u2 + r4) / 4 + rounding
    covariance = np.sqrt(variance * of_scale)
    sums = np.stack([r4 + rounding, variance, of_scale, covariance, covariance])
    bounds = sandwich.assemble(sets, slope, scale, sums)
    return bounds._replace(dof=np.floor(bounds.dof))  # so that many share a t quantile


def _fourth_moments(rows: Rows, basis: np.ndarray, size: int) -> np.ndarray | None:
    """Return Σ p pᵀ / (1 − h), for the products p of pairs among the last `size` directions.

    The last direction is the effect's residual. Return None if a row that matters has leverage 1.
    """
    first, second = np.triu_indices(size)
    moments = np.zeros((len(first), len(first)))
    for start in range(0, rows.count, _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        along = basis @ rows.values[:, block]
        freedom = 1 - rows.leverage[block] - np.square(along[:-1]).sum(axis=0)
        along = along[-size:]
        if np.square(along[:, freedom < LEAST_FREEDOM]).sum() > LEAST_FREEDOM**2:
            return None
        along *= np.maximum(freedom, LEAST_FREEDOM) ** (-rows.power / 4)
        products = along[first] * along[second]
        moments += products @ products.T
    return moments


def _residuals(upper: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return the last two columns' residuals on each set of the others: (2, sets, columns).

    Sets that agree in their first columns share the work on those.
    """
    vectors = upper.T[None]  # axes: group of sets, column, coordinate
    group = np.zeros(len(sets), int)
    for members in sets.T:
        kinds, group = np.unique(2 * group + members, return_inverse=True)
        pivot, vectors = np.split(vectors[kinds // 2], [1], axis=1)
        slopes = np.vecdot(vectors, pivot) / np.vecdot(pivot, pivot) * (kinds % 2)[:, None]
        vectors -= slopes[:, :, None] * pivot
    return vectors[group].swapaxes(0, 1)


def _squares(vectors: np.ndarray) -> np.ndarray:
    """Return the square of each normalised vector's values, as coefficients of the products."""
    first, second = np.triu_indices(vectors.shape[1])
    unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray(unit[:, first] * unit[:, second] * np.where(first == second, 1, 2))
