"""Run the general solvers and a target's gradient on batches, from NumPy and in float64."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.batches.stretches import in_chunks
from jaxci.fits.general import gauss_newton
from jaxci.fits.general.constancy import probe
from jaxci.fits.general.constrained_search import FAILURE, LocalSolver, nearest
from jaxci.fits.general.constraints import Constraints
from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.compiling import compiled
from jaxci.precision import TIE

CHUNK = 8
_GRADIENT_CHUNK = 32


def values(
    charts: Chart, target: Function, slack: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the target at each unrestricted fit, and whether it is constant on that chart.

    Constancy is judged on the ball of each `slack` and beyond it. A constant that is zero up to
    its own rounding error, as an entry of a matrix inverse can be, is returned as zero.
    """
    value, constant, _ = _values(charts, target, slack)
    return value, constant


def costs(charts: Chart, target: Function, psi: np.ndarray) -> np.ndarray:
    """Return what fixing the target at each `psi` adds to the RSS.

    `psi` has shape (charts,), or (charts, components) for a target that returns a vector. A
    component that is constant on a chart must match, or the cost is infinite, and is otherwise
    ignored. The cost is NaN where the fit failed, as it does outside the target's range.
    """
    value, constant, noise = _values(charts, target, None)
    matches = np.abs(value - psi) <= noise + TIE * np.abs(psi)
    possible = (matches | ~constant).reshape(len(psi), -1).all(axis=1)
    cost = np.where(possible, np.nan, np.inf)
    rows = np.flatnonzero(possible)
    # The retry takes as long again to compile, so it waits until it is needed.
    for solver in (gauss_newton.solve, gauss_newton.solve_and_retry):
        if len(rows):
            arrays = (np.asarray(array)[rows] for array in (psi.astype(float), constant, *charts))
            cost[rows], failed = in_chunks(partial(_costs, solver, target), CHUNK, *arrays)
            rows = rows[failed]
    return cost


def gradients(target: Function, weights: np.ndarray) -> np.ndarray:
    """Return the gradient at each matrix: (count, d, d)."""
    return in_chunks(partial(_gradients, target), _GRADIENT_CHUNK, weights)[0]


def _values(
    charts: Chart, target: Function, slack: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `values` does, and the rounding error in the values."""
    slack = np.zeros(len(charts.rss)) if slack is None else slack
    # An infinite slack has no ball, and the probe looks far out in any case.
    slack = np.clip(slack, 0, charts.rss)
    value, constant, noise = in_chunks(partial(_probe, target), CHUNK, slack, *charts)
    return np.where(constant & (np.abs(value) <= noise), 0.0, value), constant, noise


@compiled()
def _probe(target: Function, slack: Array, *fields: Array) -> tuple[Array, ...]:
    return tuple(jax.vmap(probe, (0, None, 0))(Chart(*fields), target, slack))


@compiled(static=(0,))
def _costs(
    solver: LocalSolver, target: Function, psi: Array, ignored: Array, *fields: Array
) -> tuple[Array, Array]:
    def one(chart: Chart, psi: Array, ignored: Array) -> tuple[Array, Array]:
        # A row whose every residual counts as rounding error holds, and is flat.
        noise = jnp.where(ignored.ravel(), jnp.inf, 0).astype(psi.dtype)
        constraints = Constraints(chart, target, psi, None, noise)
        met = jnp.all(constraints.hold(constraints.residuals(chart.origin())))
        search = nearest(constraints, solver, met)
        return jnp.where(search.best.converged, search.best.value, jnp.nan), search.doubt >= FAILURE

    return jax.vmap(one)(Chart(*fields), psi, ignored)


@compiled()
def _gradients(target: Function, weights: Array) -> tuple[Array]:
    return (jax.vmap(jax.grad(target))(weights),)
