"""The exact null distribution of the statistic for equal error variances, under a true ordering.

Let D_k be the residual variance of the k-th of d variables, and ν the number of rows less the
intercept and the covariates. The n D_k / σ² are independent χ²(ν − k + 1). With a_k = (ν − k + 1)/2
and A = Σ a_k, the statistic

    Λ = n (d log(mean D) − Σ log D_k)

has the moment generating function

    M(t) = d^(−ndt) Γ(A) / Γ(A − ndt) Π Γ(a_k − nt) / Γ(a_k).

Its tail probability at x is the integral of M(t) e^(−tx) / (2πi t) along a hyperbola through the
saddle point. On that contour the integrand decays quickly and does not oscillate, so the trapezoid
rule is accurate even for very small probabilities.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import chdtri, digamma, gammaln, loggamma, polygamma

from jaxci.precision import MIN_PVALUE

# Beyond this ν, the differences of log gamma functions lose too many digits, so this ν is used
# instead. That is conservative: the tail of Λν/n falls to its limit, and has almost reached it.
_MAX_DOF = 2_000_000
# Below this statistic, the contour is too long for an accurate integral. The tail probability is
# then over 0.999, and is rounded up to 1.
_MIN_STATISTIC = 1e-6
_INTERPOLATION_DEGREE = 9
# The trial positions of the saddle point between 0 and the first pole of M.
_FRACTIONS_OF_POLE = 1 / (1 + np.geomspace(1e-5, 1e3, 60))


class EqualVarianceNull(NamedTuple):
    """The null distribution of Λ for d variables and n rows, with ν = `dof`."""

    n: int
    dof: int
    d: int

    def tail(self, statistic: float) -> float:
        """Return P(Λ ≥ statistic)."""
        return _tail_and_density(min(self.dof, _MAX_DOF), self.d, statistic * self.dof / self.n)[0]

    def tails(self, statistics: np.ndarray) -> np.ndarray:
        """Return `tail` for many statistics.

        Their square roots are split into intervals of length ½. Where an interval holds many of
        them, the logarithm of the tail is interpolated by a Chebyshev polynomial.
        """
        roots, index = np.unique(np.sqrt(statistics), return_inverse=True)
        probabilities = np.empty(len(roots))

        def exact(some: np.ndarray) -> np.ndarray:
            return np.array([self.tail(root**2) for root in some.tolist()])

        pieces = np.floor(2 * roots) / 2
        for start in np.unique(pieces):
            inside = pieces == start
            if (
                inside.sum() <= _INTERPOLATION_DEGREE + 1
                or self.tail((start + 0.5) ** 2) < MIN_PVALUE
            ):
                probabilities[inside] = exact(roots[inside])
            else:
                curve = Chebyshev.interpolate(
                    lambda x: np.log(exact(x)), _INTERPOLATION_DEGREE, [start, start + 0.5]
                )
                probabilities[inside] = np.exp(np.minimum(curve(roots[inside]), 0))
        return probabilities[index]

    def quantile(self, alpha: float) -> float:
        """Return the value that Λ exceeds with probability `alpha`."""
        return _quantile(min(self.dof, _MAX_DOF), self.d, alpha) * self.n / self.dof


@lru_cache(maxsize=4096)
def _tail_and_density(dof: int, d: int, x: float) -> tuple[float, float]:
    """Return the tail and the density of Λ at x, for n = ν."""
    if x < _MIN_STATISTIC or not math.isfinite(x):
        return float(x < 1), 0.0
    shapes = (dof - np.arange(d)) / 2
    total = shapes.sum()
    pole = shapes[-1] / dof

    def exponent(t: np.ndarray) -> np.ndarray:
        log_gammas = loggamma(shapes - dof * t[:, None]) - gammaln(shapes)
        log_gamma_of_total = (
            loggamma(total - dof * d * t) - gammaln(total) + dof * d * t * math.log(d)
        )
        return log_gammas.sum(axis=1) - log_gamma_of_total - t * x

    # For x below the mean of Λ, the saddle point lies left of the integrand's pole at 0. That
    # pole's residue, 1, is then added to the integral.
    is_below_mean = x < dof * (d * (digamma(total) - math.log(d)) - digamma(shapes).sum())
    candidates = (
        -np.geomspace(0.01 * pole, min(10 * d / x, 1e9 / dof), 60)
        if is_below_mean
        else pole * _FRACTIONS_OF_POLE
    )
    log_integrand = exponent(candidates) - np.log(np.abs(candidates))
    saddle = candidates[log_integrand.argmin()]
    if log_integrand.min() < (-40 if is_below_mean else -760):
        return float(is_below_mean), 0.0
    radius = pole - saddle
    curvature = polygamma(1, shapes - dof * saddle).sum() - d * d * polygamma(
        1, total - dof * d * saddle
    )
    step = min(abs(saddle) / radius, 0.5, 1 / (radius * dof * math.sqrt(abs(curvature)))) / 7
    u = np.arange(0, math.acosh(2 + 50 / (x * radius)), step)
    t = saddle + radius * (np.cosh(u) - 1 + 1j * np.sinh(u))
    terms = np.exp(exponent(t)) * radius * (np.sinh(u) + 1j * np.cosh(u)) * step / np.pi
    terms[0] /= 2
    return float(np.clip(is_below_mean + (terms / t).imag.sum(), 0, 1)), float(terms.imag.sum())


@lru_cache(maxsize=4096)
def _quantile(dof: int, d: int, alpha: float) -> float:
    """Return the upper quantile for n = ν, by Newton's method on the logarithm of the tail.

    A step that leaves the interval known to contain the quantile is replaced by bisection.
    """
    low = 0.0
    high = math.inf
    x = float(chdtri(d - 1, alpha))
    for _ in range(200):
        tail, density = _tail_and_density(dof, d, x)
        low, high = (x, high) if tail > alpha else (low, x)
        step = math.log(tail / alpha) * tail / density if min(tail, density) > 0 else math.nan
        if abs(step) <= 1e-9 * x:
            return x + step
        if high - low <= 1e-9 * x:
            break
        x = x + step if low < x + step < min(high, 4 * x) else min(2 * x, (low + high) / 2)
    return high
