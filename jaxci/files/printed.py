"""Take apart a correlation table as papers print it.

Beside the correlations, such a table can have rows or columns of means and standard deviations,
numbered variables, stars for significance, and dashes or reliabilities on its diagonal.
"""

import re
from itertools import takewhile
from typing import NamedTuple

from jaxci.errors import DataError
from jaxci.files.cells import (
    Row,
    as_name,
    is_integer,
    is_missing,
    is_number,
    is_one,
    is_text,
    unstarred,
)
from jaxci.names import listing

MAX_TITLE_ROWS = 20
_WIDEST = 60  # columns that a page can hold
# Matched in lower case, without spaces, punctuation, and anything in brackets.
_STATISTICS = {
    "sd": r"sds?|s|σ|st(an)?d(ard)?|st(an)?d?(ard)?dev(iation)?s?|standardabweichung|écarttype|dt",
    "variance": r"var(iance)?s?",
    "n": r"n|obs(ervations)?|count|samplesize",
    "other": r"m|mw|μ|means?|average|mittelwert|moyenne|media|median|mdn|min(imum)?|max(imum)?"
    r"|range|sem?|skew(ness)?|kurt(osis)?|(cronbachs?)?(α|alpha)|ω|omega|reliability|cr|ave|vif"
    r"|total|sum",
}
_NUMBERED = re.compile(r"\(?(\d{1,3})(?:[.)]\s*|\s+|$)(\D.*)?")
_MEAN_AND_SD = re.compile(r"(.+?)\s*(?:\((.+)\)|±\s*(.+))")
_RELIABILITY = re.compile(r"[(\[][01]?[.,]\d+[)\]]")
_RENAME = (
    "Name a row or column of standard deviations 'SD' and one of means 'Mean', and delete any "
    "other."
)


class FaultyMatrix(DataError):
    """The layout says that a matrix was meant, but its numbers are not those of one."""


class Printed(NamedTuple):
    """The parts of a printed table, with one row and one statistic for each name."""

    names: list[str]
    body: list[Row]  # a square or a triangle, with its diagonal
    statistics: dict[str, list[str]]  # by the keys of _STATISTICS
    is_certain: bool  # whether the rows and the columns name the same variables

    @property
    def n(self) -> int | None:
        """The sample size, if the table gives the same one for all the variables."""
        sizes = {re.sub(r"[.,]0$", "", cell) for cell in self.statistics.get("n", ())}
        return int(sizes.pop()) if len(sizes) == 1 and is_integer(min(sizes)) else None


class _NamedRow(NamedTuple):
    """A row that starts with a name."""

    number: int
    ordinal: str | None  # the 2 of "2. income"
    name: str
    cells: list[str]


def find_printed(rows: list[Row]) -> Printed | None:
    """Return the table's parts, or None if the rows hold a bare matrix or no matrix at all."""
    if any(len(row.cells) > _WIDEST for row in rows) and not _names_a_statistic(rows):
        return None  # spares a wide table of observations the work below
    has_stars = any(unstarred(cell) != cell for row in rows for cell in row.cells)
    rows = [Row(row.number, cells) for row in rows if (cells := _tidy(row.cells))]
    lines = [line for row in rows if (line := _named_row(row))]
    named = {line.number for line in lines}
    numeric = [
        row.number for row in rows if sum(map(is_number, row.cells)) > max(len(row.cells) / 2, 1)
    ]
    found = None
    for header in rows[:MAX_TITLE_ROWS]:
        # Rows of numbers cannot stand above the header, or below it without a name.
        if any(k < header.number or (k > header.number and k not in named) for k in numeric):
            continue
        below = [line for line in lines if line.number > header.number]
        printed = _take_apart(header, below, has_stars)
        if printed is not None and printed.is_certain:
            return printed
        found = found or printed
    # Without matching names, only the ones on the diagonal tell a matrix from a small table.
    return found if found and any(map(is_one, found.body[0].cells[:1])) else None


def _names_a_statistic(rows: list[Row]) -> bool:
    top = [cell for row in rows[:MAX_TITLE_ROWS] for cell in row.cells]
    labels = [*top, *(row.cells[0] for row in rows)]
    return any(_statistic(label) for label in labels if label[:1].isalpha())


def _tidy(cells: list[str]) -> list[str]:
    """Leave out empty cells and stars, and split a cell such as "4.1 (1.2)" in two."""
    tidy: list[str] = []
    for cell in cells:
        both = _MEAN_AND_SD.fullmatch(cell)
        parts = [both[1], both[2] or both[3]] if both else []
        if parts and (all(map(is_number, parts)) or [*map(_statistic, parts)] == ["other", "sd"]):
            tidy += parts
        elif cell.strip("*†"):
            tidy.append(unstarred(cell))
    return tidy


def _statistic(label: str) -> str | None:
    word = re.sub(r"(?<=.)\(.*\)|[\W_]", "", label.lower())
    return next((kind for kind, words in _STATISTICS.items() if re.fullmatch(words, word)), None)


def _is_word(cell: str) -> bool:
    return is_text(cell) and not _RELIABILITY.fullmatch(cell)


def _named_row(row: Row) -> _NamedRow | None:
    cells = row.cells
    if is_number(cells[0]) and _is_word(cells[-1]) and not any(map(_is_word, cells[:-1])):
        cells = [cells[-1], *cells[:-1]]  # the names are in the last column
    ordinal = None
    if numbered := _NUMBERED.fullmatch(cells[0]):
        ordinal = numbered[1]
        cells = [*filter(None, [numbered[2]]), *cells[1:]]
    if not cells or not any(map(str.isalpha, cells[0])) or is_number(cells[0]):
        return None
    # Where spaces separate the cells, a name can fill several.
    words = [cells[0], *takewhile(lambda cell: _is_word(cell) and _starts_name(cell), cells[1:])]
    return _NamedRow(row.number, ordinal, as_name(" ".join(words)), cells[len(words) :])


def _starts_name(cell: str) -> bool:
    return cell[0].isalpha() or cell[0] in "(="


def _head(cell: str) -> str:
    """Return the name in a cell of the header, or else its number."""
    numbered = _NUMBERED.fullmatch(cell)
    return as_name(numbered[2] or numbered[1] if numbered else cell)


def _spelled_as(heads: list[str], labels: list[str]) -> list[str]:
    """Respell a header that has the rows' names in another letter case."""
    spellings = {label.casefold(): label for label in reversed(labels)}
    respelled = [spellings.get(head.casefold(), head) for head in heads]
    return heads if {*heads} & {*labels} or len({*respelled} & {*labels}) < 2 else respelled


def _kinds(labels: list[str], across: list[str]) -> list[str | None]:
    """Return the statistic that each label names. A label on both axes is a variable."""
    sure = [None if label in across else _statistic(label) for label in labels]
    # A mediator M and a column M of means: the means stand next to the other statistics.
    return [
        _statistic(label) if labels.count(label) > 1 and any(sure[max(k - 1, 0) : k + 2]) else kind
        for k, (label, kind) in enumerate(zip(labels, sure, strict=True))
    ]


def _without_notes(lines: list[_NamedRow], heads: list[str]) -> list[_NamedRow]:
    """Leave out units and subheadings, and the notes below the table."""
    kept = [
        line
        for line in lines
        if line.ordinal or line.name in heads or not all(map(_is_word, line.cells))
    ]
    while kept and not (kept[-1].ordinal or kept[-1].name in heads or _statistic(kept[-1].name)):
        if len(kept[-1].cells) > 1 and not any(map(_is_word, kept[-1].cells)):
            break
        kept.pop()
    return kept


def _take_apart(header: Row, lines: list[_NamedRow], has_stars: bool) -> Printed | None:
    """Return the table's parts if this row is its header."""
    heads = _spelled_as([_head(cell) for cell in header.cells], [line.name for line in lines])
    lines = _without_notes(lines, heads)
    variables, statistics = _split_rows(lines, heads)
    names = [line.name for line in variables]
    if len(set(names)) < max(len(names), 2):
        return None
    kinds = _kinds(heads, [] if {"1", "2"} & {*heads} else [line.name for line in lines])
    body, beside = _split_columns(variables, kinds)
    table = Printed(names, body, statistics | beside, is_certain=True)
    is_bare = not (has_stars or table.statistics)
    # The cells above the rows' names end at the first statistic or variable.
    corner = next((k for k, head in enumerate(heads) if kinds[k] or head in names), 0)
    columns = [head for head, kind in zip(heads, kinds, strict=True) if not kind]

    is_triangle = [len(row.cells) for row in body] == [*range(1, len(names) + 1)]
    if is_triangle and columns[-len(names) :][1:] == names[:-1] and not is_one(body[0].cells[0]):
        # It has no row for its first variable, and no column for its last.
        body = _with_diagonal([Row(header.number, []), *body])
        return table._replace(names=[columns[-len(names)], *names], body=body)
    counting = [str(k) for k in range(1, len(names) + 1)]
    if [head for head in columns if head.isdigit()] in (counting, counting[:-1], counting[1:]):
        is_certain = [line.ordinal for line in variables] == counting
        return (
            _by_number(table._replace(is_certain=is_certain)) if is_certain or not is_bare else None
        )
    if 2 * len({*columns} & {*names}) > max(len(columns) - 1, len(names), 2):
        return _by_name(columns[corner:], table, is_bare)
    widths = {len(line.cells) for line in lines if line not in variables}
    if len(columns) - len(names) in (0, 1) and widths <= {len(names)} and not is_bare:
        # The header abbreviates the names.
        return table._replace(body=_with_diagonal(body), is_certain=False)
    return None


def _by_number(table: Printed) -> Printed:
    """Complete a table whose header has the numbers of its rows."""
    body = table.body
    d = len(body)
    if [len(row.cells) for row in body] == [*range(1, d), d - 1] and is_one(body[0].cells[0]):
        body[-1].cells.append("1")  # the last column would have held nothing else
    body = _with_diagonal(body)
    # An unknown column in front would pass for the diagonal of a triangle of covariances.
    is_lower = [len(row.cells) for row in body] == [*range(1, d + 1)]
    is_unchecked = is_lower and table.is_certain and not {"sd", "variance"} & {*table.statistics}
    if is_unchecked and not all(is_one(row.cells[-1]) for row in body):
        raise FaultyMatrix(f"The diagonal of the correlation matrix must hold ones. {_RENAME}")
    return table._replace(body=body)


def _by_name(heads: list[str], table: Printed, is_bare: bool) -> Printed | None:
    """Complete a table whose header repeats the names of its rows."""
    names, body = table.names, table.body
    complete = _with_diagonal(body)
    # A triangle without its diagonal leaves one row and one column empty.
    lacks_a_column = heads in (names[:-1], names[1:]) and not all(row.cells for row in body)
    if complete != body and (heads == names or lacks_a_column):
        return table._replace(body=complete)
    if heads == names:
        return None if is_bare else table
    if is_bare and not all(any(map(is_one, row.cells)) for row in body[: len(heads)]):
        return None
    if odd := sorted({*heads} ^ {*names}):
        raise FaultyMatrix(
            f"The file holds a correlation matrix, but {listing(odd)} is not both a row and a "
            f"column of it. {_RENAME}"
        )
    if is_bare:
        return None
    raise FaultyMatrix("The rows and the columns of the correlation matrix must be in one order.")


def _split_rows(
    lines: list[_NamedRow], heads: list[str]
) -> tuple[list[_NamedRow], dict[str, list[str]]]:
    """Return the rows of the variables, and the rows of statistics above and below them."""
    kinds = _kinds([line.name for line in lines], heads)
    places = [k for k, line in enumerate(lines) if line.ordinal or not kinds[k]]
    variables = lines[places[0] : places[-1] + 1] if places else []
    statistics: dict[str, list[str]] = {}
    for line, kind in zip(lines, kinds, strict=True):
        if line not in variables:
            statistics.setdefault(str(kind), []).extend(line.cells)
    is_square = len({len(line.cells) for line in variables}) == 1
    if is_square and all(heads.count(line.name) == 1 for line in variables):
        variables.sort(key=lambda line: heads.index(line.name))
    return variables, statistics


def _split_columns(
    variables: list[_NamedRow], kinds: list[str | None]
) -> tuple[list[Row], dict[str, list[str]]]:
    """Return the rows of the matrix, and the columns of statistics on either side of it."""
    right = list(takewhile(bool, reversed(kinds)))[::-1]
    left = list(filter(None, kinds[: len(kinds) - len(right)]))
    body = []
    statistics: dict[str, list[str]] = {}
    for line in variables:
        stop = max(len(line.cells) - len(right), len(left))
        beside = [*line.cells[: len(left)], *line.cells[stop:]]
        for kind, cell in zip(left + right, beside, strict=False):
            statistics.setdefault(str(kind), []).append(cell)
        cells = line.cells[len(left) : stop]
        numbers = [cell for cell in cells if not (is_missing(cell) or _RELIABILITY.fullmatch(cell))]
        body.append(Row(line.number, numbers))
    return body, statistics


def _with_diagonal(body: list[Row]) -> list[Row]:
    """Put in the ones of a diagonal that was not printed."""
    d = len(body)
    lengths = [len(row.cells) for row in body]
    if lengths in (list(range(d)), [d - 1] * d):
        return [Row(number, [*row[:k], "1", *row[k:]]) for k, (number, row) in enumerate(body)]
    if lengths == list(reversed(range(d))):
        return [Row(row.number, ["1", *row.cells]) for row in body]
    return body
