"""Least squares with sandwich standard errors, and the working model that is a floor under them.

For independent rows the sandwich is HC2 or HC3 (MacKinnon and White, 1985,
doi:10.1016/0304-4076(85)90158-7). For clusters it is the jackknife (MacKinnon, Nielsen and Webb,
2023, arXiv:2205.03288). It can be far too small when few units carry the information, so its
degrees of freedom are the effective number of units, and the working model's interval counts
where that is wider.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from jaxci.checks import departures, few_rows
from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import CheckedData, Estimates, Estimator, Regressions, decompose
from jaxci.estimators.units import Clusters, Directions, Rows, WorkingModel
from jaxci.linalg import root_of
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import open_variables
from jaxci.precision import MIN_RESIDUAL_SHARE, TIE

_BATCH_ENTRIES = 2**15
_BLOCK_ROWS = 1024
_FEW_SETS = 4


def effective_dof(sum_of_squared_shares: np.ndarray, residual_dof: np.ndarray) -> np.ndarray:
    """Return the effective number of units less one, from 1 to `residual_dof`. Shares sum to 1."""
    return np.asarray(np.clip(1 / sum_of_squared_shares - 1, 1, residual_dof))


class Sandwich(Estimator):
    """The two kinds of covariance are the sandwich and the working model's."""

    n_covariances = 2

    @cached_property
    def units(self) -> Rows | Clusters:
        """The independent rows or clusters."""
        clusters = self.sample.clusters
        return self.rows if clusters is None else Clusters(self.sample, clusters[0])

    @cached_property
    def working(self) -> WorkingModel:
        """The homoscedastic model."""
        return WorkingModel(self.sample)

    @cached_property
    def signs(self) -> np.ndarray | None:  # type: ignore[override]
        return None if self.sample.is_simple else np.ones((1, self.units.count))

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        sizes = given.sum(axis=1)
        batches = []
        kinds = 2 * sizes + self.is_apart(last[:, -1])
        for kind in np.unique(kinds):
            (rows,) = (kinds == kind).nonzero()
            most = self.batch_size(sizes[rows[0]] + last.shape[1] - 1)
            batches += np.split(rows, range(most, len(rows), most))
        parts = []
        for rows in batches:
            members = given[rows].nonzero()[1].reshape(len(rows), -1)
            columns = np.hstack([members, last[rows]])
            parts.append(self.regress_alike(columns, last.shape[1] - 1, by_unit))
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate(batches))
        return Estimates(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))

    def is_apart(self, outcomes: np.ndarray) -> np.ndarray:
        """Return which outcomes must not share a batch with the others."""
        return np.zeros(len(outcomes), bool)

    def batch_size(self, regressors: int) -> int:
        """Return how many regressions to fit at once."""
        return max(_BATCH_ENTRIES // ((regressors + 2) * max(self.sample.d, 64)), 1)

    def regress_alike(self, columns: np.ndarray, count: int, by_unit: bool) -> Estimates:
        """Fit regressions of one size. The last column is the outcome, after `count` reported."""
        basis, upper = decompose(self.sample, columns)
        # The slopes are `inverse` times the coefficients of the orthonormal directions `own`.
        # Covariances are summed for those coefficients, where no digits are lost.
        own = basis[:, -count - 1 : -1]
        triangle = upper[:, -count - 1 : -1, -count - 1 : -1]
        inverse = np.linalg.inv(triangle)
        lengths = np.linalg.norm(inverse, axis=2, keepdims=True)
        directions = Directions(basis[:, :-1], inverse / lengths @ own, basis[:, -1])
        size = upper[:, -1:, -1:]  # of the outcome's residual

        sandwich = np.zeros((len(columns), count + 1, count + 1))
        squared_shares = np.zeros((len(columns), count))
        scores = [np.zeros((len(columns), count, 0))]
        for terms in self.units.terms(directions):
            squared_shares += np.vecdot(terms.share, terms.share)
            squared_shares[np.isnan(terms.score).any(axis=2)] = np.nan
            score = np.where(np.isnan(terms.score), 0, terms.score) * lengths
            of_scale = (terms.residual_share - terms.share[:, -1:]) / 2
            whitened = np.concatenate([triangle @ score, of_scale], axis=1)
            sandwich += whitened @ whitened.mT
            if by_unit:
                scores.append(score * size)
        working = np.zeros(sandwich.shape)
        working[:, :-1, :-1] = self.working.covariance(directions.span, own, directions.residual)
        working[:, -1, -1] = working[:, -2, -2]

        to_parameters = np.zeros(sandwich.shape)
        to_parameters[:, :-1, :-1] = inverse.mT * size
        to_parameters[:, -1, -1] = scale = to_parameters[:, -2, -2]
        slopes = (inverse @ upper[:, -count - 1 : -1, -1:])[..., 0]
        residual_dof = np.full(squared_shares.shape, self.sample.dof - columns.shape[1] + 1.0)
        return Estimates(
            value=np.column_stack([slopes, scale]),
            residual_dof=residual_dof[:, 0],
            dof=np.stack([effective_dof(squared_shares, residual_dof), residual_dof], axis=1),
            root=root_of(np.stack([sandwich, working], axis=1)) @ to_parameters[:, None],
            scores=np.concatenate(scores, axis=2),
        )

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """The slope's change is exact. The error loses the unit's own terms from its sums."""
        basis, upper = decompose(self.sample, np.array([[*np.flatnonzero(given), *pair]]))
        blocks = self.units.terms(Directions(basis[:, :-1], basis[:, -2:-1], basis[:, -1]))
        terms = np.concatenate([np.stack(block)[:, 0, 0] for block in blocks], axis=1)
        score, drop, share, _ = terms
        kept = np.maximum(1 - score**2 / np.vecdot(score, score), 0)
        factor = np.sqrt(kept) / np.maximum(1 - share, MIN_RESIDUAL_SHARE)
        places = np.argsort(self.units.order)
        return (drop * upper[0, -1, -1] / upper[0, -2, -2])[places], factor[places]

    def bounds(self, sets: np.ndarray, pair: Pair) -> Regressions | None:
        """For independent rows, one pass bounds all the sets' standard errors.

        No set has more leverage than the greatest. With that leverage, Σ r²u² / (1 − h) is a
        quadratic form in the products of pairs of columns, and so are bounds on Σ r⁴ and Σ u⁴.
        """
        undecided = open_variables(sets)
        size = len(undecided) + 2
        if self.sample.clusters is not None or len(sets) <= _FEW_SETS + size**2 // 4:
            return None
        least = np.flatnonzero(sets.all(axis=0))
        basis, upper = decompose(self.sample, np.array([*least, *undecided, *pair]))
        moments = _fourth_moments(self.rows, basis, size)
        if moments is None:
            return None

        cause, effect = _residuals(upper[-size:, -size:], sets[:, undecided])
        slope = np.vecdot(cause, effect) / np.vecdot(cause, cause)
        residual = effect - slope[:, None] * cause
        scale = np.sqrt(np.vecdot(residual, residual) / np.vecdot(cause, cause))
        r, u = (one / np.linalg.norm(one, axis=1, keepdims=True) for one in (cause, residual))
        r2, u2 = _squares(r), _squares(u)
        r2_moments = r2 @ moments
        r4, r2u2 = np.vecdot(r2_moments, r2), np.vecdot(r2_moments, u2)
        u4 = np.vecdot(u2 @ moments, u2)
        rounding = TIE * (r4 + u4)

        dof = self.sample.dof - 1.0 - sets.sum(axis=1)
        working = self.working.bound(basis[:-1], r, basis[-size:], dof)
        variance = np.column_stack([r2u2 + rounding, working]) * scale[:, None] ** 2
        of_scale = np.column_stack([(u4 - 2 * r2u2 + r4) / 4 + rounding, working])
        of_scale *= scale[:, None] ** 2
        covariance = (np.sqrt(variance * of_scale) * [1, 0])[..., None].repeat(2, axis=2)
        # Whole numbers let many sets share a t quantile.
        by_kind = np.column_stack([np.floor(effective_dof(r4 + rounding, dof)), dof])
        return Regressions(sets, slope, scale, dof, by_kind, variance, of_scale, covariance)

    def notes(self) -> Iterator[str]:
        if self.sample.clusters is not None:
            name = "by the cluster jackknife (CR3)"
        else:
            name = (
                "HC2" if Rows.power_for(self.sample) == 1 else "HC3, as the weights are very uneven"
            )
        floor = "classical" if self.sample.is_simple else "homoscedastic"
        yield f"standard errors are {name}, or {floor} if wider"

    def warn(self, data: CheckedData, method: str, tails_matter: bool) -> None:
        few_rows.warn_if_few_units(self.sample)
        departures.warn_if_few_for_sandwich(
            data.sample, data.residuals, method, tails_matter, data.alpha
        )
        departures.warn_if_dependent(data.sample, data.residuals, takes_clusters=True)

    def warn_about_slopes(self, data: CheckedData, slopes: Mapping[int, SlopeSupport]) -> None:
        sample = self.sample
        dof = {
            cause: slope.dof
            for cause, slope in slopes.items()
            if not few_rows.warn_if_slope_rests_on_one_row(sample, cause, slope)
        }
        few_rows.warn_if_slopes_rest_on_few_clusters(sample, dof)
        if data.residuals.uneven_spread and sample.dof >= departures.ROWS_FOR_SANDWICH:
            few_rows.warn_if_slopes_rest_on_few_rows(sample, dof, data.alpha)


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
        if np.square(along[:, freedom < MIN_RESIDUAL_SHARE]).sum() > MIN_RESIDUAL_SHARE**2:
            return None
        along *= np.maximum(freedom, MIN_RESIDUAL_SHARE) ** (-rows.power / 4)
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


def _squares(unit: np.ndarray) -> np.ndarray:
    """Return the square of each unit vector's values, as coefficients of the products."""
    first, second = np.triu_indices(unit.shape[1])
    return np.asarray(unit[:, first] * unit[:, second] * np.where(first == second, 1, 2))
