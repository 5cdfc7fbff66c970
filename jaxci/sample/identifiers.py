"""Notice a variable that numbers the rows and measures nothing.

Its variance is huge, so the fit places it last, and it then swamps every comparison of orderings.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxci.errors import AssumptionWarning, warn
from jaxci.names import is_identifier_name, is_time_name

# With fewer rows, a measurement can look like a counter by chance.
_FEWEST_ROWS = 10
_FOR_GROUPS = (
    "Leave it out if it only labels the rows. If it labels groups of rows, give it to cluster=... "
    "for cluster-robust standard errors. For fixed effects, pass it as a covariate and make it "
    "categorical with astype('category') or read_table's categorical=[...]."
)
_FOR_TIME = "Leave it out, or pass it as a covariate to allow for a linear trend."


def warn_about_identifiers(
    values: np.ndarray, labels: Sequence[Hashable], spans: np.ndarray, dropped: int
) -> None:
    """Warn of each column that looks like an identifier, a counter or a time index.

    `spans` are the columns' ranges, and `dropped` counts the rows left out for missing values.
    """
    n = len(values)
    if n < _FEWEST_ROWS:
        return
    # The first rows and the range clear almost every column without a pass over it.
    first = values[:_FEWEST_ROWS]
    rises = (first[1:] > first[:-1]).sum(axis=0).tolist()
    for k, (label, span) in enumerate(zip(labels, spans.tolist(), strict=True)):
        if is_identifier_name(label) and span > 1 and _is_whole(values[:, k]):
            kind = "an identifier"
        elif is_time_name(label) and _mostly_advances(values[:, k]):
            kind = "a time index"
        elif rises[k] in (0, _FEWEST_ROWS - 1) and _counts(values[:, k]):
            kind = "a counter or a time index"
        elif n <= span + 1 <= n + dropped and _is_shuffled_count(values[:, k]):
            kind = "an identifier"
        else:
            continue
        _warn(label, kind)


def warn_about_identifier_variances(
    variances: np.ndarray, labels: Sequence[Hashable], n: int
) -> None:
    """Warn of each variable that has an identifier's name, and varies as n whole numbers must."""
    # Distinct whole numbers have a variance of at least (n² − 1)/12, less what a file rounds off.
    for label, variance in zip(labels, variances, strict=True):
        if n >= _FEWEST_ROWS and is_identifier_name(label) and variance > n**2 / 13:
            _warn(label, "an identifier")


def _warn(label: Hashable, kind: str) -> None:
    remedy = _FOR_GROUPS if kind == "an identifier" else _FOR_TIME
    warn(
        f"Column {label!r} looks like {kind}, and not like a measurement. As a variable it "
        f"can make every region far too wide, or wrong. {remedy}",
        AssumptionWarning,
    )


def _is_whole(column: np.ndarray) -> bool:
    return all((part == np.floor(part)).all() for part in (column[:_FEWEST_ROWS], column))


def _is_shuffled_count(column: np.ndarray) -> bool:
    return _is_whole(column) and len(np.unique(column)) == len(column)


def _mostly_advances(column: np.ndarray) -> bool:
    """Whether it seldom steps back, as time does even where it restarts for each subject."""
    forward = np.count_nonzero(column[1:] > column[:-1])
    back = np.count_nonzero(column[1:] < column[:-1])
    # A measured duration steps either way equally often, with a standard deviation of √(n / 3).
    return bool(forward == 0 or back == 0 or forward - back > 3 * np.sqrt(len(column)))


def _counts(column: np.ndarray) -> bool:
    """Whether it only rises or only falls, in whole numbers or mostly in equal steps."""
    if not ((column[1:] > column[:-1]).all() or (column[1:] < column[:-1]).all()):
        return False
    # A sorted measurement has uneven steps. The tolerance is for rounded ones, such as 1/12.
    steps = np.diff(column[:1000])
    even = np.isclose(steps, np.median(steps), rtol=0.02, atol=0)
    return bool(even.mean() > 0.5) or _is_whole(column)
