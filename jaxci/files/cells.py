"""What one cell of a file holds: a number, a missing value or text."""

import re
import string
import unicodedata
from typing import NamedTuple


class Row(NamedTuple):
    """The trimmed cells of a row that is not empty."""

    number: int  # as an editor or a spreadsheet shows it, from 1
    cells: list[str]


class Stored(str):
    """A number that a workbook stores as one, so that no decimal mark was typed for it."""

    __slots__ = ()


class Absent(str):
    """A cell that holds one of the user's own marks of a missing value."""

    __slots__ = ()


MISSING = frozenset(
    {"", ".", "..", "-", "--", "---", "–", "—", "−", "?", "\\n"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "#na", "#n/a", "#n/a n/a", "#nv", "#null!"}
    | {"nan", "-nan", "null", "(null)", "none", "nil", "missing", "(blank)"}
    | {"#n/d", "#n/b", "#i/t", "#saknas!", "#н/д"}  # Excel's #N/A in further languages
    | {"*"}  # Tetrad
    | {f".{letter}" for letter in string.ascii_lowercase + "_"}  # Stata and SAS
)
_INFINITY = re.compile(r"[+-]?(inf|infinity)", re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?[0-9]+")
_WRAPPED = re.compile(r"""=?"(.*)"|'(.*?)'?""")
_STARRED = re.compile(r"(.*\d)\s*([*∗⁎†‡+]+|n\.?s\.?)")
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "∞": "inf"}
    | dict(zip("０１２３４５６７８９．，＋－", "0123456789.,+-", strict=True))
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Match a plain number, or one whose thousands are all set off by the same mark."""
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{thousands} '])\d{{3}}((?P=group)\d{{3}})*"
    plain = rf"(\d+([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?"
    return re.compile(rf"[+-]?({plain}|{grouped}([{decimal}]\d*)?)", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}


def as_name(cell: str) -> str:
    """Return a name with single spaces, and its accents spelled as a keyboard spells them."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def unstarred(cell: str) -> str:
    """Return a number without its stars for significance, and any other cell as it is."""
    starred = _STARRED.fullmatch(cell)
    return starred[1] if starred and is_number(starred[1]) else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or isinstance(cell, Absent)


def is_integer(cell: str) -> bool:
    return len(cell) < 20 and _INTEGER.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    return value(cell, ".") is not None or value(cell, ",") is not None


def is_one(cell: str) -> bool:
    return re.fullmatch(r"1([.,]0*)?", cell) is not None


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def value(cell: str, decimal: str) -> float | None:
    """Return the cell's number if `decimal` is the decimal mark, or None if it is not one."""
    if isinstance(cell, Stored):
        return float(cell)
    if not cell.isascii():
        cell = cell.translate(_SPELLINGS)
    if wrapped := _WRAPPED.fullmatch(cell):  # how spreadsheets and scripts protect a value
        cell = wrapped[1] or wrapped[2] or ""
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return float(cell) if _INFINITY.fullmatch(cell) else None
