"""Turn any kind of table into labelled float64 columns."""

import os
import sys
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxci.errors import DataError
from jaxci.files.column_types import as_zero_and_one, many_levels, two_levels, warn_of_spellings
from jaxci.names import as_names, is_identifier_name, listing, position, require_distinct

# The relative error assumed for a float64 value. It exceeds the machine precision, since values are
# often sums of several terms, or were once written to a file with 15 digits.
DOUBLE_ROUNDING = 2e-14
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATE_OBJECTS = {"date", "datetime", "datetime64", "time", "period"}
_MAX_LEVELS = 100  # of a variable
_MIN_ROWS_PER_LEVEL = 3  # on average
_REMEDY_FOR_LEVELS = (
    "Drop the column, pass it as a covariate, or convert it to numbers; read_table does that for a "
    "quantity with value labels, with numeric=[...]. A column with two levels is read as 0 and 1. "
    "Only the method jaxci.Robust(math.inf) takes a category with more."
)


class Table(NamedTuple):
    """A private copy of the caller's data. A missing value is NaN."""

    labels: tuple[Hashable, ...]  # one a column; indicators repeat their covariate's label
    values: np.ndarray  # (rows, columns), column-major
    rounding: np.ndarray  # (columns,): the relative error of a stored value
    categorical: np.ndarray  # (columns,): whether the values stand for a covariate's levels
    index: pd.Index  # the rows' labels
    level_names: Mapping[Hashable, list[Hashable]] = {}  # of the variables that are categories

    def take(self, columns: Sequence[int]) -> "Table":
        """Return a table of these columns."""
        return self._replace(
            labels=tuple(self.labels[k] for k in columns),
            values=self.values[:, list(columns)],
            rounding=self.rounding[columns],
            categorical=self.categorical[columns],
        )


def as_table(data: object, covariates: Sequence[Hashable] = (), categories: bool = False) -> Table:
    """Copy a data frame, a dict of columns, an array or nested lists into a `Table`.

    The levels of a covariate that holds text, categories or dates are numbered 0, 1, …. Any other
    column of text or categories must have two levels, which become 0 and 1. With `categories` it
    can have more, and they are numbered too.
    """
    frame = as_frame(data)
    labels = tuple(frame.columns.tolist())
    require_distinct(labels)
    dtypes = frame.dtypes.tolist()
    categorical = np.zeros(len(labels), bool)
    level_names = {}
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(dtypes)):
        values = np.array(frame.to_numpy(), dtype=np.float64, order="F")
    else:
        values = np.empty(frame.shape, order="F")
        covariates_at = covariate_positions(labels, covariates)
        for k, label in enumerate(labels):
            column = frame.iloc[:, k]
            categorical[k] = k in covariates_at and (
                holds_text_or_categories(column) or _holds_dates(column)
            )
            if categorical[k]:
                values[:, k] = _level_numbers(column)
            elif categories and _has_many_levels(column):
                level_names[label], values[:, k] = _category(column, label)
            else:
                values[:, k] = _numbers(column, label)
    rounding = np.array([_rounding(dtype) for dtype in dtypes])
    return Table(labels, values, rounding, categorical, frame.index, level_names)


def covariate_positions(labels: Sequence[Hashable], covariates: Sequence[Hashable]) -> list[int]:
    """Return the covariates' columns, each once."""
    return list(dict.fromkeys(position(name, labels, "column") for name in as_names(covariates)))


def as_frame(data: object) -> pd.DataFrame:
    """Return any kind of table as a data frame, which may share the memory of `data`."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError("The data must be a table, not a path. Use jaxci.read_table(path).")
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, np.ndarray | Sequence):
        return _from_array(data)
    return _from_other_library(data)


def _from_other_library(data: Any) -> pd.DataFrame:
    import narwhals as nw  # slow to import, and needed only here

    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(data, arrow.Table | arrow.RecordBatch):
        require_distinct(data.column_names)
        data = arrow.table(data)  # narwhals takes no batch
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return _from_array(data)
    columns = {}
    for label, dtype in frame.schema.items():
        column = frame.get_column(label)
        if dtype in (nw.Int64, nw.UInt64):  # as floats, long identifiers would merge
            numbers = column.fill_null(0).to_numpy()
            columns[label] = pd.arrays.IntegerArray(numbers, column.is_null().to_numpy())
        elif dtype in (nw.Int128, nw.UInt128) or isinstance(dtype, nw.Decimal):  # likewise
            exact = (None if value is None else Decimal(value) for value in column.to_list())
            columns[label] = np.fromiter(exact, object, len(column))
        elif dtype.is_numeric() or dtype == nw.Boolean:
            columns[label] = column.cast(dtype if dtype == nw.Float32 else nw.Float64).to_numpy()
        elif dtype == nw.String:
            columns[label] = column.to_numpy()
        elif isinstance(dtype, nw.Enum):
            columns[label] = pd.Categorical(column.to_list(), list(dtype.categories))
        elif dtype == nw.Categorical and frame.implementation.is_pyarrow():
            levels = column.to_native().combine_chunks().dictionary.drop_null().unique()
            columns[label] = pd.Categorical(column.to_list(), levels.to_pylist())
        elif dtype in (nw.Categorical, nw.Date, nw.Datetime, nw.Time):
            # The categories of polars have no order, and so count as text.
            columns[label] = np.array(column.to_list(), dtype=object)
        else:
            _refuse_column(label, f"{dtype} values")
    return pd.DataFrame(columns, copy=False)


def _from_columns(data: Mapping[Hashable, Any]) -> pd.DataFrame:
    for label, column in data.items():
        if not _is_flat(column):
            raise DataError(f"Column {label!r} must be a flat sequence of numbers.")
    lengths = {label: len(column) for label, column in data.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must be equally long, but their lengths are {lengths}.")
    # These types can mark missing values or categories, which `np.asarray` would lose.
    passed_as_is = (pd.Series, pd.Categorical, list, np.ndarray)
    columns = {
        label: column if isinstance(column, passed_as_is) else _as_column(column)
        for label, column in data.items()
    }
    return pd.DataFrame(columns, copy=False)


def _as_column(column: Any) -> np.ndarray | list[object]:
    array = np.asarray(column)
    # Beside text, NumPy turns a NaN into the text "nan".
    return list(column) if array.dtype.kind in "US" else array


def _is_flat(column: Any) -> bool:
    try:
        return np.ndim(column) == 1
    except ValueError:  # nested to an uneven depth
        return False


def _from_array(data: object) -> pd.DataFrame:
    if isinstance(data, Sequence) and data and isinstance(data[0], Mapping):
        return pd.DataFrame(data)
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise DataError("The rows must be equally long, with one number a variable.") from error
    if array.dtype.names and array.ndim == 1:
        return _from_columns({name: array[name] for name in array.dtype.names})
    if array.ndim != 2:
        raise DataError(
            "The data must be a table with one row an observation and one column a variable; "
            f"got {type(data).__name__} with shape {array.shape}."
        )
    if array.dtype.kind in "US":  # one text cell makes NumPy turn the numbers into text too
        array = np.array(data, dtype=object)
    return pd.DataFrame(array, copy=False)


def holds_text_or_categories(column: pd.Series) -> bool:
    """Return whether a column is categorical or all text. Text among numbers is likely a typo."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "biufmM":
        return False
    return pd.api.types.infer_dtype(column.dropna().to_numpy(object)) in ("string", "bytes")


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return bool(column.dtype.kind == "M")
    return pd.api.types.infer_dtype(column.dropna().to_numpy(object)) in _DATE_OBJECTS


def _level_numbers(column: pd.Series) -> np.ndarray:
    codes, _ = pd.factorize(column)
    return np.where(codes < 0, np.nan, codes)


def _has_many_levels(column: pd.Series) -> bool:
    return holds_text_or_categories(column) and column.nunique() > 2 and not two_levels(column)


def _category(column: pd.Series, label: Hashable) -> tuple[list[Hashable], np.ndarray]:
    """Return a categorical variable's levels, and each row's level number.

    Refuse a column that looks like numbers stored as text, or like an identifier.
    """
    names = many_levels(column)
    is_text = not isinstance(column.dtype, pd.CategoricalDtype)
    if is_text and pd.to_numeric(pd.Series(names), errors="coerce").notna().mean() > 0.5:
        remedy = (
            "Convert it to numbers. If these are codes, use astype('category') or "
            "read_table's categorical=[...]."
        )
        _refuse_column(label, f"numbers as text, such as {listing(names, most=4)}", remedy)
    if is_identifier_name(label) or len(names) > min(
        _MAX_LEVELS, column.count() / _MIN_ROWS_PER_LEVEL
    ):
        raise DataError(
            f"Column {label!r} has {len(names):,} levels in {column.count():,} rows, such as "
            f"{listing(names, most=4)}, and looks like an identifier. Drop it if it only labels "
            "the rows. If it labels groups of rows, give it to cluster=..., or pass it as a "
            "covariate for fixed effects."
        )
    if is_text:
        warn_of_spellings(names, label)
    codes = {name: code for code, name in enumerate(names)}  # a blank is missing
    return names, column.astype(object).map(codes).to_numpy(float, na_value=np.nan)


def _numbers(column: pd.Series, label: Hashable) -> np.ndarray:
    """Return a column as float64, with two levels as 0 and 1. Refuse anything else."""
    dtype = column.dtype
    if holds_text_or_categories(column):
        if (binary := as_zero_and_one(column)) is not None:
            return binary
        levels = column.dropna().unique().tolist()
        if len(levels) == 1:
            raise DataError(
                f"Constant column: {label!r}. All its values are {listing(levels)}, so it says "
                "nothing about effects. Drop it."
            )
        kind = "categories" if isinstance(dtype, pd.CategoricalDtype) else "text"
        _refuse_column(label, f"{kind}, such as {listing(levels, most=4)}", _REMEDY_FOR_LEVELS)
    if dtype.kind == "m" or _holds_dates(column):
        _refuse_column(label, "dates or times")
    if dtype.kind not in "biuf" and pd.api.types.infer_dtype(column) not in _NUMERIC_OBJECTS:
        present = column.dropna()
        non_number = next(
            (x for x in present if not isinstance(x, int | float | np.floating)), None
        )
        if non_number is not None:
            what = "text" if isinstance(non_number, str) else f"{type(non_number).__name__} values"
            _refuse_column(label, f"{what}, such as {listing([non_number])}")
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _refuse_column(
    label: Hashable, holds: str, remedy: str = "Drop the column, or convert it to numbers."
) -> NoReturn:
    raise DataError(f"Column {label!r} holds {holds}, and a variable must be a number. {remedy}")


def _rounding(dtype: object) -> float:
    dtype = getattr(dtype, "numpy_dtype", dtype)  # pandas' own types wrap one of NumPy's
    if isinstance(dtype, np.dtype) and dtype.itemsize < 8 and dtype.kind == "f":
        return 2 * float(np.finfo(dtype).eps)
    return DOUBLE_ROUNDING
