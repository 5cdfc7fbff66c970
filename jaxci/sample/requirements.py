"""What a table or a covariance must satisfy. Each error names the cause and a remedy."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from scipy.linalg import lapack

from jaxci.errors import DataError
from jaxci.names import listing

_MAX_LISTED = 128


def check_shape(n: int, d: int, covariates: int, center: bool) -> None:
    """Require enough variables, and enough rows for them and for the covariates' columns."""
    if d < 2:
        raise DataError(f"At least 2 variables are needed, besides any covariates; got {d}.")
    needed = d + covariates + center
    if n < needed:
        extra = f" and {covariates} column(s) of covariates" if covariates else ""
        hint = " For a covariance matrix, use jaxci.fit_covariance." * (n == d + covariates)
        raise DataError(
            f"Too few rows: {d} variables{extra} need at least {needed} rows, and there are {n}. "
            f"Add rows or drop columns, and check that each row is one observation.{hint}"
        )


def complete_rows(
    values: np.ndarray, labels: Sequence[Hashable], missing: str
) -> np.ndarray | None:
    """Return the mask of rows without NaN, or None if that is all of them."""
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop'; got {missing!r}.")
    # A sum of squares is finite only if every value is. It is one quick pass, without a copy.
    flat = values.ravel(order="K")
    if not flat.size or math.isfinite(np.vdot(flat, flat)):
        return None

    def counted(mask: np.ndarray) -> str:
        counts = zip(labels, mask.sum(axis=0), strict=True)
        return ", ".join(f"{count} in {label!r}" for label, count in counts if count)

    infinite = counted(np.isinf(values))
    absent = np.isnan(values)
    if absent.all(axis=0).any():
        raise DataError(
            f"Empty column: {_list_marked(labels, absent.all(axis=0))}. All of its {len(values)} "
            "values are missing (NaN). Drop it."
        )
    faults = []
    if infinite:
        faults.append(f"The data hold infinite values: {infinite}. Correct or remove those rows.")
    if absent.any() and missing == "raise":
        faults.append(
            f"The data hold missing values (NaN): {counted(absent)}. "
            'Fill them in, or use missing="drop" to leave those rows out.'
        )
    if faults:
        raise DataError(" ".join(faults))
    return ~absent.any(axis=1) if absent.any() else None


def check_range(
    lowest: np.ndarray, highest: np.ndarray, labels: Sequence[Hashable], exempt: int = 0
) -> None:
    """Refuse constant columns after the first `exempt`, and numbers too extreme to square."""
    size = np.maximum(-lowest, highest)
    constant = lowest == highest
    extreme = (size > 1e30) | (size < 1e-30)
    if not (constant | extreme).any():
        return
    constant[:exempt] &= size[:exempt] == 0
    if constant.any():
        raise DataError(
            f"Constant column: {_list_marked(labels, constant)}. A column that never varies says "
            "nothing about effects. Drop it."
        )
    if extreme.any():
        raise DataError(
            f"The values of {_list_marked(labels, extreme)} are beyond 1e30 or all below 1e-30 in "
            "size. Look for a code that stands for a missing value, or rescale all columns alike."
        )


def check_not_collinear(factor: np.ndarray, noise: np.ndarray, labels: Sequence[Hashable]) -> None:
    """Refuse the columns if some linear combination of them is within their rounding `noise`.

    A limit on the condition number would also refuse long causal chains, which are valid input.
    """
    scaled = factor / noise
    # The least singular value is at least 1 / ‖inverse‖, which settles almost every case cheaply.
    inverse, singular = lapack.dtrtri(scaled)
    if not singular and np.vdot(inverse, inverse) < 1:
        return
    _, singular_values, directions = np.linalg.svd(scaled)
    if singular_values[-1] > 1:
        return
    # A column's contribution to the linear relation is its coefficient times its norm.
    contributions = np.linalg.norm(
        directions[singular_values <= max(1, singular_values[-1])], axis=0
    )
    contributions = contributions * np.maximum(np.linalg.norm(scaled, axis=0), 1)
    involved = contributions >= min(max(3.0, 1e-7 * contributions.max()), 0.1 * contributions.max())
    if involved.sum() == 1:
        raise DataError(
            f"Column {_list_marked(labels, involved)} is constant up to rounding error. Drop it."
        )
    raise DataError(
        f"The columns {_list_marked(labels, involved)} are collinear: up to rounding error, one "
        "is a linear function of the others. Drop the redundant one, such as a total or a copy."
    )


def covariance_factor(
    cov: np.ndarray, rounding: np.ndarray, labels: Sequence[Hashable]
) -> np.ndarray:
    """Return the upper Cholesky factor of a symmetric positive definite matrix."""
    if not np.isfinite(cov).all():
        broken = _list_marked(labels, ~np.isfinite(cov).all(axis=0))
        raise DataError(f"The covariance holds NaN or infinite values, in columns {broken}.")
    if (np.diag(cov) <= 0).any():
        raise DataError(
            "The covariance is not positive definite: the variance of "
            f"{_list_marked(labels, np.diag(cov) <= 0)} is not positive. Drop a constant variable."
        )
    scale = np.sqrt(np.diag(cov))
    check_range(-scale, scale, labels)
    correlation = cov / np.outer(scale, scale)
    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > max(1e-8, 4 * rounding.max()):
        a, b = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise DataError(
            f"The covariance is not symmetric: it has {cov[a, b]:.10g} for ({labels[a]!r}, "
            f"{labels[b]!r}) and {cov[b, a]:.10g} for ({labels[b]!r}, {labels[a]!r})."
        )
    correlation = (correlation + correlation.T) / 2
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    noise = rounding.max() * len(labels)
    if eigenvalues[0] <= noise:
        involved = _list_marked(
            labels, np.linalg.norm(eigenvectors[:, eigenvalues <= noise], axis=1) > 1e-4
        )
        cause = (
            "have a combination with negative variance"
            if eigenvalues[0] < -noise
            else "are collinear"
        )
        raise DataError(
            f"The covariance is not positive definite: {involved} {cause}. Drop a redundant "
            "variable, or pass the rows to jaxci.fit, which loses fewer digits."
        )
    return np.linalg.cholesky(correlation).T * scale


def _list_marked(labels: Sequence[Hashable], mask: np.ndarray) -> str:
    marked = dict.fromkeys(labels[k] for k in np.flatnonzero(mask).tolist())
    return listing(marked, most=_MAX_LISTED)
