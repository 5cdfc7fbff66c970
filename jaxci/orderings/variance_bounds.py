"""An upper confidence bound on each error's sample variance, under any ordering.

det S is the product of the conditional variances in every ordering, so it gives the mean of the
log error variances. If their ratio is at most ρ, none exceeds that mean by more than
(1 − 1/d) log ρ. The bound for variable k is

    exp(mean + (1 − 1/d) log ρ + z s_k),

where s_k allows for sampling error, and z is a normal quantile, or a t quantile with clusters,
weights or volatility that clusters. docs/two-stage.md derives it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma, stdtr, stdtrit

from jaxci.orderings.precedence import VarianceScore
from jaxci.sample.sample import Sample


class VarianceOfSquares(NamedTuple):
    """The largest sandwich variance of the mean of a squared standardised residual."""

    variance: float
    units: float  # the effective number of rows, clusters or blocks of periods behind it


class VarianceBounds(NamedTuple):
    """The parts of the bounds that depend on neither ρ nor the level."""

    mean: float  # of the log error variances
    deviation: np.ndarray  # s_k
    dof: float = math.inf  # of the quantile

    @property
    def d(self) -> int:
        """The number of variables."""
        return len(self.deviation)

    def quantile(self, alpha: float) -> float:
        """Return the z at which all the bounds hold with probability 1 − `alpha`."""
        return float(-stdtrit(self.dof, alpha / self.d))

    def alpha_at(self, z: np.ndarray) -> np.ndarray:
        """Invert `quantile`. The result is a Bonferroni bound, so it can exceed 1."""
        return np.asarray(self.d * stdtr(self.dof, -z))

    def by_quantile(self, ratio: float) -> VarianceScore:
        """Score a variance by the least z whose bound allows it, at this ratio."""
        origin = self.mean + (1 - 1 / self.d) * math.log(ratio)
        return VarianceScore(np.full(self.d, origin), self.deviation)

    def by_log_ratio(self, alpha: float) -> VarianceScore:
        """Score a variance by the least log ρ whose bound allows it, at this level."""
        origin = self.mean + self.quantile(alpha) * self.deviation
        return VarianceScore(origin, np.full(self.d, 1 - 1 / self.d))


def estimate_variance_bounds(
    sample: Sample, kurtosis: np.ndarray, of_squares: VarianceOfSquares | None
) -> VarianceBounds:
    """Return the bounds, given each error's kurtosis.

    With clusters, weights or volatility that clusters, `of_squares` estimates the variance of the
    logarithm of an error's sample variance. Otherwise it is None.
    """
    d = sample.d
    # With Gaussian errors, n times the k-th conditional variance is σ² times a χ²(2 shape_k).
    shapes = (sample.dof - np.arange(d)) / 2
    log_determinant = 2 * np.log(np.abs(np.diagonal(sample.factor))).sum()
    mean = (log_determinant - (digamma(shapes) + math.log(2 / sample.n)).sum()) / d

    # A sample kurtosis is biased downwards, most of all when the tails are heavy.
    kurtosis = np.maximum(kurtosis, max(3.0, kurtosis.mean()))
    # The variance of the logarithm of each error's sample variance.
    of_logarithm = (kurtosis - 1) / sample.dof
    dof = math.inf
    if of_squares is not None:
        clustered = np.maximum(of_logarithm, of_squares.variance)
        # With fewer effective rows, each regressor also takes more off a residual variance.
        mean += (d - 1) / 4 * (clustered - of_logarithm).mean()
        of_logarithm = clustered
        dof = max(of_squares.units - 1, 1)
    from_regressions = (polygamma(1, shapes) - 2 / sample.dof).sum()
    variance = of_logarithm * (1 - 2 / d) + (of_logarithm.sum() + from_regressions) / d**2
    return VarianceBounds(float(mean), np.sqrt(variance), dof)
