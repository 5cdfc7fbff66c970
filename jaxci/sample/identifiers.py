"""Warn about a variable that numbers the rows, and is not a measurement.

Its variance is huge, so the fit places it last. Its residual variance then dominates the RSS, and
hides the differences between orderings.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxci.errors import AssumptionWarning, warn_with_advice
from jaxci.names import is_identifier_name, is_time_name

# With fewer rows, a measurement can look like a counter by chance.
_MIN_ROWS = 10
_REMEDY_FOR_IDENTIFIER = (
    "Leave it out if it only labels the rows. If it labels groups of rows, give it to cluster=... "
    "for cluster-robust standard errors. For fixed effects, pass it as a covariate and make it "
    "categorical with astype('category') or read_table's categorical=[...]."
)
_REMEDY_FOR_TIME = "Leave it out, or pass it as a covariate to allow for a linear trend."


def warn_about_identifiers(
    values: np.ndarray, labels: Sequence[Hashable], spans: np.ndarray, dropped: int
) -> None:
    """Warn of each column that looks like an identifier, a counter or a time index.

    `spans` are the columns' ranges, and `dropped` counts the rows left out for missing values.
    """
    n = len(values)
    if n < _MIN_ROWS:
        return
    # The first rows and the range rule out almost every column without a pass over all its rows.
    first = values[:_MIN_ROWS]
    rises = (first[1:] > first[:-1]).sum(axis=0).tolist()
    for k, (label, span) in enumerate(zip(labels, spans.tolist(), strict=True)):
        if is_identifier_name(label) and span > 1 and _is_whole(values[:, k]):
            description = "an identifier"
        elif is_time_name(label) and _looks_like_time(values[:, k]):
            description = "a time index"
        elif rises[k] in (0, _MIN_ROWS - 1) and _is_counter(values[:, k]):
            description = "a counter or a time index"
        elif n <= span + 1 <= n + dropped and _are_distinct_integers(values[:, k]):
            description = "an identifier"
        else:
            continue
        _warn(label, description)


def warn_about_identifier_variances(
    variances: np.ndarray, labels: Sequence[Hashable], n: int
) -> None:
    """Warn of each variable with an identifier's name and the variance of n distinct integers."""
    # That variance is at least (n² − 1)/12. The divisor 13 allows for a rounded matrix.
    for label, variance in zip(labels, variances, strict=True):
        if n >= _MIN_ROWS and is_identifier_name(label) and variance > n**2 / 13:
            _warn(label, "an identifier")


def _warn(label: Hashable, description: str) -> None:
    remedy = _REMEDY_FOR_IDENTIFIER if description == "an identifier" else _REMEDY_FOR_TIME
    warn_with_advice(
        f"Column {label!r} looks like {description}, and not like a measurement.",
        f"As a variable such a column can make every region far too wide, or wrong. {remedy}",
        AssumptionWarning,
    )


def _is_whole(column: np.ndarray) -> bool:
    return all((part == np.floor(part)).all() for part in (column[:_MIN_ROWS], column))


def _are_distinct_integers(column: np.ndarray) -> bool:
    return _is_whole(column) and len(np.unique(column)) == len(column)


def _looks_like_time(column: np.ndarray) -> bool:
    """Return whether the column is monotone, or rises far more often than it falls.

    Time does the latter if it restarts for each subject.
    """
    forward = np.count_nonzero(column[1:] > column[:-1])
    back = np.count_nonzero(column[1:] < column[:-1])
    # For a measured duration, rises minus falls has mean 0 and standard deviation √(n / 3).
    return bool(forward == 0 or back == 0 or forward - back > 3 * np.sqrt(len(column)))


def _is_counter(column: np.ndarray) -> bool:
    """Return whether the column is strictly monotone, in integers or mostly in equal steps."""
    if not ((column[1:] > column[:-1]).all() or (column[1:] < column[:-1]).all()):
        return False
    # A sorted measurement has uneven steps. The tolerance is for rounded ones, such as 1/12.
    steps = np.diff(column[:1000])
    even = np.isclose(steps, np.median(steps), rtol=0.02, atol=0)
    return bool(even.mean() > 0.5) or _is_whole(column)
