"""Open a file of any format, within the size limit, and only once: a pipe cannot be read again.

Text and workbooks give a `Grid` of cells. Parquet, Stata and SPSS files, whose columns have names
and types of their own, give a `Dataset`.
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
from jaxci.files.cells import Row, Stored, is_number
from jaxci.files.decoding import decode
from jaxci.names import listing, position, require_distinct

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

Mark = Literal[".", ","]

MAX_BYTES = 50_000_000
_ZIP_START = b"PK\x03\x04"
# Each method's first bytes, and what opens it. A name could start with BZh alone.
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
_NUMBER_BYTES = 8


class Grid(NamedTuple):
    """The cells of a text file or a sheet, before anything is known of their meaning."""

    rows: list[Row]
    delimiter: str | None  # None unless the file is text


class Dataset(NamedTuple):
    """A table with typed columns. One with value labels is categorical."""

    frame: pd.DataFrame
    codes: Mapping[Hashable, pd.Series]  # the numbers behind each column with value labels
    scales: Collection[Hashable] = ()  # the columns that SPSS marks as quantities


Content: TypeAlias = Grid | Dataset


def load(path: str | os.PathLike[str], sheet: str | None = None) -> Content:
    """Return a file's cells, or its table if the format has typed columns."""
    path = Path(path).expanduser()
    content = read_bytes(path)
    if content.startswith(_ZIP_START):
        return Grid(_sheet_rows(content, sheet), None)
    if sheet is not None:
        raise ValueError(f"Only a workbook has sheets, and {path.name!r} is not one.")
    return _read_dataset(content) or Grid(*delimited.split(decode(content)))


def check_decimal(decimal: Mark | None) -> None:
    """Refuse what is not a decimal mark."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")


def read_bytes(path: Path) -> bytes:
    """Return the content of a file or a pipe. A workbook stays packed."""
    with path.open("rb") as file:
        content = _read_within_limit(file, "The file")
    for method, (start, opener) in _COMPRESSIONS.items():
        if re.match(start, content):
            fault = (
                f"The file is compressed with {method}, but is damaged or cut short. Get it again."
            )
            with _if_damaged(fault), opener(io.BytesIO(content)) as stream:
                return _read_within_limit(stream, "Unpacked, the file")
    return _unzip(content) if content.startswith(_ZIP_START) else content


@contextmanager
def _if_damaged(fault: str) -> Iterator[None]:
    """Refuse the file if its reader fails, since damage can surface as almost any error.

    The reader's own message takes the place of any ``{reason}`` in `fault`.
    """
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise DataError(fault.format(reason=" ".join(str(error).split())[:100])) from error


def _check_size(size: int, limit: int, subject: str) -> None:
    """Refuse more than `limit` bytes."""
    if size > limit:
        raise DataError(
            f"{subject} is larger than the size limit of {limit / 1e6:g} MB. Load it with pandas "
            "or polars, and pass the table to jaxci.fit."
        )


def _read_within_limit(stream: IO[bytes], subject: str) -> bytes:
    """Read no further than it takes to see that the limit is passed. A pipe has no size."""
    content = stream.read(MAX_BYTES + 1)
    _check_size(len(content), MAX_BYTES, subject)
    return content


def _unzip(content: bytes) -> bytes:
    fault = (
        "The file starts like a zip archive or an .xlsx workbook, but is not a readable one. "
        "It may be damaged or have a password. Unpack it, or save the table again."
    )
    with _if_damaged(fault), zipfile.ZipFile(io.BytesIO(content)) as archive:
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
        held = f"{len(files)} files: {listing(names, most=5)}" if files else "no file"
        raise DataError(f"A zip archive must hold the table alone, and this one holds {held}.")
    return files[0]


def _sheet_rows(content: bytes, sheet: str | None) -> list[Row]:
    """Return the rows of the named sheet, or of the only one with a table of numbers."""
    openpyxl = require("openpyxl", extra="excel", needed_by="Workbooks")
    fault = (
        "The file is a zip archive, but not a readable .xlsx workbook. "
        "Save the table again, as .xlsx or CSV."
    )
    with warnings.catch_warnings(), _if_damaged(fault):
        # openpyxl reports the styles and extensions that it skips, which hold no values.
        warnings.filterwarnings("ignore", module="openpyxl")
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        _check_size(size, MAX_UNPACKED_BYTES, "Unpacked, the workbook")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        if sheet is None:
            sheet = _only_table(sheets)
        rows = list(_filled_rows(sheets[sheet])) if sheet in sheets else []
    position(sheet, list(sheets), "sheet")
    width = max((len(row.cells) for row in rows), default=0)
    _check_cells(width * len(rows))
    return [Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _check_cells(count: int) -> None:
    if count > _MAX_CELLS:
        raise DataError(
            f"The sheet spans more than the size limit of {_MAX_CELLS:,} cells. "
            "Look for a stray cell far to the right of the table."
        )


def _only_table(sheets: dict[str, Sheet]) -> str:
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    tables = [name for name in visible if _holds_table(sheets[name])]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold numbers: {listing(tables)}. Choose one with sheet=NAME."
        )
    return (tables or visible)[0]


def _holds_table(sheet: Sheet) -> bool:
    first = itertools.islice(_filled_rows(sheet), 100)
    return sum(sum(map(is_number, row.cells)) > 1 for row in first) > 1


def _filled_rows(sheet: Sheet) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a range that cuts the table short
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_as_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            count += len(cells)
            _check_cells(count)
            yield Row(number, cells)


def _as_cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value).removesuffix(".0"))
    return str(value).strip()


def _read_dataset(content: bytes) -> Dataset | None:
    """Return the table, or None if the content has none of these formats."""
    formats = [
        (_PARQUET, "Parquet", _read_parquet),
        (_STATA, "Stata", _read_stata),
        (_SPSS, "SPSS", _read_spss),
    ]
    for start, name, read in formats:
        if start.match(content):
            with _if_damaged(
                f"The file starts like one of {name}, but is damaged or cannot be read "
                "({reason}). Save it again, or as CSV."
            ):
                dataset = read(content)
            require_distinct(dataset.frame.columns.tolist())
            return dataset
    return None


def _read_parquet(content: bytes) -> Dataset:
    parquet = require("pyarrow.parquet", extra="parquet", needed_by="Parquet files")
    arrow = require("pyarrow", extra="parquet", needed_by="Parquet files")
    file = parquet.ParquetFile(arrow.BufferReader(content))
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    _check_table_size(_NUMBER_BYTES * sum(chunk.num_values for chunk in chunks))
    # Numbers can take a little more than 8 bytes here, with their dictionary and page headers.
    text_bytes = sum(c.total_uncompressed_size for c in chunks if "BYTE_ARRAY" in c.physical_type)
    _check_table_size(text_bytes)

    # A repeated text is stored once, so its full size shows only as it is read. The more text
    # is stored, the longer a row can be, and the fewer are read at a time.
    rows_at_once = int(np.clip(MAX_BYTES // (text_bytes + 1), 16, 65536))
    batches = []
    size = 0
    for batch in file.iter_batches(rows_at_once, use_threads=False):
        size += batch.nbytes
        _check_table_size(size)
        batches.append(batch)
    frame = arrow.Table.from_batches(batches, file.schema_arrow).to_pandas()

    # Categories that are numbers come back as plain numbers. Only pandas' own notes tell of them.
    notes = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    declared = {note["field_name"] for note in notes if note["pandas_type"] == "categorical"}
    if any(str(name) in declared for name in frame.index.names):
        levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        frame = frame.set_index(
            [level.astype("category") if str(level.name) in declared else level for level in levels]
        )
    return Dataset(frame.astype({name: "category" for name in frame if str(name) in declared}), {})


def _read_stata(content: bytes) -> Dataset:
    with warnings.catch_warnings(), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        # pandas tells of text that is not UTF-8, and of labels that may differ between chunks.
        warnings.simplefilter("ignore", UnicodeWarning)
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        for labels in reader.value_labels().values():
            labels.update(_distinct(labels))
        frame = reader.read()
        _check_table_size(_NUMBER_BYTES * frame.size)
        codes = {}
        if labelled := frame.select_dtypes("category").columns.tolist():
            stream = io.BytesIO(content)
            codes = dict(
                pd.read_stata(stream, columns=labelled, convert_categoricals=False).items()
            )
    for name in labelled:
        frame[name] = _by_labels(frame[name].astype(object), frame[name].cat.categories.tolist())
    return Dataset(_without_blanks(frame), codes)


def _read_spss(content: bytes) -> Dataset:
    pyreadstat = require("pyreadstat", extra="spss", needed_by="SPSS files")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.sav")  # the content may have come from a pipe or an archive
        path.write_bytes(content)
        _, about = pyreadstat.read_sav(str(path), metadataonly=True)
        row_bytes = sum(about.variable_storage_width.values())
        # A compressed file need not say how many rows it has.
        _check_table_size(row_bytes * (about.number_rows or 0))
        enough = MAX_BYTES // row_bytes + 1
        frame, _ = pyreadstat.read_sav(str(path), row_limit=enough)
    _check_table_size(row_bytes * len(frame))
    frame = _without_blanks(frame)
    coded = {
        name: frame[name] for name in about.variable_value_labels if frame[name].dtype == float
    }
    for name, labels in about.variable_value_labels.items():
        names = _distinct(labels)
        codes = sorted(frame[name].dropna().unique().tolist())
        levels = {code: names.get(code, code) for code in codes}
        frame[name] = _by_labels(frame[name].map(levels), list(levels.values()))
    scales = [name for name, measure in about.variable_measure.items() if measure == "scale"]
    return Dataset(frame, coded, scales)


def _distinct(labels: Mapping[float, str]) -> dict[float, str]:
    """Keep apart the codes that share a label."""
    counts = Counter(labels.values())
    return {
        code: text if counts[text] == 1 else f"{text} ({str(code).removesuffix('.0')})"
        for code, text in labels.items()
    }


def _by_labels(column: pd.Series, levels: list[object]) -> pd.Series:
    """Return categories, unless only missing values had labels, as for an income "refused"."""
    if any(isinstance(level, str) for level in levels):
        return column.astype(pd.CategoricalDtype(levels))
    return column.astype(float)


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Stata and SPSS write a missing text as an empty one."""
    for name, column in frame.items():
        if column.dtype.kind == "O" and column.dtype != "category":
            frame[name] = column.mask(column == "")
    return frame


def _check_table_size(size: int) -> None:
    _check_size(size, MAX_BYTES, "Unpacked, at 8 bytes a number, the table")
