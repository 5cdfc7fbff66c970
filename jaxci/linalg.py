"""Linear algebra on triangular factors, which are used in place of covariance matrices.

Forming a covariance matrix S squares the condition number of the data, which for long causal chains
can already be 1e10. So computations start from an upper triangular R with RᵀR = S, which is called
the factor. This module uses NumPy; the JAX counterpart is fits/numerics/linear_algebra.py.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack

# Large arrays are processed in blocks that fit in the processor's cache.
_BLOCK_ROWS = 4096
_BLOCK_ENTRIES = 2**16


def upper_factor(matrix: np.ndarray) -> np.ndarray:
    """Return R of the QR decomposition: (..., m, k) -> (..., min(m, k), k)."""
    # The raw form is transposed, and stores the Householder reflections below the diagonal. On
    # small matrices, masking them here takes half the time of ``mode="r"``.
    raw = np.linalg.qr(matrix, mode="raw")[0].swapaxes(-1, -2)
    rows = np.arange(min(matrix.shape[-2:]))
    return np.where(rows[:, None] <= np.arange(matrix.shape[-1]), raw[..., : len(rows), :], 0.0)


def row_blocks(values: np.ndarray, selection: np.ndarray | None) -> Iterator[np.ndarray]:
    """Yield the selected rows (all, if None) in blocks, so that they are never copied whole."""
    for start in range(0, len(values), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        yield values[rows] if selection is None else values[rows][selection[rows]]


def factor_of_rows(
    blocks: Iterable[np.ndarray],
    shift: np.ndarray,
    intercept: bool,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Return R of the QR decomposition of the rows minus `shift`, one block at a time.

    With `intercept`, a column of ones comes first. Each row, including its one, is multiplied by
    the square root of its weight.
    """
    rows_done = 0
    first = int(intercept)
    width = first + len(shift)
    factor = np.zeros((width, width))
    for block in blocks:
        stacked = np.empty((width + len(block), width), order="F")
        stacked[:width] = factor
        stacked[width:, :first] = 1.0
        np.subtract(block, shift, out=stacked[width:, first:])
        if weights is not None:
            stacked[width:] *= np.sqrt(weights[rows_done : rows_done + len(block), None])
        rows_done += len(block)
        # LAPACK works in place here, whereas `upper_factor` would copy every block.
        reflected = lapack.dgeqrf(stacked, overwrite_a=True)[0]
        factor = np.triu(reflected[:width])
    return factor


def ordered_factors(factor: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of S in each ordering: (..., d) -> (..., d, d)."""
    upper = _upper_factors(factor, orders)
    signs = np.sign(upper.diagonal(axis1=-2, axis2=-1))
    return (upper * signs[..., None]).swapaxes(-1, -2)


def cholesky_columns(factor: np.ndarray, given: np.ndarray, of: np.ndarray) -> np.ndarray:
    """Return Cov(·, k | A) / √Var(k | A), for k = ``of[b]`` and the set A that ``given[b]`` marks.

    This is column k of the Cholesky factor in any ordering that starts with A and then k. The shape
    is (b, d). Entry k is the standard deviation of k given A.
    """
    result = np.empty(given.shape)
    for cells, _, _, rows in _factors_after(factor, given, of):
        result[cells] = rows
    return result


def factor_rows_after(factor: np.ndarray, given: np.ndarray, of: int) -> np.ndarray:
    """Return `cholesky_columns`, and each variable's variance given A and k: (2, b, d)."""
    result = np.empty((2, *given.shape))
    for cells, upper, place, rows in _factors_after(factor, given, np.full(len(given), of)):
        below = np.arange(len(factor)) > place[:, None]
        result[0][cells] = rows
        result[1][cells] = np.einsum("bm,bmk,bmk->bk", below, upper, upper)
    return result


def _factors_after(
    factor: np.ndarray, given: np.ndarray, of: np.ndarray
) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the factors for the orderings that have a set A first, then k, then the rest.

    The sets are processed in blocks. Each block yields four things: the indices that put its
    results back in the variables' original order, its factors, the position of k in each ordering,
    and each factor's row at that position, with a positive diagonal entry.
    """
    rank = np.where(given, np.uint8(0), np.uint8(2))
    rank[np.arange(len(of)), of] = 1
    size = max(1, _BLOCK_ENTRIES // factor.size)
    for start in range(0, len(of), size):
        orders = rank[start : start + size].argsort(axis=1, kind="stable")
        place = given[start : start + size].sum(axis=1)
        batch = np.arange(len(orders))
        upper = _upper_factors(factor, orders)
        rows = upper[batch, place]
        rows *= np.sign(rows[batch, place])[:, None]
        yield (start + batch[:, None], orders), upper, place, rows


def residuals_on_sets(
    factor: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress all the other variables on each of some sets of one size.

    A variable is represented by its column of the factor. For r other variables, return their
    indices (sets, r), the projection onto each set (sets, d, d), and the residuals (sets, r, d).
    """
    size = int(members[0].sum())
    columns = np.argsort(~members, axis=1, kind="stable")
    basis, upper = np.linalg.qr(factor.T[columns].mT)
    projection = basis[:, :, :size] @ basis[:, :, :size].mT
    return columns[:, size:], projection, (basis[:, :, size:] @ upper[:, size:, size:]).mT


def root_of(covariance: np.ndarray) -> np.ndarray:
    """Return a square root A of a symmetric matrix, so that AᵀA is that matrix.

    Negative eigenvalues are first replaced by zero.
    """
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT)


def signed_root(rows: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Return `root_of` the matrix Σ sᵢ rᵢ rᵢᵀ, for rows rᵢ with signs sᵢ.

    The sum itself is never formed, since that would square the condition number.
    """
    if (signs >= 0).all():
        return upper_factor(rows[..., signs > 0, :])
    basis, upper = np.linalg.qr(rows)
    return np.asarray(root_of(basis.mT * signs @ basis) @ upper)


def condition_on(vectors: np.ndarray, parent: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Regress one variable out of the others, and drop it: (·, r, r) -> (b, r − 1, r − 1).

    Each row of a matrix in `vectors` represents a variable, and the rows' inner products are the
    covariances. Result b represents the variables of ``vectors[parent[b]]`` given the one in row
    ``chosen[b]``.

    A Householder reflection maps the chosen row onto the first axis, which is then dropped. If the
    rows are triangular in nearly the order in which they are chosen, the reflection leaves the
    later axes untouched. Small conditional variances then stay accurate even if the unconditional
    ones are huge.
    """
    width = vectors.shape[1] - 1
    others = np.arange(width)
    result = np.empty((len(parent), width, width))
    size = max(1, _BLOCK_ENTRIES // (width + 1) ** 2)
    for start in range(0, len(parent), size):
        part = slice(start, start + size)
        normal = vectors[parent[part], chosen[part]]
        length = np.sqrt(np.einsum("bm,bm->b", normal, normal))
        normal[:, 0] += np.copysign(length, normal[:, 0])  # this sign avoids cancellation
        rest = vectors[parent[part, None], others + (others >= chosen[part, None])]
        along = np.einsum("brm,bm->br", rest, normal) / (length * np.abs(normal[:, 0]))[:, None]
        np.subtract(rest[:, :, 1:], along[:, :, None] * normal[:, None, 1:], out=result[part])
    return result


def _upper_factors(factor: np.ndarray, orders: np.ndarray) -> np.ndarray:
    return upper_factor(factor.T[orders].swapaxes(-1, -2))
