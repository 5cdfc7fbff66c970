"""The validated sample that every method starts from."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import blas

from jaxci.errors import DataError
from jaxci.linalg import factor_of_rows, row_blocks
from jaxci.names import listing, position
from jaxci.sample import indicators, requirements
from jaxci.sample.columns import Columns
from jaxci.sample.design import Design, effective_number
from jaxci.sample.lags import Lags
from jaxci.sample.table import Table


@dataclass(frozen=True, eq=False)
class Sample:
    """The variables' covariance with the intercept and covariates regressed out, and the rows."""

    variables: tuple[Hashable, ...]
    covariates: tuple[Hashable, ...]  # as the user named them; a categorical one has many columns
    n: int
    center: bool
    # The joint factor of the intercept, the covariates and the variables: R / √n, from the QR
    # decomposition of [1 if centred, the table's columns − shift]. With sampling weights, each row
    # is first multiplied by the square root of its weight.
    joint: np.ndarray
    shift: np.ndarray  # the columns' unweighted means, or zeros if nothing was subtracted
    table: Table | None = None  # covariates first; None when only a covariance was given
    selection: np.ndarray | None = None  # the mask of the table's rows in use; None for all
    design: Design = field(default_factory=Design)
    # For each categorical covariate, the level number of each of the table's rows.
    levels: dict[Hashable, np.ndarray] = field(default_factory=dict)
    columns: Columns = field(default_factory=Columns)
    # Empty unless there are imputations, or variables that take several columns. It then holds one
    # sample for each imputation, in which every indicator and spline term is a variable. This
    # sample itself is the first imputation, with one column a variable.
    copies: tuple["Sample", ...] = ()
    lags: Lags | None = None  # they are among the table's covariates, but not in `covariates`

    @property
    def d(self) -> int:
        """The number of variables."""
        return len(self.variables)

    @property
    def expanded(self) -> "Sample":
        """The same rows, with every indicator and spline term as a column."""
        return self.copies[0] if self.copies else self

    @property
    def covariate_columns(self) -> int:
        """The number of coefficients that the covariates take in each regression."""
        return len(self.shift) - self.d

    @property
    def lagged_variables(self) -> Mapping[Hashable, Hashable]:
        """For the label of each lag, its variable."""
        return {} if self.lags is None else self.lags.variable_of

    @property
    def always_adjusted_for(self) -> tuple[Hashable, ...]:
        """The covariates for a report, with one entry for all the lags."""
        return self.covariates if self.lags is None else (*self.covariates, "the lags")

    @property
    def dof(self) -> int:
        """The degrees of freedom that remain after the intercept and the covariates."""
        return self.n - self.center - self.covariate_columns

    @property
    def factor(self) -> np.ndarray:
        """The upper triangular R with RᵀR = S, the residual covariance with divisor n."""
        return self.joint[-self.d :, -self.d :]

    @property
    def in_use(self) -> np.ndarray | slice:
        """An index of the table's rows that are in use."""
        return slice(None) if self.selection is None else self.selection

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
    def ways_of_clustering(self) -> list[np.ndarray]:
        """The number of each row's cluster, for each of up to two ways of clustering."""
        second = self.design.second and self.design.second.clusters_of(self.selection)
        return [way[0] for way in (self.clusters, second) if way]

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

    @property
    def effective_rows(self) -> float:
        """The effective number of independent rows, for the tests of the residuals."""
        return min(self.dof, self.effective_units)

    def position(self, name: Hashable) -> int:
        """Return a variable's index. A contrast such as "arm=B" has that of its category."""
        if isinstance(name, Hashable) and name in self.columns.contrasts:
            return self.columns.owner[self.columns.contrasts[name]]
        if isinstance(name, Hashable) and name in set(self.covariates):
            raise ValueError(
                f"{name!r} is a covariate, so it comes before all the variables and was regressed "
                "out. Leave it out of the knowledge, or to ask about it, remove it from the "
                f"covariates. The variables are {listing(self.variables)}."
            )
        if isinstance(name, Hashable) and name in self.design.columns:
            raise ValueError(
                f"{name!r} holds the clusters or the sampling weights or the conditions, so it is "
                f"not a variable. The variables are {listing(self.variables)}."
            )
        if isinstance(name, str) and name not in self.variables:
            for category in self.columns.references:
                if name.startswith(f"{category}="):
                    raise ValueError(f"Unknown level in {name!r}. {self._how_to_ask(category)}")
            if "=" in name and (prefix := name.partition("=")[0]) in self.variables:
                raise ValueError(
                    f"Use {prefix!r} in place of {name!r}. It holds numbers, or just two levels, "
                    "which were read as 0 and 1. Only a category with more has causes by level."
                )
        return position(name, self.variables)

    def position_of_whole(self, name: Hashable) -> int:
        """Return a variable's index like `position`, but refuse one level of a category."""
        index = self.position(name)
        if name in self.columns.contrasts:
            raise ValueError(
                f"{name!r} is one level of a category, and knowledge holds for all its levels. "
                f"Name {self.variables[index]!r}, if that is what you know."
            )
        return index

    def pair(
        self, cause: Hashable, effect: Hashable, *, must_differ: bool = True
    ) -> tuple[int, int]:
        """Return the index of the cause's column and that of the effect."""
        i = self.position(cause)
        j = self.position(effect)
        if i == j and must_differ:
            raise ValueError(f"The cause and the effect must differ; both are {cause!r}.")
        if self.variables[j] in self.columns.references:
            raise ValueError(
                f"{self.variables[j]!r} is a category, so it cannot be an effect. Make a column of "
                "0 and 1 for the level that you mean."
            )
        if self.variables[i] not in self.columns.references:
            return i, j
        if cause not in self.columns.contrasts:
            raise ValueError(self._how_to_ask(self.variables[i]))
        return self.columns.contrasts[cause], j

    def name_of(self, column: int) -> Hashable:
        """Return the name of a variable or of a contrast."""
        contrasts = (name for name, place in self.columns.contrasts.items() if place == column)
        return next(contrasts, None) or self.variables[column]

    def names_of(self, pair: tuple[int, int]) -> tuple[Hashable, Hashable]:
        """Return the names of a cause and an effect. This is the inverse of `pair`."""
        return self.name_of(pair[0]), self.name_of(pair[1])

    def against(self, causes: Iterable[Hashable]) -> str:
        """Return text such as " against arm=A" for the reference level of each contrast."""
        owners = (self.variables[self.position(k)] for k in causes if k in self.columns.contrasts)
        return "".join(f" against {k}={self.columns.references[k]}" for k in dict.fromkeys(owners))

    def pairs(self) -> list[tuple[Hashable, Hashable]]:
        """Return the names of every cause and effect."""
        effects = [name for name in self.variables if name not in self.columns.references]
        return [
            (k, effect)
            for name in self.variables
            for k in self.causes(name)
            for effect in effects
            if effect != name
        ]

    def causes(self, variable: Hashable) -> list[Hashable]:
        """Return the names by which a variable can be a cause: its own, or its contrasts'."""
        index = self.variables.index(variable)
        return [k for k in self.columns.contrasts if self.position(k) == index] or [variable]

    def can_be_effect(self, columns: np.ndarray) -> np.ndarray:
        """Return which of the `expanded` columns are neither indicators nor spline terms."""
        n_variables = max(self.columns.owner, default=self.d - 1) + 1
        return np.asarray(
            (columns < n_variables) & ~np.isin(columns, [*self.columns.contrasts.values()])
        )

    def level_numbers(self, category: Hashable) -> np.ndarray:
        """Return the level of a categorical variable in each row in use, with 0 for the first."""
        expanded = self.expanded
        places = [self.columns.contrasts[cause] - expanded.d for cause in self.causes(category)]
        return np.asarray(
            expanded.rows().values[:, places][self.in_use] @ np.arange(1, len(places) + 1)
        )

    def rows(self, purpose: str = "This") -> Table:
        """Return the table. If only a covariance was given, raise an error that names `purpose`."""
        if self.table is None:
            raise ValueError(
                f"{purpose} needs the rows, and only a covariance was given. Pass the table to "
                "jaxci.fit. From a covariance, the methods 'lrt', 'two_stage', 'robust' and "
                "'partial' give regions."
            )
        return self.table

    def subset(self, selection: np.ndarray, drops_numeric_covariates: bool = False) -> "Sample":
        """Return the sample of the rows that a mask over the table selects, centred anew.

        A level that does not occur in these rows loses its indicator. Other rows with that level
        are then predicted as if they had one of the remaining levels. A numeric covariate can be a
        dummy for the other rows, and on request it is likewise dropped if it is redundant.
        """
        n = int(selection.sum())
        table = self._with_covariates_as_indicators() if drops_numeric_covariates else self.rows()
        table = indicators.without_redundant(table, selection, self.d, self.center)
        shift = table.values.mean(axis=0, where=selection[:, None]) * self.center
        weights = self.design.weights_of(selection)
        joint = checked_factor(table, selection, shift, self.center, n, weights)
        return replace(self, n=n, joint=joint, shift=shift, table=table, selection=selection)

    def without_unit(self, unit: int) -> "Sample":
        """Return the sample without one row or cluster, and without covariates made redundant."""
        selection = np.ones(self.n, bool) if self.selection is None else self.selection.copy()
        numbers = np.arange(self.n) if self.clusters is None else self.clusters[0]
        selection[selection.copy()] = numbers != unit
        if selection.sum() < len(self.joint):
            raise DataError("Too few rows remain.")
        return self.subset(selection, drops_numeric_covariates=True)

    def _with_covariates_as_indicators(self) -> Table:
        """Return the table with the numeric covariates scaled and marked like indicators."""
        table = self.rows()
        numeric = np.flatnonzero(~table.categorical[: -self.d])
        if not len(numeric):
            return table
        values = table.values.copy(order="F")
        values[:, numeric] -= self.shift[numeric]
        values[:, numeric] /= np.nanmax(np.abs(values[:, numeric]), axis=0)
        is_covariate = np.arange(len(table.labels)) < self.covariate_columns
        return table._replace(values=values, categorical=is_covariate)

    def unit_labels(self) -> pd.Index:
        """Return the labels of the clusters, or else of the rows in use."""
        if self.clusters is not None:
            return self.clusters[1]
        return self.rows().index[self.in_use]

    def whiten(self, rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return some of the table's rows in coordinates in which this sample is orthonormal."""
        design = np.hstack([np.ones((len(rows), int(self.center))), rows - self.shift])
        if weights is not None:
            design *= np.sqrt(weights[:, None])
        return np.asarray(blas.dtrsm(1.0, self.joint, design, side=1))  # design × joint⁻¹

    def whitened_blocks(self) -> Iterator[np.ndarray]:
        """Yield √n Q in blocks of rows, for the QR decomposition that gave `joint`."""
        done = 0
        for block in row_blocks(self.rows().values, self.selection):
            weights = None if self.weights is None else self.weights[done : done + len(block)]
            done += len(block)
            yield self.whiten(block, weights)

    def whitened_rows(self) -> np.ndarray:
        """Return all of `whitened_blocks`, one row an observation."""
        return np.vstack(list(self.whitened_blocks()))

    def residuals(self) -> np.ndarray:
        """Return the variables' residuals on the intercept and the covariates: (n, d)."""
        return self.whitened_rows()[:, -self.d :] @ self.factor

    def standardised_residual(self, variable: int, given: np.ndarray) -> np.ndarray:
        """Return a variable's residual on the covariates and the columns in the mask `given`.

        Each row is multiplied by the square root of its weight, and the mean square is 1.
        """
        direction = np.linalg.qr(self.factor[:, [*np.flatnonzero(given), variable]])[0][:, -1]
        return np.concatenate([block[:, -self.d :] @ direction for block in self.whitened_blocks()])

    def residual_factor_under(self, other: "Sample") -> np.ndarray:
        """Return a factor A of the residuals of these rows under another sample's coefficients.

        The intercept and the covariates' slopes are those fitted to `other`, and AᵀA is the mean
        cross-product of the residuals.
        """
        # First express these rows in the other sample's columns, less that sample's shift.
        if self.table is other.table:
            joint = self.joint.copy()
            if self.center:
                joint[0, 1:] += joint[0, 0] * (self.shift - other.shift)
        else:
            joint = _factor(other.rows(), self.selection, other.shift, self.center, self.n)
        n_fixed = len(joint) - self.d
        slopes = np.linalg.solve(other.joint[:n_fixed, :n_fixed], other.joint[:n_fixed, n_fixed:])
        return joint[:, n_fixed:] - joint[:, :n_fixed] @ slopes

    def _how_to_ask(self, category: Hashable) -> str:
        """Return the message that explains how to name a level of a category as the cause."""
        return (
            f"{category!r} is a category, so a cause is one of its levels against "
            f"{self.columns.references[category]!r}: use "
            f"{listing(self.causes(category), most=30)}. "
            "If it is a quantity, convert it to numbers, or read it with numeric=[...]."
        )


def _factor(
    table: Table,
    selection: np.ndarray | None,
    shift: np.ndarray,
    center: bool,
    n: int,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    # The shift need not be the exact mean, since the column of ones absorbs the difference.
    blocks = row_blocks(table.values, selection)
    return factor_of_rows(blocks, shift, center, weights) / math.sqrt(n)


def checked_factor(
    table: Table,
    selection: np.ndarray | None,
    shift: np.ndarray,
    center: bool,
    n: int,
    weights: np.ndarray | None,
) -> np.ndarray:
    """Return the joint factor that a `Sample` holds, or raise if the columns are collinear."""
    joint = _factor(table, selection, shift, center, n, weights)
    centred = joint[int(center) :, int(center) :]
    size = np.sqrt((centred**2).sum(axis=0) + shift**2)
    size[size == 0] = 1
    requirements.check_not_collinear(centred, table.rounding * size, table.labels)
    return joint
