"""Find the table among a file's rows.

`find_table` separates the header and the rows of data from titles, notes and totals.
`find_variables` then names the columns, and leaves out those that are not variables.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxci.errors import DataError, DataWarning, warn, warn_together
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

_BRACKETED_UNIT = re.compile(r"\(.*\)|\[.*\]")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|##+")
_TOTAL_LABEL = re.compile(r"((grand )?totals?|sum|mean|average|median):?", re.IGNORECASE)
_SPREAD_LABEL = re.compile(r"(sd|std|se|sem):?", re.IGNORECASE)
_HEADER_ADVICE = "Give the row of the names with header=ROW, or header=0 if there is none."

# The names that pandas and R give to row numbers when they read a file and write it again.
_INDEX_NAME = re.compile(r"Unnamed: \d+(\.\d+)*|\.\.\.\d+|index|level_0|__index_level_0__")
# A variable can have one of these names too, so the column must also count 1, 2, 3, …
_COUNTER_NAME = re.compile(r"X(\.\d+)?|(?i:#|id|no\.?|nr\.?|obs|index|row[ _.]?(id|n[a-z]*)?)")
_MIN_COUNTER_ROWS = 5

ROW_NAMES = "row names"  # the label of an unnamed index, if it is kept


class Column(NamedTuple):
    """The cells of one column, before they are converted to numbers."""

    label: Hashable  # None if the header has no name for it
    number: int  # its position in the file, counted from 1
    cells: Sequence[str]

    def __str__(self) -> str:
        named = isinstance(self.label, str)
        return f"column {self.number}" + (f" ({self.label!r})" if named else "")

    def describe_cell(self, rows: Sequence[int], k: int) -> str:
        """Describe cell k for a message. `rows` are the numbers of the rows in the file."""
        return f"Row {rows[k]}, {self}: {self.cells[k][:40]!r}"


class RowPattern(NamedTuple):
    """Which columns a typical row of data uses, and which of them hold numbers."""

    n_used_columns: int
    numeric_columns: list[int]  # the columns that hold mostly numbers

    def numeric_cells(self, row: Row) -> list[str]:
        """Return the row's cells in the columns of numbers."""
        return [row.cells[k] for k in self.numeric_columns if k < len(row.cells)]

    def fills_enough_columns(self, row: Row) -> bool:
        """Return whether the row has too many cells to be a title or a note."""
        required = max(self.n_used_columns / 2, min(self.n_used_columns, 2))
        return sum(map(bool, row.cells)) >= required

    def is_data(self, row: Row) -> bool:
        """Return whether the row fills most of the numeric columns, and has no text in them."""
        cells = self.numeric_cells(row)
        is_mostly_filled = sum(map(bool, cells)) > len(self.numeric_columns) / 2
        return is_mostly_filled and not any(map(is_text, cells))

    def is_words(self, row: Row) -> bool:
        """Return whether the row has text, and no number, where the numbers should be."""
        cells = self.numeric_cells(row)
        return any(map(is_text, cells or row.cells)) and not any(map(is_number, cells))


def find_table(rows: list[Row], header: int | None) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows of data.

    `header` is the number of the header's row, 0 if there is none, or None to find out.
    """
    rows = _booleans_as_digits_if_needed(rows)
    pattern = _row_pattern(rows)
    if header is None:
        names = _find_header(rows, pattern)
    else:
        names = next((row for row in rows if row.number == header), None)
        if header and names is None:
            raise DataError(f"Row {header} is empty, so it cannot be the header.")
    body = [row for row in rows if names is None or row.number > names.number]
    body = _without_remarks(body, pattern)
    if not body:
        raise DataError("There are no rows of numbers under the header.")
    return names, body


def _booleans_as_digits_if_needed(rows: list[Row]) -> list[Row]:
    """Write true and false as 1 and 0 if there are no numbers by which to find the table."""
    if any(is_number(cell) for row in rows for cell in row.cells):
        return rows
    return [Row(row.number, [as_digit(cell) for cell in row.cells]) for row in rows]


def _row_pattern(rows: list[Row]) -> RowPattern:
    if not rows:
        raise DataError("The file is empty.")
    sample = rows[:: len(rows) // SAMPLED_ROWS + 1]
    with_numbers = [row for row in sample if any(map(is_number, row.cells))]
    if not with_numbers:
        raise DataError("The file has no rows of numbers.")
    lengths = Counter(len(row.cells) for row in reversed(with_numbers))
    typical = [row.cells for row in with_numbers if len(row.cells) == lengths.most_common(1)[0][0]]
    columns = list(zip(*typical, strict=True))
    numeric_columns = [
        k
        for k, cells in enumerate(columns)
        if sum(map(is_number, cells)) >= max(sum(map(is_text, cells)), 1)
    ]
    n_used_columns = sum(sum(map(bool, cells)) > len(cells) / 4 for cells in columns)
    return RowPattern(n_used_columns, numeric_columns)


def _find_header(rows: list[Row], pattern: RowPattern) -> Row | None:
    """Return the row of names, or None if there is none. Refuse a row that is ambiguous."""
    start = next((k for k, row in enumerate(rows) if pattern.is_data(row)), len(rows))
    wide = [row for row in rows[:start] if pattern.fills_enough_columns(row)]
    candidates = [row for row in wide if pattern.is_words(row)]
    if not candidates:
        mixed = [row for row in wide if any(map(is_text, pattern.numeric_cells(row)))]
        if mixed and not _is_comment(mixed[-1]):
            row = mixed[-1]
            column = next(k for k in pattern.numeric_columns if is_text(row.cells[k]))
            raise DataError(
                f"Row {row.number} could be names or data: it holds numbers, but also "
                f"{row.cells[column]!r} in column {column + 1}. {_HEADER_ADVICE}"
            )
        is_header = start < len(rows) and _is_numeric_header(rows[start:], pattern)
        return rows[start] if is_header else None

    names = candidates.pop()
    above = candidates[-1] if candidates else None
    if above is None or not _could_also_be_header(above, names):
        return names
    if _is_units(pattern.numeric_cells(names)):
        return above
    warn(
        f"Rows {above.number} and {names.number} could both be the header. The names were taken "
        f"from row {names.number}; for the other, use header={above.number}.",
        DataWarning,
    )
    return names


def _could_also_be_header(above: Row, names: Row) -> bool:
    """Return whether a row looks as much like a header as the one below it."""
    return (
        above.number == names.number - 1
        and len(above.cells) == len(names.cells)
        and sum(map(bool, above.cells)) >= sum(map(bool, names.cells))
        and not _is_comment(above)
    )


def _is_units(cells: list[str]) -> bool:
    """Return whether the cells are units: all are in brackets, or some repeat or are empty."""
    return all(map(_BRACKETED_UNIT.fullmatch, cells)) or len(set(cells) - {""}) < len(cells)


def _is_numeric_header(rows: list[Row], pattern: RowPattern) -> bool:
    """Return whether the first row is a header of rising whole numbers. Refuse it if in doubt.

    Such a row could be years that name the columns, or the first observation.
    """
    first = rows[0]
    below = [pattern.numeric_cells(row) for row in rows[1:SAMPLED_ROWS]]
    cells = [cell for cell in pattern.numeric_cells(first) if cell]
    if not below or len(cells) < 2 or not all(map(is_integer, cells)):
        return False
    labels = [int(cell) for cell in cells]
    if labels != sorted(set(labels)):
        return False
    first_column = [row.cells[0] for row in rows[1:SAMPLED_ROWS]]
    if (
        not first.cells[0]
        and all(map(is_integer, first_column))
        and len(set(first_column)) == len(first_column) > 2
    ):
        return True  # the empty cell above a column of row numbers
    numbers_below = [cell for row in below for cell in row[-len(cells) :] if is_number(cell)]
    has_decimals_below = sum(map(is_integer, numbers_below)) < len(numbers_below) / 4
    counts_columns = labels == list(range(len(labels)))
    if counts_columns and has_decimals_below:
        return True  # pandas writes these for columns that have no names
    values = [x for cell in numbers_below if (x := value(cell, ".")) is not None]
    largest_value = max(map(abs, values), default=max(labels))
    is_far_above_values = len(below) >= 10 and min(labels) > 2 * largest_value
    if counts_columns or is_far_above_values or (has_decimals_below and len(below) >= 5):
        raise DataError(
            f"Row {first.number} could be names or data: it holds rising whole numbers, from "
            f"{cells[0]} in column {first.cells.index(cells[0]) + 1} to {cells[-1]}. "
            f"{_HEADER_ADVICE}"
        )
    return False


def _is_comment(row: Row) -> bool:
    cell = row.cells[0]
    is_value = is_missing(cell) or _SPREADSHEET_ERROR.fullmatch(cell)
    return cell.startswith(("#", "//")) and not is_value


def _without_remarks(body: list[Row], pattern: RowPattern) -> list[Row]:
    """Leave out comments, and any units, notes and totals around the data, with a warning."""
    # Where the first column is text, "#7" can be an observation's label.
    kept = [
        row
        for row in body
        if not (_is_comment(row) and (0 in pattern.numeric_columns or pattern.is_words(row)))
    ]
    start = 0
    stop = len(kept)
    while start < stop and (pattern.is_words(kept[start]) or _is_horizontal_rule(kept[start])):
        start += 1
    while start < stop and _is_footer(kept, stop - 1, pattern):
        last = kept[stop - 1]
        if not pattern.is_words(last) and _is_group_label(_first_cell(last), kept):
            break
        stop -= 1
    kept = kept[start:stop]
    if 0 < len(kept) < len(body):
        kept_row_numbers = {row.number for row in kept}
        remarks = [row for row in body if row.number not in kept_row_numbers]
        listed = ", ".join(f"row {row.number} ({_first_cell(row)[:40]!r})" for row in remarks[:5])
        more = f" and {len(remarks) - 5} more" if len(remarks) > 5 else ""
        warn(f"Left out as not data: {listed}{more}.", DataWarning)
    return kept


def _is_horizontal_rule(row: Row) -> bool:
    return not "".join(row.cells).strip("-=")


def _is_footer(rows: list[Row], k: int, pattern: RowPattern) -> bool:
    """Return whether row k is a note or a summary statistic, and not an observation."""
    label = _first_cell(rows[k])
    if not _SPREAD_LABEL.fullmatch(label):
        return pattern.is_words(rows[k]) or _TOTAL_LABEL.fullmatch(label) is not None
    # "SE" and "SD" can also be Sweden and South Dakota, so they count as statistics only next to a
    # total or a note. Above a total, they must also be unique, and not follow another such code.
    above = rows[k - 1]
    if pattern.is_words(above) or _TOTAL_LABEL.fullmatch(_first_cell(above)):
        return True
    is_unique = sum(_first_cell(row) == label for row in rows) == 1
    is_above_total = any(_TOTAL_LABEL.fullmatch(_first_cell(row)) for row in rows[k + 1 : k + 2])
    return is_above_total and is_unique and not _is_two_letter_code(_first_cell(above))


def _is_two_letter_code(label: str) -> bool:
    return len(label) == 2 and label.isalpha()


def _is_group_label(label: str, rows: list[Row]) -> bool:
    """Return whether the label names a group, such as "Average", and not a total.

    Unlike the label of a total, that of a group is repeated in consecutive rows.
    """
    labelled = [_first_cell(row) == label for row in rows]
    return sum(above and below for above, below in pairwise(labelled)) > 1


def _first_cell(row: Row) -> str:
    return next(filter(None, row.cells))


def find_variables(
    header: Row | None,
    body: list[Row],
    is_named: Callable[[Hashable], bool],
    only_named: bool,
    are_dates: Callable[[Sequence[object]], bool],
) -> list[Column]:
    """Return the columns that hold variables.

    A column that the user has named, according to `is_named`, is always kept. If `only_named`,
    the other columns will not be used, so their names may be missing or repeated.
    """
    columns = _rows_to_columns(body)
    if header is None:
        columns = [column for column in columns if any(column.cells)]
        if _is_row_counter(columns[0].cells):
            warn_left_out(str(columns.pop(0)), "it holds row numbers")
        return [column._replace(label=k) for k, column in enumerate(columns)]

    names = _column_names(header, columns)
    if names[0] is None and are_dates(columns[0].cells):
        names[0] = ROW_NAMES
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


def _rows_to_columns(body: list[Row]) -> list[Column]:
    """Turn the rows into columns. Rows can differ in length only by empty cells at their end."""
    usual_length = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    typical = [row for row in body if len(row.cells) == usual_length]
    width = usual_length
    while not any(row.cells[width - 1] for row in typical):
        width -= 1
    for row in body:
        if len(row.cells) < width or any(row.cells[usual_length:]):
            column = min(len(row.cells), usual_length) + 1
            raise DataError(
                f"Row {row.number} has {len(row.cells)} cells where row {typical[0].number} has "
                f"{usual_length}, so from column {column} or before, its cells may be out of "
                "place. Write NA for a missing value, and quote a cell that holds the delimiter."
            )
    cells = [*zip(*(row.cells[:width] for row in body), strict=True)]
    cells += [("",) * len(body)] * (usual_length - width)
    return [Column(None, number, column) for number, column in enumerate(cells, 1)]


def _column_names(header: Row, columns: list[Column]) -> list[str | None]:
    """Return one name for each column."""
    cells = [as_name(cell) for cell in header.cells]
    if cells[0] == "#" and len(cells) > len(columns) and cells[len(columns)]:
        del cells[0]  # NumPy's savetxt writes the header as a comment
    cells[0] = cells[0].removeprefix("# ")
    last_used_column = max(column.number for column in columns if any(column.cells))
    if len(cells) == last_used_column - 1 and _could_be_row_names(columns[0].cells):
        cells.insert(0, "")  # R's write.table has no cell above the row names
    if len(cells) < last_used_column or any(cells[len(columns) :]):
        raise DataError(
            f"Row {header.number} has {len(cells)} names, but the rows below have {len(columns)} "
            "cells. Quote any name or number that holds the delimiter, such as a space or a "
            "decimal comma. If that row is a title and there are no names, use header=0."
        )
    return [cell or None for cell in [*cells, *[""] * len(columns)][: len(columns)]]


def _reason_to_leave_out(column: Column, *, first: bool) -> str | None:
    """Return why the column is not a variable, or None if it is one."""
    name = column.label
    if all(map(is_missing, column.cells)):
        return "it holds no values"
    if name is None:
        if first:
            return "it has no name and holds row numbers or row names"
        return None if any(map(is_number, column.cells)) else "it has no name and no numbers"
    if _INDEX_NAME.fullmatch(str(name)) and _could_be_row_names(column.cells):
        return "it holds row numbers or row names"
    if first and _COUNTER_NAME.fullmatch(str(name)) and _is_row_counter(column.cells):
        return "it holds row numbers. To keep it, list it in columns=[...]"
    return None


def _could_be_row_names(cells: Sequence[str]) -> bool:
    """Return whether each cell is a whole number or text, and no two are the same."""
    is_label = (is_integer(cell) or not is_number(cell) for cell in cells)
    return all(is_label) and len(set(cells)) == len(cells)


def _is_row_counter(cells: Sequence[str]) -> bool:
    """Return whether the cells count upwards from 0 or 1."""
    if len(cells) < _MIN_COUNTER_ROWS or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(k) for k, cell in enumerate(cells, int(cells[0])))


def warn_left_out(column: str, reason: str) -> None:
    """Warn that a column is not used. `column` describes it, as in "column 2"."""
    warn_together(_describe_left_out, (column, reason), DataWarning)


def _describe_left_out(columns: list[tuple[str, str]]) -> str:
    return " ".join(f"The file's {column} was left out: {reason}." for column, reason in columns)


def _require_distinct(columns: list[Column], header: Row) -> None:
    seen: dict[Hashable, Column] = {}
    for column in columns:
        earlier = seen.setdefault(column.label, column)
        if earlier is not column:
            raise DataError(
                f"Row {header.number} gives the name {column.label!r} to both column "
                f"{earlier.number} and column {column.number}. Rename one of them."
            )
