"""Variables that take several columns: the indicators of a category, or the terms of a spline.

Variable k keeps column k, which holds its values or its first indicator. Any additional columns
come after those of all the variables. An adjustment set contains either all of a variable's columns
or none. A *contrast*, such as "arm=B", compares one level of a category with its reference level,
and has that level's indicator as its column.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxci import text
from jaxci.errors import DataError
from jaxci.names import listing
from jaxci.precision import AGREEMENT
from jaxci.sample.table import Table

Pair = tuple[int, int]

_SHARE_IN_HEAP = 0.2  # a value that fills more of the rows distorts the quantiles


class Columns(NamedTuple):
    """Maps between variables and columns. In a pair, the cause is the index of a column."""

    owner: tuple[int, ...] = ()  # each column's variable; empty if every variable has one column
    contrasts: Mapping[Hashable, int] = {}  # each contrast's column, by its name
    references: Mapping[Hashable, Hashable] = {}  # each category's first level
    curved: tuple[Hashable, ...] = ()  # the variables and covariates that have a spline

    def variables_of(self, pair: Pair) -> Pair:
        """Return the pair with its cause as the index of a variable."""
        return (self.owner[pair[0]], pair[1]) if self.owner else pair

    def of_sets(self, sets: np.ndarray, pair: Pair) -> np.ndarray:
        """Convert adjustment sets from masks of variables to masks of columns.

        If the cause is a contrast, the indicators of its category's other levels are added.
        """
        return sets[..., list(self.owner)] | self.other_levels(pair[0]) if self.owner else sets

    def as_variables(self, sets: np.ndarray, pair: Pair) -> np.ndarray:
        """Convert adjustment sets from masks of columns back to masks of variables."""
        if not self.owner:
            return sets
        return np.asarray((sets & ~self.other_levels(pair[0]))[..., : max(self.owner) + 1])

    def of_order(self, before: np.ndarray, pair: Pair) -> np.ndarray:
        """Convert precedences among the variables to precedences among the columns.

        `before[j, k]` says that k comes before j. The columns of one variable are marked as
        preceding one another, so that an adjustment set contains all of them or none.
        """
        if not self.owner:
            return before
        owner = np.array(self.owner)
        cause, effect = pair
        in_pair = np.isin(owner, owner[list(pair)])
        precedes = before[owner][:, owner] | ((owner[:, None] == owner) & ~in_pair)
        np.fill_diagonal(precedes, False)
        # The other levels of a contrast are always adjusted for. The spline terms of the cause and
        # the effect never are, so they come after the effect.
        levels = self.other_levels(cause)
        precedes[cause, levels] = True
        in_pair[[cause, effect]] = False
        precedes[in_pair & ~levels, effect] = True
        return np.asarray(precedes)

    def in_order(self, order: np.ndarray) -> np.ndarray:
        """Return the columns of the variables in `order`. Each variable's own column is first."""
        if not self.owner:
            return order
        return np.equal.outer(order, self.owner).nonzero()[1]

    def other_levels(self, cause: int) -> np.ndarray:
        """Return the mask of the other indicators of a contrast's category."""
        if not self.owner:
            return np.array(False)
        columns = np.arange(len(self.owner))
        is_contrast = cause in self.contrasts.values()
        return np.asarray(
            is_contrast & np.equal(self.owner, self.owner[cause]) & (columns != cause)
        )


def expand_columns(
    table: Table, rows: np.ndarray | slice, n: int, d: int, curved: Sequence[Hashable]
) -> tuple[Table, Columns]:
    """Add the spline terms and the variables' indicators to a table.

    The table's last `d` columns are the variables. `rows` selects the rows in use, and `n` is their
    number in one imputation.
    """
    if not curved and not table.level_names:
        return table, Columns()
    n_covariates = len(table.labels) - d
    contrasts: dict[Hashable, int] = {}
    references = {}
    owner = list(range(d))
    additional = []  # pairs of a column's index and the columns that it adds
    values = table.values.copy(order="F")
    for k, label in enumerate(table.labels):
        column = table.values[:, k]
        if label in curved:
            if table.categorical[k] or label in table.level_names:
                raise ValueError(f"{label!r} is a category, so it needs no curve.")
            additional.append((k, _spline(column, rows, n, label)))
        elif label in table.level_names:
            present = np.unique(column[rows]).astype(int)
            if len(present) < 2:
                raise DataError(f"Constant column: {label!r}. All rows in use have one level.")
            reference, *others = (table.level_names[label][level] for level in present)
            references[label] = reference
            places = [k - n_covariates, *range(len(owner), len(owner) + len(others) - 1)]
            contrasts.update(zip((f"{label}={level}" for level in others), places, strict=True))
            values[:, k] = column == present[1]
            additional.append((k, column[:, None] == present[2:]))
        else:
            continue
        owner += [k - n_covariates] * additional[-1][1].shape[1] * (k >= n_covariates)
    clashes = [name for name in contrasts if name in table.labels]
    if clashes:
        raise DataError(
            f"The column {listing(clashes)} has the name of a category's level. Rename it."
        )

    origin = np.array(
        [*range(len(table.labels)), *(k for k, new_columns in additional for _ in new_columns.T)]
    )
    is_additional = np.arange(len(origin)) >= len(table.labels)
    order = np.lexsort((is_additional, origin >= n_covariates))
    expanded = table.take(origin[order].tolist())
    expanded.values[:] = np.hstack([values, *(new_columns for _, new_columns in additional)])[
        :, order
    ]
    # Like an indicator, a covariate's spline term is dropped where other covariates determine it.
    expanded.categorical[(is_additional & (origin < n_covariates))[order]] = True
    has_one_column_each = len(owner) == d and not contrasts
    return expanded, Columns(
        () if has_one_column_each else tuple(owner), contrasts, references, tuple(curved)
    )


def describe(columns: Columns) -> list[tuple[str, str]]:
    """Return the entries of a model's summary for the categories and the splines."""
    categories = [
        f"{text.name(name)}, against {text.name(level)}"
        for name, level in columns.references.items()
    ]
    facts = {"categories": "; ".join(categories), "curved": text.names(columns.curved)}
    return [fact for fact in facts.items() if fact[1]]


def _spline(column: np.ndarray, rows: np.ndarray | slice, n: int, label: Hashable) -> np.ndarray:
    """Return the nonlinear terms of a cubic spline, with knots at quantiles.

    The spline's approximation error biases the slope, so it must shrink as the standard error does.
    The spline therefore has four degrees of freedom up to about 1,000 rows, five up to 3,000, and
    ten at 100,000.
    """
    from scipy.interpolate import BSpline  # slow to import, and needed only here

    values = column[rows]
    low, high = values.min(), values.max()
    if not ((low < values) & (values < high)).any():
        raise DataError(f"{label!r} has at most two values, so it cannot be curved.")
    knots = np.concatenate([[low] * 4, _inner_knots(values, n), [high] * 4])
    inside = np.clip(np.nan_to_num(column, nan=low), low, high)
    basis = BSpline.design_matrix(inside, knots, 3).toarray()
    # Next to an outlier, a basis function can be tiny in every row, and still be needed. So all are
    # scaled to one size before the rank is judged, which is lower only if the values are few.
    basis /= np.maximum(np.linalg.norm(basis[rows], axis=0), np.finfo(float).tiny)
    directions, sizes, rotation = np.linalg.svd(basis[rows], full_matrices=False)
    rank = np.count_nonzero(sizes > AGREEMENT * sizes[0])
    # The terms are an orthonormal basis of the splines that are orthogonal to a straight line.
    line = np.column_stack([np.ones(len(values)), values - values.mean()])
    nonlinear = np.linalg.qr(directions[:, :rank].T @ line, mode="complete")[0][:, 2:]
    return np.asarray(basis @ (rotation[:rank].T / sizes[:rank] @ nonlinear) * len(values) ** 0.5)


def _inner_knots(values: np.ndarray, n: int) -> np.ndarray:
    """Return knots at quantiles of the values.

    A heap, as of zeros, draws the quantiles to itself or on to the boundary, and leaves the other
    values without knots. Such a column therefore also gets the quantiles of its distinct values.
    """
    shares = np.linspace(0, 1, max(int(n**0.2), 3))[1:-1]
    distinct, counts = np.unique(values, return_counts=True)
    knots = np.quantile(values, shares)
    if counts.max() > min(_SHARE_IN_HEAP, shares[0]) * len(values):
        knots = np.append(knots, np.quantile(distinct, shares))
    return np.unique(knots[(distinct[0] < knots) & (knots < distinct[-1])])
