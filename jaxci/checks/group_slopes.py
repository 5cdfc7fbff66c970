"""Test whether a cause's slope differs between the levels of a column that is adjusted for.

Fixed effects give each level its own intercept, but all levels share one slope. If their slopes
differ, the region is for a weighted average, which may be the effect in none of them.

The regression is fitted within each level, after the covariates have been regressed out of all the
rows. Cochran's Q then compares the slopes. Its level is divided among the columns and the pairs of
variables, so that all the regions of a model together seldom give a false alarm.
"""

import itertools
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from jaxci.checks import STRICT_LEVEL
from jaxci.checks.scaling import binary_columns
from jaxci.errors import AssumptionWarning, warn_together
from jaxci.names import Pair, listing_of_pairs
from jaxci.precision import AGREEMENT, MIN_RESIDUAL_SHARE
from jaxci.sample.design import effective_number
from jaxci.sample.sample import Sample

_MIN_DOF = 10  # a level with fewer residual degrees of freedom is left out
_MIN_UNITS = 3  # so is one in which the cause varies over fewer effective rows or clusters
_MAX_CELLS = 2**24  # of the levels' cross-products; past it, the smallest levels are left out
# A difference matters if it exceeds this share of the steepest slope, and this multiple of S, which
# is the effect's residual standard deviation over the cause's.
_SHARE_OF_SLOPE = 0.2
_MIN_DIFFERENCE = 0.02


class _UnequalSlopes(NamedTuple):
    """The range of one pair's slopes over the levels of one column."""

    column: Hashable
    pair: tuple[Hashable, Hashable]
    lowest: float
    highest: float


class _Levels:
    """The rows of each level of one column, and their cross-products about the level's mean."""

    def __init__(self, sample: Sample, variables: np.ndarray, codes: np.ndarray) -> None:
        self._variables = variables
        self._sqrt_weights = np.ones(sample.n) if sample.weights is None else sample.weights**0.5
        by_level = np.argsort(codes, kind="stable")
        levels = np.split(by_level, np.flatnonzero(np.diff(codes[by_level])) + 1)
        largest = sorted(levels, key=len, reverse=True)[: _MAX_CELLS // sample.d**2]
        self.rows = [rows for rows in largest if len(rows) > _MIN_DOF]
        self.sizes = np.array([len(rows) for rows in self.rows], int)
        self.products = np.zeros((len(self.rows), sample.d, sample.d))
        for level, products in enumerate(self.products):
            centred = self.centred(level)
            products[:] = centred.T @ centred

    def centred(self, level: int) -> np.ndarray:
        """Return the whitened variables in one level's rows, less their weighted means."""
        values, root = (one[self.rows[level]] for one in (self._variables, self._sqrt_weights))
        return np.asarray(values - np.outer(root, root @ values / (root @ root)))


class GroupSlopes:
    """Compares the slopes between the levels of each categorical or binary column of a sample."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._groupings = _groupings(sample)
        self._levels: dict[Hashable, _Levels] = {}
        self.has_groups = bool(self._groupings)

    def warn(self, pair: Pair, sets: np.ndarray, hull: np.ndarray, may_be_reversed: bool) -> None:
        """Warn if a pair's slopes differ by an amount that matters, and some lie outside `hull`.

        If the error variances differ between the levels, so do the slopes of a regression in a
        wrong ordering. They must therefore differ given each of the adjustment `sets`, and also
        with the cause and the effect swapped if that order is possible. The first set's are shown.
        """
        sample = self._sample
        pairs = [pair, pair[::-1]] if may_be_reversed else [pair]
        for name in self._groupings:
            if name in sample.variables and not sets[:, sample.variables.index(name)].all():
                continue
            found = self._unequal_slopes(name, sets[0], pair)
            if found is None or not self._matters(*found, hull):
                continue
            _, *others = itertools.product(sets, pairs)
            if all(self._unequal_slopes(name, *other) for other in others):
                names = sample.name_of(pair[0]), sample.name_of(pair[1])
                finding = _UnequalSlopes(name, names, found[0].min(), found[0].max())
                warn_together(_describe, finding, AssumptionWarning)

    @staticmethod
    def _matters(slopes: np.ndarray, errors: np.ndarray, scale: float, hull: np.ndarray) -> bool:
        """Judge the range of the slopes, with each moved inwards by its standard error."""
        low, high = (slopes + errors).min(), (slopes - errors).max()
        relevant = max(_SHARE_OF_SLOPE * max(abs(low), abs(high)), _MIN_DIFFERENCE * scale)
        return bool(high - low > relevant and (slopes.min() < hull[0] or slopes.max() > hull[1]))

    def _unequal_slopes(
        self, name: Hashable, given: np.ndarray, pair: Pair
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """Return the levels' slopes, their standard errors and S, if the slopes differ."""
        sample = self._sample
        if name not in self._levels:
            self._levels[name] = _Levels(sample, self._variables, self._groupings[name])
        levels = self._levels[name]
        # In this basis the last two coordinates are the pooled residuals r of the cause and u of
        # the effect, each with a mean square of 1. Within a level, the slope of u on r is the
        # departure from the pooled slope, in multiples of S.
        basis, upper = np.linalg.qr(sample.factor[:, [*np.flatnonzero(given), *pair]])
        products = basis.T @ levels.products @ basis
        inverse = np.linalg.pinv(products[:, :-2, :-2], rtol=MIN_RESIDUAL_SHARE, hermitian=True)
        coefficients = inverse @ products[:, :-2, -2:]
        partial = products[:, -2:, -2:] - products[:, -2:, :-2] @ coefficients
        residual_dof = levels.sizes * (sample.dof / sample.n) - len(upper)
        varies = partial[:, 0, 0] > AGREEMENT * levels.sizes
        (used,) = (varies & (residual_dof >= _MIN_DOF)).nonzero()
        rr, ru, uu = partial[used, 0, 0], partial[used, 0, 1], partial[used, 1, 1]
        departures, dof = ru / rr, residual_dof[used]
        # A level in which a binary outcome is constant has no residuals, so the pooled error
        # variance is a lower limit.
        variances = np.maximum((uu - ru * departures) / dof, 1) / rr
        if not self._differ(departures, variances, dof):
            return None

        # The sandwich needs a pass over the rows, and can only make the test more cautious.
        for k, level in enumerate(used):
            coordinates = levels.centred(level) @ basis
            r, u = (coordinates[:, -2:] - coordinates[:, :-2] @ coefficients[level]).T
            sandwich, n_units = self._sandwich(levels.rows[level], r, u - departures[k] * r)
            variances[k] = max(variances[k], sandwich * levels.sizes[level] / dof[k])
            dof[k] = min(dof[k], n_units - 1)
        kept = dof >= _MIN_UNITS - 1
        if not self._differ(departures[kept], variances[kept], dof[kept]):
            return None
        pooled, scale = upper[-2:, -1] / upper[-2, -2]
        return pooled + scale * departures[kept], abs(scale) * variances[kept] ** 0.5, abs(scale)

    def _sandwich(self, rows: np.ndarray, r: np.ndarray, u: np.ndarray) -> tuple[float, float]:
        """Return the jackknife variance of one level's slope, and its effective number of units.

        With two ways of clustering, return the larger variance and the smaller number.
        """
        variance, n_units = 0.0, np.inf
        for units in self._units:
            numbers = np.unique(units[rows], return_inverse=True)[1]
            scores, shares = np.bincount(numbers, r * u), np.bincount(numbers, r * r)
            changes = scores / np.maximum(r @ r - shares, MIN_RESIDUAL_SHARE * (r @ r))
            variance = max(variance, changes @ changes)
            n_units = min(n_units, effective_number(shares))
        return variance, n_units

    def _differ(self, slopes: np.ndarray, variances: np.ndarray, dof: np.ndarray) -> bool:
        """Test by Cochran's Q, with each t statistic converted to a normal one."""
        if len(slopes) < 2:
            return False
        t = (slopes - np.average(slopes, weights=1 / variances)) / np.sqrt(variances)
        z = ndtri(stdtr(dof, -np.abs(t)))
        d = len(set(self._sample.variables))
        n_tests = len(self._groupings) * d * (d - 1) / 2
        return bool(n_tests * chdtrc(len(slopes) - 1, z @ z) < STRICT_LEVEL)

    @cached_property
    def _variables(self) -> np.ndarray:
        """The whitened variables, with the intercept and the covariates regressed out."""
        d = self._sample.d
        return np.vstack([block[:, -d:].copy() for block in self._sample.whitened_blocks()])

    @cached_property
    def _units(self) -> list[np.ndarray]:
        """The number of each row's cluster, for each way of clustering; or else the row's own."""
        return self._sample.ways_of_clustering or [np.arange(self._sample.n)]


def _groupings(sample: Sample) -> dict[Hashable, np.ndarray]:
    """Return each row's level, for the categorical and the binary covariates and variables."""
    if sample.table is None:
        return {}
    rows = slice(None) if sample.selection is None else sample.selection
    table = sample.table
    groupings = {name: codes[rows] for name, codes in sample.levels.items()}
    groupings |= {name: sample.level_numbers(name) for name in sample.columns.references}
    for k in binary_columns(table.values[rows]):
        name = table.labels[k]
        if not table.categorical[k] and name not in (
            *sample.lagged_variables,
            *sample.columns.curved,
        ):
            groupings.setdefault(name, table.values[rows, k])
    return groupings


def _describe(findings: list[_UnequalSlopes]) -> str:
    sentences = []
    for column in dict.fromkeys(one.column for one in findings):
        of_column = {one.pair: one for one in findings if one.column == column}
        ranges = [f"(from {one.lowest:.3g} to {one.highest:.3g})" for one in of_column.values()]
        sentences.append(
            f"The slope differs between the levels of {column!r}, for "
            f"{listing_of_pairs(list(of_column), ranges)}."
        )
    return (
        f"{' '.join(sentences)} A region is then for a weighted average of the levels' slopes, and "
        "may miss the effect in each of them. Fit the rows of each level by themselves."
    )
