"""Warnings about standardised or binary columns, whose error variances cannot be compared."""

import numpy as np

from jaxci.errors import AssumptionWarning, warn
from jaxci.names import listing
from jaxci.sample.sample import Sample

_FIRST_ROWS = 20  # these show that almost any continuous column is not binary


def warn_about_units(sample: Sample) -> None:
    """Warn about standardised and binary columns."""
    warn_if_standardised(sample)
    if sample.table is None:
        return
    binary = binary_columns(sample.table.values[sample.in_use, -sample.d :])
    if binary:
        warn(
            f"Binary column: {listing((sample.variables[k] for k in binary), most=sample.d)}. "
            "Such a column's error is not Gaussian, and its variance is tied to its mean, so the "
            "region may not keep its level. Pass it as a covariate if it is upstream of all the "
            "others, leave it out, or use the method jaxci.Robust(math.inf).",
            AssumptionWarning,
        )


def warn_if_standardised(sample: Sample) -> None:
    """Warn if every column seems to have been scaled to a variance of 1."""
    if _looks_standardised(sample):
        warn(
            "Every variable has variance 1, so the columns look standardised (or this is a "
            "correlation matrix). That destroys the equal error variances that identify the "
            "direction of effects, and the region may miss the truth. Use the original units, or "
            "the method jaxci.Robust(math.inf), for which units do not matter.",
            AssumptionWarning,
        )


def _looks_standardised(sample: Sample) -> bool:
    """Return whether every variance, with divisor n or n − 1, is too close to 1 for chance."""
    n = sample.n
    variances = (sample.joint[:, -sample.d :] ** 2).sum(axis=0)
    tolerance = max(min(1e-3, 0.01 / np.sqrt(n)), 1e-6)
    return any(np.abs(variances * divisor - 1).max() < tolerance for divisor in (1, n / (n - 1)))


def binary_columns(values: np.ndarray) -> list[int]:
    """Return the indices of the columns that take two values only."""
    suspects = np.flatnonzero(_two_valued(values[:_FIRST_ROWS]))
    return [k for k in suspects.tolist() if _two_valued(values[:, k])]


def _two_valued(values: np.ndarray) -> np.ndarray:
    return np.asarray(((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0))
