"""How the rows were sampled: their clusters, sampling weights and experimental conditions."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn
from jaxci.names import listing, position, require_distinct


class Design(NamedTuple):
    """The columns that describe the sampling. Each array has one entry a row; NaN is missing."""

    cluster_column: Hashable = None
    weight_column: Hashable = None
    clusters: np.ndarray | None = None  # positions in `labels`, as floats
    labels: pd.Index | None = None
    weights: np.ndarray | None = None
    weightless: int = 0  # the number of rows that were left out for a weight of zero
    second: "Design | None" = None  # the second way of clustering
    imputations: np.ndarray | None = None  # the number of each row's imputation
    condition_column: Hashable = None
    conditions: np.ndarray | None = None  # positions in `condition_names`, as floats
    condition_names: tuple[Hashable, ...] = ()

    @property
    def columns(self) -> dict[Hashable, np.ndarray]:
        """The arrays that are present, by the names of their columns."""
        named = {self.cluster_column: self.clusters, self.weight_column: self.weights}
        named |= {self.condition_column: self.conditions}
        named |= self.second.columns if self.second else {}
        return {name: values for name, values in named.items() if values is not None}

    def take(self, rows: np.ndarray | slice) -> "Design":
        """Return the design of some rows."""
        fields = "clusters", "weights", "imputations", "conditions"
        arrays = {name: getattr(self, name) for name in fields}
        taken: dict[str, Any] = {k: v[rows] for k, v in arrays.items() if v is not None}
        return self._replace(**taken, second=self.second and self.second.take(rows))

    def other_ways(self) -> list["Design"]:
        """Return the designs that cluster by the second way, and by the intersection of the two."""
        second = self.second
        assert second is not None and second.labels is not None and self.clusters is not None
        cells, labels = pd.factorize(self.clusters * len(second.labels) + second.clusters)
        return [
            second._replace(weight_column=self.weight_column, weights=self.weights),
            self._replace(clusters=cells, labels=pd.Index(labels), second=None),
        ]

    def weights_of(self, selection: np.ndarray | None) -> np.ndarray | None:
        """Return the selected rows' weights with a mean of 1, or None if they are all equal."""
        if self.weights is None:
            return None
        weights = self.weights if selection is None else self.weights[selection]
        if weights.min() == weights.max():
            return None
        weights = weights / weights.max()  # so that the sum cannot overflow
        return np.asarray(weights / weights.mean())

    def clusters_of(self, selection: np.ndarray | None) -> tuple[np.ndarray, pd.Index] | None:
        """Return the selected rows' clusters, numbered from 0, and the labels of those numbers."""
        if self.clusters is None or self.labels is None:
            return None
        clusters = self.clusters if selection is None else self.clusters[selection]
        present, numbers = np.unique(clusters.astype(int), return_inverse=True)
        if len(present) < 2:
            raise DataError(
                f"All rows in use are in one cluster of {self.cluster_column!r}. Clustered "
                "standard errors compare clusters, so they need several."
            )
        return numbers, self.labels[present]


def cluster_columns(cluster: object, names: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """Return the names of the columns of clusters: none, one, or two for two ways."""
    if not isinstance(cluster, list | tuple) or (isinstance(cluster, tuple) and cluster in names):
        return () if cluster is None else (cluster,)
    if len(cluster) > 2 or len(set(map(str, cluster))) < len(cluster):
        raise ValueError(
            f"cluster must be the name of one column of the data, or a list of two different "
            f"names; got {len(cluster):,} values. Put the labels in a column, and pass its name."
        )
    return tuple(cluster)


def split_off_design(
    frame: pd.DataFrame,
    clusters: Sequence[Hashable],
    weight: Hashable,
    covariates: Sequence[Hashable],
    imputations: np.ndarray | None,
    condition: Hashable,
    keeps_weightless: bool,
) -> tuple[pd.DataFrame, Design]:
    """Separate the design's columns from the table, and usually drop rows of weight zero.

    A column that is also a covariate stays in the table. A column of clusters then becomes
    categorical, which gives each cluster a fixed effect.
    """
    design = Design(weight_column=weight, imputations=imputations)
    if not clusters and weight is None and condition is None:
        return frame, design
    names = frame.columns.tolist()
    require_distinct(names)
    clusters_at = [_column_position(name, names, "cluster") for name in clusters]
    weight_at = None if weight is None else _column_position(weight, names, "sample_weight")
    if weight_at in clusters_at:
        raise ValueError(f"cluster and sample_weight must differ; both are {weight!r}.")
    covariates_at = {position(name, names, "column") for name in covariates}
    condition_at = None if condition is None else _column_position(condition, names, "condition")
    if condition_at is not None:
        if condition_at in {*clusters_at, weight_at, *covariates_at}:
            raise ValueError(
                f"{condition!r} holds the conditions, so it cannot also be a covariate, or hold "
                "the clusters or the sampling weights."
            )
        numbers, labels = _number_groups(frame.iloc[:, condition_at], condition, "condition")
        design = design._replace(
            condition_column=condition,
            conditions=np.where(numbers < 0, np.nan, numbers),
            condition_names=tuple(labels.tolist()),
        )

    if weight_at is not None:
        weights = _checked_weights(frame.iloc[:, weight_at], weight)
        kept = (weights != 0) | keeps_weightless
        frame = frame if kept.all() else frame[kept]
        weightless = int((~kept if imputations is None else ~kept[imputations == 0]).sum())
        design = design._replace(weights=weights, weightless=weightless).take(kept)
    ways = []
    frame = frame.copy(deep=False)
    for name, place in zip(clusters, clusters_at, strict=True):
        numbers, labels = _number_groups(frame.iloc[:, place], name, "cluster")
        ways.append(Design(name, clusters=np.where(numbers < 0, np.nan, numbers), labels=labels))
        frame.isetitem(place, pd.Categorical.from_codes(numbers, range(len(labels))))
    if ways:
        second = ways[1] if len(ways) == 2 else None
        design = design._replace(
            cluster_column=clusters[0],
            clusters=ways[0].clusters,
            labels=ways[0].labels,
            second=second,
        )
    to_drop = {*clusters_at, weight_at, condition_at} - covariates_at
    return frame.iloc[:, [k for k in range(len(names)) if k not in to_drop]], design


def effective_number(sizes: np.ndarray) -> float:
    """Return Kish's effective number of units of these sizes. For equal sizes it is their count."""
    return float(sizes.sum() ** 2 / np.vecdot(sizes, sizes))


def _column_position(name: Hashable, names: Sequence[Hashable], argument: str) -> int:
    if not isinstance(name, Hashable) or getattr(name, "ndim", 0) > 0:
        raise ValueError(
            f"{argument} must be the name of one column of the data; got a {type(name).__name__}. "
            "Put the values in a column, and pass its name."
        )
    return position(name, names, "column")


def _checked_weights(column: pd.Series, name: Hashable) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce") if column.dtype == object else column
    if numbers.dtype.kind not in "biuf" or (numbers.isna() & column.notna()).any():
        raise DataError(f"The sampling weights in {name!r} must be numbers; got {column.dtype}.")
    weights = np.array(numbers.to_numpy(dtype=np.float64, na_value=np.nan))
    invalid = (weights < 0) | np.isinf(weights)
    if invalid.any():
        raise DataError(
            f"The sampling weights in {name!r} must be finite and not negative, and "
            f"{invalid.sum():,} are not, such as {weights[invalid][0]:g} in the row "
            f"{listing(column.index[invalid][:1].tolist())}. Look for a code that stands for a "
            "missing value."
        )
    if not (weights > 0).any():
        raise DataError(f"No sampling weight in {name!r} is positive, so no rows remain.")
    return weights


def _number_groups(column: pd.Series, name: Hashable, kind: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's group, with -1 for a missing or blank label, and the labels."""
    try:
        numbers, labels = pd.factorize(column)
    except TypeError as error:
        raise DataError(
            f"The {kind} labels in {name!r} must be text, numbers or dates ({error})."
        ) from None
    stored = np.asarray(labels)
    if stored.dtype.kind == "f" and (np.spacing(np.abs(stored)) > 1).any():
        warn(
            f"The {kind} labels in {name!r} are too long for floating-point numbers, so several "
            f"may have merged into one of these {len(labels):,}. Read them as text, as with "
            "read_table's categorical=[...].",
            DataWarning,
        )
    blank = [k for k, label in enumerate(labels) if isinstance(label, str) and not label.strip()]
    return np.where(np.isin(numbers, blank), -1, numbers), pd.Index(
        labels, name=name, tupleize_cols=False
    )
