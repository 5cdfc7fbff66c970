"""How often a target's range under random bounds is narrower than SciPy's from many starts."""

import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

import jaxci
from benchmarks import page, simulation
from jaxci.process import one_blas_thread
from jaxci.targets import MediatedEffect, TotalEffect

_STARTS = 40
_NOTICEABLE = 0.002  # a range is too narrow if it falls short by more than this share of the width


class Problem(NamedTuple):
    """A table in its causal order, with true bounds on the weights below the diagonal."""

    data: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_mediated: bool  # if so, the effect of the first variable on the last omits the direct edge

    def limit(self) -> float:
        """Return the LRT's limit on the RSS, with an extra degree of freedom for each near bound.

        A bound is near if it is within √(log n) standard errors of the unrestricted weight. This
        is about the limit that a region's test of the constraints uses.
        """
        n, d = self.data.shape
        centre, errors, rss = self._unrestricted()
        margins = np.array([centre - self.low, self.high - centre])
        near = (margins <= math.sqrt(math.log(n)) * errors).sum()
        return rss * math.exp(stats.chi2.isf(0.05, 1 + near) / (d * n))

    def ends(self) -> np.ndarray:
        """Return the ends that `constrained_interval` finds. A region calls the same solver."""
        d = self.data.shape[1]
        bounds = np.zeros((2, d, d))
        bounds[:, *np.tril_indices(d, -1)] = self.low, self.high
        mediated = MediatedEffect(0, d - 1, range(1, d - 1))
        target = mediated if self.is_mediated else TotalEffect(0, d - 1)
        cov = np.cov(self.data.T, bias=True)
        with jax.enable_x64():
            found = jaxci.constrained_interval(cov, range(d), target, self.limit(), None, [*bounds])
        return np.array([found.low, found.high])

    def _unrestricted(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the weights below the diagonal, their standard errors, and the RSS."""
        (n, d), cov = self.data.shape, np.cov(self.data.T, bias=True)
        inverses = [np.linalg.inv(cov[:j, :j]) for j in range(1, d)]
        centre = np.concatenate([inverse @ cov[:j, j] for j, inverse in enumerate(inverses, 1)])
        rss = np.sum(np.diag(np.linalg.cholesky(cov)) ** 2)
        return centre, np.sqrt(np.concatenate([*map(np.diag, inverses)]) * rss / (d * n)), rss

    @one_blas_thread()
    @np.errstate(all="ignore")  # SLSQP can diverge
    def reference(self) -> np.ndarray:
        """Return the ends that SLSQP finds within `limit`; NaN if it finds no fit."""
        d = self.data.shape[1]
        cov, edges = np.cov(self.data.T, bias=True), np.tri(d, k=-1, dtype=bool)

        def residual(x: np.ndarray) -> np.ndarray:
            matrix = np.eye(d)
            matrix[edges] = -x
            return matrix

        def rss(x: np.ndarray) -> float:
            return np.sum(residual(x) @ cov * residual(x))

        def effect(x: np.ndarray, scale: float) -> tuple[float, np.ndarray]:
            paths = linalg.lapack.dtrtri(residual(x), lower=1)[0]
            slopes = np.outer(paths[-1], paths[:, 0])
            slopes[-1, 0] -= self.is_mediated
            value = paths[-1, 0] + self.is_mediated * residual(x)[-1, 0]
            return scale * value, scale * slopes[edges]

        centre, errors, least_rss = self._unrestricted()
        slack = self.limit() - least_rss
        accepted = {
            "type": "ineq",
            "fun": lambda x: 1 - (rss(x) - least_rss) / slack,
            "jac": lambda x: 2 * (residual(x) @ cov)[edges] / slack,
        }
        options = {"jac": True, "bounds": optimize.Bounds(self.low, self.high), "tol": 1e-11}
        rng = np.random.default_rng(0)
        values = []
        for scale in np.tile([3, -3, 30, -30], _STARTS // 2):
            start = centre + rng.choice([1, 2, 4]) * errors * rng.normal(size=len(centre))
            start = start.clip(self.low, self.high)
            x = optimize.minimize(effect, start, (scale,), constraints=accepted, **options).x
            values += [effect(x, 1)[0]] * int(accepted["fun"](x) > -1e-7)
        return np.array([min(values, default=np.nan), max(values, default=np.nan)])

    def shortfall(self) -> float:
        """Return how far the worse end falls short of SLSQP's, relative to their joint width."""
        (lowest, highest), ends = self.reference(), self.ends()
        if np.isnan(ends).any():
            return math.nan if np.isnan(lowest) else 1.0
        lacking = np.max([ends[0] - lowest, highest - ends[-1], 0])
        return float(lacking / (np.ptp([lowest, highest, *ends]) + 1e-9))


def draw(d: int, seed: int) -> Problem:
    """Draw weak weights and few rows, so that products of weights are far from linear."""
    rng = np.random.default_rng([d, seed])
    true = rng.choice([0, 0, 0, 0.2, -0.2, 0.5], d * (d - 1) // 2)
    weights = np.zeros((d, d))
    weights[np.tril_indices(d, -1)] = true
    data = rng.normal(size=(rng.choice([20, 50, 200]), d)) @ np.linalg.inv(np.eye(d) - weights).T
    if seed % 4 < 2:
        low = true - rng.choice([0, 0, 0.1, np.inf], len(true))
        high = true + rng.choice([0.03, 0.1, np.inf, np.inf], len(true))
    else:
        low = np.where((true >= 0) & (rng.random(len(true)) < 0.7), 0, -np.inf)
        high = np.where(true < 0, 0, np.inf)
    return Problem(data, low, high, bool(seed % 2))


def replicate(d: int, seed: int) -> simulation.Rows:
    """Evaluate one problem."""
    return [{"d": d, "shortfall": draw(d, seed).shortfall()}]


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each d."""
    lines = [
        [str(d), f"{(shares > _NOTICEABLE).sum()} of {shares.count():,}", f"{shares.max():.1%}"]
        for d, shares in results.groupby("d")["shortfall"]
    ]
    return {
        "optima": page.table(
            ["d", "too narrow", "largest shortfall, as a share of the width"], lines
        )
    }


if __name__ == "__main__":
    simulation.main(__doc__, replicate, [(4,), (6,), (8,)], tables, "evidence.md")
