"""The validated sample that every method starts from."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from jaxci.errors import DataError, DataWarning, warn
from jaxci.linalg import factor_of_rows, row_blocks
from jaxci.names import as_names, listing, position
from jaxci.options import check_count, check_flag
from jaxci.sample import indicators, requirements
from jaxci.sample.design import Design, effective_number, split_off
from jaxci.sample.identifiers import warn_about_identifier_variances, warn_about_identifiers
from jaxci.sample.table import Table, as_frame, as_table, covariate_positions

_MOST_ROWS = 10**12


@dataclass(frozen=True, eq=False)
class Sample:
    """The variables' covariance after centring and covariates, and the rows behind it."""

    variables: tuple[Hashable, ...]
    covariates: tuple[Hashable, ...]  # as the user named them; a categorical one has many columns
    n: int
    center: bool
    # R of the QR decomposition of [1 if centred, the table's columns] − shift, over √n. With
    # sampling weights, each row is first multiplied by the root of its weight.
    joint: np.ndarray
    shift: np.ndarray
    table: Table | None = None  # covariates first; None when only a covariance was given
    selection: np.ndarray | None = None  # the mask of the table's rows in use; None for all
    design: Design = field(default_factory=Design)
    # For each categorical covariate, the level number of each of the table's rows.
    levels: dict[Hashable, np.ndarray] = field(default_factory=dict)

    @property
    def d(self) -> int:
        """The number of variables."""
        return len(self.variables)

    @property
    def covariate_columns(self) -> int:
        """The number of coefficients that the covariates take in each regression."""
        return len(self.shift) - self.d

    @property
    def dof(self) -> int:
        """The rows left after the mean and the covariates are estimated."""
        return self.n - self.center - self.covariate_columns

    @property
    def factor(self) -> np.ndarray:
        """The upper triangular R with RᵀR = S, the residual covariance with divisor n."""
        return self.joint[-self.d :, -self.d :]

    @property
    def dropped(self) -> int:
        """The number of the table's rows that are not in use."""
        return 0 if self.table is None else len(self.table.values) - self.n

    @cached_property
    def weights(self) -> np.ndarray | None:
        """The sampling weights of the rows in use, with a mean of 1. None if they are equal."""
        return self.design.weights_of(self.selection)

    @cached_property
    def clusters(self) -> tuple[np.ndarray, pd.Index] | None:
        """The number of each row's cluster, and the clusters' labels."""
        return self.design.clusters_of(self.selection)

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent and of equal weight."""
        return self.weights is None and self.clusters is None

    @cached_property
    def effective_units(self) -> float:
        """The effective number of clusters, or else of rows, by their total weights."""
        if self.clusters is not None:
            return effective_number(np.bincount(self.clusters[0], self.weights).astype(float))
        return self.n if self.weights is None else effective_number(self.weights)

    def position(self, name: Hashable) -> int:
        """Return a variable's index."""
        if isinstance(name, Hashable) and name in set(self.covariates):
            raise ValueError(
                f"{name!r} is a covariate, so it comes before all the variables and was regressed "
                "out. Leave it out of the knowledge, or to ask about it, remove it from the "
                f"covariates. The variables are {listing(self.variables)}."
            )
        if isinstance(name, Hashable) and name in self.design.columns:
            raise ValueError(
                f"{name!r} holds the clusters or the sampling weights, so it is not a variable. "
                f"The variables are {listing(self.variables)}."
            )
        return position(name, self.variables)

    def pair(self, cause: Hashable, effect: Hashable) -> tuple[int, int]:
        """Return the indices of a cause and a different effect."""
        i = self.position(cause)
        j = self.position(effect)
        if i == j:
            raise ValueError(f"The cause and the effect must differ; both are {cause!r}.")
        return i, j

    def rows(self, purpose: str = "This") -> Table:
        """Return the table, or say that `purpose` needs one."""
        if self.table is None:
            raise ValueError(
                f"{purpose} needs the rows, and only a covariance was given. Pass the table to "
                "jaxci.fit. From a covariance, the methods 'lrt', 'two_stage', 'robust' and "
                "'partial' give regions."
            )
        return self.table

    def subset(self, selection: np.ndarray) -> "Sample":
        """Return the sample of the rows that a mask over the table selects, centred anew.

        A level that these rows lack loses its indicator, and so counts as another level.
        """
        n = int(selection.sum())
        table = indicators.without_redundant(self.rows(), selection, self.d, self.center)
        shift = table.values.mean(axis=0, where=selection[:, None]) * self.center
        weights = self.design.weights_of(selection)
        joint = _checked_factor(table, selection, shift, self.center, n, weights)
        return replace(self, n=n, joint=joint, shift=shift, table=table, selection=selection)

    def unit_labels(self) -> pd.Index:
        """Return the labels of the clusters, or else of the rows in use."""
        if self.clusters is not None:
            return self.clusters[1]
        index = self.rows().index
        return index if self.selection is None else index[self.selection]

    def whitened_blocks(self) -> Iterator[np.ndarray]:
        """Yield √n Q of the decomposition behind `joint`, in blocks of rows."""
        done = 0
        for block in row_blocks(self.rows().values, self.selection):
            design = np.hstack([np.ones((len(block), int(self.center))), block - self.shift])
            if self.weights is not None:
                design *= np.sqrt(self.weights[done : done + len(block), None])
            done += len(block)
            yield solve_triangular(self.joint, design.T, trans="T", check_finite=False).T

    def whitened_rows(self) -> np.ndarray:
        """Return all of `whitened_blocks`, one row an observation."""
        return np.vstack(list(self.whitened_blocks()))

    def residuals(self) -> np.ndarray:
        """Return the variables' rows after centring and covariates: (n, d)."""
        return self.whitened_rows()[:, -self.d :] @ self.factor

    def residual_factor_under(self, other: "Sample") -> np.ndarray:
        """Return A with AᵀA the mean square of these rows' residuals from `other`'s regression."""
        # First express these rows in the other's columns and about its shift.
        if self.table is other.table:
            joint = self.joint.copy()
            if self.center:
                joint[0, 1:] += joint[0, 0] * (self.shift - other.shift)
        else:
            joint = _factor(other.rows(), self.selection, other.shift, self.center, self.n)
        fixed = len(joint) - self.d
        slopes = np.linalg.solve(other.joint[:fixed, :fixed], other.joint[:fixed, fixed:])
        return joint[:, fixed:] - joint[:, :fixed] @ slopes


def from_table(
    data: object,
    covariates: Sequence[Hashable] = (),
    center: bool = True,
    missing: str = "raise",
    cluster: Hashable = None,
    sample_weight: Hashable = None,
) -> Sample:
    """Validate a table and reduce it to a `Sample`. The caller's data are not changed."""
    center = check_flag(center, "center")
    covariates = as_names(covariates)
    frame, design = split_off(as_frame(data), cluster, sample_weight, covariates)
    table = as_table(frame, covariates)
    columns, count = _covariates_first(table.labels, covariates)
    if count:
        table = table.take(columns)
    covariates = table.labels[:count]
    variables = table.labels[count:]
    d = len(variables)

    selection = _complete_rows(table, design, missing)
    n = len(table.values) if selection is None else int(selection.sum())
    dropped = len(table.values) - n
    if dropped:
        warn(
            f"Dropped {dropped} of {n + dropped} rows for missing values; {n} remain. The region "
            "holds if values are missing completely at random.",
            DataWarning,
        )
    requirements.check_shape(n, d, count, center)
    levels = {table.labels[k]: table.values[:, k].copy() for k in np.flatnonzero(table.categorical)}
    if count and table.categorical.any():
        table = indicators.expand(table, selection, d)
        table = indicators.without_redundant(table, selection, d, center)
        count = len(table.labels) - d
        requirements.check_shape(n, d, count, center)

    values = table.values if selection is None else table.values[selection]
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    # Without centring, a constant covariate is the caller's own intercept.
    requirements.check_range(lowest, highest, table.labels, exempt=0 if center else count)
    warn_about_identifiers(values[:, count:], variables, (highest - lowest)[count:], dropped)

    shift = values.sum(axis=0) * (center / n)
    joint = _checked_factor(table, selection, shift, center, n, design.weights_of(selection))
    return Sample(variables, covariates, n, center, joint, shift, table, selection, design, levels)


def from_covariance(
    cov: object, n: int, covariates: Sequence[Hashable] = (), center: bool = True
) -> Sample:
    """Validate a covariance matrix (divisor n) and reduce it to a `Sample`."""
    center = check_flag(center, "center")
    n = check_count(n, "n")
    if n > _MOST_ROWS:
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


def _complete_rows(table: Table, design: Design, missing: str) -> np.ndarray | None:
    """Return the mask of the rows that lack no value, cluster or weight; None if that is all."""
    extra = {name: values for name, values in design.columns.items() if name not in table.labels}
    values = np.column_stack([table.values, *extra.values()]) if extra else table.values
    return requirements.complete_rows(values, (*table.labels, *extra), missing)


def _factor(
    table: Table,
    selection: np.ndarray | None,
    shift: np.ndarray,
    center: bool,
    n: int,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    # The column of ones absorbs whatever the shift leaves of the mean.
    blocks = row_blocks(table.values, selection)
    return factor_of_rows(blocks, shift, center, weights) / math.sqrt(n)


def _checked_factor(
    table: Table,
    selection: np.ndarray | None,
    shift: np.ndarray,
    center: bool,
    n: int,
    weights: np.ndarray | None,
) -> np.ndarray:
    joint = _factor(table, selection, shift, center, n, weights)
    centred = joint[int(center) :, int(center) :]
    size = np.sqrt((centred**2).sum(axis=0) + shift**2)
    size[size == 0] = 1
    requirements.check_independent(centred, table.rounding * size, table.labels)
    return joint
