"""Read a table of observations from a file: the public `read_table`, and its stages in order."""

import operator
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from jaxci.errors import DataError, DataWarning, one_warning_of_each_kind, warn
from jaxci.files import column_types, layout, values
from jaxci.files.cells import is_missing
from jaxci.files.covariance import find_matrix
from jaxci.files.formats import CellGrid, DecimalMark, FileContent, TypedTable, check_decimal, load
from jaxci.files.layout import Column, find_variables, warn_left_out
from jaxci.files.printed import InvalidMatrixError
from jaxci.names import IMPUTATION_NAMES, as_names, position
from jaxci.options import check_count

_MATRIX_MESSAGE = (
    "The file holds a covariance or correlation matrix, and not rows of observations. Read it "
    "with jaxci.read_covariance, and pass it to jaxci.fit_covariance."
)


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[Hashable] | None = None,
    header: int | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    categorical: Iterable[Hashable] | None = None,
    numeric: Iterable[Hashable] | None = None,
    na_values: Iterable[str | float] | None = None,
) -> pd.DataFrame:
    """Read a table of up to 50 MB: text, compressed or not, .xlsx, Parquet, Stata or SPSS.

    The format, the encoding, the delimiter, the decimal mark and the header are found from the
    content. If a file is ambiguous, the error names the option that resolves it.

    Parameters
    ----------
    path
        A local file.
    columns
        The names of the columns to read, in the order wanted. By default all.
    header
        The row that holds the names, counted from 1 as in an editor or a spreadsheet.
        0 if there is none; the columns are then labelled 0, 1, ….
    decimal
        The decimal mark. The other mark can separate thousands.
    sheet
        The name of a workbook's sheet. By default the only one with a table of numbers.
    categorical
        Columns to read as categories, such as numeric codes for states or schools.
    numeric
        Columns to read as numbers. One with Stata or SPSS value labels gives its codes, and text
        with two levels gives 0 and 1.
    na_values
        The marks of a missing value. They replace the usual marks, such as ``NA``, ``.`` and
        ``-``. An empty cell is always missing.

    Returns
    -------
    pandas.DataFrame
        Numbers are float64, with NaN where one is missing. True and false are 1 and 0. A column of
        text stays text, and one with value labels is categorical.

    Raises
    ------
    DataError
        If the file is too large, is not a table, or is ambiguous. The message gives the row and
        the column.

    Warns
    -----
    DataWarning
        If row numbers, an empty variable, a comment or a total were left out, if a possible level
        of a text column was read as missing, or if the table is a covariance matrix.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("Trial of May\\n\\ndose;response\\n0,5;1,25\\n1,5;n/a\\n")
    ...     read_table(path)
       dose  response
    0   0.5      1.25
    1   1.5       NaN

    Here ``NA`` is North America, -99 is missing, and the sites are groups:

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("region,site,sales\\nNA,7,1.5\\nEU,12,-99\\n")
    ...     table = read_table(path, categorical=["site"], na_values=[-99])
    >>> table
      region site  sales
    0     NA    7    1.5
    1     EU   12    NaN
    >>> table["site"].dtype.name
    'category'
    """
    check_decimal(decimal)
    if header is not None:
        header = check_count(header, "header", least=0)
    wanted = _as_strings(columns)
    if columns is not None and not wanted:
        raise ValueError("columns must name at least one column.")

    marks = None if na_values is None else _as_strings(na_values)
    request = Request(
        wanted, header, decimal, _as_strings(categorical), _as_strings(numeric), marks
    )

    content = load(path, sheet)
    try:
        table = to_table(content, request)
    except DataError:
        if _is_matrix(content, decimal, if_invalid=True):
            raise DataError(_MATRIX_MESSAGE) from None
        raise
    # A square matrix only gets a warning, since the caller may pass it to fit_covariance.
    if _is_matrix(content, decimal, if_invalid=False):
        warn(_MATRIX_MESSAGE, DataWarning)
    return table


def _as_strings(names: object) -> list[str]:
    """Return the distinct names or marks as strings, which is how a file holds them."""
    return list(dict.fromkeys(str(name) for name in as_names(names)))


class Request(NamedTuple):
    """The user's options for reading a table. Columns are named by strings."""

    columns: Sequence[str] = ()  # all, if there are none
    header: int | None = None
    decimal: DecimalMark | None = None
    categorical: Collection[str] = ()
    numeric: Collection[str] = ()
    na_values: Collection[str] | None = None  # None for the usual marks
    # Only the command sets the last four fields, since it knows what each column is used for.
    # Whether a flag or the knowledge names a column. Such a column is never left out.
    is_named: Callable[[str], bool] = lambda name: False
    # The columns that may hold the levels of a grouping. All the others are variables.
    groupings: Collection[str] | None = None
    # Whether a column's values date a time series. It then stays as it is, even without a name.
    are_dates: Callable[[Any], bool] = lambda values: False
    keeps_row_numbers: bool = False  # as the index, where they show the empty rows

    def keeps(self, label: Hashable) -> bool:
        """Return whether the user has named the column in any way."""
        name = str(label)
        return name in (*self.columns, *self.categorical, *self.numeric) or self.is_named(name)

    def may_hold_levels(self, label: Hashable) -> bool:
        """Return whether the column is known to be used for its groups."""
        name = str(label)
        return name in (*self.categorical, *(self.groupings or ())) and name not in self.numeric


@one_warning_of_each_kind()
def to_table(content: FileContent, request: Request) -> pd.DataFrame:
    """Return the table in a file's content."""
    if both := [name for name in request.categorical if name in request.numeric]:
        raise ValueError(f"The column {both[0]!r} cannot be both categorical and numeric.")
    if isinstance(content, CellGrid):
        table = _from_grid(content, request)
    else:
        table = _from_typed_table(content, request)
    if not table:
        raise DataError("The file has no columns other than row numbers and empty ones.")
    return pd.DataFrame({column.name: _with_requested_type(column, request) for column in table})


def _is_matrix(content: FileContent, decimal: DecimalMark | None, *, if_invalid: bool) -> bool:
    """Return whether the file holds a covariance matrix.

    Return `if_invalid` if it has the layout of one, but its numbers are not valid.
    """
    try:
        return find_matrix(content, decimal) is not None
    except InvalidMatrixError:
        return if_invalid


def _chosen_positions(labels: Sequence[Hashable], request: Request) -> list[int]:
    """Return the positions of the columns to read, and refuse a name that the file lacks."""
    texts = [str(label) for label in labels]
    names = [*request.columns, *request.categorical, *request.numeric]
    positions = [position(name, texts, "column") for name in names]
    if not request.columns:
        return list(range(len(labels)))
    for name in texts:
        if name.casefold() in IMPUTATION_NAMES and not request.keeps(name):
            warn(
                f"The column {name!r} was left out, but seems to number stacked imputations. As "
                "independent rows, they would give a region that is far too narrow. Read it too, "
                f"and pass imputation={name!r} to jaxci.fit.",
                DataWarning,
            )
    return list(
        dict.fromkeys(positions + [k for k, name in enumerate(texts) if request.keeps(name)])
    )


def _with_requested_type(column: pd.Series, request: Request) -> pd.Series:
    column = column_types.with_one_spelling(column)
    if str(column.name) in request.categorical:
        return column_types.as_categories(column)
    return column_types.as_numbers(column) if str(column.name) in request.numeric else column


def _from_grid(grid: CellGrid, request: Request) -> list[pd.Series]:
    """Return the columns of a text file or a sheet."""
    if grid.rows and grid.rows[0].cells[0].lower().startswith("/knowledge"):
        raise DataError("The file holds knowledge and no table. Pass it to read_knowledge.")
    marks = request.na_values
    names, body = layout.find_table(
        values.flag_user_missing(grid.rows, marks) if marks else grid.rows, request.header
    )
    file_columns = find_variables(
        names, body, request.keeps, bool(request.columns), request.are_dates
    )
    positions = _chosen_positions([column.label for column in file_columns], request)
    file_columns = [file_columns[k] for k in positions]
    if marks:
        file_columns = [values.blank_user_missing(column) for column in file_columns]

    rows = [row.number for row in body]
    to_convert = [
        column
        for column in file_columns
        if str(column.label) not in request.categorical and not request.are_dates(column.cells)
    ]
    groupings = [
        str(column.label) for column in file_columns if request.may_hold_levels(column.label)
    ]
    counts_as_missing = is_missing if marks is None else operator.not_
    converted = values.convert(
        to_convert, rows, request.decimal, grid.delimiter, groupings, counts_as_missing
    )
    numbers = {column.number: array for column, array in zip(to_convert, converted, strict=True)}
    table = []
    for column in file_columns:
        if numbers.get(column.number) is None:
            table.append(_text_column(column, request))
            continue
        series = pd.Series(numbers[column.number], name=column.label)
        table.append(values.mask_user_missing(series, marks))
        values.warn_of_missing_code(table[-1].to_numpy(), partial(column.describe_cell, rows))
    return [column.set_axis(rows) for column in table] if request.keeps_row_numbers else table


def _text_column(column: Column, request: Request) -> pd.Series:
    marks = {""}
    if request.na_values is None:
        holds_levels = request.groupings is not None or request.may_hold_levels(column.label)
        marks |= values.missing_marks_in_text(column, holds_levels)
    cells = [None if cell in marks else str(cell) for cell in column.cells]
    return pd.Series(cells, name=column.label)


def _from_typed_table(typed: TypedTable, request: Request) -> list[pd.Series]:
    """Return the columns of a Parquet, Stata or SPSS file."""
    if request.header is not None or request.decimal is not None:
        raise ValueError(
            "This file stores its names and numbers, so it takes no header or decimal."
        )
    # pandas stores its index in a Parquet file. A named index is treated as a column.
    frame = typed.frame
    if frame.index.names == [None] and request.are_dates(frame.index):
        frame = frame.rename_axis(layout.ROW_NAMES)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    if not len(frame):
        raise DataError("The file has no rows.")
    table = []
    for label, column in frame.iloc[:, _chosen_positions(frame.columns.tolist(), request)].items():
        if column.isna().all() and not request.keeps(label):
            warn_left_out(f"column {label!r}", "it holds no values")
            continue
        if str(label) not in request.categorical:  # as floats, long codes would lose digits
            column = column_types.numbers_as_float(column)
        column = values.mask_user_missing(column, request.na_values)
        if label in typed.codes:
            column = _labels_or_codes(column, typed, request)
        if column.dtype == float and str(label) not in request.categorical:
            values.warn_of_missing_code(column.to_numpy(), partial(_describe_value, column))
        table.append(column)
    return table


def _describe_value(column: pd.Series, k: int) -> str:
    return f"Row {k + 1}, column {column.name!r}: {column[k]:g}"


def _labels_or_codes(column: pd.Series, typed: TypedTable, request: Request) -> pd.Series:
    """Return a column with value labels as it is, or as its codes if it is a quantity."""
    label = column.name
    codes = column_types.numbers_as_float(typed.codes[label]).where(column.notna())
    codes = values.mask_user_missing(codes, request.na_values)
    column = column.where(codes.notna())
    if str(label) in request.numeric:
        return codes
    is_variable = request.groupings is not None and not request.may_hold_levels(label)
    if is_variable and column_types.is_quantity(column, label in typed.scales):
        column_types.warn_of_labels(column, codes)
        return codes
    return column
