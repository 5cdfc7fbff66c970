"""Separate a correlation table, as papers print it, into its matrix and its statistics.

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
    without_stars,
)
from jaxci.names import listing

MAX_TITLE_ROWS = 20
_MAX_PRINTED_COLUMNS = 60  # a wider table would not fit on a page
# The labels of summary statistics. A label is matched in lower case, after removing its spaces, its
# punctuation, and anything in parentheses.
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
_RENAME_ADVICE = (
    "Name a row or column of standard deviations 'SD' and one of means 'Mean', and delete any "
    "other."
)


class InvalidMatrixError(DataError):
    """The file has the layout of a matrix, but its numbers do not form a covariance matrix."""


class PrintedTable(NamedTuple):
    """The parts of a printed table, with one row and one statistic for each name."""

    names: list[str]
    body: list[Row]  # a square or a triangle, with its diagonal
    statistics: dict[str, list[str]]  # by the keys of _STATISTICS
    labels_agree: bool  # whether the rows and the columns name the same variables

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


def find_printed_table(rows: list[Row]) -> PrintedTable | None:
    """Return the table's parts, or None if the rows hold a plain matrix or no matrix at all.

    Each of the first rows is tried as the header. One whose labels agree with those of the rows is
    preferred.
    """
    if any(len(row.cells) > _MAX_PRINTED_COLUMNS for row in rows) and not _names_a_statistic(rows):
        return None  # this saves time on a wide table of observations
    has_stars = any(without_stars(cell) != cell for row in rows for cell in row.cells)
    rows = [Row(row.number, cells) for row in rows if (cells := _clean_cells(row.cells))]
    named_rows = [named for row in rows if (named := _as_named_row(row))]
    named_row_numbers = {row.number for row in named_rows}
    numeric_row_numbers = [
        row.number for row in rows if sum(map(is_number, row.cells)) > max(len(row.cells) / 2, 1)
    ]
    fallback = None
    for header in rows[:MAX_TITLE_ROWS]:
        # Rows of numbers cannot stand above the header, or below it without a name.
        if any(
            k < header.number or (k > header.number and k not in named_row_numbers)
            for k in numeric_row_numbers
        ):
            continue
        below = [row for row in named_rows if row.number > header.number]
        printed = _parse_with_header(header, below, has_stars)
        if printed is not None and printed.labels_agree:
            return printed
        fallback = fallback or printed
    # If the labels do not agree, only a diagonal of ones distinguishes a matrix from a small table.
    return fallback if fallback and any(map(is_one, fallback.body[0].cells[:1])) else None


def _names_a_statistic(rows: list[Row]) -> bool:
    top = [cell for row in rows[:MAX_TITLE_ROWS] for cell in row.cells]
    labels = [*top, *(row.cells[0] for row in rows)]
    return any(_statistic(label) for label in labels if label[:1].isalpha())


def _clean_cells(cells: list[str]) -> list[str]:
    """Leave out empty cells and stars, and split a cell such as "4.1 (1.2)" in two."""
    cleaned: list[str] = []
    for cell in cells:
        mean_and_sd = _MEAN_AND_SD.fullmatch(cell)
        parts = [mean_and_sd[1], mean_and_sd[2] or mean_and_sd[3]] if mean_and_sd else []
        if parts and (all(map(is_number, parts)) or [*map(_statistic, parts)] == ["other", "sd"]):
            cleaned += parts
        elif cell.strip("*†"):
            cleaned.append(without_stars(cell))
    return cleaned


def _statistic(label: str) -> str | None:
    """Return the key in `_STATISTICS` of the statistic that a label names, or None."""
    word = re.sub(r"(?<=.)\(.*\)|[\W_]", "", label.lower())
    return next(
        (statistic for statistic, words in _STATISTICS.items() if re.fullmatch(words, word)), None
    )


def _is_word(cell: str) -> bool:
    return is_text(cell) and not _RELIABILITY.fullmatch(cell)


def _as_named_row(row: Row) -> _NamedRow | None:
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


def _column_label(cell: str) -> str:
    """Return the name in a cell of the header, or else its number."""
    numbered = _NUMBERED.fullmatch(cell)
    return as_name(numbered[2] or numbered[1] if numbered else cell)


def _match_letter_case(column_labels: list[str], labels: list[str]) -> list[str]:
    """Give the column labels the rows' spelling, if the two differ only in letter case."""
    spellings = {label.casefold(): label for label in reversed(labels)}
    respelled = [spellings.get(label.casefold(), label) for label in column_labels]
    if {*column_labels} & {*labels} or len({*respelled} & {*labels}) < 2:
        return column_labels
    return respelled


def _statistics_named(labels: list[str], other_axis: list[str]) -> list[str | None]:
    """Return the statistic that each label names, or None for a variable.

    A label that also occurs on the other axis of the table is a variable.
    """
    unambiguous = [None if label in other_axis else _statistic(label) for label in labels]
    # A label can occur twice, such as M for a mediator and for the means. The one that is next to
    # another statistic is then the statistic.
    return [
        _statistic(label)
        if labels.count(label) > 1 and any(unambiguous[max(k - 1, 0) : k + 2])
        else statistic
        for k, (label, statistic) in enumerate(zip(labels, unambiguous, strict=True))
    ]


def _without_notes(named_rows: list[_NamedRow], column_labels: list[str]) -> list[_NamedRow]:
    """Leave out units and subheadings, and the notes below the table."""
    kept = [
        row
        for row in named_rows
        if row.ordinal or row.name in column_labels or not all(map(_is_word, row.cells))
    ]
    while kept and not (
        kept[-1].ordinal or kept[-1].name in column_labels or _statistic(kept[-1].name)
    ):
        if len(kept[-1].cells) > 1 and not any(map(_is_word, kept[-1].cells)):
            break
        kept.pop()
    return kept


def _parse_with_header(
    header: Row, named_rows: list[_NamedRow], has_stars: bool
) -> PrintedTable | None:
    """Return the table's parts with this row as its header, or None if they do not fit together."""
    column_labels = _match_letter_case(
        [_column_label(cell) for cell in header.cells], [row.name for row in named_rows]
    )
    named_rows = _without_notes(named_rows, column_labels)
    variables, statistics = _split_rows(named_rows, column_labels)
    names = [row.name for row in variables]
    if len(set(names)) < max(len(names), 2):
        return None
    statistic_names = _statistics_named(
        column_labels,
        [] if {"1", "2"} & {*column_labels} else [row.name for row in named_rows],
    )
    body, column_statistics = _split_columns(variables, statistic_names)
    table = PrintedTable(names, body, statistics | column_statistics, labels_agree=True)
    is_plain_matrix = not (has_stars or table.statistics)
    # The cells above the rows' names end at the first statistic or variable.
    n_corner_cells = next(
        (k for k, label in enumerate(column_labels) if statistic_names[k] or label in names),
        0,
    )
    variable_labels = [
        label
        for label, statistic in zip(column_labels, statistic_names, strict=True)
        if not statistic
    ]

    is_triangle = [len(row.cells) for row in body] == [*range(1, len(names) + 1)]
    if (
        is_triangle
        and variable_labels[-len(names) :][1:] == names[:-1]
        and not is_one(body[0].cells[0])
    ):
        # It has no row for its first variable, and no column for its last.
        body = _with_diagonal([Row(header.number, []), *body])
        return table._replace(names=[variable_labels[-len(names)], *names], body=body)
    ordinals = [str(k) for k in range(1, len(names) + 1)]
    if [label for label in variable_labels if label.isdigit()] in (
        ordinals,
        ordinals[:-1],
        ordinals[1:],
    ):
        labels_agree = [row.ordinal for row in variables] == ordinals
        return (
            _complete_numbered_table(table._replace(labels_agree=labels_agree))
            if labels_agree or not is_plain_matrix
            else None
        )
    if 2 * len({*variable_labels} & {*names}) > max(len(variable_labels) - 1, len(names), 2):
        return _complete_named_table(variable_labels[n_corner_cells:], table, is_plain_matrix)
    widths = {len(row.cells) for row in named_rows if row not in variables}
    if (
        len(variable_labels) - len(names) in (0, 1)
        and widths <= {len(names)}
        and not is_plain_matrix
    ):
        # The header abbreviates the names.
        return table._replace(body=_with_diagonal(body), labels_agree=False)
    return None


def _complete_numbered_table(table: PrintedTable) -> PrintedTable:
    """Complete a table whose header has the numbers of its rows."""
    body = table.body
    d = len(body)
    if [len(row.cells) for row in body] == [*range(1, d), d - 1] and is_one(body[0].cells[0]):
        body[-1].cells.append("1")  # the last column would have held nothing else
    body = _with_diagonal(body)
    # An unrecognised column of statistics before the correlations makes each row one cell longer,
    # so that the rows could be mistaken for a triangle of covariances with its diagonal.
    is_lower = [len(row.cells) for row in body] == [*range(1, d + 1)]
    needs_unit_diagonal = (
        is_lower and table.labels_agree and not {"sd", "variance"} & {*table.statistics}
    )
    if needs_unit_diagonal and not all(is_one(row.cells[-1]) for row in body):
        raise InvalidMatrixError(
            f"The diagonal of the correlation matrix must hold ones. {_RENAME_ADVICE}"
        )
    return table._replace(body=body)


def _complete_named_table(
    column_labels: list[str], table: PrintedTable, is_plain_matrix: bool
) -> PrintedTable | None:
    """Complete a table whose header repeats the names of its rows."""
    names, body = table.names, table.body
    complete = _with_diagonal(body)
    # A triangle without its diagonal leaves one row and one column empty.
    lacks_a_column = column_labels in (names[:-1], names[1:]) and not all(row.cells for row in body)
    if complete != body and (column_labels == names or lacks_a_column):
        return table._replace(body=complete)
    if column_labels == names:
        return None if is_plain_matrix else table
    if is_plain_matrix and not all(
        any(map(is_one, row.cells)) for row in body[: len(column_labels)]
    ):
        return None
    if unmatched := sorted({*column_labels} ^ {*names}):
        raise InvalidMatrixError(
            f"The file holds a correlation matrix, but {listing(unmatched)} is not both a row and "
            f"a column of it. {_RENAME_ADVICE}"
        )
    if is_plain_matrix:
        return None
    raise InvalidMatrixError(
        "The rows and the columns of the correlation matrix must be in one order."
    )


def _split_rows(
    named_rows: list[_NamedRow], column_labels: list[str]
) -> tuple[list[_NamedRow], dict[str, list[str]]]:
    """Return the rows of the variables, and the rows of statistics above and below them."""
    statistic_names = _statistics_named([row.name for row in named_rows], column_labels)
    positions = [k for k, row in enumerate(named_rows) if row.ordinal or not statistic_names[k]]
    variables = named_rows[positions[0] : positions[-1] + 1] if positions else []
    statistics: dict[str, list[str]] = {}
    for row, statistic in zip(named_rows, statistic_names, strict=True):
        if row not in variables:
            statistics.setdefault(str(statistic), []).extend(row.cells)
    is_square = len({len(row.cells) for row in variables}) == 1
    if is_square and all(column_labels.count(row.name) == 1 for row in variables):
        variables.sort(key=lambda row: column_labels.index(row.name))
    return variables, statistics


def _split_columns(
    variables: list[_NamedRow], statistic_names: list[str | None]
) -> tuple[list[Row], dict[str, list[str]]]:
    """Return the rows of the matrix, and the columns of statistics on either side of it."""
    right = list(takewhile(bool, reversed(statistic_names)))[::-1]
    left = list(filter(None, statistic_names[: len(statistic_names) - len(right)]))
    body = []
    statistics: dict[str, list[str]] = {}
    for row in variables:
        stop = max(len(row.cells) - len(right), len(left))
        statistic_cells = [*row.cells[: len(left)], *row.cells[stop:]]
        for statistic, cell in zip(left + right, statistic_cells, strict=False):
            statistics.setdefault(str(statistic), []).append(cell)
        cells = row.cells[len(left) : stop]
        numbers = [cell for cell in cells if not (is_missing(cell) or _RELIABILITY.fullmatch(cell))]
        body.append(Row(row.number, numbers))
    return body, statistics


def _with_diagonal(body: list[Row]) -> list[Row]:
    """Insert ones on the diagonal, if it was not printed."""
    d = len(body)
    lengths = [len(row.cells) for row in body]
    if lengths in (list(range(d)), [d - 1] * d):
        return [Row(number, [*row[:k], "1", *row[k:]]) for k, (number, row) in enumerate(body)]
    if lengths == list(reversed(range(d))):
        return [Row(row.number, ["1", *row.cells]) for row in body]
    return body
