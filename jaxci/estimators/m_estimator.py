"""M-estimates: regressions under a user's loss ρ, with sandwich standard errors.

With regressors x and standardised residuals e = u / s, the slopes have the covariance

    H⁻¹ (Σ g gᵀ) H⁻¹,    with H = Σ ρ″(e) x xᵀ and g = s ρ′(e) x.

Each gradient g is inflated for leverage as in HC2 or HC3. With clusters, the gradients are inflated
as in the jackknife, and summed within each cluster. The leverages are those of least squares, and
so are the degrees of freedom if ρ″ is constant. The squared loss therefore gives the same results
as `Sandwich`.

The scale s is the median absolute deviation of the residuals. Huber's loss is fitted first, with
the scale of the least squares residuals. An outlier can inflate that scale, so the fit is repeated
with the scale of its own residuals until that settles. The user's loss then starts from there.

If the errors are independent of the regressors, every loss estimates the same slopes, even when the
errors are skewed. `loss_where_valid.py` keeps the regressions that cannot have such errors away.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from jaxci.errors import ConvergenceError, DataError
from jaxci.estimators.base import Estimates, decompose
from jaxci.estimators.cluster_jackknife import clusters_by_size, inflate_for_leverage
from jaxci.estimators.losses import HUBER, CheckedLoss, m_estimates
from jaxci.estimators.sandwich import Sandwich
from jaxci.linalg import upper_factor
from jaxci.names import Pair
from jaxci.precision import MIN_RESIDUAL_SHARE, ROUNDING
from jaxci.sample.sample import Sample

_BATCH_CELLS = 2**22
_MAX_WIDENING = 50  # a loss whose standard errors must be multiplied by this much is refused
_SETTLED = 0.01  # the scale has settled when it changes by a smaller share
_MAX_RESCALINGS = 100


class MEstimator(Sandwich):
    """Gives two covariance estimates: the sandwich, and Huber's for independent errors."""

    is_least_squares = False
    needs_independent_errors = True

    def __init__(self, sample: Sample, loss: CheckedLoss) -> None:
        super().__init__(sample)
        self._loss = loss
        self._weights = np.ones(sample.n) if sample.weights is None else sample.weights

    def on(self, sample: Sample) -> Self:
        return type(self)(sample, self._loss)

    def conservative_fits(self, sets: np.ndarray, pair: Pair) -> None:
        return None

    def notes(self) -> Iterator[str]:
        yield f"the regressions use {self._loss.name}, which assumes independent errors"

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Approximate the changes from the units' scores.

        The slope falls by the unit's score, and its variance by the square of that score.
        """
        score = self.regress(given[None], np.array([pair]), by_unit=True).scores[0, 0]
        score = score[np.argsort(self.units.order)]
        return score, np.sqrt(np.maximum(1 - score**2 / np.vecdot(score, score), 0))

    def batch_size(self, regressors: int) -> int:
        return max(_BATCH_CELLS // self._columns.size, 1)

    def regress_batch(self, columns: np.ndarray, n_slopes: int, by_unit: bool) -> Estimates:
        ols = super().regress_batch(columns, n_slopes, by_unit=False)
        sample = self.sample
        weights, sqrt_weights = self._weights, np.sqrt(self._weights)
        n_fixed = len(self._columns) - sample.d
        basis, upper = decompose(sample, columns)
        # An orthonormal basis of each regression's regressors, in the coordinates of `_columns`.
        # The intercept and the covariates come first.
        span = np.zeros((len(columns), n_fixed + basis.shape[1] - 1, len(self._columns)))
        span[:, :n_fixed, :n_fixed] = np.eye(n_fixed)
        span[:, n_fixed:, n_fixed:] = basis[:, :-1]
        ols_residual = upper[:, -1:, -1] * basis[:, -1] @ self._columns[n_fixed:]

        projections = span.mT @ span
        start, scale = self._huber_fit(projections, ols_residual, columns[:, -1])
        standardised, derivative, curvatures, converged = m_estimates(
            self._loss, self._columns, weights, projections, start / scale
        )
        residual = standardised * scale
        mean_curvature = curvatures @ weights / sample.n
        if not (converged & (mean_curvature > 0)).all():
            name = sample.variables[columns[np.argmin(converged & (mean_curvature > 0)), -1]]
            raise ConvergenceError(
                f"A regression of {name!r} found no minimum of the loss, so there is no answer. "
                "The loss must be finite and smooth at all the residuals, outliers included, and "
                "curved at most of them. Try loss='huber'."
            )
        widening = self._widening_for_exact_fits(curvatures, span.shape[1], columns[:, -1])

        # The sandwich. A unit's score is H⁻¹ g, so the scores' cross-product is H⁻¹ (Σ g gᵀ) H⁻¹.
        # The regressors in `design` are orthonormal over the rows, and `inverse` turns their
        # coefficients into the reported slopes.
        design = span @ self._columns * (sqrt_weights / np.sqrt(sample.n))
        hessian = design * curvatures[:, None] @ design.mT
        hessian += MIN_RESIDUAL_SHARE * mean_curvature[:, None, None] * np.eye(len(hessian[0]))
        triangle = upper[:, -n_slopes - 1 : -1, -n_slopes - 1 : -1]
        inverse = np.linalg.inv(triangle) / np.sqrt(sample.n)
        slope_changes = inverse @ (
            design[:, -n_slopes:] @ ((ols_residual - residual) * sqrt_weights)[..., None]
        )
        gradients = self._unit_gradients(
            design, derivative * scale * sqrt_weights, ols.residual_dof
        )
        scores = (
            inverse @ np.linalg.inv(hessian)[:, -n_slopes:] @ gradients * widening[:, None, None]
        )

        # Under independent errors, the covariance is that of least squares with the error variance
        # s² mean(ρ′²) / mean(ρ″)². The last factor is Huber's correction for small samples, in
        # which `curvature_cv2` is the squared coefficient of variation of ρ″.
        error_ratio = (
            np.sqrt((derivative * scale) ** 2 @ weights / (ols_residual**2 @ weights))
            / mean_curvature
        )
        curvature_cv2 = (curvatures / mean_curvature[:, None] - 1) ** 2 @ weights / sample.n
        error_ratio *= widening * (1 + len(hessian[0]) / sample.n * curvature_cv2)
        # The last parameter, the scale S of least squares, is given no variance. Only the bounds on
        # confounding need that, and they use no loss.
        roots = np.zeros(ols.root.shape)
        roots[:, 1, :, :-1] = ols.root[:, 1, :, :-1] * error_ratio[:, None, None]
        sandwich = upper_factor(scores.mT)
        roots[:, 0, :, :-1] = np.pad(
            sandwich, ((0, 0), (0, n_slopes + 1 - sandwich.shape[1]), (0, 0))
        )
        value = ols.value + np.pad(slope_changes[..., 0], ((0, 0), (0, 1)))
        # Both variances are divided by the squared mean of ρ″. That mean is an estimate too, which
        # may depend on a few rows, so it lowers the degrees of freedom.
        dof = ols.dof / (1 + 2 * ols.dof * curvature_cv2[:, None, None] / sample.n)
        dof = np.maximum(dof, np.minimum(ols.dof, 1))
        # The units are listed as least squares lists them, since a target can mix the two.
        scores = scores[..., self.units.order] if by_unit else ols.scores
        return Estimates(value, ols.residual_dof, dof, roots, scores)

    def _huber_fit(
        self, projections: np.ndarray, start: np.ndarray, outcomes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Alternate between Huber's fit and the scale. Return the last residuals and their scale.

        If over half of the rows lie on one plane, the scale shrinks towards zero and never settles.
        The first fit is then returned, since any positive scale gives a valid estimate.
        """

        def refit(rows: np.ndarray, residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
            table = self._columns, self._weights
            return np.asarray(
                scale * m_estimates(HUBER, *table, projections[rows], residuals / scale)[0]
            )

        previous = self._positive_scale(start, outcomes)
        rows = np.arange(len(start))  # the regressions that are still being refitted
        residuals = refit(rows, start, previous)
        scale = self._positive_scale(residuals, outcomes)
        result, result_scale = residuals.copy(), scale.copy()
        for _ in range(_MAX_RESCALINGS):
            is_settled = (np.abs(scale - previous) <= _SETTLED * scale)[:, 0]
            result[rows[is_settled]] = residuals[is_settled]
            result_scale[rows[is_settled]] = scale[is_settled]
            goes_on = ~is_settled & (scale[:, 0] > 0)
            if not goes_on.any():
                break
            rows, previous = rows[goes_on], scale[goes_on]
            residuals = refit(rows, residuals[goes_on], previous)
            scale = _mad_scale(residuals)
        return result, result_scale

    @cached_property
    def _columns(self) -> np.ndarray:
        """The intercept, the covariates and the variables, orthonormal under the weighted mean."""
        return np.asarray(self.sample.whitened_rows().T / np.sqrt(self._weights))

    def _positive_scale(self, residuals: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Return the scale of each regression's residuals, or raise if one has none."""
        scale = _mad_scale(residuals)
        if (is_zero := scale[:, 0] == 0).any():
            name = self.sample.variables[outcomes[is_zero][0]]
            raise DataError(
                f"Over half of the residuals of {name!r} are equal, so they have no robust scale "
                "for the loss. Leave loss out."
            )
        return scale

    def _widening_for_exact_fits(
        self, curvatures: np.ndarray, n_regressors: int, outcomes: np.ndarray
    ) -> np.ndarray:
        """Return the factors, at least 1, by which the standard errors must be multiplied.

        Under a nearly absolute loss, the fit passes almost exactly through one row for each
        regressor. ρ″ is huge in those rows, which inflates its mean and makes the standard errors
        too small. The factor limits that mean to twice the mean over the other rows.
        """
        allowed = 2 * np.sort(curvatures, axis=1)[:, :-n_regressors].mean(axis=1)
        mean_curvature = curvatures.mean(axis=1)
        if (is_too_sharp := mean_curvature >= _MAX_WIDENING * allowed).any():
            name = self.sample.variables[outcomes[is_too_sharp][0]]
            raise ValueError(
                f"In a regression of {name!r}, the loss has hardly any curvature but in the few "
                "rows that are fitted exactly, so there are no standard errors. Use a loss that "
                "bends over a wider range of residuals, such as 'huber' or optax.log_cosh."
            )
        return np.asarray(np.maximum(mean_curvature / allowed, 1))

    def _unit_gradients(
        self, design: np.ndarray, derivatives: np.ndarray, dof: np.ndarray
    ) -> np.ndarray:
        """Return the units' gradients, inflated for leverage: (regressions, regressors, units)."""
        if self.sample.clusters is None:
            one_minus_leverage = 1 - np.square(design).sum(axis=1)
            inflated = derivatives / np.maximum(one_minus_leverage, MIN_RESIDUAL_SHARE) ** (
                self.rows.power / 2
            )
            # A row with leverage 1 has a residual of 0 whatever its error, so the root mean square
            # stands in for it.
            typical = np.sqrt(np.vecdot(derivatives, derivatives) / dof)[:, None] * np.sqrt(
                np.maximum(self._weights, 1)
            )
            return np.asarray(
                design
                * np.where(one_minus_leverage < MIN_RESIDUAL_SHARE, typical, inflated)[:, None]
            )
        numbers = self.sample.clusters[0]
        gradients = np.empty((*design.shape[:2], numbers.max() + 1))
        for clusters, members in clusters_by_size(numbers):
            rows = design.mT[:, members]
            inflated = inflate_for_leverage(rows, derivatives[:, members, None], power=1)
            gradients[:, :, clusters] = (rows * inflated).sum(axis=2).mT
        return gradients


def _mad_scale(residuals: np.ndarray) -> np.ndarray:
    """Return the median absolute deviations, scaled to estimate a Gaussian's σ.

    One that is negligible beside the mean absolute deviation is returned as 0.
    """
    # The scale affects the efficiency but not the estimand, so it needs no sampling weights.
    deviations = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
    scale = np.median(deviations, axis=1, keepdims=True) / ndtri(0.75)
    return np.where(scale > ROUNDING * deviations.mean(axis=1, keepdims=True), scale, 0)
