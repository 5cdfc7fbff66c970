"""Test whether a straight line fits a numeric covariate whose values repeat.

The values may be codes for groups, such as states 1 to 51, or a quantity with a curved effect.
Either way, what the line leaves of the groups' means is a hidden confounder.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.special import betaincc

from jaxci.checks import STRICT_LEVEL
from jaxci.errors import AssumptionWarning, warn
from jaxci.sample.sample import Sample

_HARMLESS_SHARE = 0.005  # of a residual's variance
_MIN_REPEATED = 0.25  # of the rows
_MAX_SINGLE = 1 / 3  # of the values, if they have decimals
# With fewer values, a cubic can follow arbitrary codes, and levels cost little anyway.
_FEWEST_FOR_CURVE = 13
_CURVE_SHARE = 2 / 3  # of the lack of fit


class _Groups(NamedTuple):
    """The rows that share each repeated value of a covariate."""

    values: np.ndarray
    sizes: np.ndarray  # effective numbers of rows, if they are weighted
    scores: np.ndarray  # (groups, d): their squares are shares of each residual's sum of squares
    between: float  # degrees of freedom
    total: float

    @property
    def excess(self) -> np.ndarray:
        """The share of each residual's variance that lies between the groups, beyond chance."""
        share = (self.scores**2).sum(axis=0)
        return share - (1 - share) * self.between / (self.total - self.between)


def warn_about_codes(sample: Sample) -> None:
    """Warn of each numeric covariate among whose values the residuals' means differ."""
    if sample.table is None:
        return

    @functools.cache
    def residuals() -> np.ndarray:
        return np.vstack([block[:, -sample.d :].copy() for block in sample.whitened_blocks()])

    rows = slice(None) if sample.selection is None else sample.selection
    for k in np.flatnonzero(~sample.table.categorical[: sample.covariate_columns]):
        if sample.table.labels[k] in sample.columns.curved:
            continue
        column = sample.table.values[rows, k]
        values, counts = np.unique(column, return_counts=True)
        if not _could_be_codes(values, counts):
            continue
        groups = _groups(sample, *_units(sample, residuals(), column))
        if groups is not None and _means_differ(groups):
            _warn(sample.table.labels[k], len(values), _follow_a_curve(groups))


def _could_be_codes(values: np.ndarray, counts: np.ndarray) -> bool:
    """Tell repeated codes from a measurement, whose ties come from rounding."""
    is_measured = (values % 1).any() and (counts == 1).mean() > _MAX_SINGLE
    repeated = counts[counts > 1].sum() / counts.sum()
    return bool(len(values) > 2 and repeated >= _MIN_REPEATED and not is_measured)


def _units(
    sample: Sample, residuals: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the residuals, values and weights. A cluster's rows with one value count as one."""
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    if sample.clusters is None:
        return residuals, column, weights
    cells, cell = np.unique([column, sample.clusters[0]], axis=1, return_inverse=True)
    totals = np.bincount(cell.ravel(), weights)
    sums = [np.bincount(cell.ravel(), np.sqrt(weights) * one) for one in residuals.T]
    return np.column_stack(sums) / np.sqrt(totals)[:, None], cells[0], totals


def _groups(
    sample: Sample, residuals: np.ndarray, column: np.ndarray, weights: np.ndarray
) -> _Groups | None:
    """Sum the whitened residuals, which carry the root of each unit's weight, by repeated value."""
    values, counts = np.unique(column, return_counts=True)
    values = values[counts > 1]
    if not len(values):
        return None
    repeated = np.isin(column, values)
    group = np.searchsorted(values, column[repeated])
    weights = weights[repeated]
    squares = np.bincount(group, weights**2)
    counts = np.bincount(group)
    terms = residuals[repeated] * np.sqrt(weights * (counts / squares)[group])[:, None]
    sums = np.column_stack([np.bincount(group, term) for term in terms.T])
    totals = np.maximum((terms**2).sum(axis=0), np.finfo(float).tiny)
    return _Groups(
        values=values,
        sizes=np.bincount(group, weights) ** 2 / squares,
        scores=sums / np.sqrt(np.outer(counts, totals)),
        between=max(len(values) - (1 + sample.center) * repeated.mean(), 1),
        total=len(group) - (sample.n - sample.dof),
    )


def _means_differ(groups: _Groups) -> bool:
    """Test the lack of fit by Pillai's trace, which for one variable is the usual F test."""
    d = groups.scores.shape[1]
    rank, larger = sorted([d, groups.between])
    if groups.total <= larger:
        return False
    trace = min((groups.scores**2).sum() / rank, 1.0)
    pvalue = betaincc(d * groups.between / 2, rank * (groups.total - larger) / 2, trace)
    return bool(pvalue < STRICT_LEVEL and groups.excess.max() > _HARMLESS_SHARE)


def _follow_a_curve(groups: _Groups) -> bool:
    """Return whether a cubic explains most of the differences among the groups' means."""
    if len(groups.values) < _FEWEST_FOR_CURVE:
        return False
    position = 2 * (groups.values - groups.values[0]) / np.ptp(groups.values) - 1
    basis, _ = np.linalg.qr(np.vander(position, 4) * np.sqrt(groups.sizes)[:, None])
    return bool(((basis.T @ groups.scores) ** 2).sum() > _CURVE_SHARE * groups.excess.sum())


def _warn(label: Hashable, count: int, is_curved: bool) -> None:
    curve = (
        "add a curved term, such as its square, as another covariate, or pass "
        f"curved={[label]!r} to the method jaxci.Robust(math.inf)."
    )
    remedy = (
        f"Its effect looks like a smooth curve, so {curve}"
        if is_curved
        else "If its values are codes for groups, make it categorical with astype('category') or "
        f"read_table's categorical=[...]. If it is a quantity, {curve}"
    )
    warn(
        f"The covariate {label!r} has {count:,} values, and is fitted as a straight line, which "
        f"the data reject (p < {STRICT_LEVEL}). So it may still confound the variables, and the regions "
        f"may miss the true effects. {remedy}",
        AssumptionWarning,
    )
