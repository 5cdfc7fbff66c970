"""Validate a table or a covariance, and reduce it to a `Sample`."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn
from jaxci.names import as_names, position
from jaxci.options import check_count, check_flag
from jaxci.sample import indicators, requirements
from jaxci.sample.columns import Columns, expand
from jaxci.sample.design import Design, cluster_columns, split_off
from jaxci.sample.identifiers import warn_about_identifier_variances, warn_about_identifiers
from jaxci.sample.imputations import unstack
from jaxci.sample.sample import Sample, checked_factor
from jaxci.sample.table import Table, as_frame, as_table, covariate_positions

_MAX_ROWS = 10**12
_MAX_NAMED = 8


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
) -> Sample:
    """Return the sample of a table, which is not changed. `categories` admits such variables."""
    center = check_flag(center, "center")
    covariates = as_names(covariates)
    frame, copies = unstack(as_frame(data), imputation)
    clusters = cluster_columns(cluster, frame.columns.tolist())
    frame, design = split_off(frame, clusters, sample_weight, covariates, copies)
    table = as_table(frame, covariates, categories)
    order, count = _covariates_first(table.labels, covariates)
    if count:
        table = table.take(order)
    covariates = table.labels[:count]
    d = len(table.labels) - count
    curved = [table.labels[position(name, table.labels, "column")] for name in as_names(curved)]

    # All the imputations are coded together, so that they share their levels and their knots.
    parts = _parts(design)
    selection = _complete_rows(table, design, parts, missing)
    n = len(table.values[parts[0]]) if selection is None else int(selection[parts[0]].sum())
    requirements.check_shape(n, d, count, center)
    levels = {table.labels[k]: table.values[:, k].copy() for k in np.flatnonzero(table.categorical)}
    if levels:
        table = indicators.expand(table, selection, d)
    rows = slice(None) if selection is None else selection
    if not center and (curved or table.level_names):
        raise ValueError("A curve or a category needs an intercept, so leave center=True.")
    _require_levels_in_all(table, parts)
    table, columns = expand(table, rows, n, d, list(dict.fromkeys(curved)))

    samples: list[Sample] = []
    for part in parts:
        own = table._replace(values=table.values[part], index=table.index[part])
        chosen = None if selection is None else selection[part]
        sample = _sample(own, chosen, design.take(part), d, columns, center, warns=not samples)
        samples.append(
            replace(sample, covariates=covariates, levels={k: v[part] for k, v in levels.items()})
        )
    first = samples[0]
    if len(samples) == 1 and not columns.owner:
        return first
    kept = first.covariate_columns + d
    return replace(
        first,
        variables=first.variables[:d],
        joint=first.joint[: center + kept, : center + kept],
        shift=first.shift[:kept],
        table=first.rows().take(range(kept)),
        copies=tuple(samples),
    )


def _parts(design: Design) -> list[slice]:
    """Return the rows of each imputation."""
    if design.copies is None:
        return [slice(None)]
    stops = np.cumsum(np.bincount(design.copies)).tolist()
    return list(map(slice, [0, *stops], stops))


def _require_levels_in_all(table: Table, parts: list[slice]) -> None:
    """Refuse a level of a variable that only some imputations have."""
    for label, names in table.level_names.items():
        column = table.values[:, table.labels.index(label)]
        present = np.array([np.isin(np.arange(len(names)), column[part]) for part in parts])
        partly = present.any(axis=0) & ~present.all(axis=0)
        if partly.any():
            raise DataError(
                f"The level {names[partly.argmax()]!r} of {label!r} occurs in only "
                "some imputations, so its slope cannot be pooled. Merge it with another level."
            )


def _sample(
    table: Table,
    selection: np.ndarray | None,
    design: Design,
    variables: int,
    columns: Columns,
    center: bool,
    warns: bool,
) -> Sample:
    """Return the sample of one copy, with each column of the variables as a variable."""
    d = len(columns.owner) or variables
    n = len(table.values) if selection is None else int(selection.sum())
    table = indicators.without_redundant(table, selection, d, center)
    count = len(table.labels) - d
    requirements.check_shape(n, d, count, center)

    values = table.values if selection is None else table.values[selection]
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    # Without centring, a constant covariate is the caller's own intercept.
    requirements.check_range(lowest, highest, table.labels, exempt=0 if center else count)
    if warns:
        own = slice(count, count + variables)
        dropped = len(table.values) - n
        warn_about_identifiers(values[:, own], table.labels[own], (highest - lowest)[own], dropped)

    shift = values.sum(axis=0) * (center / n)
    joint = checked_factor(table, selection, shift, center, n, design.weights_of(selection))
    return Sample(
        table.labels[count:], (), n, center, joint, shift, table, selection, design, columns=columns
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
    columns, count = _covariates_first(table.labels, covariates)
    labels = tuple(table.labels[k] for k in columns)
    matrix = matrix[np.ix_(columns, columns)]
    requirements.check_shape(n, len(labels) - count, count, center)
    joint = requirements.covariance_factor(matrix, table.rounding[columns], labels)
    warn_about_identifier_variances(np.diagonal(matrix)[count:], labels[count:], n)
    return Sample(labels[count:], labels[:count], n, center, joint, np.zeros(len(labels)))


def _covariates_first(
    labels: Sequence[Hashable], covariates: Sequence[Hashable]
) -> tuple[list[int], int]:
    """Return the order of the columns, and how many of them are covariates."""
    first = covariate_positions(labels, covariates)
    return first + [k for k in range(len(labels)) if k not in first], len(first)


def _complete_rows(
    table: Table, design: Design, parts: list[slice], missing: str
) -> np.ndarray | None:
    """Return the mask of the rows that lack no value, cluster or weight; None if that is all."""
    extra = {name: values for name, values in design.columns.items() if name not in table.labels}
    values = np.column_stack([table.values, *extra.values()]) if extra else table.values
    labels = (*table.labels, *extra)
    selection = requirements.complete_rows(values, labels, missing)
    counts = {len(values[part]) if selection is None else selection[part].sum() for part in parts}
    if len(counts) > 1:
        raise DataError(
            f"The imputations differ in their rows: they have from {min(counts):,} to "
            f"{max(counts):,} without a missing value or a weight of 0."
        )
    if selection is not None:
        absent = np.isnan(values[parts[0]])
        kept = counts.pop()
        warn(
            f"Dropped {len(absent) - kept} of {len(absent)} rows for missing values; {kept} "
            f"remain. {_costliest(absent, labels)} The region holds if values are missing "
            "completely at random.",
            DataWarning,
        )
    return selection


def _costliest(absent: np.ndarray, labels: Sequence[Hashable]) -> str:
    """Name the columns that lack the most values, and say how many rows there are without them."""
    counts = absent.sum(axis=0)
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    # Enough columns are named to win back half of the lost rows, if a few can do that.
    left = [
        (~np.delete(absent, worst[:k], axis=1).any(axis=1)).sum() for k in range(_MAX_NAMED + 1)
    ]
    count = int(np.clip(np.searchsorted(left, (left[0] + len(absent)) / 2), 3, _MAX_NAMED))
    named = ", ".join(f"{labels[k]!r} ({counts[k]:,})" for k in worst[:count])
    if len(worst) <= count:
        return f"Values are missing in {named}."
    return f"The most are missing in {named}; without these columns, {left[count]} rows remain."
