"""Open a file of any format, once: a pipe cannot be read again."""

import os
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from jaxci.files import decoding, delimited, unpacking, workbook
from jaxci.files.cells import Row
from jaxci.files.parquet_stata_spss import Dataset, read_dataset

Mark = Literal[".", ","]


class Grid(NamedTuple):
    """The cells of a text file or a sheet, before anything is known of their meaning."""

    rows: list[Row]
    delimiter: str | None  # None unless the file is text


Content: TypeAlias = Grid | Dataset


def load(path: str | os.PathLike[str], sheet: str | None = None) -> Content:
    """Return a file's cells, or its table if the format has typed columns."""
    path = Path(path).expanduser()
    content = unpacking.read_bytes(path)
    if content.startswith(unpacking.ZIP_START):
        return Grid(workbook.sheet_rows(content, sheet), None)
    if sheet is not None:
        raise ValueError(f"Only a workbook has sheets, and {path.name!r} is not one.")
    return read_dataset(content) or Grid(*delimited.split(decoding.decode(content)))


def check_decimal(decimal: Mark | None) -> None:
    """Refuse what is not a decimal mark."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
