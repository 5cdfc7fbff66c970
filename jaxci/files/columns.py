"""Name the columns of a file's table, and leave out those that are not variables."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from jaxci.errors import DataError, DataWarning, warn
from jaxci.files.cells import Row, as_name, is_integer, is_missing, is_number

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
