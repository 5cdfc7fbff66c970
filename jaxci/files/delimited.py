"""Find the delimiter of a text file, and split the text into rows of cells.

The csv module does the splitting, except where runs of spaces align the columns. Its `Sniffer` is
not used to find the delimiter, because titles, notes and decimal commas mislead it.
"""

import csv
import re
from collections.abc import Iterable, Iterator

from jaxci.errors import DataError
from jaxci.files.cells import SAMPLED_ROWS, Row, is_number, is_text, without_stars

# In order of preference. The comma comes late because it can also be a decimal mark, and the space
# comes last because it can also be padding. " " stands for any run of spaces and tabs.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_ANY_DELIMITER = re.compile(r"[,;|\s]")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')
# A no-break or ideographic space separates cells too, unless it could be a thousands separator.
_WIDE_SPACE = re.compile(r"(?<!\d)[\xa0\u3000]|[\xa0\u3000](?!\d{3}\b)")


def split(text: str) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the delimiter."""
    lines = text.split("\n")
    if declared := _DECLARED_DELIMITER.fullmatch(lines[0]):  # Excel's way to name the delimiter
        delimiter = declared[1]
        lines[0] = ""  # emptied and not removed, so that the rows keep their numbers
    else:
        delimiter = _find_delimiter(lines)
    if delimiter not in " \t":
        return list(_split_as_csv(lines, delimiter)), delimiter

    # Either each tab or space ends a cell, so that cells can be empty, or runs of them only align
    # the columns. The first is usual for tabs and the second for spaces. The unusual reading is
    # chosen only if it alone gives rows of equal length.
    csv_rows = _split_as_csv(lines, delimiter)
    aligned_rows = _split_at_whitespace(lines)
    rows = list(csv_rows if delimiter == "\t" else aligned_rows)
    if not _is_rectangular(rows):
        alternative = list(aligned_rows if delimiter == "\t" else csv_rows)
        if _is_rectangular(alternative):
            return alternative, delimiter
    return rows, delimiter


def _find_delimiter(lines: list[str]) -> str:
    """Return the first of the delimiters that separates numbers in enough of the lines.

    Enough means more than half as many lines as for the most successful delimiter.
    """
    nonempty = [line for line in lines if line.strip()]
    sample = nonempty[:: len(nonempty) // SAMPLED_ROWS + 1]
    scores = {
        delimiter: sum(_separates_numbers(line, delimiter) for line in sample)
        for delimiter in _DELIMITERS
    }
    best_score = max(scores.values())
    if best_score == 0:
        return next((mark for mark in _DELIMITERS if any(mark in line for line in sample)), ",")
    return next(delimiter for delimiter, score in scores.items() if score > best_score / 2)


def _separates_numbers(line: str, delimiter: str) -> bool:
    """Return whether the delimiter splits the line into several cells that include a number."""
    try:
        rows = list(
            _split_at_whitespace([line]) if delimiter == " " else _split_as_csv([line], delimiter)
        )
    except DataError:  # a quoted cell that goes on in the next line
        return False
    cells = [without_stars(cell) for row in rows for cell in row.cells if cell]
    if delimiter == "," and '"' not in line and any(map(_holds_several_values, cells)):
        return False  # "1,5 200,5" is two numbers, although "5 200" could be one
    non_numbers = [cell for cell in cells if not is_number(cell)]
    return max(len(non_numbers), 1) < len(cells) and not any(
        map(_holds_several_values, non_numbers)
    )


def _holds_several_values(cell: str) -> bool:
    """Return whether another delimiter would split the cell into values."""
    parts = _ANY_DELIMITER.split(cell)
    return len(parts) > 1 and not any(map(is_text, parts))


def _split_as_csv(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Split the lines by the rules of CSV: a quoted cell can hold the delimiter or a line end."""
    # After an unclosed quote, the csv module silently reads the rest of the file as one cell. To
    # detect that, we add an empty line, which then becomes part of a row.
    terminated_lines = (f"{line}\n" for line in [*lines, ""])
    reader = csv.reader(terminated_lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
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


def _split_at_whitespace(lines: Iterable[str]) -> Iterator[Row]:
    """Split the lines at each run of spaces and tabs that is not within quotes."""
    for number, line in enumerate(lines, 1):
        if '"' in line or not line.isascii():
            words = _WORD.findall(_WIDE_SPACE.sub(" ", line))
            cells = [(quoted.replace('""', '"') or bare).strip() for quoted, bare in words]
        else:
            cells = line.split()
        if any(cells):
            yield Row(number, cells)


def _is_rectangular(rows: list[Row]) -> bool:
    """Return whether all rows of mostly numbers are equally long."""
    lengths: set[int] = set()
    for row in rows:
        if len(row.cells) in lengths:
            continue
        if sum(map(is_number, row.cells)) > sum(map(is_text, row.cells)):
            lengths.add(len(row.cells))
    return len(lengths) <= 1
