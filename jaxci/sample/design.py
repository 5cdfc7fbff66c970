"""How the rows were sampled: their clusters and their sampling weights."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxci.errors import DataError
from jaxci.names import listing, position, require_distinct


class Design(NamedTuple):
    """The columns that describe the sampling. Each array has one entry a row; NaN is missing."""

    cluster_column: Hashable = None
    weight_column: Hashable = None
    clusters: np.ndarray | None = None  # positions in `labels`, as floats
    labels: pd.Index | None = None
    weights: np.ndarray | None = None
    weightless: int = 0  # the number of rows that were left out for a weight of zero

    @property
    def columns(self) -> dict[Hashable, np.ndarray]:
        """The arrays that are present, by the names of their columns."""
        named = {self.cluster_column: self.clusters, self.weight_column: self.weights}
        return {name: values for name, values in named.items() if values is not None}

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


def split_off(
    frame: pd.DataFrame, cluster: Hashable, weight: Hashable, covariates: Sequence[Hashable]
) -> tuple[pd.DataFrame, Design]:
    """Return the table without the design's columns and its rows of weight zero, and the design.

    Such a column stays in the table if it is a covariate too. The clusters are then its levels.
    """
    if cluster is None and weight is None:
        return frame, Design()
    names = frame.columns.tolist()
    require_distinct(names)
    cluster_at = _column(cluster, names, "cluster")
    weight_at = _column(weight, names, "sample_weight")
    if cluster_at == weight_at:
        raise ValueError(f"cluster and sample_weight must differ; both are {cluster!r}.")

    design = Design(cluster, weight)
    if weight_at is not None:
        weights = _weights(frame.iloc[:, weight_at], weight)
        kept = weights != 0
        frame = frame if kept.all() else frame[kept]
        design = design._replace(weights=weights[kept], weightless=int((~kept).sum()))
    if cluster_at is not None:
        numbers, labels = _clusters(frame.iloc[:, cluster_at], cluster)
        design = design._replace(clusters=np.where(numbers < 0, np.nan, numbers), labels=labels)
        frame = frame.copy(deep=False)
        frame.isetitem(cluster_at, pd.Categorical.from_codes(numbers, range(len(labels))))
    leaving = {cluster_at, weight_at} - {position(name, names, "column") for name in covariates}
    return frame.iloc[:, [k for k in range(len(names)) if k not in leaving]], design


def effective_number(sizes: np.ndarray) -> float:
    """Return Kish's effective number of units of these sizes. Equal units count fully."""
    return float(sizes.sum() ** 2 / np.vecdot(sizes, sizes))


def _column(name: Hashable, names: Sequence[Hashable], argument: str) -> int | None:
    if name is None:
        return None
    if not isinstance(name, Hashable) or getattr(name, "ndim", 0) > 0:
        raise ValueError(
            f"{argument} must be the name of one column of the data; got a {type(name).__name__}. "
            "Put the values in a column, and pass its name."
        )
    return position(name, names, "column")


def _weights(column: pd.Series, name: Hashable) -> np.ndarray:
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


def _clusters(column: pd.Series, name: Hashable) -> tuple[np.ndarray, pd.Index]:
    """Return each row's cluster, with -1 for a missing or blank label, and the labels."""
    try:
        numbers, labels = pd.factorize(column)
    except TypeError as error:
        raise DataError(
            f"The cluster labels in {name!r} must be text, numbers or dates ({error})."
        ) from None
    blank = [k for k, label in enumerate(labels) if isinstance(label, str) and not label.strip()]
    return np.where(np.isin(numbers, blank), -1, numbers), pd.Index(
        labels, name=name, tupleize_cols=False
    )
