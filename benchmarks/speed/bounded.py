"""Time fits with a fixed total effect and no negative weight, against loops over SciPy's SLSQP."""

from itertools import permutations
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

import jaxci
from benchmarks.speed.fits import CAUSE, EFFECT, Problem, median_seconds, simulated
from benchmarks.speed.regions import timed
from jaxci.targets import TotalEffect


class Comparison(NamedTuple):
    """Times are medians over the data sets, and counts are sums."""

    seconds: float
    scipy_seconds: float  # with analytic gradients, and the signs as bounds
    plain_seconds: float  # with finite differences, and the signs as a constraint function
    feasible: int  # the fits that SLSQP solved
    missed: int  # those of them where our RSS is greater


def fit(cov: jax.Array, order: jax.Array, psi: jax.Array) -> jaxci.Fit:
    """One fit."""
    target = TotalEffect(CAUSE, EFFECT)
    return jaxci.constrained_fit(cov, order, target, psi, inequality=lambda weights: weights)


grid = jax.jit(jax.vmap(jax.vmap(fit, (None, None, 0)), (None, 0, None)))


def draw_problem(d: int, seed: int) -> Problem:
    """Return 24 orderings, which at d = 4 are all, and 15 effect sizes in [−0.2, 1.2]."""
    every = np.array(list(permutations(range(d))))
    orders = np.random.default_rng(seed).choice(every, 24, replace=False)
    return Problem(simulated(d, seed)[1], orders, np.linspace(-0.2, 1.2, 15))


def measure(d: int, data_sets: int) -> Comparison:
    """Time the grid. The loop with finite differences solves every third size, and is scaled up."""
    times = []
    feasible = missed = 0
    with jax.enable_x64():
        for seed in range(data_sets):
            problem = draw_problem(d, seed)
            rss = np.asarray(grid(*problem).rss)
            expected, scipy_seconds = timed(slsqp_loop, problem, analytic=True)
            sample = problem._replace(psis=problem.psis[1::3])
            _, plain_seconds = timed(slsqp_loop, sample, analytic=False)
            times.append((median_seconds(grid, *problem), scipy_seconds, 3 * plain_seconds))
            feasible += int(np.isfinite(expected).sum())
            missed += int((rss > expected * (1 + 1e-6)).sum())
    return Comparison(*np.median(times, axis=0), feasible, missed)


def one_infeasible(data_sets: int) -> tuple[float, float]:
    """Return the seconds of 64 fits at d = 4 with one infeasible, and with none.

    They are those of the data set where the two differ most.
    """
    order = np.array([[CAUSE, 2, 3, EFFECT]])
    feasible = np.linspace(0.1, 1.2, 64)
    spoilt = np.append(-0.2, feasible[1:])
    with jax.enable_x64():
        times = [
            tuple(median_seconds(grid, simulated(4, seed)[1], order, x) for x in (spoilt, feasible))
            for seed in range(data_sets)
        ]
    return max(times, key=lambda pair: pair[0] / pair[1])


def slsqp_loop(problem: Problem, *, analytic: bool) -> np.ndarray:
    """Return each fit's RSS from one start, or infinity where SLSQP finds none."""
    cov, orders, psis = problem
    return np.array([[_slsqp(cov, order, psi, analytic) for psi in psis] for order in orders])


def _slsqp(cov: np.ndarray, order: np.ndarray, psi: float, analytic: bool) -> float:
    cov = cov[np.ix_(order, order)]
    cause, effect = np.argsort(order)[[CAUSE, EFFECT]]
    edges = np.tri(len(cov), k=-1, dtype=bool)

    def residual(x: np.ndarray) -> np.ndarray:
        matrix = np.eye(len(cov))
        matrix[edges] = -x
        return matrix

    def rss(x: np.ndarray) -> float:
        matrix = residual(x)
        return np.sum(matrix @ cov * matrix)

    def miss_gradient(x: np.ndarray) -> np.ndarray:
        total = np.linalg.inv(residual(x))
        return np.outer(total[effect], total[:, cause])[edges]

    lower = np.linalg.cholesky(cov)
    start = np.maximum(-(np.diag(lower)[:, None] * np.linalg.inv(lower))[edges], 0)
    rule = {"type": "eq", "fun": lambda x: np.linalg.inv(residual(x))[effect, cause] - psi}
    options = {"constraints": [rule, {"type": "ineq", "fun": lambda x: x}]}
    if analytic:
        options = {
            "constraints": rule | {"jac": miss_gradient},
            "jac": lambda x: -2 * (residual(x) @ cov)[edges],
            "bounds": [(0, None)] * len(start),
        }
    try:
        found = minimize(rss, start, method="SLSQP", tol=1e-10, **options)
    except np.linalg.LinAlgError:  # it ran away on an infeasible problem
        return np.inf
    return found.fun if found.success else np.inf
