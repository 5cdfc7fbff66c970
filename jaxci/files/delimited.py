"""Decode a text file, and split it into rows of cells at the delimiter that it uses."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator

from jaxci.errors import DataError, DataWarning, warn
from jaxci.files.cells import SAMPLED_ROWS, Row, is_number, is_text, unstarred

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    rb"\x1f\x8b|\xfd7zXZ": "compressed twice",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive",
    rb"(?s).{257}ustar[\x00 ]{1,2}(00|\x00)": "a tar archive",
    rb"(RDX[23]\n)?X\n\x00\x00\x00": "in R's own format",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "in SAS's own format",
    rb"ARROW1\x00": "a Feather file",
    rb"%PDF": "a PDF document",
    rb"\{\\rtf": "a rich text document",
}
_MARKUP = re.compile(r'\s*(<(\?xml|!doctype|html|table)|\{\s*"|\[\s*[\[{])', re.IGNORECASE)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\u202a-\u202e]")
_STRAY = re.compile("[\udc80-\udcff]")  # how Python escapes a byte that is not UTF-8
_NOT_WESTERN = re.compile("[^\x00-\x7f\xa0]{4}")

# The comma comes late because it can also be a decimal mark, and the space last because it can
# also be padding. " " stands for any run of spaces and tabs.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_ANY_DELIMITER = re.compile(r"[,;|\s]")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')
# A no-break space separates cells too, unless it stands where it would group digits.
_WIDE_SPACE = re.compile(r"(?<!\d)[\xa0\u3000]|[\xa0\u3000](?!\d{3}\b)")


def decode(content: bytes) -> str:
    """Return the text, with plain line ends and without invisible marks."""
    for start, kind in _OTHER_FORMATS.items():
        if re.match(start, content):
            raise DataError(f"The file is {kind}. Save the table as CSV or as a plain .xlsx.")
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(
                f"The file starts like {encoding.upper()} text, but is damaged or is not text."
            ) from error
        text = _decode_legacy(content.removeprefix(codecs.BOM_UTF8))
    text = _INVISIBLE.sub("", text).rstrip("\x00\x1a")  # old programs pad or mark the end
    if stray := _CONTROL.search(text):
        lines = text[: stray.end()].splitlines()
        # About a tenth of random bytes are such characters, and a half of UTF-16 without its mark.
        if len(_CONTROL.findall(text)) < max(len(text) / 50, 2) and len(text.splitlines()) > 1:
            raise DataError(
                f"Line {len(lines):,} has the control character {stray[0]!r}, after "
                f"{lines[-1][-21:-1]!r}. Remove it, or export the table again."
            )
        raise DataError("The file is neither text nor in a known format. Save the table as CSV.")
    if _MARKUP.match(text):
        raise DataError("The file holds JSON, HTML or XML. Save the table as CSV or .xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_legacy(content: bytes) -> str:
    """Decode what is not valid UTF-8 throughout."""
    escaped = content.decode("utf-8", errors="surrogateescape")
    strays = _STRAY.subn("", escaped)[1]
    valid = len(escaped) - len(escaped.encode("ascii", errors="ignore")) - strays
    # In another code page, few bytes form UTF-8 by chance. If most do, the rest were pasted in.
    if valid > strays:
        return _STRAY.sub(lambda stray: _as_western(bytes([ord(stray[0]) - 0xDC00])), escaped)
    text = _as_western(content)
    if _NOT_WESTERN.search(text) and not _CONTROL.search(text):
        warn(
            "The file is not UTF-8 and was read as Windows-1252, which seems to garble its "
            "names. The numbers are not affected. Save it as UTF-8 to keep the names.",
            DataWarning,
        )
    return text


def _as_western(content: bytes) -> str:
    return content.decode("cp1252", errors="replace")


def _wide_encoding(content: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or UTF-16 by the zero byte of each digit."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even = start[0::2].count(0)
    odd = start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def split(text: str) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the delimiter."""
    lines = text.split("\n")
    if declared := _DECLARED.fullmatch(lines[0]):  # Excel's way to name the delimiter
        delimiter = declared[1]
        lines[0] = ""  # emptied and not removed, so that the rows keep their numbers
    else:
        delimiter = _delimiter(lines)
    if delimiter not in " \t":
        return list(_fields(lines, delimiter)), delimiter

    # One tab or space a cell keeps empty cells in their place. Where the rows then differ in
    # length, the tabs and spaces only align the columns.
    as_cells = _fields(lines, delimiter)
    as_alignment = _words(lines)
    rows = list(as_cells if delimiter == "\t" else as_alignment)
    if not _is_rectangular(rows):
        others = list(as_alignment if delimiter == "\t" else as_cells)
        if _is_rectangular(others):
            return others, delimiter
    return rows, delimiter


def _delimiter(lines: list[str]) -> str:
    """Return the first delimiter that sets numbers apart in about as many lines as any does."""
    filled = [line for line in lines if line.strip()]
    sample = filled[:: len(filled) // SAMPLED_ROWS + 1]
    scores = {
        delimiter: sum(_sets_apart(line, delimiter) for line in sample) for delimiter in _DELIMITERS
    }
    best = max(scores.values())
    if best == 0:
        return next((mark for mark in _DELIMITERS if any(mark in line for line in sample)), ",")
    return next(delimiter for delimiter, score in scores.items() if score > best / 2)


def _sets_apart(line: str, delimiter: str) -> bool:
    try:
        rows = list(_words([line]) if delimiter == " " else _fields([line], delimiter))
    except DataError:  # a quoted cell that goes on in the next line
        return False
    cells = [unstarred(cell) for row in rows for cell in row.cells if cell]
    if delimiter == "," and '"' not in line and any(map(_is_several, cells)):
        return False  # "1,5 200,5" is two numbers, although "5 200" could be one
    others = [cell for cell in cells if not is_number(cell)]
    return max(len(others), 1) < len(cells) and not any(map(_is_several, others))


def _is_several(cell: str) -> bool:
    """Return whether another delimiter would split the cell into values."""
    parts = _ANY_DELIMITER.split(cell)
    return len(parts) > 1 and not any(map(is_text, parts))


def _fields(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Read cells as CSV does, where a quoted cell can hold the delimiter or a line end."""
    # The csv module lets an open quote swallow the rest of the file. The extra line shows it.
    ended = (f"{line}\n" for line in [*lines, ""])
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=delimiter != " ")
    number = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise csv.Error
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f'Row {number} opens a quote (") that is never closed, or has a cell too long to read.'
        ) from error


def _words(lines: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if '"' in line or not line.isascii():
            found = _WORD.findall(_WIDE_SPACE.sub(" ", line))
            cells = [(quoted.replace('""', '"') or bare).strip() for quoted, bare in found]
        else:
            cells = line.split()
        if any(cells):
            yield Row(number, cells)


def _is_rectangular(rows: list[Row]) -> bool:
    """Return whether all rows of mostly numbers are equally long."""
    seen: set[int] = set()
    for row in rows:
        if len(row.cells) in seen:
            continue
        if sum(map(is_number, row.cells)) > sum(map(is_text, row.cells)):
            seen.add(len(row.cells))
    return len(seen) <= 1
