"""Benchmarks: how much a hidden confounder explains, if it is k times as strong as some columns.

The result is the pair of shares a and b that confounding.py defines. The formulas are those of
Cinelli and Hazlett (2020, doi:10.1111/rssb.12348).
"""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from jaxci.names import Pair
from jaxci.precision import AGREEMENT
from jaxci.sample.sample import Sample


class Benchmarks:
    """The benchmarks in the regression on the covariates and the columns that `adjusted` marks."""

    def __init__(self, sample: Sample, adjusted: np.ndarray, pair: Pair) -> None:
        n_fixed = len(sample.joint) - sample.d  # the columns of the intercept and the covariates
        covariates = sample.covariates if sample.table is None else sample.table.labels[: -sample.d]
        (variables,) = adjusted.nonzero()
        columns = [*range(n_fixed), *(n_fixed + variables), *(n_fixed + np.array(pair))]
        basis, upper = np.linalg.qr(sample.joint[:, columns])
        # A row of the inverse is the direction of one column's residual on all the others.
        inverse = solve_triangular(upper, np.eye(len(upper)))
        self._directions = inverse[n_fixed - len(covariates) :]  # after any intercept
        self._labels = [*covariates, *(sample.variables[k] for k in variables)]
        self._indicators = {
            label: levels @ basis for label, levels in _complete_indicators(sample).items()
        }

    def shares(self, names: Sequence[Hashable], times: float) -> tuple[float, float] | None:
        """Return the shares a and b for these columns, or None if the others determine them."""
        rows = [place for place, label in enumerate(self._labels) if label in names]
        # The sample omits indicators that other columns determine. Without the named columns, such
        # an indicator could take their place, so all the levels of the other categories count.
        others = [levels for label, levels in self._indicators.items() if label not in names]
        directions = _orthogonal_part(self._directions[rows], others)
        return _shares(directions, times) if len(directions) else None


def _complete_indicators(sample: Sample) -> dict[Hashable, np.ndarray]:
    """Return each categorical covariate's indicators of all levels, in `joint`'s coordinates.

    If the data are not centred and the covariates span the constant, it is included with the key
    None.
    """
    if sample.table is None or (sample.center and len(sample.covariates) < 2 and not sample.lags):
        return {}
    in_use = sample.in_use
    levels = {label: codes[in_use].astype(int) for label, codes in sample.levels.items()}
    if not sample.center:
        levels[None] = np.zeros(sample.n, int)
    sums = {
        label: np.zeros((codes.max() + 1, len(sample.joint))) for label, codes in levels.items()
    }
    sqrt_weights = np.ones(sample.n) if sample.weights is None else np.sqrt(sample.weights)
    done = 0
    for block in sample.whitened_blocks() if levels else ():
        rows = slice(done, done + len(block))
        for label, codes in levels.items():
            np.add.at(sums[label], codes[rows], block * sqrt_weights[rows, None] / sample.n)
        done += len(block)
    if None in sums and not np.isclose(np.linalg.norm(sums[None][:, : -sample.d]), 1, rtol=1e-9):
        del sums[None]
    return sums


def _orthogonal_part(rows: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Return a basis of the part of the span of `rows` that is orthogonal to all the `others`."""
    basis = np.linalg.qr(rows.T)[0].T
    if not others or not len(basis):
        return basis
    stacked = np.vstack(others)
    stacked /= np.maximum(np.linalg.norm(stacked, axis=1, keepdims=True), np.finfo(float).tiny)
    rotation, overlap, _ = np.linalg.svd(basis @ stacked.T, full_matrices=len(basis) > len(stacked))
    return np.asarray(rotation.T[(overlap > AGREEMENT).sum() :] @ basis)


def _shares(directions: np.ndarray, times: float) -> tuple[float, float]:
    """Return the shares a and b, given the directions that only the benchmark columns explain.

    The last two coordinates belong to the cause and the effect. The benchmark has the partial R² p
    with the cause, and q with the effect given the cause. Simply multiplying these by `times` would
    understate the shares.
    """
    p, q = (
        np.square(np.linalg.qr(part.T)[0][-1]).sum() for part in (directions[:, :-1], directions)
    )
    a = times * p / (1 - p)
    if a >= 1:  # the confounder would explain all of the cause's residual variance
        return 1.0, 1.0
    # Given the cause, the confounder and the benchmark are correlated, with this R².
    induced = a * p / (1 - times * p)
    b = (times**0.5 + induced**0.5) ** 2 / (1 - induced) * q / (1 - q)
    return float(a), float(min(b, 1))
