"""The strength of a hidden confounder that is as strong as observed columns, or a multiple.

The formulas are those of Cinelli and Hazlett (2020, doi:10.1111/rssb.12348).
"""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from jaxci.names import Pair
from jaxci.precision import AGREEMENT
from jaxci.sample.sample import Sample


class Benchmarks:
    """The regression on the covariates and on the columns that `adjusted` marks."""

    def __init__(self, sample: Sample, adjusted: np.ndarray, pair: Pair) -> None:
        fixed = len(sample.joint) - sample.d
        covariates = sample.covariates if sample.table is None else sample.table.labels[: -sample.d]
        (variables,) = adjusted.nonzero()
        columns = [*range(fixed), *(fixed + variables), *(fixed + np.array(pair))]
        basis, upper = np.linalg.qr(sample.joint[:, columns])
        # A row of the inverse is the direction of one column's residual on all the others.
        inverse = solve_triangular(upper, np.eye(len(upper)))
        self._directions = inverse[fixed - len(covariates) :]  # after any intercept
        self._labels = [*covariates, *(sample.variables[k] for k in variables)]
        self._indicators = {k: found @ basis for k, found in _complete_indicators(sample).items()}

    def shares(self, names: Sequence[Hashable], times: float) -> tuple[float, float] | None:
        """Return the two shares for these columns, unless the others determine them."""
        rows = [place for place, label in enumerate(self._labels) if label in names]
        # Redundant indicators were dropped, and without these columns they could fill in for them.
        others = [found for label, found in self._indicators.items() if label not in names]
        own = _orthogonal_part(self._directions[rows], others)
        return _shares(own, times) if len(own) else None


def _complete_indicators(sample: Sample) -> dict[Hashable, np.ndarray]:
    """Return all the levels of each categorical covariate, in the coordinates of `joint`.

    Without centring, the constant is there too, under None, if the covariates span it.
    """
    if sample.table is None or (sample.center and len(sample.covariates) < 2):
        return {}
    in_use = slice(None) if sample.selection is None else sample.selection
    levels = {label: codes[in_use].astype(int) for label, codes in sample.levels.items()}
    if not sample.center:
        levels[None] = np.zeros(sample.n, int)
    sums = {
        label: np.zeros((codes.max() + 1, len(sample.joint))) for label, codes in levels.items()
    }
    root = np.ones(sample.n) if sample.weights is None else np.sqrt(sample.weights)
    done = 0
    for block in sample.whitened_blocks() if levels else ():
        rows = slice(done, done + len(block))
        for label, codes in levels.items():
            np.add.at(sums[label], codes[rows], block * root[rows, None] / sample.n)
        done += len(block)
    if None in sums and not np.isclose(np.linalg.norm(sums[None][:, : -sample.d]), 1, rtol=1e-9):
        del sums[None]
    return sums


def _orthogonal_part(rows: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Return a basis of the part of the span of `rows` that is orthogonal to all the `others`."""
    own = np.linalg.qr(rows.T)[0].T
    if not others or not len(own):
        return own
    stacked = np.vstack(others)
    stacked /= np.maximum(np.linalg.norm(stacked, axis=1, keepdims=True), np.finfo(float).tiny)
    turn, overlap, _ = np.linalg.svd(own @ stacked.T, full_matrices=len(own) > len(stacked))
    return np.asarray(turn.T[(overlap > AGREEMENT).sum() :] @ own)


def _shares(own: np.ndarray, times: float) -> tuple[float, float]:
    """Return the shares a and b of the directions that only the benchmark explains.

    The last two coordinates belong to the cause and the effect. The benchmark's own partial R², p
    with the cause and q with the effect given the cause, would understate the shares.
    """
    p, q = (np.square(np.linalg.qr(part.T)[0][-1]).sum() for part in (own[:, :-1], own))
    a = times * p / (1 - p)
    if a >= 1:  # it would explain all that is left of the cause
        return 1.0, 1.0
    # Given the cause, the confounder and the benchmark are correlated, with this R².
    induced = a * p / (1 - times * p)
    b = (times**0.5 + induced**0.5) ** 2 / (1 - induced) * q / (1 - q)
    return float(a), float(min(b, 1))
