"""Open a file, recognise its format from its content, and enforce the size limit.

A file is read only once, because it may be a pipe. Text files and workbooks give a `CellGrid`.
Parquet, Stata and SPSS files store the names and types of their columns, and give a `TypedTable`.
"""

from __future__ import annotations

import bz2
import gzip
import io
import itertools
import lzma
import os
import re
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxci.errors import DataError
from jaxci.extras import require
from jaxci.files import delimited
from jaxci.files.cells import Row, StoredNumber, is_number
from jaxci.files.decoding import decode
from jaxci.names import listing, position, require_distinct

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

DecimalMark = Literal[".", ","]

MAX_BYTES = 50_000_000
_ZIP_SIGNATURE = b"PK\x03\x04"
# The first bytes of each compressed format, and the function that opens it. The pattern for bzip2
# goes beyond "BZh", because a column's name could start with those letters.
_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}

# A workbook is a zip archive, so its own size says little about the work of reading it.
MAX_UNPACKED_BYTES = 100_000_000
_MAX_CELLS = 10_000_000

_PARQUET = re.compile(rb"PAR1\x15")
# Before Stata 13, a file starts with its version, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
_SPSS = re.compile(rb"\$FL[23]")
_BYTES_PER_NUMBER = 8


class CellGrid(NamedTuple):
    """The cells of a text file or a sheet, before anything is known of their meaning."""

    rows: list[Row]
    delimiter: str | None  # None unless the file is text


class TypedTable(NamedTuple):
    """A table whose file stores the types of its columns. Value labels are categories."""

    frame: pd.DataFrame
    codes: Mapping[Hashable, pd.Series]  # the numeric codes of each column with value labels
    scales: Collection[Hashable] = ()  # the columns that SPSS marks as quantities


FileContent: TypeAlias = CellGrid | TypedTable


def load(path: str | os.PathLike[str], sheet: str | None = None) -> FileContent:
    """Return a file's cells, or its table if the format has typed columns."""
    path = Path(path).expanduser()
    content = read_bytes(path)
    if content.startswith(_ZIP_SIGNATURE):
        return CellGrid(_sheet_rows(content, sheet), None)
    if sheet is not None:
        raise ValueError(f"Only a workbook has sheets, and {path.name!r} is not one.")
    return _read_typed_table(content) or CellGrid(*delimited.split(decode(content)))


def check_decimal(decimal: DecimalMark | None) -> None:
    """Raise unless `decimal` is a point, a comma or None."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")


def read_bytes(path: Path) -> bytes:
    """Return the decompressed content of a file or a pipe. A workbook is left as a zip archive."""
    with path.open("rb") as file:
        content = _read_within_limit(file, "The file")
    for method, (signature, opener) in _COMPRESSIONS.items():
        if re.match(signature, content):
            message = (
                f"The file is compressed with {method}, but is damaged or cut short. Get it again."
            )
            with _refuse_if_damaged(message), opener(io.BytesIO(content)) as stream:
                return _read_within_limit(stream, "Unpacked, the file")
    return _unzip(content) if content.startswith(_ZIP_SIGNATURE) else content


@contextmanager
def _refuse_if_damaged(message: str) -> Iterator[None]:
    """Refuse the file if its reader fails, since damage can surface as almost any error.

    The reader's own message takes the place of any ``{reason}`` in `fault`.
    """
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise DataError(message.format(reason=" ".join(str(error).split())[:100])) from error


def _check_size(size: int, limit: int, subject: str) -> None:
    """Refuse a size above `limit` bytes. `subject` starts the message."""
    if size > limit:
        raise DataError(
            f"{subject} is larger than the size limit of {limit / 1e6:g} MB. Load it with pandas "
            "or polars, and pass the table to jaxci.fit."
        )


def _read_within_limit(stream: IO[bytes], subject: str) -> bytes:
    """Read at most one byte more than the limit. The size of a pipe is not known in advance."""
    content = stream.read(MAX_BYTES + 1)
    _check_size(len(content), MAX_BYTES, subject)
    return content


def _unzip(content: bytes) -> bytes:
    """Return the only file in a zip archive, or the archive itself if it is a workbook."""
    message = (
        "The file starts like a zip archive or an .xlsx workbook, but is not a readable one. "
        "It may be damaged or have a password. Unpack it, or save the table again."
    )
    with _refuse_if_damaged(message), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "[Content_Types].xml" in archive.namelist():
            return content  # a workbook, whose reader unpacks it
        with archive.open(_only_file(archive)) as stream:
            return _read_within_limit(stream, "Unpacked, the file")


def _only_file(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    # macOS adds hidden files to every archive.
    files = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    names = [member.filename for member in files]
    if "mimetype" in names:
        raise DataError("The file is an OpenDocument file. Save the table as CSV or .xlsx.")
    if len(files) != 1:
        contents = f"{len(files)} files: {listing(names, most=5)}" if files else "no file"
        raise DataError(f"A zip archive must hold the table alone, and this one holds {contents}.")
    return files[0]


def _sheet_rows(content: bytes, sheet: str | None) -> list[Row]:
    """Return the rows of the named sheet, or of the only one with a table of numbers."""
    openpyxl = require("openpyxl", extra="excel", needed_by="Workbooks")
    message = (
        "The file is a zip archive, but not a readable .xlsx workbook. "
        "Save the table again, as .xlsx or CSV."
    )
    with warnings.catch_warnings(), _refuse_if_damaged(message):
        # openpyxl reports the styles and extensions that it skips, which hold no values.
        warnings.filterwarnings("ignore", module="openpyxl")
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        _check_size(size, MAX_UNPACKED_BYTES, "Unpacked, the workbook")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        if sheet is None:
            sheet = _find_table_sheet(sheets)
        rows = list(_nonempty_rows(sheets[sheet])) if sheet in sheets else []
    position(sheet, list(sheets), "sheet")
    width = max((len(row.cells) for row in rows), default=0)
    _check_cell_count(width * len(rows))
    return [Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _check_cell_count(count: int) -> None:
    if count > _MAX_CELLS:
        raise DataError(
            f"The sheet spans more than the size limit of {_MAX_CELLS:,} cells. "
            "Look for a stray cell far to the right of the table."
        )


def _find_table_sheet(sheets: dict[str, Sheet]) -> str:
    """Return the name of the only visible sheet with a table, or else of the first visible one."""
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    tables = [name for name in visible if _holds_table(sheets[name])]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold numbers: {listing(tables)}. Choose one with sheet=NAME."
        )
    return (tables or visible)[0]


def _holds_table(sheet: Sheet) -> bool:
    """Return whether at least two of the first rows hold several numbers each."""
    first_rows = itertools.islice(_nonempty_rows(sheet), 100)
    return sum(sum(map(is_number, row.cells)) > 1 for row in first_rows) > 1


def _nonempty_rows(sheet: Sheet) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a range that cuts the table short
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_as_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            count += len(cells)
            _check_cell_count(count)
            yield Row(number, cells)


def _as_cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    return str(value).strip()


def _read_typed_table(content: bytes) -> TypedTable | None:
    """Read a Parquet, Stata or SPSS file. Return None for any other format."""
    formats = [
        (_PARQUET, "Parquet", _read_parquet),
        (_STATA, "Stata", _read_stata),
        (_SPSS, "SPSS", _read_spss),
    ]
    for signature, name, read in formats:
        if signature.match(content):
            with _refuse_if_damaged(
                f"The file starts like one of {name}, but is damaged or cannot be read "
                "({reason}). Save it again, or as CSV."
            ):
                table = read(content)
            require_distinct(table.frame.columns.tolist())
            return table
    return None


def _read_parquet(content: bytes) -> TypedTable:
    parquet = require("pyarrow.parquet", extra="parquet", needed_by="Parquet files")
    arrow = require("pyarrow", extra="parquet", needed_by="Parquet files")
    file = parquet.ParquetFile(arrow.BufferReader(content))
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    _check_table_size(_BYTES_PER_NUMBER * sum(chunk.num_values for chunk in chunks))
    # Numbers can take a little more than 8 bytes here, with their dictionary and page headers.
    text_bytes = sum(c.total_uncompressed_size for c in chunks if "BYTE_ARRAY" in c.physical_type)
    _check_table_size(text_bytes)

    # Parquet stores a repeated text only once, so the table's full size is known only as it is
    # read. If the file stores much text, a single row can be large, so we read fewer at a time.
    rows_at_once = int(np.clip(MAX_BYTES // (text_bytes + 1), 16, 65536))
    batches = []
    size = 0
    for batch in file.iter_batches(rows_at_once, use_threads=False):
        size += batch.nbytes
        _check_table_size(size)
        batches.append(batch)
    frame = arrow.Table.from_batches(batches, file.schema_arrow).to_pandas()

    # Numeric categories are read as plain numbers. Only pandas' metadata says they are categories.
    pandas_columns = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    categorical = {
        column["field_name"] for column in pandas_columns if column["pandas_type"] == "categorical"
    }
    if any(str(name) in categorical for name in frame.index.names):
        levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        frame = frame.set_index(
            [
                level.astype("category") if str(level.name) in categorical else level
                for level in levels
            ]
        )
    return TypedTable(
        frame.astype({name: "category" for name in frame if str(name) in categorical}), {}
    )


def _read_stata(content: bytes) -> TypedTable:
    with warnings.catch_warnings(), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        # pandas warns of text that is not UTF-8, and of labels that may differ between chunks.
        warnings.simplefilter("ignore", UnicodeWarning)
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        for labels in reader.value_labels().values():
            labels.update(_distinct_labels(labels))
        frame = reader.read()
        _check_table_size(_BYTES_PER_NUMBER * frame.size)
        codes = {}
        if labelled := frame.select_dtypes("category").columns.tolist():
            stream = io.BytesIO(content)
            codes = dict(
                pd.read_stata(stream, columns=labelled, convert_categoricals=False).items()
            )
    for name in labelled:
        frame[name] = _as_labelled_categories(
            frame[name].astype(object), frame[name].cat.categories.tolist()
        )
    return TypedTable(_blanks_as_missing(frame), codes)


def _read_spss(content: bytes) -> TypedTable:
    pyreadstat = require("pyreadstat", extra="spss", needed_by="SPSS files")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.sav")  # the content may have come from a pipe or an archive
        path.write_bytes(content)
        _, metadata = pyreadstat.read_sav(str(path), metadataonly=True)
        row_bytes = sum(metadata.variable_storage_width.values())
        # A compressed file need not say how many rows it has.
        _check_table_size(row_bytes * (metadata.number_rows or 0))
        row_limit = MAX_BYTES // row_bytes + 1
        frame, _ = pyreadstat.read_sav(str(path), row_limit=row_limit)
    _check_table_size(row_bytes * len(frame))
    frame = _blanks_as_missing(frame)
    codes_by_column = {
        name: frame[name] for name in metadata.variable_value_labels if frame[name].dtype == float
    }
    for name, labels in metadata.variable_value_labels.items():
        names = _distinct_labels(labels)
        codes = sorted(frame[name].dropna().unique().tolist())
        levels = {code: names.get(code, code) for code in codes}
        frame[name] = _as_labelled_categories(frame[name].map(levels), list(levels.values()))
    scales = [name for name, measure in metadata.variable_measure.items() if measure == "scale"]
    return TypedTable(frame, codes_by_column, scales)


def _distinct_labels(labels: Mapping[float, str]) -> dict[float, str]:
    """Append the code to each label that several codes share, so that they stay distinct."""
    counts = Counter(labels.values())
    return {
        code: text if counts[text] == 1 else f"{text} ({str(code).removesuffix('.0')})"
        for code, text in labels.items()
    }


def _as_labelled_categories(column: pd.Series, levels: list[object]) -> pd.Series:
    """Return the column as categories, or as numbers if none of its levels is a label.

    The latter happens if only missing values had labels, such as "refused" for an income.
    """
    if any(isinstance(level, str) for level in levels):
        return column.astype(pd.CategoricalDtype(levels))
    return column.astype(float)


def _blanks_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """Make empty text missing, since that is how Stata and SPSS store a missing text."""
    for name, column in frame.items():
        if column.dtype.kind == "O" and column.dtype != "category":
            frame[name] = column.mask(column == "")
    return frame


def _check_table_size(size: int) -> None:
    _check_size(size, MAX_BYTES, "Unpacked, at 8 bytes a number, the table")
