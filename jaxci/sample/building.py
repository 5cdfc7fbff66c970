"""Validate a table or a covariance, and reduce it to a `Sample`."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn
from jaxci.names import as_names, position
from jaxci.options import check_count, check_flag
from jaxci.sample import indicators, requirements
from jaxci.sample.columns import Columns, expand_columns
from jaxci.sample.dates import with_checked_dates
from jaxci.sample.design import Design, cluster_columns, split_off_design
from jaxci.sample.identifiers import warn_about_identifier_variances, warn_about_identifiers
from jaxci.sample.imputations import unstack
from jaxci.sample.lags import Lags, add_lags
from jaxci.sample.sample import Sample, checked_factor
from jaxci.sample.table import Table, as_frame, as_table, covariate_positions

_MAX_ROWS = 10**12
_MAX_NAMED_COLUMNS = 8


def from_table(
    data: object,
    covariates: Sequence[Hashable] = (),
    center: bool = True,
    missing: str = "raise",
    cluster: object = None,
    sample_weight: Hashable = None,
    curved: Sequence[Hashable] = (),
    imputation: Hashable = None,
    categories: bool = False,
    condition: Hashable = None,
    n_lags: int = 0,
) -> Sample:
    """Validate a table and reduce it to a `Sample`. The caller's table is not changed.

    `categories` says whether a variable may be a category with more than two levels. With a
    `condition`, the sample holds the rows of all conditions, which `conditions.py` then separates.
    """
    center = check_flag(center, "center")
    covariates = as_names(covariates)
    frame = as_frame(data)
    clusters = cluster_columns(cluster, frame.columns.tolist())
    named = [name for name in (*clusters, *covariates) if isinstance(name, Hashable)]
    frame, imputation_numbers = unstack(frame, imputation, named)
    if n_lags:
        weight_columns = [] if sample_weight is None else [sample_weight]
        frame = with_checked_dates(frame, [*covariates, *weight_columns])
    frame, design = split_off_design(
        frame, clusters, sample_weight, covariates, imputation_numbers, condition, n_lags > 0
    )
    table = as_table(frame, covariates, categories)
    order, n_covariates = _covariates_first(table.labels, covariates)
    if n_covariates:
        table = table.take(order)
    covariates = table.labels[:n_covariates]
    d = len(table.labels) - n_covariates
    curved = [table.labels[position(name, table.labels, "column")] for name in as_names(curved)]
    lags = None
    if n_lags:
        # An error about missing values should count them in the user's columns, and not in lags.
        needed = table.values.copy(order="F")
        needed[:n_lags, :n_covariates] = 0
        requirements.complete_rows(needed, table.labels, missing)
        table, design, lags = add_lags(table, design, d, n_lags)
        n_covariates += len(lags.variable_of)
        curved += [label for label, variable in lags.variable_of.items() if variable in curved]

    # All the imputations are coded together, so that they share their levels and their knots.
    imputations = _rows_of_imputations(design)
    selection = _complete_rows(table, design, imputations, missing, lags)
    n = (
        len(table.values[imputations[0]])
        if selection is None
        else int(selection[imputations[0]].sum())
    )
    requirements.check_shape(n, d, n_covariates, center)
    levels = {table.labels[k]: table.values[:, k].copy() for k in np.flatnonzero(table.categorical)}
    if levels:
        table = indicators.expand_covariates(table, selection, d)
    rows = slice(None) if selection is None else selection
    if not center and (curved or table.level_names):
        raise ValueError("A curve or a category needs an intercept, so leave center=True.")
    _require_levels_in_every_imputation(table, imputations)
    table, columns = expand_columns(table, rows, n, d, list(dict.fromkeys(curved)))

    samples: list[Sample] = []
    for imputation_rows in imputations:
        one_table = table._replace(
            values=table.values[imputation_rows], index=table.index[imputation_rows]
        )
        one_selection = None if selection is None else selection[imputation_rows]
        sample = _sample_of_imputation(
            one_table,
            one_selection,
            design.take(imputation_rows),
            d,
            columns,
            center,
            warns=not samples,
        )
        samples.append(
            replace(
                sample,
                covariates=covariates,
                lags=lags,
                levels={k: v[imputation_rows] for k, v in levels.items()},
            )
        )
    first = samples[0]
    if len(samples) == 1 and not columns.owner:
        return first
    # The result is the first imputation, cut to one column a variable. The samples with all their
    # columns go into its `copies`.
    n_columns = first.covariate_columns + d
    return replace(
        first,
        variables=first.variables[:d],
        joint=first.joint[: center + n_columns, : center + n_columns],
        shift=first.shift[:n_columns],
        table=first.rows().take(range(n_columns)),
        copies=tuple(samples),
    )


def _rows_of_imputations(design: Design) -> list[slice]:
    """Return the rows of each imputation."""
    if design.imputations is None:
        return [slice(None)]
    stops = np.cumsum(np.bincount(design.imputations)).tolist()
    return list(map(slice, [0, *stops], stops))


def _require_levels_in_every_imputation(table: Table, imputations: list[slice]) -> None:
    """Refuse a level of a variable that only some imputations have."""
    for label, names in table.level_names.items():
        column = table.values[:, table.labels.index(label)]
        present = np.array(
            [
                np.isin(np.arange(len(names)), column[imputation_rows])
                for imputation_rows in imputations
            ]
        )
        in_some_only = present.any(axis=0) & ~present.all(axis=0)
        if in_some_only.any():
            raise DataError(
                f"The level {names[in_some_only.argmax()]!r} of {label!r} occurs in only "
                "some imputations, so its slope cannot be pooled. Merge it with another level."
            )


def _sample_of_imputation(
    table: Table,
    selection: np.ndarray | None,
    design: Design,
    n_variables: int,
    columns: Columns,
    center: bool,
    warns: bool,
) -> Sample:
    """Return one imputation's sample, in which each indicator and spline term is a variable.

    A table without imputations counts as one imputation.
    """
    d = len(columns.owner) or n_variables
    n = len(table.values) if selection is None else int(selection.sum())
    table = indicators.without_redundant(table, selection, d, center)
    n_covariates = len(table.labels) - d
    requirements.check_shape(n, d, n_covariates, center)

    values = table.values if selection is None else table.values[selection]
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    # Without centring, a constant covariate is the caller's own intercept.
    requirements.check_range(lowest, highest, table.labels, exempt=0 if center else n_covariates)
    if warns:
        variable_columns = slice(n_covariates, n_covariates + n_variables)
        dropped = len(table.values) - n
        warn_about_identifiers(
            values[:, variable_columns],
            table.labels[variable_columns],
            (highest - lowest)[variable_columns],
            dropped,
        )

    shift = values.sum(axis=0) * (center / n)
    joint = checked_factor(table, selection, shift, center, n, design.weights_of(selection))
    return Sample(
        table.labels[n_covariates:],
        (),
        n,
        center,
        joint,
        shift,
        table,
        selection,
        design,
        columns=columns,
    )


def from_covariance(
    cov: object, n: int, covariates: Sequence[Hashable] = (), center: bool = True
) -> Sample:
    """Validate a covariance matrix (divisor n) and reduce it to a `Sample`."""
    center = check_flag(center, "center")
    n = check_count(n, "n")
    if n > _MAX_ROWS:
        raise ValueError(f"n must be at most 1e12, as rounding would decide the region; got {n}.")
    table = as_table(cov)
    matrix = table.values
    if matrix.shape[0] != matrix.shape[1]:
        raise DataError(
            f"A covariance matrix is square, and this one has shape {matrix.shape}. "
            "For a table of observations, use jaxci.fit."
        )
    # Named rows can be in another order than the columns.
    if set(table.index) == set(table.labels) and not isinstance(table.index, pd.RangeIndex):
        matrix = matrix[table.index.get_indexer(list(table.labels))]
    columns, n_covariates = _covariates_first(table.labels, covariates)
    labels = tuple(table.labels[k] for k in columns)
    matrix = matrix[np.ix_(columns, columns)]
    requirements.check_shape(n, len(labels) - n_covariates, n_covariates, center)
    joint = requirements.covariance_factor(matrix, table.rounding[columns], labels)
    warn_about_identifier_variances(np.diagonal(matrix)[n_covariates:], labels[n_covariates:], n)
    return Sample(
        labels[n_covariates:], labels[:n_covariates], n, center, joint, np.zeros(len(labels))
    )


def _covariates_first(
    labels: Sequence[Hashable], covariates: Sequence[Hashable]
) -> tuple[list[int], int]:
    """Return the order of the columns, and how many of them are covariates."""
    first = covariate_positions(labels, covariates)
    return first + [k for k in range(len(labels)) if k not in first], len(first)


def _complete_rows(
    table: Table, design: Design, imputations: list[slice], missing: str, lags: Lags | None
) -> np.ndarray | None:
    """Return the mask of the rows with no missing value or label; None if all are so."""
    design_columns = {
        name: values for name, values in design.columns.items() if name not in table.labels
    }
    values = (
        np.column_stack([table.values, *design_columns.values()])
        if design_columns
        else table.values
    )
    labels = (*table.labels, *design_columns)
    selection = requirements.complete_rows(values, labels, missing)
    counts = {
        len(values[imputation_rows]) if selection is None else selection[imputation_rows].sum()
        for imputation_rows in imputations
    }
    if len(counts) > 1:
        raise DataError(
            f"The imputations differ in their rows: they have from {min(counts):,} to "
            f"{max(counts):,} without a missing value or a weight of 0."
        )
    if selection is not None:
        absent = np.isnan(values[imputations[0]])
        if lags is not None:  # a variable also answers for the rows that lack its lags
            sources = [lags.variable_of.get(label, label) for label in labels]
            labels = tuple(dict.fromkeys(sources))
            absent = absent @ np.array(
                [[source == label for label in labels] for source in sources]
            )
        n_complete = counts.pop()
        warn(
            f"Dropped {len(absent) - n_complete} of {len(absent)} rows for missing values; "
            f"{n_complete} remain. {_describe_missing(absent, labels)} The region holds if values "
            "are missing completely at random.",
            DataWarning,
        )
    return selection


def _describe_missing(absent: np.ndarray, labels: Sequence[Hashable]) -> str:
    """Name the columns with the most missing values.

    This gives no advice to drop them, since `fit` cannot know which are the cause and the effect.
    """
    counts = absent.sum(axis=0)
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    named = ", ".join(f"{labels[k]!r} ({counts[k]:,})" for k in worst[:_MAX_NAMED_COLUMNS])
    others = worst[_MAX_NAMED_COLUMNS:]
    if not len(others):
        return f"Values are missing in {named}."
    return f"The most are missing in {named}, and fewer in {len(others):,} other columns."
