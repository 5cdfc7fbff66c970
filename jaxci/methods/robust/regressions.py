"""The regression of the effect on the cause and an adjustment set, with its own standard error."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.special import stdtrit

from jaxci.errors import DataError
from jaxci.methods.base import Pair
from jaxci.methods.robust.unit_terms import Clusters, Directions, Rows, units_of
from jaxci.sample.sample import Sample

_BATCH_ENTRIES = 2**15
SIDES = np.array([-1.0, 1.0])  # the lower end of an interval, and the upper


class Regressions(NamedTuple):
    """One regression a row.

    Each has up to two kinds of standard error: the sandwich, and then the classical one if the
    rows are independent and of equal weight. The wider interval counts.

    Hidden confounders of *strength* C bias the slope β by at most C times `scale`.
    """

    given: np.ndarray  # (sets, d): the adjustment set
    slope: np.ndarray
    scale: np.ndarray  # S = |u| / |r|, the residual of the effect over that of the cause
    residual_dof: np.ndarray
    dof: np.ndarray  # (sets, kinds), like the next two
    variance: np.ndarray  # of β
    scale_variance: np.ndarray
    covariance: np.ndarray  # (sets, kinds, sides): of −β with S, and of β with S

    def take(self, rows: np.ndarray | slice) -> "Regressions":
        """Return some of the regressions."""
        return Regressions(*(field[rows] for field in self))

    def errors(self, strength: float = 0.0) -> np.ndarray:
        """Return the standard errors of β ∓ C S, but at least those of β: (sets, kinds, sides)."""
        more = strength * (2 * self.covariance + strength * self.scale_variance[..., None])
        return np.asarray(np.sqrt(self.variance[..., None] + np.maximum(more, 0)))

    def margins(self, alpha: float, strength: float = 0.0) -> np.ndarray:
        """Return the t intervals' half-widths: (sets, kinds, sides)."""
        return np.asarray(t_quantile(self.dof, alpha)[..., None] * self.errors(strength))

    def ends(self, alpha: float, strength: float = 0.0) -> np.ndarray:
        """Return each set's interval: (sets, sides)."""
        reach = strength * self.scale[:, None] + self.margins(alpha, strength).max(axis=1)
        return np.asarray(self.slope[:, None] + SIDES * reach)


def joined(parts: Sequence[Regressions]) -> Regressions:
    """Return several tables of regressions as one."""
    return Regressions(*map(np.concatenate, zip(*parts, strict=True)))


def t_quantile(dof: np.ndarray, alpha: float) -> np.ndarray:
    """Return the two-sided critical values. They are slow to compute, and many are equal."""
    distinct, index = np.unique(dof, return_inverse=True)
    return np.asarray(-stdtrit(distinct, alpha / 2)[index.reshape(dof.shape)])


def effective_dof(sum_of_squared_shares: np.ndarray) -> np.ndarray:
    """Return the effective number of units less one, and at least 1. The shares sum to 1."""
    return np.asarray(np.maximum(1 / sum_of_squared_shares - 1, 1))


class Sandwich:
    """Fits regressions among a sample's variables. It holds one copy of the rows."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @cached_property
    def units(self) -> Rows | Clusters | None:
        """The independent rows or clusters."""
        return units_of(self.sample)

    def fit(self, sets: np.ndarray, pair: Pair) -> Regressions:
        """Return the regression of each of at least one set, in their order."""
        sizes = sets.sum(axis=1)
        batches = []
        for size in np.unique(sizes):
            (rows,) = (sizes == size).nonzero()
            most = max(_BATCH_ENTRIES // ((size + 3) * max(self.sample.d, 64)), 1)
            batches += np.split(rows, range(most, len(rows), most))
        found = joined([self._fit_alike(sets[rows], pair) for rows in batches])
        return found.take(np.argsort(np.concatenate(batches)))

    def decompose(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Qᵀ and R, with a positive diagonal, for each row of variables."""
        basis, upper = np.linalg.qr(self.sample.factor.T[columns].mT)
        signs = np.sign(np.diagonal(upper, axis1=-2, axis2=-1))[..., None]
        return basis.mT * signs, upper * signs

    def directions(self, sets: np.ndarray, pair: Pair) -> tuple[Directions, np.ndarray, np.ndarray]:
        """Return the residuals' directions, the slopes and the scales, for sets of one size."""
        members = sets.nonzero()[1].reshape(len(sets), -1)
        basis, upper = self.decompose(np.hstack([members, np.tile(pair, (len(sets), 1))]))
        slope, scale = upper[:, -2:, -1].T / upper[:, -2, -2]
        return Directions(basis[:, :-1], basis[:, -2:-1], basis[:, -1]), slope, scale

    def assemble(
        self, sets: np.ndarray, slope: np.ndarray, scale: np.ndarray, sums: np.ndarray | None
    ) -> Regressions:
        """Return regressions from their units' sums, or without units from None.

        The rows of `sums` are Σ share², then in units of S² the variances of β and of S, and the
        covariance on each side.
        """
        residual_dof = self.sample.dof - sets.sum(axis=1) - 1
        kinds = []
        if sums is not None:
            kinds.append(np.vstack([effective_dof(sums[0]), sums[1:] * scale**2]))
        if self.sample.is_simple:
            classical = scale**2 / residual_dof
            kinds.append(np.vstack([residual_dof, classical, classical, np.zeros((2, len(sets)))]))
        dof, variance, scale_variance, *by_side = np.stack(kinds, axis=2)
        covariance = np.stack(by_side, axis=2)
        return Regressions(
            sets, slope, scale, residual_dof, dof, variance, scale_variance, covariance
        )

    def refuse_lone_cluster(self, variable: int) -> NoReturn:
        """Say that a slope rests on one cluster."""
        sample = self.sample
        raise DataError(
            f"Once the covariates and the other regressors are taken out, "
            f"{sample.variables[variable]!r} varies in one cluster of "
            f"{sample.design.cluster_column!r} alone. No other cluster then says anything of its "
            "effect, so there is no clustered standard error. It must vary in several clusters, "
            "and a variable that is constant within clusters needs more clusters than regressors."
        )

    def _fit_alike(self, sets: np.ndarray, pair: Pair) -> Regressions:
        directions, slope, scale = self.directions(sets, pair)
        if self.units is None:
            return self.assemble(sets, slope, scale, None)
        sums = np.zeros((4, len(sets)))
        for terms in self.units.terms(directions):
            score = terms.score[:, 0]
            share = terms.share[:, 0]
            on_scale = (terms.residual_share[:, 0] - share) / 2
            products = (share, share), (score, score), (on_scale, on_scale), (score, on_scale)
            sums += [np.vecdot(*factors) for factors in products]
        if np.isnan(sums).any():
            self.refuse_lone_cluster(pair[0])
        return self.assemble(sets, slope, scale, np.vstack([sums[:3], -sums[3], sums[3]]))
