"""M-estimates: regressions under a user's loss, with the sandwich from its derivatives.

If the errors are independent, every loss estimates the same slopes, also when they are skewed. The
residuals are standardised by their median absolute deviation, first that of least squares and then
that of Huber's fit, from which the user's loss starts. The leverages are those of least squares,
and so are the degrees of freedom if the curvature is even, so the squared loss gives its results.

An outcome whose values come in heaps, such as a binary one, cannot have independent errors. A loss
would pull its slopes towards zero, so it is fitted by least squares.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from jaxci.errors import ConvergenceError, DataError
from jaxci.estimators.base import Estimates, decompose
from jaxci.estimators.losses import HUBER, CheckedLoss, m_estimates
from jaxci.estimators.sandwich import Sandwich
from jaxci.estimators.units import clusters_by_size, without_own_fit
from jaxci.linalg import upper_factor
from jaxci.names import Pair, listing
from jaxci.precision import MIN_RESIDUAL_SHARE
from jaxci.sample.heaps import heaped_columns
from jaxci.sample.sample import Sample

_BATCH_CELLS = 2**22
_MAX_WIDENING = 50


class MEstimator(Sandwich):
    """The two kinds of covariance are the sandwich and that for independent errors."""

    is_least_squares = False
    needs_independent_errors = True

    def __init__(self, sample: Sample, loss: CheckedLoss) -> None:
        super().__init__(sample)
        self._loss = loss
        self._heaped = heaped_columns(sample)
        self._weights = np.ones(sample.n) if sample.weights is None else sample.weights

    def on(self, sample: Sample) -> Self:
        return type(self)(sample, self._loss)

    def bounds(self, sets: np.ndarray, pair: Pair) -> None:
        return None

    def notes(self) -> Iterator[str]:
        yield f"the regressions use {self._loss.name}, which assumes independent errors"
        if self._heaped.any():
            names = dict.fromkeys(self.sample.variables[k] for k in np.flatnonzero(self._heaped))
            yield f"as outcomes, {listing(names)} get least squares, since their values are coarse"

    def is_apart(self, outcomes: np.ndarray) -> np.ndarray:
        return np.asarray(self._heaped[outcomes])

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """The slope moves by about the unit's score, and the error loses that from its sum."""
        score = self.regress(given[None], np.array([pair]), by_unit=True).scores[0, 0]
        return score, np.sqrt(np.maximum(1 - score**2 / np.vecdot(score, score), 0))

    def batch_size(self, regressors: int) -> int:
        return max(_BATCH_CELLS // self._columns.size, 1)

    def regress_alike(self, columns: np.ndarray, count: int, by_unit: bool) -> Estimates:
        is_heaped = self._heaped[columns[0, -1]]
        plain = super().regress_alike(columns, count, by_unit and is_heaped)
        if is_heaped:
            places = np.argsort(self.units.order) if by_unit else slice(None)
            return plain._replace(scores=plain.scores[..., places])
        sample = self.sample
        weights, root = self._weights, np.sqrt(self._weights)
        fixed = len(self._columns) - sample.d
        basis, upper = decompose(sample, columns)
        # Each regression's orthonormal regressors, the mean and the covariates first.
        span = np.zeros((len(columns), fixed + basis.shape[1] - 1, len(self._columns)))
        span[:, :fixed, :fixed] = np.eye(fixed)
        span[:, fixed:, fixed:] = basis[:, :-1]
        start = upper[:, -1:, -1] * basis[:, -1] @ self._columns[fixed:]

        residual = start
        for loss in (HUBER, self._loss):
            scale = self._scale(residual, columns[:, -1])
            u, first, second, converged = m_estimates(
                loss, self._columns, weights, span.mT @ span, residual / scale
            )
            residual = u * scale
        curvature = second @ weights / sample.n
        if not (converged & (curvature > 0)).all():
            name = sample.variables[columns[np.argmin(converged & (curvature > 0)), -1]]
            raise ConvergenceError(
                f"A regression of {name!r} found no minimum of the loss, so there is no answer. "
                "The loss must be finite and smooth at all the residuals, outliers included, and "
                "curved at most of them. Try loss='huber'."
            )
        widening = self._for_exact_fits(second, span.shape[1], columns[:, -1])

        design = span @ self._columns * (root / np.sqrt(sample.n))  # orthonormal over the rows
        hessian = design * second[:, None] @ design.mT
        hessian += MIN_RESIDUAL_SHARE * curvature[:, None, None] * np.eye(len(hessian[0]))
        inverse = np.linalg.inv(upper[:, -count - 1 : -1, -count - 1 : -1]) / np.sqrt(sample.n)
        moves = inverse @ (design[:, -count:] @ ((start - residual) * root)[..., None])
        gradients = self._by_unit(design, first * scale * root, plain.residual_dof)
        scores = inverse @ np.linalg.inv(hessian)[:, -count:] @ gradients * widening[:, None, None]

        # Under independent errors, the working model needs only another error variance. The last
        # factor is Huber's correction for small samples.
        ratio = np.sqrt((first * scale) ** 2 @ weights / (start**2 @ weights)) / curvature
        unevenness = (second / curvature[:, None] - 1) ** 2 @ weights / sample.n
        ratio *= widening * (1 + len(hessian[0]) / sample.n * unevenness)
        roots = plain.root.copy()
        roots[:, 1, :, :-1] *= ratio[:, None, None]
        sandwich = upper_factor(scores.mT)
        roots[:, 0, :, :-1] = np.pad(sandwich, ((0, 0), (0, count + 1 - sandwich.shape[1]), (0, 0)))
        value = plain.value + np.pad(moves[..., 0], ((0, 0), (0, 1)))
        # Each variance is divided by the squared curvature, which few rows can carry.
        dof = plain.dof / (1 + 2 * plain.dof * unevenness[:, None, None] / sample.n)
        dof = np.maximum(dof, np.minimum(plain.dof, 1))
        return Estimates(value, plain.residual_dof, dof, roots, scores if by_unit else plain.scores)

    @cached_property
    def _columns(self) -> np.ndarray:
        """The mean, the covariates and the variables, orthonormal in the weighted mean."""
        return np.asarray(self.sample.whitened_rows().T / np.sqrt(self._weights))

    def _scale(self, residuals: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Return the median absolute deviations, scaled to be standard deviations if Gaussian."""
        # The scale sets the efficiency and not the estimand, so it needs no sampling weights.
        deviations = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
        scale = np.median(deviations, axis=1, keepdims=True) / ndtri(0.75)
        flat = scale[:, 0] <= MIN_RESIDUAL_SHARE * deviations.mean(axis=1)
        if flat.any():
            raise DataError(
                f"Over half of the residuals of {self.sample.variables[outcomes[flat][0]]!r} are "
                "equal, so they have no robust scale for the loss. Leave loss out."
            )
        return np.asarray(scale)

    def _for_exact_fits(self, second: np.ndarray, count: int, outcomes: np.ndarray) -> np.ndarray:
        """Return the factors on the errors that let the curvature be twice the other rows' at most.

        A fit can put one residual for each of its `count` regressors where a sharp loss bends most.
        """
        allowed = 2 * np.sort(second, axis=1)[:, :-count].mean(axis=1)
        curvature = second.mean(axis=1)
        if (sharp := curvature >= _MAX_WIDENING * allowed).any():
            raise ValueError(
                f"In a regression of {self.sample.variables[outcomes[sharp][0]]!r}, the loss has "
                "hardly any curvature but in the few rows that are fitted exactly, so there are no "
                "standard errors. Use a loss that bends over a wider range of residuals, such as "
                "'huber' or optax.log_cosh."
            )
        return np.asarray(np.maximum(curvature / allowed, 1))

    def _by_unit(self, design: np.ndarray, slopes: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """Return the units' gradients, inflated for leverage: (regressions, regressors, units)."""
        if self.sample.clusters is None:
            freedom = 1 - np.square(design).sum(axis=1)
            inflated = slopes / np.maximum(freedom, MIN_RESIDUAL_SHARE) ** (self.rows.power / 2)
            # A row that is fitted exactly shows nothing of its error, so it gets the typical one.
            typical = np.sqrt(np.vecdot(slopes, slopes) / dof)[:, None] * np.sqrt(
                np.maximum(self._weights, 1)
            )
            return np.asarray(
                design * np.where(freedom < MIN_RESIDUAL_SHARE, typical, inflated)[:, None]
            )
        numbers = self.sample.clusters[0]
        gradients = np.empty((*design.shape[:2], numbers.max() + 1))
        for clusters, members in clusters_by_size(numbers):
            rows = design.mT[:, members]
            inflated = without_own_fit(rows, slopes[:, members, None], power=1)
            gradients[:, :, clusters] = (rows * inflated).sum(axis=2).mT
        return gradients
