"""Check a caller's own weight matrix for a simulation."""

import graphlib
from typing import Any

import numpy as np
import pandas as pd

Matrix = tuple[tuple[float, ...], ...]  # hashable, so that it can be part of a setting


def as_matrix(weights: Any) -> Matrix:
    """Return a square matrix of finite numbers."""
    if isinstance(weights, pd.DataFrame) and list(weights.index) != list(weights.columns):
        raise ValueError("The rows and columns of weights must have the same labels, in one order.")
    try:
        values = np.asarray(weights)
    except ValueError:
        raise ValueError(
            "weights must be a square matrix, but its rows differ in length."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "fiu":
        raise ValueError(
            "weights must be a square matrix of real numbers, with weights[j, i] the direct effect "
            f"of i on j; got shape {values.shape} and type {values.dtype}."
        )
    if not np.isfinite(values).all():
        raise ValueError("weights holds NaN or infinite values.")
    return tuple(map(tuple, (values + 0.0).tolist()))


def causal_order(weights: np.ndarray) -> np.ndarray:
    """Return an ordering in which every edge points forwards."""
    parents = {child: np.flatnonzero(row).tolist() for child, row in enumerate(weights)}
    try:
        return np.array(list(graphlib.TopologicalSorter(parents).static_order()))
    except graphlib.CycleError as error:
        raise ValueError(
            f"weights has the directed cycle {' → '.join(map(str, error.args[1]))}, but the model "
            "must be a directed acyclic graph. weights[j, i] is the direct effect of i on j."
        ) from None
