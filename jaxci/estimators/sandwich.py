"""Least squares with sandwich standard errors.

A slope's sandwich variance is the sum of the squared scores of the independent units. For rows the
scores come from `hc2_hc3.py`, and for clusters from `cluster_jackknife.py`.
`Sandwich.regress_batch` adds them up.

The sandwich can be far too small when a few units hold most of a regressor's variation. So its
degrees of freedom come from the effective number of units, and the interval of the homoscedastic
model in `working_model.py` is used wherever it is wider.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from jaxci.checks import few_rows, residual_warnings
from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import (
    SIDES,
    CheckedData,
    Estimates,
    Estimator,
    Regressions,
    decompose,
    in_parts,
)
from jaxci.estimators.cluster_jackknife import ClusterContributions
from jaxci.estimators.contributions import Directions
from jaxci.estimators.hc2_hc3 import RowContributions
from jaxci.estimators.working_model import WorkingModel
from jaxci.linalg import root_of
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import open_variables
from jaxci.precision import MIN_RESIDUAL_SHARE, TIE

_BATCH_ENTRIES = 2**15
_ONE_BATCH_ENTRIES = 2**19
_BLOCK_ROWS = 1024
_BLOCK_SETS = 8192
_FEW_SETS = 4


def effective_dof(sum_of_squared_shares: np.ndarray, residual_dof: np.ndarray) -> np.ndarray:
    """Return the effective number of units minus one, kept between 1 and `residual_dof`.

    A unit's share is its part of Σ r², where r is the regressor's residual on the other regressors.
    The shares sum to 1, and the effective number is the reciprocal of the sum of their squares.
    """
    return np.asarray(np.clip(1 / sum_of_squared_shares - 1, 1, residual_dof))


class Sandwich(Estimator):
    """Gives two covariance estimates: the sandwich, and that of the homoscedastic working model."""

    n_covariances = 2

    @cached_property
    def units(self) -> RowContributions | ClusterContributions:
        """The independent rows or clusters."""
        clusters = self.sample.clusters
        return self.rows if clusters is None else ClusterContributions(self.sample, clusters[0])

    @cached_property
    def working(self) -> WorkingModel:
        """The homoscedastic working model."""
        return WorkingModel(self.sample)

    @cached_property
    def signs(self) -> np.ndarray | None:  # type: ignore[override]
        return None if self.sample.is_simple else np.ones((1, self.units.count))

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        """Split the regressions into batches with equally many regressors, and fit each batch."""
        sizes = given.sum(axis=1)
        batches = []
        for size in np.unique(sizes):
            (rows,) = (sizes == size).nonzero()
            batch_size = self.batch_size(size + last.shape[1] - 1)
            batches += np.split(rows, range(batch_size, len(rows), batch_size))

        def fit_batch(rows: np.ndarray) -> Estimates:
            adjusted_for = given[rows].nonzero()[1].reshape(len(rows), -1)
            columns = np.hstack([adjusted_for, last[rows]])
            return self.regress_batch(columns, last.shape[1] - 1, by_unit)

        return in_parts(fit_batch, batches)

    def fit(self, sets: np.ndarray, pair: Pair) -> Regressions:
        """Fit the sets of a small table in one batch, although they differ in size.

        A batch for each size would cost several times as much as the arithmetic, and an impulse
        response fits all the sets again at every horizon.
        """
        if not self._fits_in_one_batch(sets):
            return super().fit(sets, pair)
        # Each decomposition has the set first, then the cause, then the effect, then the rest.
        rank = np.where(sets, 0, 3)
        rank[:, pair] = 1, 2
        basis, upper = decompose(self.sample, rank.argsort(axis=1, kind="stable"))
        each, sizes = np.arange(len(sets)), sets.sum(axis=1)  # a size is also the cause's place
        is_regressor = np.arange(sizes.max() + 1) <= sizes[:, None]
        span = basis[:, : sizes.max() + 1] * is_regressor[..., None]
        r, u = basis[each, sizes, None], basis[each, sizes + 1]
        slope, scale = upper[each, [sizes, sizes + 1], sizes + 1] / upper[each, sizes, sizes]

        sums = np.zeros((4, len(sets), 1))
        for score, _, share, residual_share in self.rows.contributions(Directions(span, r, u)):
            scale_score = (residual_share - share) / 2
            factors = (
                (score, score),
                (scale_score, scale_score),
                (score, scale_score),
                (share, share),
            )
            sums += [np.vecdot(first, second) for first, second in factors]
        working = self.working.covariance(span, r, u)[:, 0]
        variance, scale_variance, covariance = scale[:, None] ** 2 * np.concatenate(
            [sums[:3], [working, working, 0 * working]], axis=2
        )
        residual_dof = self.sample.dof - 1.0 - sizes
        dof = np.column_stack([effective_dof(sums[3, :, 0], residual_dof), residual_dof])
        covariance = covariance[..., None] * SIDES
        return Regressions(
            sets, slope, scale, residual_dof, dof, variance, scale_variance, covariance
        )

    def _fits_in_one_batch(self, sets: np.ndarray) -> bool:
        is_small = sets.size * max(self.sample.n, self.sample.d**2) <= _ONE_BATCH_ENTRIES
        return is_small and self.sample.clusters is None and self.is_least_squares

    def batch_size(self, regressors: int) -> int:
        """Return how many regressions to fit at once."""
        return max(_BATCH_ENTRIES // ((regressors + 2) * max(self.sample.d, 64)), 1)

    def regress_batch(self, columns: np.ndarray, n_slopes: int, by_unit: bool) -> Estimates:
        """Fit regressions that have equally many regressors.

        Each row of `columns` lists the regressors and then the outcome. The slopes of the last
        `n_slopes` regressors are reported.
        """
        basis, upper = decompose(self.sample, columns)
        # The slopes are `inverse` times the coefficients of the orthonormal directions `reported`.
        # The covariances are computed for those coefficients and transformed at the end, so that
        # nearly collinear regressors cost no digits.
        reported = basis[:, -n_slopes - 1 : -1]
        triangle = upper[:, -n_slopes - 1 : -1, -n_slopes - 1 : -1]
        inverse = np.linalg.inv(triangle)
        lengths = np.linalg.norm(inverse, axis=2, keepdims=True)
        directions = Directions(basis[:, :-1], inverse / lengths @ reported, basis[:, -1])
        residual_norm = upper[:, -1:, -1:]  # |u|, for the outcome's residual u

        # The sandwich is the sum over the units of score × scoreᵀ. The last parameter is the scale
        # S = |u| / |r|, whose score is that of log S = (log Σ u² − log Σ r²) / 2.
        sandwich = np.zeros((len(columns), n_slopes + 1, n_slopes + 1))
        squared_shares = np.zeros((len(columns), n_slopes))
        scores = [np.zeros((len(columns), n_slopes, 0))]
        for block in self.units.contributions(directions):
            squared_shares += np.vecdot(block.share, block.share)
            squared_shares[np.isnan(block.score).any(axis=2)] = np.nan
            score = np.where(np.isnan(block.score), 0, block.score) * lengths
            scale_score = (block.residual_share - block.share[:, -1:]) / 2
            whitened = np.concatenate([triangle @ score, scale_score], axis=1)
            sandwich += whitened @ whitened.mT
            if by_unit:
                scores.append(score * residual_norm)
        working = np.zeros(sandwich.shape)
        working[:, :-1, :-1] = self.working.covariance(
            directions.span, reported, directions.residual
        )
        working[:, -1, -1] = working[:, -2, -2]

        to_parameters = np.zeros(sandwich.shape)
        to_parameters[:, :-1, :-1] = inverse.mT * residual_norm
        to_parameters[:, -1, -1] = scale = to_parameters[:, -2, -2]
        slopes = (inverse @ upper[:, -n_slopes - 1 : -1, -1:])[..., 0]
        residual_dof = np.full(squared_shares.shape, self.sample.dof - columns.shape[1] + 1.0)
        return Estimates(
            value=np.column_stack([slopes, scale]),
            residual_dof=residual_dof[:, 0],
            dof=np.stack([effective_dof(squared_shares, residual_dof), residual_dof], axis=1),
            root=root_of(np.stack([sandwich, working], axis=1)) @ to_parameters[:, None],
            scores=np.concatenate(scores, axis=2),
        )

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Return the exact changes in the slope, and approximate factors for its standard error.

        The approximation removes the unit's terms from the sum of squared scores and from Σ r², but
        does not refit the other units' residuals.
        """
        basis, upper = decompose(self.sample, np.array([[*np.flatnonzero(given), *pair]]))
        blocks = self.units.contributions(Directions(basis[:, :-1], basis[:, -2:-1], basis[:, -1]))
        by_unit = np.concatenate([np.stack(block)[:, 0, 0] for block in blocks], axis=1)
        score, drop, share, _ = by_unit
        variance_left = np.maximum(1 - score**2 / np.vecdot(score, score), 0)
        factor = np.sqrt(variance_left) / np.maximum(1 - share, MIN_RESIDUAL_SHARE)
        places = np.argsort(self.units.order)
        return (drop * upper[0, -1, -1] / upper[0, -2, -2])[places], factor[places]

    def conservative_fits(self, sets: np.ndarray, pair: Pair) -> Regressions | None:
        """Bound the standard errors of all the sets in one pass over independent rows.

        These bounds only decide which sets need a fit; `fit` gives the reported errors.
        No set gives a row more leverage h than the union of the sets does. With h fixed at that
        value, Σ r²u² / (1 − h) is a quadratic form in the products of pairs of columns, and so are
        upper bounds on Σ r⁴ and Σ u⁴. Return None with clusters, or if the sets or rows are too
        few to gain.
        """
        if self._fits_in_one_batch(sets):
            return None
        undecided = open_variables(sets)
        size = len(undecided) + 2
        if self.sample.clusters is not None or len(sets) <= _FEW_SETS + size**2 // 4:
            return None
        in_all_sets = np.flatnonzero(sets.all(axis=0))
        basis, upper = decompose(self.sample, np.array([*in_all_sets, *undecided, *pair]))
        moments = _fourth_moments(self.rows, basis, size)
        if moments is None:
            return None

        cause, effect = _residuals_given_sets(upper[-size:, -size:], sets[:, undecided])
        slope = np.vecdot(cause, effect) / np.vecdot(cause, cause)
        residual = effect - slope[:, None] * cause
        scale = np.sqrt(np.vecdot(residual, residual) / np.vecdot(cause, cause))
        r, u = (one / np.linalg.norm(one, axis=1, keepdims=True) for one in (cause, residual))
        r4, r2u2, u4 = np.empty((3, len(sets)))
        for start in range(0, len(sets), _BLOCK_SETS):
            block = slice(start, start + _BLOCK_SETS)
            r2, u2 = _square_coefficients(r[block]), _square_coefficients(u[block])
            r2_moments = r2 @ moments
            r4[block], r2u2[block] = np.vecdot(r2_moments, r2), np.vecdot(r2_moments, u2)
            u4[block] = np.vecdot(u2 @ moments, u2)
        rounding = TIE * (r4 + u4)

        dof = self.sample.dof - 1.0 - sets.sum(axis=1)
        working = self.working.bound(basis[:-1], r, basis[-size:], dof)
        variance = np.column_stack([r2u2 + rounding, working]) * scale[:, None] ** 2
        scale_variance = np.column_stack([(u4 - 2 * r2u2 + r4) / 4 + rounding, working])
        scale_variance *= scale[:, None] ** 2
        covariance = (np.sqrt(variance * scale_variance) * [1, 0])[..., None].repeat(2, axis=2)
        # The degrees of freedom are rounded down, so that many sets share one t quantile.
        both_dofs = np.column_stack([np.floor(effective_dof(r4 + rounding, dof)), dof])
        return Regressions(sets, slope, scale, dof, both_dofs, variance, scale_variance, covariance)

    def notes(self) -> Iterator[str]:
        if self.sample.clusters is not None:
            name = "by the cluster jackknife (CR3)"
        else:
            name = (
                "HC2"
                if RowContributions.leverage_power_for(self.sample) == 1
                else "HC3, as the weights are very uneven"
            )
        working_model = "classical" if self.sample.is_simple else "homoscedastic"
        yield f"standard errors are {name}, or {working_model} if wider"

    def warn(self, data: CheckedData, method: str, tails_matter: bool) -> None:
        few_rows.warn_if_few_units(self.sample)
        residual_warnings.warn_if_too_few_rows_for_sandwich(
            data.sample, data.residuals, method, tails_matter, data.alpha
        )
        residual_warnings.warn_if_dependent(data.sample, data.residuals, takes_clusters=True)

    def warn_about_slopes(self, data: CheckedData, slopes: Mapping[int, SlopeSupport]) -> None:
        sample = self.sample
        dof = {
            cause: slope.dof
            for cause, slope in slopes.items()
            if not few_rows.warn_if_slope_rests_on_one_row(sample, cause, slope)
        }
        few_rows.warn_if_slopes_rest_on_few_clusters(sample, dof)
        if data.residuals.heteroscedasticity and sample.dof >= residual_warnings.ROWS_FOR_SANDWICH:
            few_rows.warn_if_slopes_rest_on_few_rows(sample, dof, data.alpha)


def _fourth_moments(rows: RowContributions, basis: np.ndarray, size: int) -> np.ndarray | None:
    """Return Σ p pᵀ / (1 − h), where p holds the pairwise products of the last `size` directions.

    For HC3 the divisor is squared. The last direction is the effect's residual. Return None if a
    row has leverage 1 and is not zero in these directions, since the sum is then unbounded.
    """
    first, second = np.triu_indices(size)
    moments = np.zeros((len(first), len(first)))
    for start in range(0, rows.count, _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        row_values = basis @ rows.values[:, block]
        one_minus_leverage = 1 - rows.leverage[block] - np.square(row_values[:-1]).sum(axis=0)
        row_values = row_values[-size:]
        if (
            np.square(row_values[:, one_minus_leverage < MIN_RESIDUAL_SHARE]).sum()
            > MIN_RESIDUAL_SHARE**2
        ):
            return None
        row_values *= np.maximum(one_minus_leverage, MIN_RESIDUAL_SHARE) ** (-rows.power / 4)
        products = row_values[first] * row_values[second]
        moments += products @ products.T
    return moments


def _residuals_given_sets(upper: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return the residuals of the last two columns on each set of the others: (2, sets, columns).

    This is Gram–Schmidt, one column at a time. Sets that agree on the columns so far form a group,
    which is processed once.
    """
    vectors = upper.T[None]  # axes: group of sets, column, coordinate
    group = np.zeros(len(sets), int)
    for members in sets.T:
        # A key is twice the previous group's number, plus 1 if the set includes this column.
        keys, group = np.unique(2 * group + members, return_inverse=True)
        pivot, vectors = np.split(vectors[keys // 2], [1], axis=1)
        slopes = np.vecdot(vectors, pivot) / np.vecdot(pivot, pivot) * (keys % 2)[:, None]
        vectors -= slopes[:, :, None] * pivot
    return vectors[group].swapaxes(0, 1)


def _square_coefficients(directions: np.ndarray) -> np.ndarray:
    """Return c with (a·x)² = c·p for each direction a, where p holds x's pairwise products."""
    first, second = np.triu_indices(directions.shape[1])
    return np.asarray(
        directions[:, first] * directions[:, second] * np.where(first == second, 1, 2)
    )
