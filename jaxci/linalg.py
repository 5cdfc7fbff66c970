"""Triangular factors, which stand in for covariance matrices.

A covariance matrix squares the condition number of the data, and long causal chains reach 1e10
before squaring. So everything starts from an upper triangular R with RᵀR = S.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack

# A block stays in the cache.
_BLOCK_ROWS = 4096
_BLOCK_ENTRIES = 2**16


def upper_factor(matrix: np.ndarray) -> np.ndarray:
    """Return R of the QR decomposition: (..., m, k) -> (..., min(m, k), k)."""
    # The raw form is transposed, and keeps its reflections below the diagonal. Masking them here
    # takes half the time of ``mode="r"`` on small matrices.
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
    """Return R of the QR decomposition of the shifted rows, after a column of ones if asked.

    Each row, with its one, is multiplied by the root of its weight.
    """
    done = 0
    first = int(intercept)
    width = first + len(shift)
    factor = np.zeros((width, width))
    for block in blocks:
        stacked = np.empty((width + len(block), width), order="F")
        stacked[:width] = factor
        stacked[width:, :first] = 1.0
        np.subtract(block, shift, out=stacked[width:, first:])
        if weights is not None:
            stacked[width:] *= np.sqrt(weights[done : done + len(block), None])
        done += len(block)
        # In place, which saves `upper_factor`'s copies of every block.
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

    The shape is (b, d). Entry k is the standard deviation of k given A.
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
    """Order each set first, then k, then the rest.

    For each block, yield where its columns belong, its factors, the place of k, and the row there.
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


def root_of(covariance: np.ndarray) -> np.ndarray:
    """Return A with AᵀA the symmetric matrix, after any negative eigenvalue is raised to zero."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT)


def signed_root(rows: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Return `root_of` the sum of the rows' outer products times their signs, without squaring."""
    if (signs >= 0).all():
        return upper_factor(rows[..., signs > 0, :])
    basis, upper = np.linalg.qr(rows)
    return np.asarray(root_of(basis.mT * signs @ basis) @ upper)


def condition_on(vectors: np.ndarray, parent: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Project one vector out of the others, and drop it: (·, r, r) -> (b, r − 1, r − 1).

    Result b is ``vectors[parent[b]]`` without its row ``chosen[b]``. A Householder reflection
    turns that row onto the first axis, which is then dropped. If the vectors are triangular in
    nearly the order in which they are chosen, it leaves the later axes untouched, and so keeps
    small conditional variances accurate beside huge unconditional ones.
    """
    width = vectors.shape[1] - 1
    others = np.arange(width)
    result = np.empty((len(parent), width, width))
    size = max(1, _BLOCK_ENTRIES // (width + 1) ** 2)
    for start in range(0, len(parent), size):
        part = slice(start, start + size)
        normal = vectors[parent[part], chosen[part]]
        length = np.sqrt(np.einsum("bm,bm->b", normal, normal))
        normal[:, 0] += np.copysign(length, normal[:, 0])  # this sign never cancels
        rest = vectors[parent[part, None], others + (others >= chosen[part, None])]
        along = np.einsum("brm,bm->br", rest, normal) / (length * np.abs(normal[:, 0]))[:, None]
        np.subtract(rest[:, :, 1:], along[:, :, None] * normal[:, None, 1:], out=result[part])
    return result


def _upper_factors(factor: np.ndarray, orders: np.ndarray) -> np.ndarray:
    return upper_factor(factor.T[orders].swapaxes(-1, -2))
