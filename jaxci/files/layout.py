"""Find the table among a file's rows.

`find_table` tells the header and the body from what surrounds them. `variables` then names the
columns, and leaves out those that are not variables.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxci.errors import DataError, DataWarning, warn
from jaxci.files.cells import (
    SAMPLED_ROWS,
    Row,
    as_digit,
    as_name,
    is_integer,
    is_missing,
    is_number,
    is_text,
    value,
)

_UNIT = re.compile(r"\(.*\)|\[.*\]")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|##+")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|median):?", re.IGNORECASE)
_SPREAD = re.compile(r"(sd|std|se|sem):?", re.IGNORECASE)
_GIVE_HEADER = "Give the row of the names with header=ROW, or header=0 if there is none."

# The names that pandas and R give to row numbers when they read a file and write it again.
_INDEX = re.compile(r"Unnamed: \d+(\.\d+)*|\.\.\.\d+|index|level_0|__index_level_0__")
# A variable can have one of these names too, so they count only above 1, 2, 3, …
_COUNTER = re.compile(r"X(\.\d+)?|(?i:#|id|no\.?|nr\.?|obs|index|row[ _.]?(id|n[a-z]*)?)")
_FEWEST_TO_COUNT = 5


class Column(NamedTuple):
    label: Hashable  # None if the header has no name for it
    number: int  # its place in the file, from 1
    cells: Sequence[str]

    def __str__(self) -> str:
        named = isinstance(self.label, str)
        return f"column {self.number}" + (f" ({self.label!r})" if named else "")

    def place(self, rows: Sequence[int], k: int) -> str:
        """Point to cell k for a message. `rows` are the numbers of the rows in the file."""
        return f"Row {rows[k]}, {self}: {self.cells[k][:40]!r}"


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
    return [Row(row.number, [as_digit(cell) for cell in row.cells]) for row in rows]


def _shape(rows: list[Row]) -> Shape:
    if not rows:
        raise DataError("The file is empty.")
    sample = rows[:: len(rows) // SAMPLED_ROWS + 1]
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
                f"{row.cells[column]!r} in column {column + 1}. {_GIVE_HEADER}"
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
    below = [shape.numbers(row) for row in rows[1:SAMPLED_ROWS]]
    cells = [cell for cell in shape.numbers(first) if cell]
    if not below or len(cells) < 2 or not all(map(is_integer, cells)):
        return False
    labels = [int(cell) for cell in cells]
    if labels != sorted(set(labels)):
        return False
    corner = [row.cells[0] for row in rows[1:SAMPLED_ROWS]]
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
            f"{cells[0]} in column {first.cells.index(cells[0]) + 1} to {cells[-1]}. {_GIVE_HEADER}"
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


def variables(
    header: Row | None, body: list[Row], is_named: Callable[[Hashable], bool], only_named: bool
) -> list[Column]:
    """Return the columns that hold variables.

    A column that the user has named is always kept. If only those will be used, faults in the
    others do not matter.
    """
    columns = _columns(body)
    if header is None:
        columns = [column for column in columns if any(column.cells)]
        if _counts_rows(columns[0].cells):
            warn_left_out(str(columns.pop(0)), "it holds row numbers")
        return [column._replace(label=k) for k, column in enumerate(columns)]

    names = _names(header, columns)
    columns = [column._replace(label=name) for column, name in zip(columns, names, strict=True)]
    columns = [column for column in columns if column.label is not None or any(column.cells)]
    kept: list[Column] = []
    for column in columns:
        is_asked_for = column.label is not None and is_named(column.label)
        reason = None if is_asked_for else _reason_to_leave_out(column, first=not kept)
        if reason:
            warn_left_out(str(column), reason)
        elif column.label is not None:
            kept.append(column)
        elif not only_named:
            raise DataError(
                f"Row {header.number} has no name for {column}, which holds numbers. Name it, "
                "or choose the others with columns=[...]."
            )
    _require_distinct([c for c in kept if not only_named or is_named(c.label)], header)
    # pandas writes 0, 1, … for columns without names.
    if [column.label for column in kept] == [str(k) for k in range(len(kept))]:
        return [column._replace(label=k) for k, column in enumerate(kept)]
    return kept


def _columns(body: list[Row]) -> list[Column]:
    """Turn the rows into columns. Rows can differ in length only by empty cells at their end."""
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    typical = [row for row in body if len(row.cells) == usual]
    width = usual
    while not any(row.cells[width - 1] for row in typical):
        width -= 1
    for row in body:
        if len(row.cells) < width or any(row.cells[usual:]):
            column = min(len(row.cells), usual) + 1
            raise DataError(
                f"Row {row.number} has {len(row.cells)} cells where row {typical[0].number} has "
                f"{usual}, so from column {column} or before, its cells may be out of place. "
                "Write NA for a missing value, and quote a cell that holds the delimiter."
            )
    cells = [*zip(*(row.cells[:width] for row in body), strict=True)]
    cells += [("",) * len(body)] * (usual - width)
    return [Column(None, number, column) for number, column in enumerate(cells, 1)]


def _names(header: Row, columns: list[Column]) -> list[str | None]:
    """Return one name for each column."""
    cells = [as_name(cell) for cell in header.cells]
    if cells[0] == "#" and len(cells) > len(columns) and cells[len(columns)]:
        del cells[0]  # NumPy's savetxt writes the header as a comment
    cells[0] = cells[0].removeprefix("# ")
    used = max(column.number for column in columns if any(column.cells))
    if len(cells) == used - 1 and _labels_rows(columns[0].cells):
        cells.insert(0, "")  # R's write.table has no cell above the row names
    if len(cells) < used or any(cells[len(columns) :]):
        raise DataError(
            f"Row {header.number} has {len(cells)} names, but the rows below have {len(columns)} "
            "cells. Quote any name or number that holds the delimiter, such as a space or a "
            "decimal comma. If that row is a title and there are no names, use header=0."
        )
    return [cell or None for cell in [*cells, *[""] * len(columns)][: len(columns)]]


def _reason_to_leave_out(column: Column, *, first: bool) -> str | None:
    name = column.label
    if all(map(is_missing, column.cells)):
        return "it holds no values"
    if name is None:
        if first:
            return "it has no name and holds row numbers or row names"
        return None if any(map(is_number, column.cells)) else "it has no name and no numbers"
    if _INDEX.fullmatch(str(name)) and _labels_rows(column.cells):
        return "it holds row numbers or row names"
    if first and _COUNTER.fullmatch(str(name)) and _counts_rows(column.cells):
        return "it holds row numbers. To keep it, list it in columns=[...]"
    return None


def _labels_rows(cells: Sequence[str]) -> bool:
    """Return whether each cell is a whole number or text, and no two are the same."""
    is_label = (is_integer(cell) or not is_number(cell) for cell in cells)
    return all(is_label) and len(set(cells)) == len(cells)


def _counts_rows(cells: Sequence[str]) -> bool:
    if len(cells) < _FEWEST_TO_COUNT or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(k) for k, cell in enumerate(cells, int(cells[0])))


def warn_left_out(column: str, reason: str) -> None:
    """Say that a column, described as in "column 2", is not used."""
    warn(f"The file's {column} was left out: {reason}.", DataWarning)


def _require_distinct(columns: list[Column], header: Row) -> None:
    seen: dict[Hashable, Column] = {}
    for column in columns:
        earlier = seen.setdefault(column.label, column)
        if earlier is not column:
            raise DataError(
                f"Row {header.number} gives the name {column.label!r} to both column "
                f"{earlier.number} and column {column.number}. Rename one of them."
            )
