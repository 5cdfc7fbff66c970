"""Turn a column's cells into numbers, with the decimal mark that the file uses.

A cell is missing if it holds one of the usual marks, such as NA. If the user lists their own marks,
those replace the usual ones.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn_with_advice
from jaxci.files.cells import Row, StoredNumber, UserMissing, is_missing, read_booleans, value
from jaxci.files.layout import Column
from jaxci.names import is_identifier_name, listing

_DECIMAL_ADVICE = "Give the decimal mark with decimal='.' or decimal=','."
_PLAIN_NUMBER_CHARACTERS = re.compile(r"[0-9.,eE+na-]*")
_NUMBER_WITH_UNIT = re.compile(r"[-+(]?[$€£¥]?\s?[-+]?[\d.,\s]*\d\s?[%$€£¥)]?")
_OTHER_MARK = {".": ",", ",": "."}
_MIN_ROWS_PER_LEVEL = 10  # on average; a measurement repeats its values less often

_DASHES = re.compile(r"[-–—−]+")
_PLUSES = re.compile(r"\++")
_COMMON_MISSING_CODES = (-99999, -9999, -999, -99, 999, 9999, 99999)


class ParsedColumn(NamedTuple):
    """A column's values under each of the two decimal marks.

    A value is NaN if its cell is missing, or is not a number with that decimal mark.
    """

    column: Column
    values: dict[str, np.ndarray]  # by decimal mark

    def valid_only_with(self, mark: str) -> np.ndarray:
        """Return the indices of the cells that are numbers with this mark alone."""
        other = self.values[_OTHER_MARK[mark]]
        return np.flatnonzero(~np.isnan(self.values[mark]) & np.isnan(other))

    def ambiguous(self) -> np.ndarray:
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
    counts_as_missing: Callable[[str], bool] = is_missing,
) -> list[np.ndarray | None]:
    """Return each column as floats, or None if it holds text.

    `rows` are the numbers of the rows in the file. The columns named in `groupings` can mix numbers
    and text. `counts_as_missing` says whether a cell is a missing value.
    """
    parsed_columns = [_parse_with_both_marks(column) for column in columns]
    numeric = [
        parsed
        for parsed in parsed_columns
        if _is_numeric(parsed, rows, groupings, counts_as_missing)
    ]
    mark = decimal or _find_decimal_mark(numeric, rows, delimiter)
    converted = {parsed.column.number: _values_with_mark(parsed, mark, rows) for parsed in numeric}
    return [converted.get(column.number) for column in columns]


def _values_with_mark(parsed: ParsedColumn, mark: str, rows: Sequence[int]) -> np.ndarray:
    wrong = parsed.valid_only_with(_OTHER_MARK[mark])
    if wrong.size:
        cell = parsed.column.describe_cell(rows, wrong[0])
        raise DataError(f"{cell} is not a number with the decimal mark {mark!r}.")
    return parsed.values[mark]


def _parse_with_both_marks(column: Column) -> ParsedColumn:
    cells = column.cells
    if values := _parse_plain_numbers(cells):
        return ParsedColumn(column, values)
    if (booleans := read_booleans(cells)) is not None:
        return ParsedColumn(column, dict.fromkeys(".,", booleans))
    values = {mark: np.array([value(cell, mark) for cell in cells], dtype=float) for mark in ".,"}
    return ParsedColumn(column, values)


def _parse_plain_numbers(cells: Sequence[str]) -> dict[str, np.ndarray] | None:
    """Parse the usual kind of column quickly, or return None if it is of another kind.

    Its cells must be plain numbers. If any has a decimal mark, at least one must show that the
    mark is not a thousands separator.
    """
    filled = [cell if cell and cell != "NA" else "nan" for cell in cells]
    text = "".join(filled)
    mark = "," if "," in text else "."
    other = _OTHER_MARK[mark]
    if (
        other in text
        or not _PLAIN_NUMBER_CHARACTERS.fullmatch(text)
        or StoredNumber in set(map(type, cells))
    ):
        return None
    if mark in text and all(value(cell, other) is not None for cell in cells if mark in cell):
        return None
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in filled])
    except ValueError:
        return None
    return {mark: values, other: np.where([mark in cell for cell in cells], np.nan, values)}


def _is_numeric(
    parsed: ParsedColumn,
    rows: Sequence[int],
    groupings: Collection[str],
    counts_as_missing: Callable[[str], bool],
) -> bool:
    """Return whether the column holds numbers. Refuse one that has text among its numbers."""
    cells = parsed.column.cells
    is_not_number = np.isnan(parsed.values["."]) & np.isnan(parsed.values[","])
    text_indices = [
        k for k in np.flatnonzero(is_not_number).tolist() if not counts_as_missing(cells[k])
    ]
    if not text_indices:
        return True
    is_mostly_text = len(text_indices) > (~is_not_number).sum()
    if is_mostly_text and not _NUMBER_WITH_UNIT.fullmatch(cells[text_indices[0]]):
        return False
    if is_identifier_name(parsed.column.label) and len(set(cells)) == len(cells):
        return False  # labels such as 16, 17a and 17b
    if (
        str(parsed.column.label) in groupings
        and len(set(cells)) <= len(cells) / _MIN_ROWS_PER_LEVEL
    ):
        return False  # levels such as 0, 1 and 2+
    more = (
        f", nor are {len(text_indices) - 1:,} more cells below it" if len(text_indices) > 1 else ""
    )
    raise DataError(
        f"{parsed.column.describe_cell(rows, text_indices[0])} is not a plain number{more}. "
        "Correct it, list it in na_values=[...] if it stands for a missing value, or choose other "
        "columns with columns=[...]."
    )


def _find_decimal_mark(
    parsed_columns: list[ParsedColumn], rows: Sequence[int], delimiter: str | None
) -> str:
    """Return the decimal mark, and refuse a file in which it is ambiguous.

    A cell that is a number with only one of the marks decides. If there is no such cell, the mark
    is a comma in a file delimited by semicolons, and a point otherwise.
    """
    evidence = {
        mark: parsed.column.describe_cell(rows, indices[0])
        for parsed in reversed(parsed_columns)
        for mark in ".,"
        if (indices := parsed.valid_only_with(mark)).size
    }
    if len(evidence) == 2:
        raise DataError(
            f"The decimal marks differ. {evidence['.']} has a decimal point. {evidence[',']} has a "
            "decimal comma. Use one of them throughout."
        )
    mark = next(iter(evidence), "," if delimiter == ";" else ".")
    thousands = _OTHER_MARK[mark]
    for parsed in parsed_columns:
        cells = parsed.column.cells
        grouped = [k for k in parsed.ambiguous() if thousands in cells[k]]
        if not grouped:
            continue
        # Among 0,5 and 1,25, a single 1.234 is more likely a mistyped 1,234 than the number 1234.
        with_decimals = [cell for cell in cells if mark in cell or isinstance(cell, StoredNumber)]
        if not evidence or (with_decimals and not any(thousands in cell for cell in with_decimals)):
            k = grouped[0]
            small, large = sorted(abs(values[k]) for values in parsed.values.values())
            raise DataError(
                f"{parsed.column.describe_cell(rows, k)} is ambiguous: its size could be "
                f"{small:g} or {large:g}. {_DECIMAL_ADVICE}"
            )
    return mark


def flag_user_missing(rows: list[Row], marks: Collection[str]) -> list[Row]:
    """Flag the cells that hold one of the user's marks, so that they are not taken for names."""
    flagged = {mark: UserMissing(mark) for mark in marks}
    return [Row(row.number, [flagged.get(cell, cell) for cell in row.cells]) for row in rows]


def blank_user_missing(column: Column) -> Column:
    """Empty the cells that `flag_user_missing` has flagged."""
    return column._replace(cells=["" if isinstance(c, UserMissing) else c for c in column.cells])


def mask_user_missing(column: pd.Series, marks: Collection[str] | None) -> pd.Series:
    """Set the values that are among the user's marks to NaN. The mark -999 also matches -999.0."""
    if not marks:
        return column
    numbers = [number for mark in marks if (number := value(mark, ".")) is not None]
    if column.dtype.kind == "f":
        # A file in single precision has rounded a code such as 99.9.
        return column.mask(
            column.isin([*numbers, *(float(np.float32(x)) for x in numbers if x % 1)])
        )
    return column.mask(column.astype(object).isin([*marks, *numbers]))


def missing_marks_in_text(column: Column, holds_levels: bool) -> set[str]:
    """Return the usual missing-value marks that occur in a column of text, and warn of them."""
    counts = Counter(column.cells)
    marks = {cell for cell in counts if cell and is_missing(cell)}
    if any(map(_PLUSES.fullmatch, counts)):
        marks = {mark for mark in marks if not _DASHES.fullmatch(mark)}
    if holds_levels:  # beside the levels "Low" and "High", "None" is a third level
        marks = {mark for mark in marks if mark.lower() not in ("none", "nil")}
    if marks:
        warn_with_advice(
            f"In {column}, {listing(sorted(marks))} was read as a missing value in "
            f"{sum(counts[mark] for mark in marks):,} of {len(column.cells):,} rows.",
            "If it is a level, list the real marks of a missing value with na_values=[...], or "
            "give na_values=[] if only empty cells are missing.",
            DataWarning,
        )
    return marks


def warn_of_missing_code(values: np.ndarray, describe_cell: Callable[[int], str]) -> None:
    """Warn of a value such as -999 that lies far from all the others.

    `describe_cell` describes the value at a given index, for the message.
    """
    is_code = np.isin(values, _COMMON_MISSING_CODES)
    others = values[~is_code & np.isfinite(values)]
    if not is_code.any() or others.size < 5:
        return
    outlying = np.flatnonzero(is_code & (np.abs(values - np.median(others)) > 4 * np.ptp(others)))
    if outlying.size:
        warn_with_advice(
            f"{describe_cell(int(outlying[0]))} looks like a code for a missing value, but was "
            "read as a number.",
            "If it is a code, list it in na_values=[...].",
            DataWarning,
        )
