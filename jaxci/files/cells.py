"""Decide what a cell of a file holds: a number, true or false, a missing value, or text."""

import re
import string
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """A row of the file that is not empty, with the spaces around each cell removed."""

    number: int  # counted from 1, as in an editor or a spreadsheet
    cells: list[str]


class StoredNumber(str):
    """A cell that the file stores as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()


class UserMissing(str):
    """A cell that holds one of the user's own marks of a missing value."""

    __slots__ = ()


SAMPLED_ROWS = 200  # how many rows are examined to find a file's delimiter and its layout
_MISSING_MARKS = frozenset(
    {"", ".", "..", "-", "--", "---", "–", "—", "−", "?", "\\n"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "#na", "#n/a", "#n/a n/a", "#nv", "#null!"}
    | {"nan", "-nan", "null", "(null)", "none", "nil", "missing", "(blank)"}
    | {"#n/d", "#n/b", "#i/t", "#saknas!", "#н/д"}  # Excel's #N/A in further languages
    | {"*"}  # Tetrad
    | {f".{letter}" for letter in string.ascii_lowercase + "_"}  # Stata and SAS
)
_INFINITY = re.compile(r"[+-]?(inf|infinity)", re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?[0-9]+")
_QUOTED = re.compile(r"""=?"(.*)"|'(.*?)'?""")
_STARRED = re.compile(r"(.*\d)\s*([*∗⁎†‡+]+|n\.?s\.?)")
_ASCII_EQUIVALENTS = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "∞": "inf"}
    | dict(zip("０１２３４５６７８９．，＋－", "0123456789.,+-", strict=True))
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Match a plain number, or one that uses the same separator between all its thousands."""
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{thousands} '])\d{{3}}((?P=group)\d{{3}})*"
    plain = rf"(\d+([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?"
    return re.compile(rf"[+-]?({plain}|{grouped}([{decimal}]\d*)?)", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON_SYNTAX = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}


def as_name(cell: str) -> str:
    """Normalise a name: single spaces, and each accented letter as one character (NFC)."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def without_stars(cell: str) -> str:
    """Remove the significance stars from a number. Return any other cell unchanged."""
    starred = _STARRED.fullmatch(cell)
    return starred[1] if starred and is_number(starred[1]) else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_MARKS or isinstance(cell, UserMissing)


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
    if isinstance(cell, StoredNumber):
        return float(cell)
    if not cell.isascii():
        cell = cell.translate(_ASCII_EQUIVALENTS)
    if quoted := _QUOTED.fullmatch(cell):  # such as ="0.5", which stops Excel reformatting it
        cell = quoted[1] or quoted[2] or ""
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON_SYNTAX[decimal]))
    return float(cell) if _INFINITY.fullmatch(cell) else None


# Excel's words for true and false in each language, and the code page of its CSV files there.
_BOOLEAN_WORDS = [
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


def _booleans_by_language() -> list[dict[str, float]]:
    """Return, for each language, the value of each spelling of true and false."""
    languages = []
    for true, false, code_page in _BOOLEAN_WORDS:
        words = {true: 1.0, false: 0.0}
        # A file in another code page is read as Windows-1252, so accept the garbled words too.
        garbled = {word.encode(code_page).decode("cp1252").upper(): x for word, x in words.items()}
        languages.append(words | garbled | {"1": 1.0, "0": 0.0})
    return languages


_BOOLEANS_BY_LANGUAGE = _booleans_by_language()
_BOOLEAN_DIGITS = {
    word: f"{x:g}" for language in _BOOLEANS_BY_LANGUAGE for word, x in language.items()
}
_BOOLEAN_LETTERS = {"T": 1.0, "F": 0.0}


def as_digit(cell: str) -> str:
    """Return "1" for true, "0" for false, and any other cell as it is."""
    return _BOOLEAN_DIGITS.get(cell.upper(), cell)


def read_booleans(cells: Sequence[str]) -> np.ndarray | None:
    """Return the column as 1, 0 and NaN, or None unless it holds true and false in one language."""
    words = {cell: cell.upper() for cell in set(cells) if not is_missing(cell)}
    used = set(words.values())
    # R's T and F count only if both occur, because F alone more often stands for female.
    matching_languages = (
        [_BOOLEAN_LETTERS]
        if used == _BOOLEAN_LETTERS.keys()
        else [s for s in _BOOLEANS_BY_LANGUAGE if used <= s.keys()]
    )
    if not matching_languages:
        return None
    values = {cell: matching_languages[0][word] for cell, word in words.items()}
    return np.array([values.get(cell, np.nan) for cell in cells])
