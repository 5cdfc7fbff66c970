"""What the command analyses: a table or a covariance matrix, and the knowledge about it."""

import contextlib
import re
import warnings
from collections.abc import Callable, Collection, Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxci import datasets
from jaxci.cli.arguments import Options
from jaxci.errors import DataError, DataWarning, one_warning_of_each_kind, warn
from jaxci.files import tetrad
from jaxci.files.cells import as_name, value
from jaxci.files.column_types import two_levels
from jaxci.files.covariance import Matrix, find_matrix, read_matrix, warn_of_knowledge
from jaxci.files.formats import FileContent, load
from jaxci.files.layout import warn_left_out
from jaxci.files.tables import Request, to_table
from jaxci.knowledge.stated import Edge, Knowledge, stated_precedences, tier_precedences
from jaxci.names import (
    IMPUTATION_NAMES,
    ROW_IN_IMPUTATION_NAMES,
    is_identifier_name,
    listing,
    position,
)
from jaxci.sample.dates import find_dates, holds_dates, spacing_fault, with_checked_dates
from jaxci.sample.table import holds_text_or_categories

_NUMBER_WITH_UNIT = re.compile(r"[<>~]?\s*[-+]?[\d.,]+\s*\D*")  # such as "1.5 mg"


class Data(NamedTuple):
    """Rows of observations, or a covariance matrix with the number of rows behind it."""

    frame: pd.DataFrame
    n: int | None = None  # None if `frame` holds the observations

    @property
    def labels(self) -> list[Hashable]:
        return list(self.frame.columns.tolist())

    def label(self, name: str) -> Hashable:
        """Return the label that is spelled `name`. Without a header, labels are integers."""
        texts = [str(label) for label in self.labels]
        return self.labels[position(name if name in texts else as_name(name), texts, "column")]


def load_data(options: Options, knowledge_text: str | None) -> Data:
    """Read the data. A column that a flag or the knowledge file names is always kept."""
    in_file = tetrad.mentions(knowledge_text or "", options.named if options.columns else ())
    in_flags = {*options.named, *map(as_name, options.named)}
    in_flags |= {name.partition("=")[0] for name in options.cause}
    # The columns that number stacked imputations are kept too. `fit` needs them to align the
    # imputations, or to refuse the table if --imputation is not given.
    imputation_columns = IMPUTATION_NAMES + ROW_IN_IMPUTATION_NAMES * bool(options.imputation)

    def is_named(name: str) -> bool:
        return name in in_flags or name.casefold() in imputation_columns or in_file(name)

    if options.file is None:
        return _select_columns(Data(datasets.sachs()), options, is_named)
    return _read_file(options.file, options, is_named)


def _read_file(path: Path, options: Options, is_named: Callable[[str], bool]) -> Data:
    content = load(path, options.sheet)
    # With --n the user expects a matrix, so an error should say why the file is not one.
    matrix = (find_matrix if options.n is None else read_matrix)(content, options.decimal)
    if matrix is not None:
        if options.knowledge is None:
            warn_of_knowledge(matrix)
        for flag in options.needing_rows:
            raise DataError(f"The file holds a covariance matrix, and {flag} needs the rows.")
        return _select_columns(
            Data(matrix.values, _sample_size(matrix, options.n)), options, is_named
        )

    contrasts = [name for name in options.cause if "=" in name and options.takes_categories]
    request = Request(
        columns=[name for name in options.named if name not in contrasts]
        if options.columns
        else (),
        header=options.header,
        decimal=options.decimal,
        # Groups are read as categories, since long numeric labels would lose their last digits.
        categorical=list(dict.fromkeys([*options.categorical, *options.labelling])),
        numeric=options.numeric,
        na_values=options.na_values,
        is_named=is_named,
        groupings=options.groupings,
    )
    table = _time_series(content, request, options) if options.lags else to_table(content, request)
    data = Data(_without_identifiers(table, is_named))
    if not options.takes_categories:
        _require_numbers(data.frame.drop(columns=[data.label(name) for name in options.groupings]))
    return data


def _time_series(content: FileContent, request: Request, options: Options) -> pd.DataFrame:
    """Return the table with one row for each period, and with any dates as its index.

    If --columns leaves the dates out, a fault in them gives only a warning. Trading days need that.
    """
    request = request._replace(
        keeps_row_numbers=True, are_dates=lambda values: holds_dates(pd.Index(list(values[:20])))
    )
    table = to_table(content, request)
    in_use = [*options.groupings, *options.design, *options.cause, *options.effect]
    if find_dates(table, in_use) is not None:
        return with_checked_dates(table.reset_index(drop=True), in_use)
    dates = None
    if options.columns:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(DataError):
            dates = find_dates(to_table(content, request._replace(columns=())), in_use)
    if dates is not None:
        if fault := spacing_fault(dates.values):
            warn(f"{fault} The rows were taken as consecutive periods all the same.", DataWarning)
    elif len(table) > 1:
        # An empty row is a period whose values are all missing, unless the file is double-spaced.
        step = np.gcd.reduce(np.diff(table.index))
        table = table.reindex(range(table.index[0], table.index[-1] + 1, step))
    return table.reset_index(drop=True)


def _select_columns(data: Data, options: Options, is_named: Callable[[str], bool]) -> Data:
    """With --columns, keep only the columns that a flag or the knowledge file names."""
    if not options.columns:
        return data
    labels = [data.label(name) for name in options.named]
    labels += [label for label in data.labels if is_named(str(label)) and label not in labels]
    return Data(data.frame[labels] if data.n is None else data.frame.loc[labels, labels], data.n)


def _sample_size(matrix: Matrix, given: int | None) -> int:
    """Return the value of --n, or else the number of rows that the file states."""
    if given is None:
        if matrix.n is None:
            raise DataError(
                "The file holds a covariance or correlation matrix. Give the number of rows "
                "behind it with --n."
            )
        return matrix.n
    if matrix.n not in (None, given):
        warn(f"The file gives n = {matrix.n:,}, but --n {given} is used.", DataWarning)
    return given


@one_warning_of_each_kind()
def _without_identifiers(table: pd.DataFrame, is_named: Callable[[str], bool]) -> pd.DataFrame:
    """Leave out, with a warning, the columns that only label the rows and that nothing names."""
    kept: list[Hashable] = []
    for label, column in table.items():
        reason = None if is_named(str(label)) else _why_identifier(column, is_first=not kept)
        if reason is None:
            kept.append(label)
        else:
            warn_left_out(f"column {label!r}", reason)
    return table[kept]


def _why_identifier(column: pd.Series, *, is_first: bool) -> str | None:
    """Return why a column seems only to label the rows, or None if it should be analysed."""
    named_like_id = is_identifier_name(column.name)
    if not (named_like_id or is_first):
        return None
    holds_numbers = column.dtype == float
    present = column.dropna().astype(float if holds_numbers else str)
    if len(present) < 2 or not present.is_unique:
        return None
    if not holds_numbers:
        is_measured = present.map(_NUMBER_WITH_UNIT.fullmatch).notna().mean() > 0.5
        return "it holds a label for each row" if named_like_id or not is_measured else None
    # R names repeated rows 1, 1.1, 1.2, …
    is_row_names = re.fullmatch(r"row.?names?", str(column.name), re.IGNORECASE)
    if named_like_id and (is_row_names or (present == present.round()).all()):
        return "it looks like an identifier. To keep it, name it in a flag, such as --columns"
    return None


def _require_numbers(variables: pd.DataFrame) -> None:
    """Name in one error all the columns that are not numbers and cannot be read as 0 and 1."""
    not_numeric = [
        label
        for label, column in variables.select_dtypes(exclude="float").items()
        if not (holds_text_or_categories(column) and (column.nunique() < 2 or two_levels(column)))
    ]
    if not_numeric:
        levels = [text[:40] for text in variables[not_numeric[0]].dropna().astype(str).unique()]
        raise DataError(
            "A variable must be a number or have two levels, but there are other values in "
            f"{listing(not_numeric)}, such as {listing(levels, most=4)}. A category with more "
            "levels needs --method robust --variance-ratio inf. Give a grouping that is upstream "
            "of all the variables to --covariate, and a quantity with value labels to --numeric. "
            "To leave a column out, choose the others with --columns."
        )


def gather_interventions(options: Options, data: Data) -> dict[Hashable, list[Hashable]]:
    """Return the targets of each level of --condition, which can be stored as a number."""
    levels = data.frame[data.label(options.condition)].dropna().unique().tolist()
    by_text = {as_name(str(level)): level for level in levels}

    def stored(text: str) -> Hashable:
        number = value(text, ".")
        return by_text.get(as_name(text), number if number in levels else text)

    return {stored(level): list(map(data.label, targets)) for level, targets in options.intervened}


def gather_knowledge(
    options: Options,
    file_text: str | None,
    data: Data,
    covariates: Collection[Hashable],
    design: Collection[Hashable],
) -> Knowledge:
    """Return the knowledge that the flags and the knowledge file state together.

    `design` holds the columns of the clusters, conditions, sampling weights and imputations. They
    are not variables, so they have no place in the order.
    """

    def labelled(groups: list[list[str]]) -> list[list[Hashable]]:
        return [[data.label(name) for name in group] for group in groups]

    in_file = Knowledge() if file_text is None else tetrad.parse_knowledge(file_text, data.labels)
    tiers = labelled(options.tiers)
    before = [*in_file.before, *((a, b) for a, b in labelled(options.before))]
    forbidden = [*in_file.forbidden, *((a, b) for a, b in labelled(options.forbid))]
    if tiers:
        # `Knowledge` takes one list of tiers, so those of the file become pairs of variables.
        before += tier_precedences(in_file.tiers)
    bounds: dict[Edge, tuple[float, float]] = {}
    for (cause, effect), (low, high) in options.bound:  # the bounds on one edge are intersected
        edge = data.label(cause), data.label(effect)
        earlier_low, earlier_high = bounds.get(edge, (low, high))
        bounds[edge] = max(low, earlier_low), min(high, earlier_high)
    stated = Knowledge(
        bounds=bounds or None,
        tiers=tiers or in_file.tiers,
        before=list(dict.fromkeys(before)),
        forbidden=list(dict.fromkeys(forbidden)),
    )
    return _restrict_to_variables(stated, covariates, design)


def _restrict_to_variables(
    knowledge: Knowledge, covariates: Collection[Hashable], design: Collection[Hashable]
) -> Knowledge:
    """Drop the statements about design columns, and about covariates, which always come first."""
    not_variables = {*covariates, *design}
    for earlier, later in stated_precedences(knowledge):
        if later in covariates and earlier not in not_variables:
            raise ValueError(
                f"The knowledge puts {earlier!r} before {later!r}, but a covariate is upstream of "
                "all the variables. Make both of them covariates, or neither."
            )
    tiers = [[name for name in tier if name not in not_variables] for tier in knowledge.tiers]
    return Knowledge(
        tiers=[tier for tier in tiers if tier],
        bounds=knowledge.bounds,
        before=[pair for pair in knowledge.before if set(pair).isdisjoint(not_variables)],
        forbidden=[pair for pair in knowledge.forbidden if set(pair).isdisjoint(not_variables)],
    )
