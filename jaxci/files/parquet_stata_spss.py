"""Parquet, Stata and SPSS files, whose columns have names and types of their own."""

import io
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxci.extras import require
from jaxci.files import unpacking
from jaxci.names import require_distinct

_PARQUET = re.compile(rb"PAR1\x15")
# Before Stata 13, a file starts with its version, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
_SPSS = re.compile(rb"\$FL[23]")
_NUMBER_BYTES = 8


class Dataset(NamedTuple):
    """A table with typed columns. One with value labels is categorical."""

    frame: pd.DataFrame
    codes: Mapping[Hashable, pd.Series]  # the numbers behind each column with value labels
    scales: Collection[Hashable] = ()  # the columns that SPSS marks as quantities


def read_dataset(content: bytes) -> Dataset | None:
    """Return the table, or None if the content has none of these formats."""
    formats = [
        (_PARQUET, "Parquet", _read_parquet),
        (_STATA, "Stata", _read_stata),
        (_SPSS, "SPSS", _read_spss),
    ]
    for start, name, read in formats:
        if start.match(content):
            with unpacking.if_damaged(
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
    _check_size(_NUMBER_BYTES * sum(chunk.num_values for chunk in chunks))
    # Numbers can take a little more than 8 bytes here, with their dictionary and page headers.
    text_bytes = sum(c.total_uncompressed_size for c in chunks if "BYTE_ARRAY" in c.physical_type)
    _check_size(text_bytes)

    # A repeated text is stored once, so its full size shows only as it is read. The more text
    # is stored, the longer a row can be, and the fewer are read at a time.
    rows_at_once = int(np.clip(unpacking.MOST_BYTES // (text_bytes + 1), 16, 65536))
    batches = []
    size = 0
    for batch in file.iter_batches(rows_at_once, use_threads=False):
        size += batch.nbytes
        _check_size(size)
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
        _check_size(_NUMBER_BYTES * frame.size)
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
        _check_size(row_bytes * (about.number_rows or 0))
        enough = unpacking.MOST_BYTES // row_bytes + 1
        frame, _ = pyreadstat.read_sav(str(path), row_limit=enough)
    _check_size(row_bytes * len(frame))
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


def _check_size(size: int) -> None:
    unpacking.check_size(size, unpacking.MOST_BYTES, "Unpacked, at 8 bytes a number, the table")
