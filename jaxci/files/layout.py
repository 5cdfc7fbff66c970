"""Find the table among a file's rows: its header, its body, and what surrounds them."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from jaxci.errors import DataError, DataWarning, warn
from jaxci.files import logicals
from jaxci.files.cells import Row, is_integer, is_missing, is_number, is_text, value

_SAMPLE = 200
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|##+")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|median):?", re.IGNORECASE)
_SPREAD = re.compile(r"(sd|std|se|sem):?", re.IGNORECASE)
_CHOOSE = "Give the row of the names with header=ROW, or header=0 if there is none."


class Shape(NamedTuple):
    """What a typical row of the body looks like."""

    filled: int  # how many columns are in use
    numeric: list[int]  # the columns that hold mostly numbers

    def numbers(self, row: Row) -> list[str]:
        """Return the row's cells in the columns of numbers."""
        return [row.cells[k] for k in self.numeric if k < len(row.cells)]

    def is_wide(self, row: Row) -> bool:
        return sum(map(bool, row.cells)) >= max(self.filled / 2, min(self.filled, 2))

    def is_data(self, row: Row) -> bool:
        cells = self.numbers(row)
        return sum(map(bool, cells)) > len(self.numeric) / 2 and not any(map(is_text, cells))

    def is_words(self, row: Row) -> bool:
        cells = self.numbers(row)
        return any(map(is_text, cells or row.cells)) and not any(map(is_number, cells))


def find_table(rows: list[Row], header: int | None) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows of data.

    `header` is the number of the header's row, 0 if there is none, or None to find out.
    """
    rows = _with_numbers(rows)
    shape = _shape(rows)
    if header is None:
        names = _find_header(rows, shape)
    else:
        names = next((row for row in rows if row.number == header), None)
        if header and names is None:
            raise DataError(f"Row {header} is empty, so it cannot be the header.")
    body = [row for row in rows if names is None or row.number > names.number]
    body = _without_remarks(body, shape)
    if not body:
        raise DataError("There are no rows of numbers under the header.")
    return names, body


def _with_numbers(rows: list[Row]) -> list[Row]:
    """Numbers show where the table is. In a file without any, true and false stand in for them."""
    if any(is_number(cell) for row in rows for cell in row.cells):
        return rows
    return [Row(row.number, [logicals.as_digit(cell) for cell in row.cells]) for row in rows]


def _shape(rows: list[Row]) -> Shape:
    if not rows:
        raise DataError("The file is empty.")
    sample = rows[:: len(rows) // _SAMPLE + 1]
    with_numbers = [row for row in sample if any(map(is_number, row.cells))]
    if not with_numbers:
        raise DataError("The file has no rows of numbers.")
    lengths = Counter(len(row.cells) for row in reversed(with_numbers))
    typical = [row.cells for row in with_numbers if len(row.cells) == lengths.most_common(1)[0][0]]
    columns = list(zip(*typical, strict=True))
    numeric = [
        k
        for k, cells in enumerate(columns)
        if sum(map(is_number, cells)) >= max(sum(map(is_text, cells)), 1)
    ]
    filled = sum(sum(map(bool, cells)) > len(cells) / 4 for cells in columns)
    return Shape(filled, numeric)


def _find_header(rows: list[Row], shape: Shape) -> Row | None:
    start = next((k for k, row in enumerate(rows) if shape.is_data(row)), len(rows))
    wide = [row for row in rows[:start] if shape.is_wide(row)]
    candidates = [row for row in wide if shape.is_words(row)]
    if not candidates:
        mixed = [row for row in wide if any(map(is_text, shape.numbers(row)))]
        if mixed and not _is_comment(mixed[-1]):
            row = mixed[-1]
            column = next(k for k in shape.numeric if is_text(row.cells[k]))
            raise DataError(
                f"Row {row.number} could be names or data: it holds numbers, but also "
                f"{row.cells[column]!r} in column {column + 1}. {_CHOOSE}"
            )
        is_header = start < len(rows) and _is_numeric_header(rows[start:], shape)
        return rows[start] if is_header else None

    names = candidates.pop()
    above = candidates[-1] if candidates else None
    if above is None or not _rivals(above, names):
        return names
    if _is_units(shape.numbers(names)):
        return above
    warn(
        f"Rows {above.number} and {names.number} could both be the header. The names were taken "
        f"from row {names.number}; for the other, use header={above.number}.",
        DataWarning,
    )
    return names


def _rivals(above: Row, names: Row) -> bool:
    """Return whether a row looks as much like a header as the one below it."""
    return (
        above.number == names.number - 1
        and len(above.cells) == len(names.cells)
        and sum(map(bool, above.cells)) >= sum(map(bool, names.cells))
        and not _is_comment(above)
    )


def _is_units(cells: list[str]) -> bool:
    """Tell units from names: they are in brackets, or they repeat, or some are left out."""
    return all(map(_UNIT.fullmatch, cells)) or len(set(cells) - {""}) < len(cells)


def _is_numeric_header(rows: list[Row], shape: Shape) -> bool:
    """Tell whether a first row of rising whole numbers, such as years, names the columns."""
    first = rows[0]
    below = [shape.numbers(row) for row in rows[1:_SAMPLE]]
    cells = [cell for cell in shape.numbers(first) if cell]
    if not below or len(cells) < 2 or not all(map(is_integer, cells)):
        return False
    labels = [int(cell) for cell in cells]
    if labels != sorted(set(labels)):
        return False
    corner = [row.cells[0] for row in rows[1:_SAMPLE]]
    if not first.cells[0] and all(map(is_integer, corner)) and len(set(corner)) == len(corner) > 2:
        return True  # the empty cell above a column of row numbers
    rest = [cell for row in below for cell in row[-len(cells) :] if is_number(cell)]
    fractional = sum(map(is_integer, rest)) < len(rest) / 4
    counts_columns = labels == list(range(len(labels)))
    if counts_columns and fractional:
        return True  # pandas writes these for columns that have no names
    values = [x for cell in rest if (x := value(cell, ".")) is not None]
    apart = len(below) >= 10 and min(labels) > 2 * max(map(abs, values), default=max(labels))
    if counts_columns or apart or (fractional and len(below) >= 5):
        raise DataError(
            f"Row {first.number} could be names or data: it holds rising whole numbers, from "
            f"{cells[0]} in column {first.cells.index(cells[0]) + 1} to {cells[-1]}. {_CHOOSE}"
        )
    return False


def _is_comment(row: Row) -> bool:
    cell = row.cells[0]
    is_value = is_missing(cell) or _SPREADSHEET_ERROR.fullmatch(cell)
    return cell.startswith(("#", "//")) and not is_value


def _without_remarks(body: list[Row], shape: Shape) -> list[Row]:
    """Leave out comments, and the units, notes and totals at either end, and say so."""
    # Where the first column is text, "#7" can be an observation's label.
    kept = [
        row
        for row in body
        if not (_is_comment(row) and (0 in shape.numeric or shape.is_words(row)))
    ]
    start = 0
    stop = len(kept)
    while start < stop and (shape.is_words(kept[start]) or _is_rule(kept[start])):
        start += 1
    while start < stop and _is_footer(kept, stop - 1, shape):
        if not shape.is_words(kept[stop - 1]) and _is_level(_first(kept[stop - 1]), kept):
            break
        stop -= 1
    kept = kept[start:stop]
    if 0 < len(kept) < len(body):
        numbers = {row.number for row in kept}
        remarks = [row for row in body if row.number not in numbers]
        listed = ", ".join(f"row {row.number} ({_first(row)[:40]!r})" for row in remarks[:5])
        more = f" and {len(remarks) - 5} more" if len(remarks) > 5 else ""
        warn(f"Left out as not data: {listed}{more}.", DataWarning)
    return kept


def _is_rule(row: Row) -> bool:
    return not "".join(row.cells).strip("-=")


def _is_footer(rows: list[Row], k: int, shape: Shape) -> bool:
    label = _first(rows[k])
    if not _SPREAD.fullmatch(label):
        return shape.is_words(rows[k]) or _TOTAL.fullmatch(label) is not None
    # Unless it stands by a mean, "SE" can be a country. Above one, "SD" can be the last state.
    above = rows[k - 1]
    is_alone = sum(_first(row) == label for row in rows) == 1 and not _is_code(_first(above))
    mean_below = is_alone and any(_TOTAL.fullmatch(_first(row)) for row in rows[k + 1 : k + 2])
    return mean_below or shape.is_words(above) or _TOTAL.fullmatch(_first(above)) is not None


def _is_code(label: str) -> bool:
    return len(label) == 2 and label.isalpha()


def _is_level(label: str, rows: list[Row]) -> bool:
    """Tell a group called "Average" from a total, which is never repeated row after row."""
    labelled = [_first(row) == label for row in rows]
    return sum(above and below for above, below in pairwise(labelled)) > 1


def _first(row: Row) -> str:
    return next(filter(None, row.cells))
