"""Test whether a cause's slope differs between the levels of a column that is adjusted for.

Fixed effects give each level its own intercept, but all levels share one slope. If their slopes
differ, the region is for a weighted average, which may be the effect in none of them.

The regression is fitted within each level, and Cochran's Q compares the cause's slopes. They can
also agree with each other and yet lie far from the region, if a confounder's slope differs between
the levels. So their common value is taken to be near the region. The test's level is divided among
the columns and the pairs, so that all the regions of a model together seldom give a false alarm.
"""

from collections import Counter
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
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
_MAX_REFITTED_LEVELS = 12  # a covariate with more keeps its pooled fixed effects in every level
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


class _SlopesByLevel(NamedTuple):
    """The cause's slope in each level, from one adjustment set."""

    slopes: np.ndarray
    errors: np.ndarray  # their standard errors
    scale: float  # S

    def differ_materially(self, hull: np.ndarray) -> bool:
        """Judge the range of the slopes, each moved inwards by its error, and of the region."""
        slopes, errors, scale = self
        low, high = min((slopes + errors).min(), hull[1]), max((slopes - errors).max(), hull[0])
        relevant = max(_SHARE_OF_SLOPE * max(abs(low), abs(high)), _MIN_DIFFERENCE * scale)
        return bool(high - low > relevant and (slopes.min() < hull[0] or slopes.max() > hull[1]))


class _Levels:
    """The rows of each level of one column, and their cross-products about the level's mean."""

    def __init__(self, sample: Sample, columns: np.ndarray, codes: np.ndarray) -> None:
        self._columns = columns
        self._sqrt_weights = np.ones(sample.n) if sample.weights is None else sample.weights**0.5
        width = columns.shape[1]
        by_level = np.argsort(codes, kind="stable")
        levels = np.split(by_level, np.flatnonzero(np.diff(codes[by_level])) + 1)
        largest = sorted(levels, key=len, reverse=True)[: _MAX_CELLS // width**2]
        self.rows = [rows for rows in largest if len(rows) > _MIN_DOF]
        self.sizes = np.array([len(rows) for rows in self.rows], int)
        self.products = np.zeros((len(self.rows), width, width))
        for level, products in enumerate(self.products):
            centred = self.centred(level)
            products[:] = centred.T @ centred

    def centred(self, level: int) -> np.ndarray:
        """Return the whitened columns in one level's rows, less their weighted means."""
        values, root = (one[self.rows[level]] for one in (self._columns, self._sqrt_weights))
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
        # A 95% interval that is twice as wide hardly ever misses.
        pairs = [(pair, hull + np.ptp(hull) * np.array([-0.5, 0.5]))]
        if may_be_reversed:
            pairs.append((pair[::-1], np.array([-np.inf, np.inf])))
        first, *others = [(given, one, limits) for given in sets for one, limits in pairs]
        for name in self._groupings:
            if name in sample.variables and not sets[:, sample.variables.index(name)].all():
                continue
            found = self._unequal_slopes(name, *first)
            if found is None or not found.differ_materially(hull):
                continue
            if all(self._unequal_slopes(name, *other) for other in others):
                lowest, highest = found.slopes.min(), found.slopes.max()
                finding = _UnequalSlopes(name, sample.names_of(pair), lowest, highest)
                warn_together(_describe, finding, AssumptionWarning)

    def _unequal_slopes(
        self, name: Hashable, given: np.ndarray, pair: Pair, limits: np.ndarray
    ) -> _SlopesByLevel | None:
        """Return the levels' slopes, if they differ significantly.

        They do unless they are compatible with one value between the `limits`.
        """
        sample = self._sample
        if name not in self._levels:
            self._levels[name] = _Levels(sample, self._columns, self._groupings[name])
        levels = self._levels[name]
        # In this basis the last two coordinates are the pooled residuals r of the cause and u of
        # the effect, each with a mean square of 1. Within a level, the slope of u on r is the
        # departure from the pooled slope, in multiples of S.
        basis, upper = np.linalg.qr(sample.factor[:, [*np.flatnonzero(given), *pair]])
        pooled, scale = upper[-2:, -1] / upper[-2, -2]
        limits = np.sort((limits - pooled) / scale)
        n_refitted = self._columns.shape[1] - sample.d
        basis = block_diag(np.eye(n_refitted), basis)
        products = basis.T @ levels.products @ basis
        # The ridge is for regressors that are constant within a level, such as its own indicator.
        ridge = MIN_RESIDUAL_SHARE * levels.sizes[:, None, None] * np.eye(basis.shape[1] - 2)
        inverse = np.linalg.inv(products[:, :-2, :-2] + ridge)
        coefficients = inverse @ products[:, :-2, -2:]
        partial = products[:, -2:, -2:] - products[:, -2:, :-2] @ coefficients
        residual_dof = levels.sizes * (sample.dof + n_refitted) / sample.n - basis.shape[1]
        varies = partial[:, 0, 0] > AGREEMENT * levels.sizes
        (used,) = (varies & (residual_dof >= _MIN_DOF)).nonzero()
        rr, ru, uu = partial[used, 0, 0], partial[used, 0, 1], partial[used, 1, 1]
        departures, dof = ru / rr, residual_dof[used]
        # A level in which a binary outcome is constant has no residuals, so the pooled error
        # variance is a lower limit.
        variances = np.maximum((uu - ru * departures) / dof, 1) / rr
        if not self._differ(departures, variances, dof, limits):
            return None

        # The sandwich needs a pass over the rows, and can only make the test more cautious.
        for k, level in enumerate(used):
            coordinates = levels.centred(level) @ basis
            r, u = (coordinates[:, -2:] - coordinates[:, :-2] @ coefficients[level]).T
            sandwich, n_units = self._sandwich(levels.rows[level], r, u - departures[k] * r)
            variances[k] = max(variances[k], sandwich * levels.sizes[level] / dof[k])
            dof[k] = min(dof[k], n_units - 1)
        kept = dof >= _MIN_UNITS - 1
        if not self._differ(departures[kept], variances[kept], dof[kept], limits):
            return None
        errors = abs(scale) * variances[kept] ** 0.5
        return _SlopesByLevel(pooled + scale * departures[kept], errors, abs(scale))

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

    def _differ(
        self, slopes: np.ndarray, variances: np.ndarray, dof: np.ndarray, limits: np.ndarray
    ) -> bool:
        """Test by Cochran's Q, with each t statistic converted to a normal one."""
        if len(slopes) < 2:
            return False
        common = np.clip(np.average(slopes, weights=1 / variances), *limits)
        t = (slopes - common) / np.sqrt(variances)
        z = ndtri(stdtr(dof, -np.abs(t)))
        d = len(set(self._sample.variables))
        n_tests = len(self._groupings) * d * (d - 1) / 2
        return bool(n_tests * chdtrc(len(slopes) - 1, z @ z) < STRICT_LEVEL)

    @cached_property
    def _columns(self) -> np.ndarray:
        """The covariates that are fitted within each level, and then the variables, whitened."""
        sample = self._sample
        labels = sample.rows().labels[: sample.covariate_columns]
        n_columns, first = Counter(labels), int(sample.center)
        refitted = [
            first + k
            for k, label in enumerate(labels)
            if label not in sample.levels or n_columns[label] < _MAX_REFITTED_LEVELS
        ]
        covariates = np.linalg.qr(sample.joint[:, [*range(first), *refitted]])[0][:, first:]
        blocks = sample.whitened_blocks()
        return np.vstack([np.hstack([one @ covariates, one[:, -sample.d :]]) for one in blocks])

    @cached_property
    def _units(self) -> list[np.ndarray]:
        """The number of each row's cluster, for each way of clustering; or else the row's own."""
        return self._sample.ways_of_clustering or [np.arange(self._sample.n)]


def _groupings(sample: Sample) -> dict[Hashable, np.ndarray]:
    """Return each row's level, for the categorical and the binary covariates and variables."""
    if sample.table is None:
        return {}
    rows = sample.in_use
    table = sample.table
    groupings = {name: codes[rows] for name, codes in sample.levels.items()}
    groupings |= {name: sample.level_numbers(name) for name in sample.columns.references}
    are_no_groups = {*sample.lagged_variables, *sample.columns.curved}
    for k in np.flatnonzero(~table.categorical):
        name, column = table.labels[k], table.values[rows, k]
        if name not in are_no_groups and binary_columns(column[:, None]):
            groupings.setdefault(name, column)
    return groupings


def _describe(findings: list[_UnequalSlopes]) -> str:
    sentences = []
    for column in dict.fromkeys(one.column for one in findings):
        of_column = {one.pair: one for one in findings if one.column == column}
        ranges = [f"(from {one.lowest:.3g} to {one.highest:.3g})" for one in of_column.values()]
        sentences.append(
            f"The slopes differ between the levels of {column!r}. Here is what separate "
            "regressions in the levels give for "
            f"{listing_of_pairs(list(of_column), ranges)}."
        )
    return (
        f"{' '.join(sentences)} A region assumes that all levels share their slopes, so it "
        "may miss the effect in each of them. Fit the rows of each level by themselves."
    )
