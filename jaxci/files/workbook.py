"""The rows of a sheet in an .xlsx workbook."""

from __future__ import annotations

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxci.errors import DataError
from jaxci.extras import require
from jaxci.files import unpacking
from jaxci.files.cells import Row, Stored, is_number
from jaxci.names import listing, position

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

# A workbook is a zip archive, so its own size says little about the work of reading it.
MOST_UNPACKED_BYTES = 100_000_000
_MOST_CELLS = 10_000_000


def sheet_rows(content: bytes, sheet: str | None) -> list[Row]:
    """Return the rows of the named sheet, or of the only one with a table of numbers."""
    openpyxl = require("openpyxl", extra="excel", needed_by="Workbooks")
    fault = (
        "The file is a zip archive, but not a readable .xlsx workbook. "
        "Save the table again, as .xlsx or CSV."
    )
    with warnings.catch_warnings(), unpacking.if_damaged(fault):
        # openpyxl reports the styles and extensions that it skips, which hold no values.
        warnings.filterwarnings("ignore", module="openpyxl")
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        unpacking.check_size(size, MOST_UNPACKED_BYTES, "Unpacked, the workbook")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        if sheet is None:
            sheet = _only_table(sheets)
        rows = list(_rows(sheets[sheet])) if sheet in sheets else []
    position(sheet, list(sheets), "sheet")
    width = max((len(row.cells) for row in rows), default=0)
    _check_cells(width * len(rows))
    return [Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _check_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise DataError(
            f"The sheet spans more than the size limit of {_MOST_CELLS:,} cells. "
            "Look for a stray cell far to the right of the table."
        )


def _only_table(sheets: dict[str, Sheet]) -> str:
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    tables = [name for name in visible if _holds_table(sheets[name])]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold numbers: {listing(tables)}. Choose one with sheet=NAME."
        )
    return (tables or visible)[0]


def _holds_table(sheet: Sheet) -> bool:
    first = itertools.islice(_rows(sheet), 100)
    return sum(sum(map(is_number, row.cells)) > 1 for row in first) > 1


def _rows(sheet: Sheet) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a range that cuts the table short
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            count += len(cells)
            _check_cells(count)
            yield Row(number, cells)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value).removesuffix(".0"))
    return str(value).strip()
