"""How often a region under random bounds falls short of SciPy's best from many starts."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

import jaxci
from benchmarks import page, simulation
from jaxci.process import one_blas_thread
from jaxci.targets import MediatedEffect, TotalEffect

_STARTS = 40
_NOTICEABLE = 0.002  # of the width


class Problem(NamedTuple):
    """A table in its causal order, with true bounds on the weights below the diagonal."""

    data: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_mediated: bool  # whether the effect of the first variable on the last leaves out their edge

    def region(self) -> jaxci.Region:
        """Return the LRT's region."""
        d = self.data.shape[1]
        effects, causes = np.tril_indices(d, -1)
        edges = zip(causes.tolist(), effects.tolist(), strict=True)
        bounds = dict(zip(edges, zip(self.low, self.high, strict=True), strict=True))
        model = jaxci.fit(self.data, knowledge=jaxci.Knowledge(orders=[range(d)], bounds=bounds))
        mediated = MediatedEffect(0, d - 1, range(1, d - 1))
        return model.target_region(mediated if self.is_mediated else TotalEffect(0, d - 1))

    @one_blas_thread()
    @np.errstate(all="ignore")  # SLSQP can run far away
    def reference(self) -> np.ndarray:
        """Return the ends that SLSQP finds for the test written out; NaN if it finds no fit."""
        n, d = self.data.shape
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

        inverses = [np.linalg.inv(cov[:j, :j]) for j in range(1, d)]
        centre = np.concatenate([one @ cov[: len(one), len(one)] for one in inverses])
        errors = np.sqrt(np.concatenate([*map(np.diag, inverses)]) * rss(centre) / (d * n))
        margins = np.array([centre - self.low, self.high - centre])
        near = (margins <= math.sqrt(math.log(n)) * errors).sum()
        slack = rss(centre) * math.expm1(stats.chi2.isf(0.05, 1 + near) / (d * n))
        accepted = {
            "type": "ineq",
            "fun": lambda x: 1 - (rss(x) - rss(centre)) / slack,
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
        """Return what the region lacks at its worse end, as a share of the width of both."""
        (least, most), ends = self.reference(), np.ravel(self.region().intervals)
        lacking = np.max([ends[0] - least, most - ends[-1], 0])
        return float(lacking / (np.ptp([least, most, *ends]) + 1e-9))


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
    """Judge one problem."""
    return [{"d": d, "shortfall": draw(d, seed).shortfall()}]


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each d."""
    lines = [
        [str(d), f"{(one > _NOTICEABLE).sum()} of {one.count():,}", f"{one.max():.1%}"]
        for d, one in results.groupby("d")["shortfall"]
    ]
    return {"optima": page.table(["d", "too narrow", "largest share of the width"], lines)}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, [(4,), (6,), (8,)], tables, "evidence.md")
