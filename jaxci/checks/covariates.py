"""Test whether a straight line fits a numeric covariate whose values repeat.

The values may be codes for groups, such as states 1 to 51, or a quantity with a curved effect. In
both cases, the part of the groups' means that the line does not explain acts as a hidden
confounder.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.special import betaincc

from jaxci.checks import STRICT_LEVEL
from jaxci.errors import AssumptionWarning, warn_together
from jaxci.sample.sample import Sample

_HARMLESS_SHARE = 0.005  # a lack of fit below this share of the variance is ignored
_MIN_REPEATED_SHARE = 0.25  # in a column of codes, at least this share of the rows has a tie
# A column with decimals is a measurement if more than this share of its values occur just once.
_MAX_UNREPEATED_SHARE = 1 / 3
# With fewer values, a cubic can fit arbitrary codes, and one indicator a value costs few degrees of
# freedom anyway.
_MIN_VALUES_FOR_CURVE = 13
_CURVE_SHARE = 2 / 3  # the share of the lack of fit that a cubic must explain


class _Groups(NamedTuple):
    """The groups of rows that share a value of the covariate, for each value that repeats."""

    values: np.ndarray
    sizes: np.ndarray  # effective numbers of rows, if they are weighted
    # (groups, d): the groups' mean residuals, scaled so that their squares are shares of each
    # variable's residual sum of squares.
    scores: np.ndarray
    between_dof: float
    total_dof: float

    @property
    def share_between_groups(self) -> np.ndarray:
        """The share of each residual's variance that lies between the groups, beyond chance."""
        share = (self.scores**2).sum(axis=0)
        return share - (1 - share) * self.between_dof / (self.total_dof - self.between_dof)


class _LackOfFit(NamedTuple):
    """A covariate that a straight line does not fit."""

    label: Hashable
    column: Hashable  # the user's column, of which the covariate can be a lag
    n_values: int
    is_curved: bool


def warn_about_codes(sample: Sample) -> None:
    """Warn about the numeric covariates whose values differ in their mean residuals."""
    if sample.table is None:
        return

    @functools.cache
    def residuals() -> np.ndarray:
        return np.vstack([block[:, -sample.d :].copy() for block in sample.whitened_blocks()])

    rows = sample.in_use
    for k in np.flatnonzero(~sample.table.categorical[: sample.covariate_columns]):
        label = sample.table.labels[k]
        if label in sample.columns.curved:
            continue
        column = sample.table.values[rows, k]
        values, counts = np.unique(column, return_counts=True)
        if not _could_be_codes(values, counts):
            continue
        groups = _group_by_value(sample, *_merge_within_clusters(sample, residuals(), column))
        if groups is not None and _means_differ(groups):
            users_column = sample.lagged_variables.get(label, label)
            finding = _LackOfFit(label, users_column, len(values), _follow_a_curve(groups))
            warn_together(_describe, finding, AssumptionWarning)


def _could_be_codes(values: np.ndarray, counts: np.ndarray) -> bool:
    """Return whether the values could be codes, and not a measurement with ties from rounding."""
    is_measured = (values % 1).any() and (counts == 1).mean() > _MAX_UNREPEATED_SHARE
    repeated = counts[counts > 1].sum() / counts.sum()
    return bool(len(values) > 2 and repeated >= _MIN_REPEATED_SHARE and not is_measured)


def _merge_within_clusters(
    sample: Sample, residuals: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the residuals, the covariate and the weights, with one entry an observation.

    With clusters, the rows of a cluster that share a value are merged into one observation.
    """
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    if sample.clusters is None:
        return residuals, column, weights
    cells, cell = np.unique([column, sample.clusters[0]], axis=1, return_inverse=True)
    totals = np.bincount(cell.ravel(), weights)
    sums = [np.bincount(cell.ravel(), np.sqrt(weights) * one) for one in residuals.T]
    return np.column_stack(sums) / np.sqrt(totals)[:, None], cells[0], totals


def _group_by_value(
    sample: Sample, residuals: np.ndarray, column: np.ndarray, weights: np.ndarray
) -> _Groups | None:
    """Sum the whitened residuals for each repeated value. Return None if no value repeats.

    The residuals are already multiplied by the square roots of the weights.
    """
    values, counts = np.unique(column, return_counts=True)
    values = values[counts > 1]
    if not len(values):
        return None
    repeated = np.isin(column, values)
    group = np.searchsorted(values, column[repeated])
    weights = weights[repeated]
    squared_weights = np.bincount(group, weights**2)
    counts = np.bincount(group)
    terms = residuals[repeated] * np.sqrt(weights * (counts / squared_weights)[group])[:, None]
    sums = np.column_stack([np.bincount(group, term) for term in terms.T])
    totals = np.maximum((terms**2).sum(axis=0), np.finfo(float).tiny)
    return _Groups(
        values=values,
        sizes=np.bincount(group, weights) ** 2 / squared_weights,
        scores=sums / np.sqrt(np.outer(counts, totals)),
        between_dof=max(len(values) - (1 + sample.center) * repeated.mean(), 1),
        total_dof=len(group) - (sample.n - sample.dof),
    )


def _means_differ(groups: _Groups) -> bool:
    """Test the lack of fit by Pillai's trace, which for one variable is the usual F test."""
    d = groups.scores.shape[1]
    smaller, larger = sorted([d, groups.between_dof])
    if groups.total_dof <= larger:
        return False
    trace = min((groups.scores**2).sum() / smaller, 1.0)
    pvalue = betaincc(d * groups.between_dof / 2, smaller * (groups.total_dof - larger) / 2, trace)
    return bool(pvalue < STRICT_LEVEL and groups.share_between_groups.max() > _HARMLESS_SHARE)


def _follow_a_curve(groups: _Groups) -> bool:
    """Return whether a cubic explains most of the differences among the groups' means."""
    if len(groups.values) < _MIN_VALUES_FOR_CURVE:
        return False
    position = 2 * (groups.values - groups.values[0]) / np.ptp(groups.values) - 1
    basis, _ = np.linalg.qr(np.vander(position, 4) * np.sqrt(groups.sizes)[:, None])
    return bool(
        ((basis.T @ groups.scores) ** 2).sum() > _CURVE_SHARE * groups.share_between_groups.sum()
    )


def _describe(findings: list[_LackOfFit]) -> str:
    """Word the warning about the covariates that a straight line does not fit."""
    curve = (
        "add a curved term, such as its square, as another covariate, or pass "
        f"curved={list(dict.fromkeys(one.column for one in findings))!r} to the method "
        "jaxci.Robust(math.inf)."
    )
    if len(findings) == 1:
        fault = f"The covariate {findings[0].label!r} has {findings[0].n_values:,} values, and is"
        subject, smooth, codes = "it", "Its effect", "its values are"
    else:
        counted = ", ".join(f"{one.label!r} ({one.n_values:,} values)" for one in findings)
        fault = f"Each of the covariates {counted} is"
        subject, smooth, codes = "they", "Each one's effect", "a covariate's values are"
    remedy = (
        f"{smooth} looks like a smooth curve, so {curve}"
        if all(one.is_curved for one in findings)
        else f"If {codes} codes for groups, make it categorical with astype('category') or "
        f"read_table's categorical=[...]. If it is a quantity, {curve}"
    )
    return (
        f"{fault} fitted as a straight line, which the data reject (p < {STRICT_LEVEL}). So "
        f"{subject} may still confound the variables, and the regions may miss the true effects. "
        f"{remedy}"
    )
