"""Time fits with a fixed total effect and bounded weights, against loops over SciPy's SLSQP."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import jaxci
from benchmarks.speed.fits import CAUSE, EFFECT, Problem, median_seconds, simulated
from benchmarks.speed.regions import timed
from jaxci.targets import TotalEffect

Bounds = tuple[float, float] | None
SIGNS, BOX = (0.0, np.inf), (-0.3, 0.6)
SUMS = {"inequality": lambda b: 1 - b.sum(1)}
# How each constraint is stated to `constrained_fit`, and to `slsqp`.
FORMS: dict[str, tuple[dict[str, Any], Bounds, str]] = {
    "`bounds=(0, inf)`": ({"bounds": SIGNS}, SIGNS, ""),
    "`bounds=(-0.3, 0.6)`": ({"bounds": BOX}, BOX, ""),
    "`inequality=lambda B: B`": ({"inequality": lambda b: b}, SIGNS, ""),
    "`inequality=lambda B: 1 - B.sum(axis=1)`": (SUMS, None, "sums"),
    "that, with `bounds=(0, inf)`": (SUMS | {"bounds": SIGNS}, SIGNS, "sums"),
    "`inequality=lambda B: 0.36 - B**2`": ({"inequality": lambda b: 0.36 - b**2}, None, "squares"),
}


class Comparison(NamedTuple):
    """Counts and times, each summed over the data sets."""

    fits: int
    seconds: float
    scipy_seconds: float
    loop_seconds: float  # of `constrained_fit`, called once for each fit
    solved_seconds: float  # the part of SciPy's time that went to fits that it solved
    solved: int  # by SLSQP
    worse: int  # fits where our RSS is the greater
    better: int


def fit(form: str, cov: jax.Array, order: jax.Array, psi: jax.Array) -> jaxci.Fit:
    """Fit one ordering at one total effect, under the constraint that `form` names."""
    return jaxci.constrained_fit(cov, order, TotalEffect(CAUSE, EFFECT), psi, **FORMS[form][0])


def draw_problem(d: int, seed: int) -> Problem:
    """Return 12 random orderings, 9 with the cause first, and 8 effect sizes in [−0.2, 1.2]."""
    rng = np.random.default_rng(seed)
    orders = np.array([rng.permutation(d) for _ in range(12)])
    for k, order in enumerate(orders):
        order[np.isin(order, (CAUSE, EFFECT))] = (CAUSE, EFFECT) if k < 9 else (EFFECT, CAUSE)
    return Problem(simulated(d, seed)[1], orders, np.linspace(-0.2, 1.2, 8))


def measure(d: int, form: str, data_sets: int) -> Comparison:
    """Time the grid under `jit` and `vmap`, a loop of `constrained_fit`, and a loop of SLSQP."""
    fit_one = partial(fit, form)
    grid = jax.jit(jax.vmap(jax.vmap(fit_one, (None, None, 0)), (None, 0, None)))
    rows = []
    with jax.enable_x64(), threadpool_limits(1):
        for seed in range(data_sets):
            cov, orders, psis = problem = draw_problem(d, seed)
            cells = [(cov, order, psi) for order in orders for psi in psis]
            rss = np.ravel(grid(*problem).rss)
            theirs, times = np.transpose([timed(slsqp, *x, *FORMS[form][1:]) for x in cells])
            jax.block_until_ready(fit_one(*cells[0]))
            loop = sum(timed(lambda x=x: jax.block_until_ready(fit_one(*x)))[1] for x in cells)
            solved = np.isfinite(theirs)
            seconds = median_seconds(grid, *problem), times.sum(), loop, times[solved].sum()
            differences = rss > theirs * (1 + 1e-7), theirs > rss * (1 + 1e-7)
            rows.append([len(cells), *seconds, solved.sum(), *map(np.sum, differences)])
    return Comparison(*np.sum(rows, axis=0))


def slsqp(cov: np.ndarray, order: np.ndarray, psi: float, bounds: Bounds, inequality: str) -> float:
    """Return the RSS from one start with analytic gradients, or infinity if SLSQP finds none."""
    cov = cov[np.ix_(order, order)]
    cause, effect = np.argsort(order)[[CAUSE, EFFECT]]
    edges = np.tri(len(cov), k=-1, dtype=bool)

    def residual(x: np.ndarray) -> np.ndarray:
        matrix = np.eye(len(cov))
        matrix[edges] = -x
        return matrix

    def rss(x: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = residual(x)
        product = matrix @ cov
        return np.sum(product * matrix), -2 * product[edges]

    def violation(x: np.ndarray) -> float:
        return np.linalg.inv(residual(x))[effect, cause] - psi

    def violation_gradient(x: np.ndarray) -> np.ndarray:
        total = np.linalg.inv(residual(x))
        return np.outer(total[effect], total[:, cause])[edges]

    lower = np.linalg.cholesky(cov)
    start = -(np.diag(lower)[:, None] * np.linalg.inv(lower))[edges]
    constraints = [{"type": "eq", "fun": violation, "jac": violation_gradient}]
    if inequality == "sums":
        sums = 1.0 * (edges.nonzero()[0] == np.arange(1, len(cov))[:, None])
        constraints.append({"type": "ineq", "fun": lambda x: 1 - sums @ x, "jac": lambda x: -sums})
    if inequality == "squares":
        constraints.append(
            {"type": "ineq", "fun": lambda x: 0.36 - x**2, "jac": lambda x: np.diag(-2 * x)}
        )
    if bounds:
        start = np.clip(start, *bounds)
    box = bounds and [bounds] * len(start)
    try:
        found = minimize(
            rss, start, (), "SLSQP", True, bounds=box, constraints=constraints, tol=1e-10
        )
    except np.linalg.LinAlgError:  # SLSQP diverged on an infeasible problem
        return np.inf
    return found.fun if found.success else np.inf
