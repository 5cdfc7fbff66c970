"""The interface that every estimator implements, and the tables of results that it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, NoReturn, Protocol, Self, TypeVar

import numpy as np
from scipy.special import stdtrit

from jaxci.checks.few_rows import SlopeSupport
from jaxci.checks.residuals import Residuals
from jaxci.errors import DataError
from jaxci.estimators.hc2_hc3 import RowContributions
from jaxci.linalg import upper_factor
from jaxci.names import Pair
from jaxci.progress import Progress
from jaxci.sample.sample import Sample

SIDES = np.array([-1.0, 1.0])  # the signs of an interval's lower and upper end


class Estimates(NamedTuple):
    """The estimates and covariances of a batch of regressions.

    The parameters are the reported slopes, followed by the scale S = |u| / |r|. Here u is the
    outcome's residual, and r is the residual of the last reported regressor on the other
    regressors.

    An estimator can give several covariance estimates, such as a sandwich and a classical one. The
    one with the widest interval is used. The last one always assumes homoscedastic errors.
    """

    value: np.ndarray  # (regressions, parameters)
    residual_dof: np.ndarray
    # (regressions, covariance estimates, slopes). NaN if a regressor varies in one cluster only.
    dof: np.ndarray
    # (regressions, covariance estimates, rows, parameters): A, for the covariance matrix AᵀA.
    root: np.ndarray
    scores: np.ndarray  # (regressions, slopes, units), as `Estimator.signs` explains


class Regressions(NamedTuple):
    """The regressions of the effect on the cause, with one row for each adjustment set.

    Hidden confounders bias the cause's slope β by at most C S, where C is their bias factor and S
    is the scale that `Estimates` defines. With C = 0, the intervals are the usual t intervals.
    """

    given: np.ndarray  # (sets, d): the adjustment set
    slope: np.ndarray
    scale: np.ndarray  # S = |u| / |r|
    residual_dof: np.ndarray
    dof: np.ndarray  # (sets, covariance estimates), like the next two
    variance: np.ndarray  # of β
    scale_variance: np.ndarray
    covariance: np.ndarray  # (sets, covariance estimates, sides): of −β with S, and of β with S

    def take(self, rows: np.ndarray | slice) -> "Regressions":
        """Return some of the regressions."""
        return Regressions(*(field[rows] for field in self))

    def standard_errors(self, bias_factor: float = 0.0) -> np.ndarray:
        """Return the standard error of the slope β, which is the square root of its variance.

        With hidden confounding, return those of β − C S and β + C S where they are larger.
        The shape is (sets, covariance estimates, sides).
        """
        extra_variance = bias_factor * (
            2 * self.covariance + bias_factor * self.scale_variance[..., None]
        )
        return np.asarray(np.sqrt(self.variance[..., None] + np.maximum(extra_variance, 0)))

    def margins(self, alpha: float, bias_factor: float = 0.0) -> np.ndarray:
        """Return the half-widths of the t intervals: (sets, covariance estimates, sides)."""
        return np.asarray(
            t_quantile(self.dof, alpha)[..., None] * self.standard_errors(bias_factor)
        )

    def ends(self, alpha: float, bias_factor: float = 0.0) -> np.ndarray:
        """Return each set's interval, by the covariance estimate that is widest: (sets, sides)."""
        half_width = bias_factor * self.scale[:, None] + self.margins(alpha, bias_factor).max(
            axis=1
        )
        return np.asarray(self.slope[:, None] + SIDES * half_width)


def joined(parts: Sequence[Regressions]) -> Regressions:
    """Concatenate several tables of regressions."""
    return Regressions(*map(np.concatenate, zip(*parts, strict=True)))


_Table = TypeVar("_Table", Estimates, Regressions)


def in_parts(fit: Callable[[np.ndarray], _Table], parts: Sequence[np.ndarray]) -> _Table:
    """Fit some regressions part by part, and return them in their original order.

    Each part holds the ascending indices of some of them, and `fit` takes such indices.
    """
    if len(parts) == 1:
        return fit(parts[0])
    tables = []
    with Progress("Regressions", sum(map(len, parts)), "fits") as progress:
        for rows, done in zip(parts, np.cumsum([len(rows) for rows in parts]), strict=True):
            tables.append(fit(rows))
            progress.show(int(done))
    order = np.argsort(np.concatenate(parts))
    return type(tables[0])(*(np.concatenate(field)[order] for field in zip(*tables, strict=True)))


def homoscedastic(
    given: np.ndarray, slope: np.ndarray, scale: np.ndarray, error: np.ndarray, dof: np.ndarray
) -> Regressions:
    """Return regressions with one covariance estimate, in which β and S share a standard error."""
    variance = error[:, None] ** 2
    zero_covariance = np.zeros((len(dof), 1, 2))
    return Regressions(given, slope, scale, dof, dof[:, None], variance, variance, zero_covariance)


def t_quantile(dof: np.ndarray, alpha: float) -> np.ndarray:
    """Return the two-sided critical values of the t distribution.

    They are slow to compute, so each distinct number of degrees of freedom is evaluated once.
    """
    distinct = np.unique(dof)
    return np.asarray(-stdtrit(distinct, alpha / 2)[distinct.searchsorted(dof)])


class CheckedData(Protocol):
    """What an estimator's warnings are based on."""

    @property
    def sample(self) -> Sample:
        """The whole sample, with all its imputations."""

    @property
    def residuals(self) -> Residuals:
        """The results of the tests on the sample's residuals."""

    @property
    def alpha(self) -> float:
        """One minus the confidence level."""


class Estimator(ABC):
    """Fits regressions among a sample's columns. Each includes the intercept and the covariates.

    Attributes
    ----------
    n_covariances
        The number of covariance estimates.
    signs
        None if the slopes of different equations are uncorrelated. Otherwise an array with one
        column a unit, and one row for each of the leading covariance estimates that allow for
        such correlation. By estimate k, the covariance of two slopes a and b, also from different
        equations, is the sum over the units of ``signs[k] * score_a * score_b``.
    is_classical
        Whether the standard errors depend on the data through the covariance matrix alone.
    is_least_squares
        Whether the slopes depend on the data through the covariance matrix alone.
    needs_independent_errors
        Whether the slopes estimate the effects only if errors and regressors are independent.
    """

    n_covariances = 1
    signs: np.ndarray | None = None
    is_classical = False
    is_least_squares = True
    needs_independent_errors = False

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @abstractmethod
    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        """Fit one regression for each row of `given` and `last`.

        A row of `last` holds the indices of the regressors whose slopes are reported, and then that
        of the outcome. A row of `given` is the mask of the other regressors. The units' scores are
        returned only if `by_unit` is set; otherwise their last axis is empty.
        """

    @abstractmethod
    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Return how leaving out each unit in turn changes the regression for one adjustment set.

        The first array holds the decrease in the slope, and the second the factor by which its
        standard error is multiplied.
        """

    def fit(self, sets: np.ndarray, pair: Pair) -> Regressions:
        """Return the regression for each adjustment set, in order. There must be at least one."""
        estimates = self.regress(sets, np.tile(pair, (len(sets), 1)))
        if np.isnan(estimates.dof).any():
            self.refuse_lone_cluster(pair[0])
        slope_root, scale_root = np.moveaxis(estimates.root, -1, 0)
        return Regressions(
            sets,
            slope=estimates.value[:, 0],
            scale=estimates.value[:, 1],
            residual_dof=estimates.residual_dof,
            dof=estimates.dof[..., 0],
            variance=np.vecdot(slope_root, slope_root),
            scale_variance=np.vecdot(scale_root, scale_root),
            covariance=np.vecdot(slope_root, scale_root)[..., None] * SIDES,
        )

    def slope(self, given: np.ndarray, pair: Pair) -> float:
        """Return the cause's slope given one adjustment set."""
        if not self.is_least_squares:
            return float(self.regress(given[None], np.array([pair])).value[0, 0])
        # A least squares slope follows from the covariance's factor, with no pass over the rows.
        upper = upper_factor(self.sample.factor[:, [*np.flatnonzero(given), *pair]])
        return float(1 / upper[-2, -2] * upper[-2, -1])

    def conservative_fits(self, sets: np.ndarray, pair: Pair) -> Regressions | None:
        """Return regressions with conservative intervals, or None if `fit` is about as quick."""
        return None

    def on(self, sample: Sample) -> Self:
        """Return the same estimator for another sample."""
        return type(self)(sample)

    def without(self, unit: int) -> "Estimator":
        """Return the same estimator without one row or cluster."""
        return self.on(self.sample.without_unit(unit))

    @cached_property
    def rows(self) -> RowContributions:
        """The sample's whitened rows, and their leverages."""
        return RowContributions(self.sample)

    def notes(self) -> Iterator[str]:
        """Yield the lines that describe the standard errors in the model's summary."""
        yield from ()

    def warn(self, data: CheckedData, method: str, tails_matter: bool) -> None:  # noqa: B027
        """Warn if the data suggest that the standard errors are unreliable."""

    def warn_about_slopes(self, data: CheckedData, slopes: Mapping[int, SlopeSupport]) -> None:  # noqa: B027
        """Warn about slopes that a few units determine, as their degrees of freedom show."""

    def warn_about_total_effect(self, sets: np.ndarray, pair: Pair) -> None:  # noqa: B027
        """Warn if the regression for some adjustment set is not fitted as the user asked."""

    def warn_about_equations(self, outcomes: np.ndarray) -> None:  # noqa: B027
        """Warn likewise about the equations of the variables in a mask."""

    def refuse_lone_cluster(self, variable: int) -> NoReturn:
        """Raise the error for a regressor that varies in one cluster only."""
        sample = self.sample
        ways = filter(None, [sample.design, sample.design.second])
        columns = " or of ".join(repr(way.cluster_column) for way in ways)
        raise DataError(
            f"Once the covariates and the other regressors are taken out, "
            f"{sample.variables[variable]!r} varies in one cluster of "
            f"{columns} alone. No other cluster then says anything of its "
            "effect, so there is no clustered standard error. It must vary in several clusters, "
            "and a variable that is constant within clusters needs more clusters than regressors."
        )


def decompose(sample: Sample, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Qᵀ and R of the QR decomposition of some columns of the covariance's factor.

    Each row of `columns` lists the columns of one decomposition, and R has a positive diagonal. Row
    k of Qᵀ is the direction of the k-th column's residual on the columns before it.
    """
    basis, upper = np.linalg.qr(sample.factor.T[columns].mT)
    signs = np.sign(np.diagonal(upper, axis1=-2, axis2=-1))[..., None]
    return basis.mT * signs, upper * signs
