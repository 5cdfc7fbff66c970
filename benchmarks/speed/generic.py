"""Time the path-sum grid against what a JAX user would write instead: optimistix under `vmap`."""

from typing import NamedTuple

import jax
import numpy as np
import optimistix

import jaxci
from benchmarks.speed import fits
from benchmarks.speed.fits import CAUSE, EFFECT
from benchmarks.speed.regions import timed

_SOLVER = optimistix.LBFGS(rtol=1e-6, atol=1e-6)


class Comparison(NamedTuple):
    """Times are medians over the data sets."""

    seconds: float
    optimistix_seconds: float
    ratios: np.ndarray  # one for each data set
    worse: float  # the share of fits where our RSS is the greater, by more than 1e-6 of it
    better: float


def _least_rss(cov: jax.Array, order: jax.Array, psi: jax.Array) -> jax.Array:
    def objective(weights: jax.Array, _: None) -> jax.Array:
        return jaxci.path_sum_objective(weights, cov, order, CAUSE, EFFECT, psi)

    start = jaxci.unrestricted_fit(cov, order).weights
    found = optimistix.minimise(objective, _SOLVER, start, max_steps=1000, throw=False)
    return objective(found.value, None)


grid = jax.jit(jax.vmap(jax.vmap(_least_rss, (None, None, 0)), (None, 0, None)))


def draw_problem(seed: int) -> fits.Problem:
    """Return 20 random orderings of 12 variables, and 50 effect sizes."""
    return fits.random_problem(12, seed, 20)


def measure(data_sets: int) -> Comparison:
    """Time both solvers, after their compilation."""
    times, changes = [], []
    with jax.enable_x64():
        grid(*draw_problem(0)).block_until_ready()
        for problem in map(draw_problem, range(data_sets)):
            expected, seconds = timed(lambda p: np.asarray(grid(*p)), problem)
            times.append((fits.median_seconds(fits.grid, problem, "path_sum"), seconds))
            changes.append(fits.grid(problem, "path_sum").rss / expected - 1)
    ours, theirs = np.transpose(times)
    worse, better = np.mean(np.array(changes) > 1e-6), np.mean(np.array(changes) < -1e-6)
    return Comparison(np.median(ours), np.median(theirs), theirs / ours, worse, better)
