"""How regressions are fitted: what every estimator returns, and the classical one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, NoReturn, Protocol, Self

import numpy as np
from scipy.special import stdtrit

from jaxci.checks.few_rows import SlopeSupport
from jaxci.checks.residuals import Residuals
from jaxci.errors import DataError
from jaxci.estimators.units import Rows
from jaxci.linalg import upper_factor
from jaxci.names import Pair
from jaxci.sample.sample import Sample

SIDES = np.array([-1.0, 1.0])  # the lower end of an interval, and the upper


class Estimates(NamedTuple):
    """A batch of regressions. The *parameters* are the reported slopes, and then the scale S.

    S = |u| / |r| is the outcome's residual over that of the last reported regressor. There can be
    several *kinds* of covariance, of which the one with the widest interval counts. The last kind
    is always that of a homoscedastic working model.
    """

    value: np.ndarray  # (regressions, parameters)
    residual_dof: np.ndarray
    dof: np.ndarray  # (regressions, kinds, slopes); NaN for a slope that rests on one cluster
    root: np.ndarray  # (regressions, kinds, rows, parameters): its cross-product is the covariance
    scores: np.ndarray  # (regressions, slopes, units), as `Estimator.signs` explains


class Regressions(NamedTuple):
    """The cause's slope β given each adjustment set, one a row.

    Hidden confounders of *strength* C bias the slope by at most C times `scale`.
    """

    given: np.ndarray  # (sets, d): the adjustment set
    slope: np.ndarray
    scale: np.ndarray  # S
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


def homoscedastic(
    given: np.ndarray, slope: np.ndarray, scale: np.ndarray, error: np.ndarray, dof: np.ndarray
) -> Regressions:
    """Return regressions with one kind of standard error, which is also that of S."""
    variance = error[:, None] ** 2
    unrelated = np.zeros((len(dof), 1, 2))
    return Regressions(given, slope, scale, dof, dof[:, None], variance, variance, unrelated)


def t_quantile(dof: np.ndarray, alpha: float) -> np.ndarray:
    """Return the two-sided critical values. They are slow to compute, and many are equal."""
    distinct = np.unique(dof)
    return np.asarray(-stdtrit(distinct, alpha / 2)[distinct.searchsorted(dof)])


class CheckedData(Protocol):
    """What an estimator's warnings are based on."""

    @property
    def sample(self) -> Sample:
        """The whole sample, with all its imputations."""

    @property
    def residuals(self) -> Residuals:
        """What the checks found in its residuals."""

    @property
    def alpha(self) -> float:
        """One minus the confidence level."""


class Estimator(ABC):
    """Fits regressions among the columns of a sample. Each also has the mean and the covariates.

    Attributes
    ----------
    n_covariances
        The number of kinds of covariance.
    signs
        None if the slopes of different equations are uncorrelated. Otherwise it has one row for
        each of the first kinds of covariance, and one column a unit. That covariance, also between
        equations, is the sum of the products of the units' scores, times these signs.
    is_classical
        Whether the standard errors follow from the covariance matrix alone.
    is_least_squares
        Whether the slopes do.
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

        `last` holds the columns whose slopes are reported, and then the outcome. `given` marks the
        other regressors. The scores have no units unless `by_unit` is set.
        """

    @abstractmethod
    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Return by how much leaving out each unit lowers one set's slope, and scales its error."""

    def fit(self, sets: np.ndarray, pair: Pair) -> Regressions:
        """Return the regression of each of at least one adjustment set, in their order."""
        found = self.regress(sets, np.tile(pair, (len(sets), 1)))
        if np.isnan(found.dof).any():
            self.refuse_lone_cluster(pair[0])
        of_slope, of_scale = np.moveaxis(found.root, -1, 0)
        return Regressions(
            sets,
            slope=found.value[:, 0],
            scale=found.value[:, 1],
            residual_dof=found.residual_dof,
            dof=found.dof[..., 0],
            variance=np.vecdot(of_slope, of_slope),
            scale_variance=np.vecdot(of_scale, of_scale),
            covariance=np.vecdot(of_slope, of_scale)[..., None] * SIDES,
        )

    def slope(self, given: np.ndarray, pair: Pair) -> float:
        """Return one set's slope."""
        if not self.is_least_squares:
            return float(self.regress(given[None], np.array([pair])).value[0, 0])
        # Least squares needs no pass over the rows for that.
        upper = upper_factor(self.sample.factor[:, [*np.flatnonzero(given), *pair]])
        return float(1 / upper[-2, -2] * upper[-2, -1])

    def bounds(self, sets: np.ndarray, pair: Pair) -> Regressions | None:
        """Return regressions whose intervals contain the sets' own, if that is quicker."""
        return None

    def on(self, sample: Sample) -> Self:
        """Return the same estimator for other rows."""
        return type(self)(sample)

    def without(self, unit: int) -> "Estimator":
        """Return the same estimator without one row or cluster."""
        return self.on(self.sample.without_unit(unit))

    @cached_property
    def rows(self) -> Rows:
        """The sample's rows, ready for products with directions."""
        return Rows(self.sample)

    def notes(self) -> Iterator[str]:
        """Say what the standard errors are, for the model's summary."""
        yield from ()

    def warn(self, data: CheckedData, method: str, tails_matter: bool) -> None:  # noqa: B027
        """Say where the data speak against the standard errors."""

    def warn_about_slopes(self, data: CheckedData, slopes: Mapping[int, SlopeSupport]) -> None:  # noqa: B027
        """Warn about regressors whose slopes rest on few units, given their degrees of freedom."""

    def refuse_lone_cluster(self, variable: int) -> NoReturn:
        """Say that a slope rests on one cluster."""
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
    """Return Qᵀ and R, with a positive diagonal, for each row of `columns`."""
    basis, upper = np.linalg.qr(sample.factor.T[columns].mT)
    signs = np.sign(np.diagonal(upper, axis1=-2, axis2=-1))[..., None]
    return basis.mT * signs, upper * signs
