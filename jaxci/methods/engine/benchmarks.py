"""The strength of a hidden confounder that is as strong as an observed column."""

from collections.abc import Hashable

import numpy as np
from scipy.linalg import solve_triangular

from jaxci.methods.base import Pair
from jaxci.sample.sample import Sample

_NEGLIGIBLE = 1e-7  # the cosine between two directions that count as orthogonal


def benchmarks(
    sample: Sample, adjusted: np.ndarray, pair: Pair
) -> dict[Hashable, tuple[float, float]]:
    """Return the two shares of each covariate, and of each variable that `adjusted` marks."""
    fixed = len(sample.joint) - sample.d
    covariates = sample.covariates if sample.table is None else sample.table.labels[: -sample.d]
    (variables,) = adjusted.nonzero()
    columns = [*range(fixed), *(fixed + variables), *(fixed + np.array(pair))]
    basis, upper = np.linalg.qr(sample.joint[:, columns])
    # A row of the inverse is the direction of one column's residual on all the others.
    inverse = solve_triangular(upper, np.eye(len(upper)))
    places: dict[Hashable, list[int]] = {label: [] for label in sample.covariates}
    labels = [*covariates, *(sample.variables[k] for k in variables)]
    for place, label in enumerate(labels, start=fixed - len(covariates)):  # after any intercept
        places.setdefault(label, []).append(place)

    indicators = {label: found @ basis for label, found in _complete_indicators(sample).items()}
    shares = {}
    for label, rows in places.items():
        # Redundant indicators were dropped, and without this column they could fill in for it.
        others = [found for other, found in indicators.items() if other != label]
        own = _orthogonal_part(inverse[rows], others)
        if len(own):
            shares[label] = _shares(own)
    return shares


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
    stacked /= np.maximum(np.linalg.norm(stacked, axis=1, keepdims=True), 1e-300)
    turn, overlap, _ = np.linalg.svd(own @ stacked.T, full_matrices=len(own) > len(stacked))
    return np.asarray(turn.T[(overlap > _NEGLIGIBLE).sum() :] @ own)


def _shares(own: np.ndarray) -> tuple[float, float]:
    """Return the shares a and b of the directions that only one column explains.

    The last two coordinates belong to the cause and the effect. The column's own partial R², p with
    the cause and q with the effect given the cause, would understate the shares.
    """
    p, q = (np.square(np.linalg.qr(part.T)[0][-1]).sum() for part in (own[:, :-1], own))
    if p >= 0.5:  # a second column of this strength would explain all that is left of the cause
        return 1.0, 1.0
    a = p / (1 - p)
    return float(a), float(min((1 + a) / (1 - a) * q / (1 - q), 1))
