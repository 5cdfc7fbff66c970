"""A file's bytes, unpacked if they are compressed, and within the size limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from jaxci.errors import DataError
from jaxci.names import listing

MOST_BYTES = 50_000_000
ZIP_START = b"PK\x03\x04"
# Each method's first bytes, and what opens it. A name could start with BZh alone.
_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}


def read_bytes(path: Path) -> bytes:
    """Return the content of a file or a pipe. A workbook stays packed."""
    with path.open("rb") as file:
        content = _read(file, "The file")
    for method, (start, opener) in _COMPRESSIONS.items():
        if re.match(start, content):
            fault = (
                f"The file is compressed with {method}, but is damaged or cut short. Get it again."
            )
            with if_damaged(fault), opener(io.BytesIO(content)) as stream:
                return _read(stream, "Unpacked, the file")
    return _unzip(content) if content.startswith(ZIP_START) else content


@contextmanager
def if_damaged(fault: str) -> Iterator[None]:
    """Refuse the file if its reader fails, since damage can surface as almost any error.

    The reader's own message takes the place of any ``{reason}`` in `fault`.
    """
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise DataError(fault.format(reason=" ".join(str(error).split())[:100])) from error


def check_size(size: int, limit: int, subject: str) -> None:
    """Refuse more than `limit` bytes."""
    if size > limit:
        raise DataError(
            f"{subject} is larger than the size limit of {limit / 1e6:g} MB. Load it with pandas "
            "or polars, and pass the table to jaxci.fit."
        )


def _read(stream: IO[bytes], subject: str) -> bytes:
    """Read no further than it takes to see that the limit is passed. A pipe has no size."""
    content = stream.read(MOST_BYTES + 1)
    check_size(len(content), MOST_BYTES, subject)
    return content


def _unzip(content: bytes) -> bytes:
    fault = (
        "The file starts like a zip archive or an .xlsx workbook, but is not a readable one. "
        "It may be damaged or have a password. Unpack it, or save the table again."
    )
    with if_damaged(fault), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "[Content_Types].xml" in archive.namelist():
            return content  # a workbook, whose reader unpacks it
        with archive.open(_only_file(archive)) as stream:
            return _read(stream, "Unpacked, the file")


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
