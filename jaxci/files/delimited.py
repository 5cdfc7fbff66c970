"""Find the delimiter of a text file, and split the text into rows of cells.

The csv module does the splitting, except where runs of spaces align the columns. Its `Sniffer` is
not used to find the delimiter, because titles, notes and decimal commas mislead it.
"""

import csv
import re
from collections.abc import Iterable, Iterator

from jaxci.errors import DataError
from jaxci.files.cells import SAMPLED_ROWS, Row, is_number, is_text, unstarred

# The comma comes late because it can also be a decimal mark, and the space last because it can
# also be padding. " " stands for any run of spaces and tabs.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_ANY_DELIMITER = re.compile(r"[,;|\s]")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')
# A no-break space separates cells too, unless it stands where it would group digits.
_WIDE_SPACE = re.compile(r"(?<!\d)[\xa0\u3000]|[\xa0\u3000](?!\d{3}\b)")


def split(text: str) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the delimiter."""
    lines = text.split("\n")
    if declared := _DECLARED.fullmatch(lines[0]):  # Excel's way to name the delimiter
        delimiter = declared[1]
        lines[0] = ""  # emptied and not removed, so that the rows keep their numbers
    else:
        delimiter = _delimiter(lines)
    if delimiter not in " \t":
        return list(_fields(lines, delimiter)), delimiter

    # One tab or space a cell keeps empty cells in their place. Where the rows then differ in
    # length, the tabs and spaces only align the columns.
    as_cells = _fields(lines, delimiter)
    as_alignment = _words(lines)
    rows = list(as_cells if delimiter == "\t" else as_alignment)
    if not _is_rectangular(rows):
        others = list(as_alignment if delimiter == "\t" else as_cells)
        if _is_rectangular(others):
            return others, delimiter
    return rows, delimiter


def _delimiter(lines: list[str]) -> str:
    """Return the first delimiter that sets numbers apart in about as many lines as any does."""
    filled = [line for line in lines if line.strip()]
    sample = filled[:: len(filled) // SAMPLED_ROWS + 1]
    scores = {
        delimiter: sum(_sets_apart(line, delimiter) for line in sample) for delimiter in _DELIMITERS
    }
    best = max(scores.values())
    if best == 0:
        return next((mark for mark in _DELIMITERS if any(mark in line for line in sample)), ",")
    return next(delimiter for delimiter, score in scores.items() if score > best / 2)


def _sets_apart(line: str, delimiter: str) -> bool:
    try:
        rows = list(_words([line]) if delimiter == " " else _fields([line], delimiter))
    except DataError:  # a quoted cell that goes on in the next line
        return False
    cells = [unstarred(cell) for row in rows for cell in row.cells if cell]
    if delimiter == "," and '"' not in line and any(map(_is_several, cells)):
        return False  # "1,5 200,5" is two numbers, although "5 200" could be one
    others = [cell for cell in cells if not is_number(cell)]
    return max(len(others), 1) < len(cells) and not any(map(_is_several, others))


def _is_several(cell: str) -> bool:
    """Return whether another delimiter would split the cell into values."""
    parts = _ANY_DELIMITER.split(cell)
    return len(parts) > 1 and not any(map(is_text, parts))


def _fields(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Read cells as CSV does, where a quoted cell can hold the delimiter or a line end."""
    # The csv module lets an open quote swallow the rest of the file. The extra line shows it.
    ended = (f"{line}\n" for line in [*lines, ""])
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=delimiter != " ")
    number = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise csv.Error
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f'Row {number} opens a quote (") that is never closed, or has a cell too long to read.'
        ) from error


def _words(lines: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if '"' in line or not line.isascii():
            found = _WORD.findall(_WIDE_SPACE.sub(" ", line))
            cells = [(quoted.replace('""', '"') or bare).strip() for quoted, bare in found]
        else:
            cells = line.split()
        if any(cells):
            yield Row(number, cells)


def _is_rectangular(rows: list[Row]) -> bool:
    """Return whether all rows of mostly numbers are equally long."""
    seen: set[int] = set()
    for row in rows:
        if len(row.cells) in seen:
            continue
        if sum(map(is_number, row.cells)) > sum(map(is_text, row.cells)):
            seen.add(len(row.cells))
    return len(seen) <= 1
