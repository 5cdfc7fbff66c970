"""What a cell of a file holds: a number, true or false, a missing value, or text."""

import re
import string
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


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


SAMPLED_ROWS = 200  # enough to show a file's delimiter and its layout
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
_LOOKALIKES = str.maketrans(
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
        cell = cell.translate(_LOOKALIKES)
    if wrapped := _WRAPPED.fullmatch(cell):  # how spreadsheets and scripts protect a value
        cell = wrapped[1] or wrapped[2] or ""
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return float(cell) if _INFINITY.fullmatch(cell) else None


# True and false as Excel writes them, with the code page of its CSV files.
_LOGICAL_WORDS = [
    ("TRUE", "FALSE", "cp1252"),  # also R, pandas and JSON; and Excel in China, Japan and Korea
    ("WAHR", "FALSCH", "cp1252"),
    ("VRAI", "FAUX", "cp1252"),
    ("VERDADERO", "FALSO", "cp1252"),
    ("VERDADEIRO", "FALSO", "cp1252"),
    ("VERO", "FALSO", "cp1252"),
    ("WAAR", "ONWAAR", "cp1252"),
    ("SANT", "FALSKT", "cp1252"),
    ("SAND", "FALSK", "cp1252"),
    ("SANN", "USANN", "cp1252"),
    ("TOSI", "EPÄTOSI", "cp1252"),
    ("PRAWDA", "FAŁSZ", "cp1250"),
    ("PRAVDA", "NEPRAVDA", "cp1250"),
    ("IGAZ", "HAMIS", "cp1250"),
    ("ИСТИНА", "ЛОЖЬ", "cp1251"),
    ("DOĞRU", "YANLIŞ", "cp1254"),
]


def _logicals() -> list[dict[str, float]]:
    spellings = []
    for true, false, code_page in _LOGICAL_WORDS:
        words = {true: 1.0, false: 0.0}
        # A file that is not Unicode is read as Windows-1252, whatever its code page.
        garbled = {word.encode(code_page).decode("cp1252").upper(): x for word, x in words.items()}
        spellings.append(words | garbled | {"1": 1.0, "0": 0.0})
    return spellings


_LOGICALS = _logicals()
_LOGICAL_DIGITS = {word: f"{x:g}" for spelling in _LOGICALS for word, x in spelling.items()}
_LOGICAL_LETTERS = {"T": 1.0, "F": 0.0}


def as_digit(cell: str) -> str:
    """Return "1" for true, "0" for false, and any other cell as it is."""
    return _LOGICAL_DIGITS.get(cell.upper(), cell)


def read_logical(cells: Sequence[str]) -> np.ndarray | None:
    """Return the column as 1, 0 and NaN, or None unless it holds true and false in one language."""
    words = {cell: cell.upper() for cell in set(cells) if not is_missing(cell)}
    used = set(words.values())
    # R's short forms count only together: F alone is more often a sex.
    fitting = (
        [_LOGICAL_LETTERS]
        if used == _LOGICAL_LETTERS.keys()
        else [s for s in _LOGICALS if used <= s.keys()]
    )
    if not fitting:
        return None
    values = {cell: fitting[0][word] for cell, word in words.items()}
    return np.array([values.get(cell, np.nan) for cell in cells])
