"""The exact null distribution of the statistic for equal error variances, under a true ordering.

The n D_k / σ² are independent χ²(ν − k + 1), k = 1 … d. With a_k = (ν − k + 1)/2 and A = Σ a_k,
Λ = n (d log(mean D) − Σ log D_k) has the moment generating function

    M(t) = d^(−ndt) Γ(A) / Γ(A − ndt) Π Γ(a_k − nt) / Γ(a_k).

Its tail is the integral of M(t) e^(−tx) / (2πi t) along a hyperbola through the saddle point. The
integrand neither oscillates nor lingers there, so the trapezoid rule is accurate far into the tail.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import chdtri, digamma, gammaln, loggamma, polygamma

from jaxci.precision import MIN_PVALUE

# Beyond this ν the gamma functions cancel badly. The law of Λν/n is all but at its limit by then,
# and approaches it from above.
_MAX_DOF = 2_000_000
# Below this the contour is too long to be accurate. The tail is over 0.999, and is rounded up.
_MIN_STATISTIC = 1e-6
_DEGREE = 9
_SHARES = 1 / (1 + np.geomspace(1e-5, 1e3, 60))


class EqualVarianceNull(NamedTuple):
    """The null distribution of Λ for n rows, ν = `dof` of them left after the covariates."""

    n: int
    dof: int
    d: int

    def tail(self, statistic: float) -> float:
        """Return P(Λ ≥ statistic)."""
        return _tail(min(self.dof, _MAX_DOF), self.d, statistic * self.dof / self.n)[0]

    def tails(self, statistics: np.ndarray) -> np.ndarray:
        """Return `tail` for many values. Where they crowd, it is interpolated in their root."""
        roots, index = np.unique(np.sqrt(statistics), return_inverse=True)
        found = np.empty(len(roots))

        def exact(some: np.ndarray) -> np.ndarray:
            return np.array([self.tail(root**2) for root in some.tolist()])

        pieces = np.floor(2 * roots) / 2
        for start in np.unique(pieces):
            inside = pieces == start
            if inside.sum() <= _DEGREE + 1 or self.tail((start + 0.5) ** 2) < MIN_PVALUE:
                found[inside] = exact(roots[inside])
            else:
                curve = Chebyshev.interpolate(
                    lambda x: np.log(exact(x)), _DEGREE, [start, start + 0.5]
                )
                found[inside] = np.exp(np.minimum(curve(roots[inside]), 0))
        return found[index]

    def quantile(self, alpha: float) -> float:
        """Return the value that Λ exceeds with probability `alpha`."""
        return _quantile(min(self.dof, _MAX_DOF), self.d, alpha) * self.n / self.dof


@lru_cache(maxsize=4096)
def _tail(dof: int, d: int, x: float) -> tuple[float, float]:
    """Return the tail and the density of Λ at x, for n = ν."""
    if x < _MIN_STATISTIC or not math.isfinite(x):
        return float(x < 1), 0.0
    shapes = (dof - np.arange(d)) / 2
    total = shapes.sum()
    pole = shapes[-1] / dof

    def exponent(t: np.ndarray) -> np.ndarray:
        single = loggamma(shapes - dof * t[:, None]) - gammaln(shapes)
        pooled = loggamma(total - dof * d * t) - gammaln(total) + dof * d * t * math.log(d)
        return single.sum(axis=1) - pooled - t * x

    # Below the mean the saddle lies left of the pole at 0, whose residue is 1.
    below = x < dof * (d * (digamma(total) - math.log(d)) - digamma(shapes).sum())
    candidates = (
        -np.geomspace(0.01 * pole, min(10 * d / x, 1e9 / dof), 60) if below else pole * _SHARES
    )
    heights = exponent(candidates) - np.log(np.abs(candidates))
    saddle = candidates[heights.argmin()]
    if heights.min() < (-40 if below else -760):
        return float(below), 0.0
    radius = pole - saddle
    bend = polygamma(1, shapes - dof * saddle).sum() - d * d * polygamma(
        1, total - dof * d * saddle
    )
    step = min(abs(saddle) / radius, 0.5, 1 / (radius * dof * math.sqrt(abs(bend)))) / 7
    u = np.arange(0, math.acosh(2 + 50 / (x * radius)), step)
    t = saddle + radius * (np.cosh(u) - 1 + 1j * np.sinh(u))
    terms = np.exp(exponent(t)) * radius * (np.sinh(u) + 1j * np.cosh(u)) * step / np.pi
    terms[0] /= 2
    return float(np.clip(below + (terms / t).imag.sum(), 0, 1)), float(terms.imag.sum())


@lru_cache(maxsize=4096)
def _quantile(dof: int, d: int, alpha: float) -> float:
    """Newton's method on the logarithm of the tail, kept within a shrinking bracket."""
    low = 0.0
    high = math.inf
    x = float(chdtri(d - 1, alpha))
    for _ in range(200):
        tail, density = _tail(dof, d, x)
        low, high = (x, high) if tail > alpha else (low, x)
        step = math.log(tail / alpha) * tail / density if min(tail, density) > 0 else math.nan
        if abs(step) <= 1e-9 * x:
            return x + step
        if high - low <= 1e-9 * x:
            break
        x = x + step if low < x + step < min(high, 4 * x) else min(2 * x, (low + high) / 2)
    return high
