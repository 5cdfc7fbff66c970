"""Turn a column's cells into numbers, with the decimal mark that the file uses.

A cell is missing if it holds one of the usual marks, or else one of the user's own.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn
from jaxci.files.cells import Absent, Row, Stored, is_missing, read_logical, value
from jaxci.files.layout import Column
from jaxci.names import is_identifier_name, listing

_GIVE_DECIMAL = "Give the decimal mark with decimal='.' or decimal=','."
_BARE = re.compile(r"[0-9.,eE+na-]*")
_WITH_UNIT = re.compile(r"[-+(]?[$€£¥]?\s?[-+]?[\d.,\s]*\d\s?[%$€£¥)]?")
_OTHER = {".": ",", ",": "."}
_ROWS_PER_LEVEL = 10  # on average; a measurement repeats its values less often

_DASHES = re.compile(r"[-–—−]+")
_PLUSES = re.compile(r"\++")
_CODES = (-99999, -9999, -999, -99, 999, 9999, 99999)


class Reading(NamedTuple):
    """A column read both ways. NaN stands for a cell that is missing or is no such number."""

    column: Column
    values: dict[str, np.ndarray]  # by decimal mark

    def only(self, mark: str) -> np.ndarray:
        """Return the indices of the cells that are numbers with this mark alone."""
        other = self.values[_OTHER[mark]]
        return np.flatnonzero(~np.isnan(self.values[mark]) & np.isnan(other))

    def doubtful(self) -> np.ndarray:
        """Return the indices of the cells, such as 1,234, whose value depends on the mark."""
        point = self.values["."]
        comma = self.values[","]
        return np.flatnonzero((point < comma) | (point > comma))


def convert(
    columns: list[Column],
    rows: Sequence[int],
    decimal: str | None,
    delimiter: str | None,
    groupings: Collection[str] = (),
    is_absent: Callable[[str], bool] = is_missing,
) -> list[np.ndarray | None]:
    """Return each column as floats, or None if it holds text.

    `rows` are the numbers of the rows in the file. The columns named in `groupings` can mix numbers
    and text. `is_absent` tells the cells that are missing.
    """
    readings = [_read_both_ways(column) for column in columns]
    numeric = [reading for reading in readings if _is_numeric(reading, rows, groupings, is_absent)]
    mark = decimal or _decimal_mark(numeric, rows, delimiter)
    converted = {reading.column.number: _with_mark(reading, mark, rows) for reading in numeric}
    return [converted.get(column.number) for column in columns]


def _with_mark(reading: Reading, mark: str, rows: Sequence[int]) -> np.ndarray:
    wrong = reading.only(_OTHER[mark])
    if wrong.size:
        place = reading.column.place(rows, wrong[0])
        raise DataError(f"{place} is not a number with the decimal mark {mark!r}.")
    return reading.values[mark]


def _read_both_ways(column: Column) -> Reading:
    cells = column.cells
    if values := _read_plain(cells):
        return Reading(column, values)
    if (logical := read_logical(cells)) is not None:
        return Reading(column, dict.fromkeys(".,", logical))
    values = {mark: np.array([value(cell, mark) for cell in cells], dtype=float) for mark in ".,"}
    return Reading(column, values)


def _read_plain(cells: Sequence[str]) -> dict[str, np.ndarray] | None:
    """Read the usual column quickly: bare numbers, one of which proves their decimal mark."""
    filled = [cell if cell and cell != "NA" else "nan" for cell in cells]
    text = "".join(filled)
    mark = "," if "," in text else "."
    other = _OTHER[mark]
    if other in text or not _BARE.fullmatch(text) or Stored in set(map(type, cells)):
        return None
    if mark in text and all(value(cell, other) is not None for cell in cells if mark in cell):
        return None
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in filled])
    except ValueError:
        return None
    return {mark: values, other: np.where([mark in cell for cell in cells], np.nan, values)}


def _is_numeric(
    reading: Reading,
    rows: Sequence[int],
    groupings: Collection[str],
    is_absent: Callable[[str], bool],
) -> bool:
    """Tell numbers from text, and refuse a column of numbers that has text in it."""
    cells = reading.column.cells
    neither = np.isnan(reading.values["."]) & np.isnan(reading.values[","])
    text = [k for k in np.flatnonzero(neither).tolist() if not is_absent(cells[k])]
    if not text:
        return True
    if len(text) > (~neither).sum() and not _WITH_UNIT.fullmatch(cells[text[0]]):
        return False
    if is_identifier_name(reading.column.label) and len(set(cells)) == len(cells):
        return False  # labels such as 16, 17a and 17b
    if str(reading.column.label) in groupings and len(set(cells)) <= len(cells) / _ROWS_PER_LEVEL:
        return False  # levels such as 0, 1 and 2+
    more = f", nor are {len(text) - 1:,} more cells below it" if len(text) > 1 else ""
    raise DataError(
        f"{reading.column.place(rows, text[0])} is not a plain number{more}. Correct it, list it "
        "in na_values=[...] if it stands for a missing value, or choose other columns with "
        "columns=[...]."
    )


def _decimal_mark(readings: list[Reading], rows: Sequence[int], delimiter: str | None) -> str:
    """Return the mark that the cells prove, or else the one that goes with the delimiter."""
    proofs = {
        mark: reading.column.place(rows, found[0])
        for reading in reversed(readings)
        for mark in ".,"
        if (found := reading.only(mark)).size
    }
    if len(proofs) == 2:
        raise DataError(
            f"The decimal marks differ. {proofs['.']} has a decimal point. {proofs[',']} has a "
            "decimal comma. Use one of them throughout."
        )
    mark = next(iter(proofs), "," if delimiter == ";" else ".")
    thousands = _OTHER[mark]
    for reading in readings:
        cells = reading.column.cells
        grouped = [k for k in reading.doubtful() if thousands in cells[k]]
        if not grouped:
            continue
        # Among 0,5 and 1,25, a lone 1.234 is more likely a slip than a thousand times as large.
        typed = [cell for cell in cells if mark in cell or isinstance(cell, Stored)]
        if not proofs or (typed and not any(thousands in cell for cell in typed)):
            k = grouped[0]
            small, large = sorted(abs(values[k]) for values in reading.values.values())
            raise DataError(
                f"{reading.column.place(rows, k)} is ambiguous: its size could be {small:g} or "
                f"{large:g}. {_GIVE_DECIMAL}"
            )
    return mark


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
