"""Time batches of fits in jaxci against a loop over SciPy's BFGS.

In `measure`, each data set gives 2,000 fits: its 20 best orderings near the true one that have the
cause before the effect, at 100 effect sizes around the estimate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxci
from benchmarks.speed.baseline import RestrictedFit
from benchmarks.speed.regions import timed
from jaxci.study.generator import Simulation, simulate

SOLVERS = ("path_sum", "reduced")
CAUSE, EFFECT = 0, 1
_HALF_WIDTH = 0.5  # of the grid of effect sizes; the regions are about a third as wide
_REPEATS = 3
_SCIPY_STRIDE = 5  # SciPy solves every fifth size, and its time is scaled up


class Problem(NamedTuple):
    cov: np.ndarray
    orders: np.ndarray
    psis: np.ndarray


class Figures(NamedTuple):
    """The results of one solver at one d. Times and the ratio are medians over the data sets."""

    d: int
    solver: str
    fits: int
    scipy_seconds: float
    seconds: float
    ratio: float
    compile_seconds: float  # the first call's extra time; about 0 if already compiled
    converged: bool  # every fit of every data set
    disagreement: float  # the largest relative difference from SciPy's RSS


def measure(d: int, data_sets: int = 10, orderings: int = 20, sizes: int = 100) -> list[Figures]:
    """Return the figures of each solver on `d` variables, in float64."""
    problems = [draw_problem(d, seed, orderings, sizes) for seed in range(data_sets)]
    return _compare(problems, {solver: partial(grid, solver=solver) for solver in SOLVERS})


def measure_random_orderings(d: int = 12, data_sets: int = 3) -> Figures:
    """Return the figures of `path_sum` on 40 random orderings × 50 effect sizes."""
    problems = [random_problem(d, seed, 40) for seed in range(data_sets)]
    return _compare(problems, {"path_sum": partial(grid, solver="path_sum")})[0]


def random_problem(d: int, seed: int, orderings: int) -> Problem:
    """Return random orderings, and 50 effect sizes in [−0.5, 1].

    The cause comes before the effect in all of them, since there is nothing to solve otherwise.
    """
    rng = np.random.default_rng(seed)
    orders = np.array([rng.permutation(d) for _ in range(orderings)])
    backward = (orders == CAUSE).argmax(axis=1) > (orders == EFFECT).argmax(axis=1)
    orders[backward] = orders[backward, ::-1]
    return Problem(simulated(d, seed)[1], orders, np.linspace(-0.5, 1, 50))


def measure_own_target(d: int = 12, data_sets: int = 5) -> Figures:
    """Return the figures of `constrained_fit` under `vmap`, for a total effect by matrix inverse.

    Each data set gives its true ordering, and 1,000 effect sizes within ±1 of the truth.
    """

    def total_effect(weights: jax.Array) -> jax.Array:
        return jnp.linalg.inv(jnp.eye(d) - weights)[EFFECT, CAUSE]

    @jax.jit
    def batch(cov: jax.Array, order: jax.Array, psis: jax.Array) -> jaxci.Fit:
        return jax.vmap(lambda psi: jaxci.constrained_fit(cov, order, total_effect, psi))(psis)

    def solve(problem: Problem) -> jaxci.Fit:
        with jax.enable_x64():
            fit = batch(problem.cov, problem.orders[0], problem.psis)
            return jaxci.Fit(*(np.asarray(field)[None] for field in fit))

    problems = []
    for seed in range(data_sets):
        simulation, cov = simulated(d, seed)
        truth = np.linalg.inv(np.eye(d) - simulation.weights)[EFFECT, CAUSE]
        problems.append(
            Problem(cov, np.array([simulation.order]), truth + np.linspace(-1, 1, 1000))
        )
    return _compare(problems, {"constrained_fit": solve})[0]


def _compare(
    problems: list[Problem], solvers: dict[str, Callable[[Problem], jaxci.Fit]]
) -> list[Figures]:
    """Time each solver against SciPy, which is given a sample of the effect sizes."""
    sampled = slice(_SCIPY_STRIDE // 2, None, _SCIPY_STRIDE)
    loops = [timed(partial(scipy_loop, p._replace(psis=p.psis[sampled]))) for p in problems]
    expected = np.array([rss for rss, _ in loops])
    scipy_seconds = _SCIPY_STRIDE * np.array([elapsed for _, elapsed in loops])
    figures = []
    for name, solve in solvers.items():
        _, first_seconds = timed(partial(solve, problems[0]))
        runs = [[timed(partial(solve, p)) for _ in range(_REPEATS)] for p in problems]
        seconds = np.median([[elapsed for _, elapsed in run] for run in runs], axis=1)
        fits = [run[0][0] for run in runs]
        rss = np.array([fit.rss for fit in fits])
        figures.append(
            Figures(
                d=len(problems[0].cov),
                solver=name,
                fits=rss[0].size,
                scipy_seconds=float(np.median(scipy_seconds)),
                seconds=float(np.median(seconds)),
                ratio=float(np.median(scipy_seconds / seconds)),
                compile_seconds=max(float(first_seconds - seconds[0]), 0.0),
                converged=all(np.all(fit.converged) for fit in fits),
                disagreement=float(np.max(np.abs(rss[..., sampled] / expected - 1))),
            )
        )
    return figures


def simulated(d: int, seed: int) -> tuple[Simulation, np.ndarray]:
    """Return a data set from the paper's generator, and its covariance."""
    simulation = simulate(d, 1000, beta=0.5, effect=True, seed=seed)
    return simulation, np.cov(simulation.data.to_numpy(), rowvar=False, bias=True)


def draw_problem(d: int, seed: int, orderings: int, sizes: int) -> Problem:
    """Simulate a sparse model with a true effect, and choose the grid of fits."""
    simulation, cov = simulated(d, seed)

    def rss(order: tuple[int, ...]) -> float:
        return np.sum(np.diag(np.linalg.cholesky(cov[np.ix_(order, order)])) ** 2)

    chosen: list[tuple[int, ...]] = []
    candidates = {simulation.order}
    while len(chosen) < orderings:
        order = min(candidates.difference(chosen), key=rss)
        chosen.append(order)
        swaps = ((*order[:k], order[k + 1], order[k], *order[k + 2 :]) for k in range(d - 1))
        candidates.update(new for new in swaps if new.index(CAUSE) < new.index(EFFECT))

    i, j = chosen[0].index(CAUSE), chosen[0].index(EFFECT)
    lower = np.linalg.cholesky(cov[np.ix_(chosen[0], chosen[0])])
    psis = lower[j, i] / lower[i, i] + np.linspace(-_HALF_WIDTH, _HALF_WIDTH, sizes)
    return Problem(cov, np.array(chosen), psis)


def scipy_loop(problem: Problem) -> np.ndarray:
    """Return each fit's RSS, by BFGS with analytic gradients on the paper's objective."""
    fits = (RestrictedFit(problem.cov, order, CAUSE, EFFECT) for order in problem.orders)
    return np.array([[fit.solve(psi)[0] for psi in problem.psis] for fit in fits])


def grid(problem: Problem, solver: str) -> jaxci.Fit:
    """Return the same fits, with their weights, from the public function."""
    cov, orders, psis = problem
    with jax.enable_x64():
        fit = jaxci.restricted_fit_grid(cov, orders, CAUSE, EFFECT, psis, solver)
        return jaxci.Fit(*map(np.asarray, fit))


def median_seconds(work: Callable[..., object], *arguments: object) -> float:
    """Return the median time of a call, after one that is not timed."""
    runs = [timed(lambda: jax.block_until_ready(work(*arguments))) for _ in range(1 + 2 * _REPEATS)]
    return float(np.median([seconds for _, seconds in runs[1:]]))
