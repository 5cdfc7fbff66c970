"""Read a covariance or correlation matrix from a file.

It is a full square or one triangle, with or without names above it and beside it. Tetrad writes
the sample size, then the names, then the lower triangle. A table from a paper is first reduced to
such a matrix, and to the standard deviations that turn its correlations into covariances.
"""

import itertools
import os
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn
from jaxci.files.cells import (
    Row,
    StoredNumber,
    as_name,
    is_integer,
    is_missing,
    is_number,
    is_one,
    is_text,
)
from jaxci.files.formats import CellGrid, DecimalMark, FileContent, check_decimal, load
from jaxci.files.layout import Column
from jaxci.files.printed import MAX_TITLE_ROWS, InvalidMatrixError, PrintedTable, find_printed_table
from jaxci.files.values import convert
from jaxci.names import listing, require_distinct

_MAX_VARIABLES = 2500  # a larger square matrix would exceed the size limit
_MAX_STATISTICS = 10  # rows of means, standard deviations and the like
_CORRELATION_TOLERANCE = 1e-6  # allows for the rounding of a file in single precision


class Matrix(NamedTuple):
    """A covariance or correlation matrix from a file."""

    values: pd.DataFrame
    n: int | None
    knowledge_row: int | None  # the row at which Tetrad's knowledge starts, if there is any


def read_covariance(
    path: str | os.PathLike[str], *, decimal: DecimalMark | None = None, sheet: str | None = None
) -> tuple[pd.DataFrame, int | None]:
    """Read a covariance or correlation matrix, for `fit_covariance`.

    The file holds a square, as pandas and R save it, or one triangle. Tetrad's format has the
    sample size on one line, the names on the next, and then the lower triangle. A correlation
    table as papers print it, with a row or column of standard deviations, gives the covariances.

    Parameters
    ----------
    path
        A local file, in any format that `read_table` accepts.
    decimal
        The decimal mark, ``"."`` or ``","``. By default it is found from the content.
    sheet
        The name of a workbook's sheet. By default the only one with a table of numbers.

    Returns
    -------
    cov : pandas.DataFrame
        The full matrix, with the names on its rows and columns.
    n : int or None
        The sample size, if the file gives it.

    Raises
    ------
    DataError
        If the file holds no symmetric matrix with a positive diagonal.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.txt")
    ...     _ = path.write_text("200\\ndose response\\n1.0\\n0.5 1.25\\n")
    ...     cov, n = read_covariance(path)
    >>> cov
              dose  response
    dose       1.0      0.50
    response   0.5      1.25
    >>> n
    200

    Correlations and standard deviations from a paper:

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "table1.csv")
    ...     _ = path.write_text(",M,SD,1,2\\n1. dose,5.1,2,-\\n2. response,0.3,3,.50**,-\\n")
    ...     read_covariance(path)[0]
              dose  response
    dose       4.0       3.0
    response   3.0       9.0
    """
    check_decimal(decimal)
    matrix = read_matrix(load(path, sheet), decimal)
    warn_of_knowledge(matrix)
    return matrix.values, matrix.n


def warn_of_knowledge(matrix: Matrix) -> None:
    """Warn that the knowledge below a matrix in a Tetrad file is not used automatically."""
    if matrix.knowledge_row is not None:
        warn(
            f"The knowledge from row {matrix.knowledge_row} on was left out. To use it, also pass "
            "this file to read_knowledge.",
            DataWarning,
        )


class _MatrixParts(NamedTuple):
    """The names, rows and sample size found in a file that may hold a matrix."""

    names: list[str] | None
    body: list[Row]  # without the rows' names, and without empty and missing cells
    row_names: list[str] | None
    n: int | None

    @property
    def lacks_diagonal(self) -> bool:
        """Whether it is a triangle whose rows are named one variable later than its columns."""
        if self.names is None or self.row_names is None or self.names[1:] != self.row_names[:-1]:
            return False
        return len(self.body[0].cells) == 1 and not is_one(self.body[0].cells[0])

    @property
    def has_matrix_layout(self) -> bool:
        """Whether the layout alone shows that a matrix was meant, even if its numbers are wrong."""
        lengths = [len(row.cells) for row in self.body[:2]]
        if self.n is not None and lengths == [1, 2] and len(self.body) <= 2 * len(self.names or ()):
            return True
        if self.row_names is not None and sorted(self.row_names) == sorted(self.names or ()):
            return True
        return self._starts_with_correlations()

    def _starts_with_correlations(self) -> bool:
        """Whether a symmetric square with ones on its diagonal stands above a few other rows."""
        d = len(self.body[0].cells) if self.body else 0
        square = [row.cells for row in self.body[:d]]
        if not d < len(self.body) <= d + _MAX_STATISTICS or {*map(len, square)} != {d}:
            return False
        is_symmetric = square == [list(column) for column in zip(*square, strict=True)]
        has_fractions = not all(map(is_integer, square[0]))
        return is_symmetric and has_fractions and all(is_one(square[k][k]) for k in range(d))


def find_matrix(content: FileContent, decimal: DecimalMark | None) -> Matrix | None:
    """Return the matrix, or None if the content does not look like one."""
    try:
        return read_matrix(content, decimal)
    except InvalidMatrixError:
        raise
    except DataError:
        return None


def read_matrix(content: FileContent, decimal: DecimalMark | None) -> Matrix:
    """Return the matrix, or raise an error that says why the content is not one.

    The content is read first as a plain matrix, and then as a table from a paper. The error is an
    `InvalidMatrixError` if either layout clearly applies.
    """
    grid = content if isinstance(content, CellGrid) else _as_grid(content.frame)
    # A matrix has no more rows than columns, so only the start of a long table is examined.
    max_width = max((len(row.cells) for row in grid.rows[:_MAX_VARIABLES]), default=0)
    rows = grid.rows[: 2 * (max_width + MAX_TITLE_ROWS)]
    knowledge_row = next((row.number for row in rows if _starts_with(row, "/knowledge")), None)
    if knowledge_row is not None:
        rows = [row for row in rows if row.number < knowledge_row]
    parts = _find_parts(rows)
    try:
        return Matrix(_parse_matrix(parts, decimal, grid.delimiter), parts.n, knowledge_row)
    except DataError as error:
        refusal = InvalidMatrixError(str(error)) if parts.has_matrix_layout else error
    if (printed := find_printed_table(rows)) is not None:
        try:
            return Matrix(_covariances(printed, decimal, grid.delimiter), printed.n, knowledge_row)
        except DataError as error:
            if printed.labels_agree:
                refusal = InvalidMatrixError(str(error))
    raise refusal


def _covariances(
    printed: PrintedTable, decimal: DecimalMark | None, delimiter: str | None
) -> pd.DataFrame:
    """Scale a printed table's correlations by its standard deviations, if it has any."""
    matrix = _parse_matrix(
        _MatrixParts(printed.names, printed.body, None, None), decimal, delimiter
    )
    statistic = next((key for key in ("sd", "variance") if key in printed.statistics), None)
    if statistic is None:
        return matrix
    cells = [cell.strip("()") if "(" in cell else cell for cell in printed.statistics[statistic]]
    description = "standard deviation" if statistic == "sd" else statistic
    advice = (
        f"The table must give one positive {description} for each of its {len(matrix)} variables"
    )
    if len(cells) != len(matrix) or not all(map(is_number, cells)):
        raise DataError(f"{advice}, but it gives {listing(cells)}.")
    # The correlations show which decimal mark the table uses.
    all_cells = [*cells, *(cell for row in printed.body for cell in row.cells)]
    rows = [row.number for row in printed.body]
    rows += [row.number for row in printed.body for _ in row.cells]
    (numbers,) = convert([Column(statistic, 1, all_cells)], rows, decimal, delimiter)
    spread = np.asarray(numbers)[: len(cells)]
    if not (np.isfinite(spread) & (spread > 0)).all():
        raise DataError(f"{advice}, but it gives {listing(cells)}.")
    deviations = spread if statistic == "sd" else np.sqrt(spread)

    diagonal = np.diag(matrix)
    if np.allclose(diagonal, 1, rtol=0, atol=_CORRELATION_TOLERANCE):
        return matrix * np.outer(deviations, deviations)
    if np.allclose(np.sqrt(diagonal), deviations, rtol=0.02, atol=0.005):
        return matrix  # it already holds covariances
    raise DataError(
        "The diagonal of the matrix holds neither ones nor the variances. If it holds "
        "reliabilities, put them in parentheses or write 1 in their place."
    )


def _starts_with(row: Row, *marks: str) -> bool:
    return bool(row.cells) and row.cells[0].lower().startswith(marks)


def _as_grid(frame: pd.DataFrame) -> CellGrid:
    """Convert a typed table's first rows to cells: one more row than a matrix could have."""
    head = frame.head(min(frame.shape[1], _MAX_VARIABLES) + _MAX_STATISTICS + 1)
    has_row_names = not pd.api.types.is_numeric_dtype(head.index)
    rows = [Row(1, [str(label) for label in head.columns])]
    for number, values in enumerate(head.itertuples(index=has_row_names), 2):
        cells = [_as_cell(value) for value in values]
        rows.append(Row(number, cells))
    return CellGrid(rows, None)


def _as_cell(value: object) -> str:
    is_finite = isinstance(value, float | np.floating) and np.isfinite(value)
    return StoredNumber(value) if is_finite else str(value)


def _find_parts(rows: list[Row]) -> _MatrixParts:
    """Separate the column names, the row names and the sample size from the numbers."""
    rows = _without_blanks_and_notes(rows)
    start = _header_index(rows)
    if start is None:
        body = [row for row in rows if any(map(is_number, row.cells))]
        return _MatrixParts(None, _without_missing(body), None, None)

    names = [as_name(cell) for cell in rows[start].cells]
    body = rows[start + 1 :]
    if sorted(as_name(row.cells[-1]) for row in body) == sorted(names) and is_text(names[0]):
        # The rows' names are in the last column.
        body = [Row(row.number, [row.cells[-1], *row.cells[:-1]]) for row in body]
    first_cells = [as_name(row.cells[0]) for row in body]
    starts_with_names = first_cells == names[-len(body) :]
    has_numeric_row_names = starts_with_names and max(len(row.cells) for row in body) > len(body)
    if has_numeric_row_names or not any(map(is_number, first_cells)):
        if len(names) == len(body) + 1:
            del names[0]  # the cell above the rows' names
        body = [Row(row.number, row.cells[1:]) for row in body]
        return _MatrixParts(names, _without_missing(body), first_cells, None)

    # A number is Tetrad's sample size only if it is the only cell above the names, and the rows
    # have no names. Otherwise it may be a year in a title.
    above = [cell for row in rows[:start] for cell in row.cells]
    n = int(above[0]) if len(above) == 1 and is_integer(above[0]) else None
    return _MatrixParts(names, _without_missing(body), None, n)


def _without_blanks_and_notes(rows: list[Row]) -> list[Row]:
    """Leave out empty cells, comments, and any notes below the last number."""
    filled = [Row(row.number, cells) for row in rows if (cells := [*filter(None, row.cells)])]
    kept = [row for row in filled if not _starts_with(row, "//", "/covariance", "#")]
    if kept and all(map(is_number, kept[0].cells)) and len(kept[0].cells) == len(kept):
        # NumPy's savetxt writes the names as a comment just above the square.
        for above in filled[: filled.index(kept[0])][-1:]:
            names = [name for cell in above.cells if (name := cell.removeprefix("#").strip())]
            if len(names) == len(kept):
                kept.insert(0, Row(above.number, names))
    while kept and not any(map(is_number, kept[-1].cells)):
        kept.pop()
    if [len(row.cells) for row in kept[:3]] == [1, 1, 1] and is_integer(kept[0].cells[0]):
        # In Tetrad's format, spaces can separate the names although tabs separate the numbers.
        kept[1] = Row(kept[1].number, kept[1].cells[0].split())
    return kept


def _header_index(rows: list[Row]) -> int | None:
    """Return the index of the row of names, if there is one."""
    for k, (row, below) in enumerate(itertools.pairwise(rows[:MAX_TITLE_ROWS])):
        if len(row.cells) < 2 or not any(map(is_number, below.cells)):
            continue
        if not any(map(is_number, row.cells)):
            return k
        # Names can be whole numbers, if there is one for each row below.
        d = len(rows) - k - 1
        has_corner_cell = not is_number(row.cells[0])
        could_be_names = all(is_integer(cell) or is_text(cell) for cell in row.cells)
        is_in_triangle = k == 1 and [len(each.cells) for each in rows[:3]] == [1, 2, 3]
        if could_be_names and len(row.cells) in (d, d + has_corner_cell) and not is_in_triangle:
            return k
    return None


def _without_missing(body: list[Row]) -> list[Row]:
    return [Row(row.number, [cell for cell in row.cells if not is_missing(cell)]) for row in body]


def _parse_matrix(
    parts: _MatrixParts, decimal: DecimalMark | None, delimiter: str | None
) -> pd.DataFrame:
    """Return the full symmetric matrix, or refuse parts that do not form a covariance matrix."""
    lengths = [len(row.cells) for row in parts.body]
    d = max(lengths, default=0) if parts.names is None else len(parts.names)
    if d < 2:
        raise DataError("The file holds no covariance matrix of at least 2 variables.")
    if len(parts.body) != d:
        message = f"A covariance matrix of {d} variables has {d} rows of numbers, and the file has"
        if len(parts.body) > d + _MAX_STATISTICS:
            raise DataError(f"{message} more. For a table of observations, use jaxci.read_table.")
        raise DataError(
            f"{message} {len(parts.body)}. Any row or column of means or standard deviations must "
            "be named 'Mean' or 'SD', and each row must then start with its variable's name."
        )
    for row in parts.body:
        if text := next(filter(is_text, row.cells), None):
            raise DataError(
                f"Row {row.number} holds {text[:40]!r}, and a covariance matrix has only numbers "
                "beside its names."
            )
    if parts.lacks_diagonal:
        raise DataError("The matrix has no diagonal.")
    labels = _labels(parts.names, d)
    body = parts.body
    if parts.row_names is not None and sorted(parts.row_names) == sorted(parts.names or ()):
        by_name = dict(zip(parts.row_names, body, strict=True))
        body = [by_name[name] for name in parts.names or ()]

    row_numbers = [row.number for row in body]
    by_column = zip(labels, zip(*_pad_to_square(body), strict=True), strict=True)
    columns = [Column(label, k, cells) for k, (label, cells) in enumerate(by_column, 1)]
    matrix = np.array(convert(columns, row_numbers, decimal, delimiter), dtype=float).T
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)  # the triangle that was left out
    _check_covariance(matrix, labels, row_numbers)
    return pd.DataFrame(matrix, index=labels, columns=labels)


def _labels(names: list[str] | None, d: int) -> list[Hashable]:
    if names is None or names == [str(k) for k in range(d)]:
        return list(range(d))
    require_distinct(names)
    return list(names)


def _pad_to_square(body: list[Row]) -> list[list[str]]:
    """Return d cells for each of the d rows, by padding a triangle with empty cells."""
    d = len(body)
    is_lower = len(body[0].cells) == 1
    is_upper = len(body[-1].cells) == 1 and len(body[1].cells) < d and not is_lower
    square = []
    for k, row in enumerate(body):
        before = k if is_upper else 0
        after = d - 1 - k if is_lower else 0
        if before + len(row.cells) + after != d:
            raise DataError(
                f"Row {row.number} of the covariance matrix should have {d - before - after} "
                f"number(s), and has {len(row.cells)}. None may be missing."
            )
        square.append([""] * before + row.cells + [""] * after)
    return square


def _check_covariance(matrix: np.ndarray, labels: list[Hashable], row_numbers: list[int]) -> None:
    variances = np.diag(matrix)
    for label, number, row, variance in zip(labels, row_numbers, matrix, variances, strict=True):
        if not np.isfinite(row).all():
            raise DataError(f"Row {number} of the covariance matrix holds an infinite value.")
        if variance <= 0:
            raise DataError(
                f"Row {number} gives {label!r} the variance {variance:g}, and in a covariance "
                "matrix it must be positive."
            )
    scale = np.sqrt(variances)
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation).max() > 1 + _CORRELATION_TOLERANCE:
        a, b = np.unravel_index(np.abs(correlation).argmax(), matrix.shape)
        raise DataError(
            f"Row {row_numbers[max(a, b)]} of the covariance matrix gives {labels[a]!r} and "
            f"{labels[b]!r} a correlation of {correlation[a, b]:.4g}, which is impossible."
        )
    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > _CORRELATION_TOLERANCE:
        a, b = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise DataError(
            f"The covariance matrix is not symmetric: for {labels[a]!r} and {labels[b]!r}, row "
            f"{row_numbers[a]} has {matrix[a, b]:.10g} and row {row_numbers[b]} has "
            f"{matrix[b, a]:.10g}."
        )
