"""Decide which cells are missing: by the usual marks, or by the user's own."""

import re
from collections import Counter
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from jaxci.errors import DataWarning, warn
from jaxci.files.cells import Absent, Row, is_missing, value
from jaxci.files.columns import Column
from jaxci.names import listing

_DASHES = re.compile(r"[-–—−]+")
_PLUSES = re.compile(r"\++")
_CODES = (-99999, -9999, -999, -99, 999, 9999, 99999)


def flag(rows: list[Row], marks: Collection[str]) -> list[Row]:
    """Flag the cells that hold one of the user's marks, so that they are not taken for names."""
    flagged = {mark: Absent(mark) for mark in marks}
    return [Row(row.number, [flagged.get(cell, cell) for cell in row.cells]) for row in rows]


def without_flagged(column: Column) -> Column:
    """Empty the cells that were flagged."""
    return column._replace(cells=["" if isinstance(c, Absent) else c for c in column.cells])


def without_marks(column: pd.Series, marks: Collection[str] | None) -> pd.Series:
    """Make missing the values among the user's marks. The mark -999 also matches -999.0."""
    if not marks:
        return column
    numbers = [number for mark in marks if (number := value(mark, ".")) is not None]
    if column.dtype.kind == "f":
        # A file in single precision has rounded a code such as 99.9.
        return column.mask(
            column.isin([*numbers, *(float(np.float32(x)) for x in numbers if x % 1)])
        )
    return column.mask(column.astype(object).isin([*marks, *numbers]))


def marks_in_text(column: Column, holds_levels: bool) -> set[str]:
    """Return the usual marks of a missing value in a column of text, and name them in a warning."""
    counts = Counter(column.cells)
    marks = {cell for cell in counts if cell and is_missing(cell)}
    if any(map(_PLUSES.fullmatch, counts)):
        marks = {mark for mark in marks if not _DASHES.fullmatch(mark)}
    if holds_levels:  # beside the levels "Low" and "High", "None" is a third level
        marks = {mark for mark in marks if mark.lower() not in ("none", "nil")}
    if marks:
        warn(
            f"In {column}, {listing(sorted(marks))} was read as a missing value in "
            f"{sum(counts[mark] for mark in marks):,} of {len(column.cells):,} rows. If it is a "
            "level, list the real marks of a missing value with na_values=[...], or give "
            "na_values=[] if only empty cells are missing.",
            DataWarning,
        )
    return marks


def warn_of_code(values: np.ndarray, place: Callable[[int], str]) -> None:
    """Warn of a value such as -999 that lies far from all the others. `place` points to value k."""
    coded = np.isin(values, _CODES)
    others = values[~coded & np.isfinite(values)]
    if not coded.any() or others.size < 5:
        return
    far = np.flatnonzero(coded & (np.abs(values - np.median(others)) > 4 * np.ptp(others)))
    if far.size:
        warn(
            f"{place(int(far[0]))} looks like a code for a missing value, but was read as a "
            "number. If it is a code, list it in na_values=[...].",
            DataWarning,
        )
