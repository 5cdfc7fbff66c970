"""Numbers, names and tables as plain text."""

import math
import sys
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Sequence

_METHOD_NAMES = {
    "lrt": "LRT",
    "slrt": "split LRT",
    "two_stage": "two-stage",
    "partial": "partial LRT",
    "robust": "robust",
    "non_gaussian": "non-Gaussian",
    "bootstrap_gds": "GDS bootstrap",
    "bootstrap_lingam": "LiNGAM bootstrap",
    "naive": "naive",
}
_MAX_ROWS = 200
_ASCII_SPELLINGS = {
    "→": "->",
    "∪": "U",
    "∞": "inf",
    "−": "-",
    "…": "...",
    "≤": "<=",
    "≥": ">=",
    "α": "alpha",
    "ρ": "rho",
    "ψ": "psi",
    "Λ": "Lambda",
}


def printable(text: str) -> str:
    """Spell out the characters that standard output cannot encode, so that ``print`` works.

    Every result passes its finished text through this. On a UTF-8 stream nothing changes.
    """
    encoding = getattr(sys.stdout, "encoding", None)
    if text.isascii() or not isinstance(encoding, str):
        return text
    spellings = {}
    for char in set(text):
        try:
            char.encode(encoding)
        except UnicodeEncodeError:
            spellings[ord(char)] = _ASCII_SPELLINGS.get(char, ascii(char)[1:-1])
    return text.translate(spellings)


def name(label: Hashable) -> str:
    """Return a label on one line, with unprintable characters such as terminal codes escaped."""
    text = " ".join(str(label).split())
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def names(labels: Iterable[Hashable], most: int | None = None) -> str:
    """Return the labels with commas between them. Any after the first `most` are only counted."""
    return with_commas(list(map(name, labels)), most)


def with_commas(texts: Sequence[str], most: int | None) -> str:
    """Join the first `most` texts by commas, and count the others."""
    shown = texts[:most]
    more = f" and {len(texts) - len(shown)} more" if len(shown) < len(texts) else ""
    return ", ".join(shown) + more


def number(value: float, digits: int = 4) -> str:
    """Return `value` to `digits` significant digits, with an exponent only where it is extreme."""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0 or math.isnan(value):
        return f"{abs(value):g}"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    if -4 <= exponent < max(6, digits):
        return f"{value:.{max(digits - 1 - exponent, 0)}f}"
    return scientific


def count(value: int) -> str:
    """Return a count as text. A number of orderings can be too large to convert to a float."""
    if value < 10**12:
        return f"{value:,}"
    digits = str(value)
    return f"about {digits[0]}.{digits[1:3]}e+{len(digits) - 1}"


def pvalue(value: float) -> str:
    return "p < 1e-300" if value < 1e-300 else f"p = {value:.3g}"


def level(alpha: float) -> str:
    """Return the confidence level in per cent, with enough digits to distinguish it from 100%."""
    decimals = max(2 - math.floor(math.log10(100 * alpha)), 1)
    return f"{100 * (1 - alpha):.{decimals}f}".rstrip("0").rstrip(".") + "%"


def procedure(method: str, alpha: float) -> str:
    """Return the level and the method, as in ``95% LRT``."""
    return f"{level(alpha)} {_METHOD_NAMES.get(method, name(method))}"


def pair(cause: Hashable, effect: Hashable) -> str:
    return f"{name(cause)} → {name(effect)}"


def abridged(rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    """Return the rows, without the middle ones if there are too many to show."""
    if len(rows) <= _MAX_ROWS:
        return rows
    return [*rows[:20], ["..."] * len(rows[0]), *rows[-20:]]


def table(header: Sequence[str], rows: Sequence[Sequence[str]], right: Collection[str] = ()) -> str:
    """Return aligned columns. `right` names those that are aligned to the right."""
    # Characters are spelled out before the widths are measured, or the rows would not line up.
    header, *rows = (list(map(printable, row)) for row in (header, *rows))
    widths = [max(map(_display_width, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = []
        for title, cell, width in zip(header, cells, widths, strict=True):
            padding = " " * (width - _display_width(cell))
            padded.append(padding + cell if title in right else cell + padding)
        return "  ".join(padded).rstrip()

    return "\n".join(map(line, [header, *rows]))


def facts(heading: str, rows: Sequence[tuple[str, str]]) -> str:
    """Return a whole result, ready to print: its heading, then one named value on each line."""
    return printable(f"{heading}\n{table(rows[0], rows[1:])}")


def _display_width(text: str) -> int:
    """Return the width in a terminal: an ideograph takes two columns, a combining accent none."""
    return sum(
        2 if unicodedata.east_asian_width(char) in "WF" else 1
        for char in text
        if not unicodedata.combining(char)
    )


def ratio(value: float) -> str:
    """Return a variance ratio to four digits, without trailing zeros."""
    return f"{float(f'{value:.4g}'):,.10g}" if math.isfinite(value) else "∞"
