"""The fit with a fixed total effect, on a graph that lacks some edges."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxci.fits.general.constrained_search import fit_under
from jaxci.fits.general.constraints import Constraints, linearise
from jaxci.fits.general.gauss_newton import Descent, Start
from jaxci.fits.numerics.chart import Chart, cells
from jaxci.fits.numerics.fit import Fit
from jaxci.fits.numerics.optimizers import Optimizer, descend
from jaxci.fits.numerics.starts import Minimum
from jaxci.fits.targets.built_in import total_effect


def fit_on_graph(
    chart: Chart,
    mask: Array,
    cause: Array,
    effect: Array,
    psi: Array,
    optimizer: Optimizer | None,
) -> Fit:
    """Return the fit. Without a path from the cause to the effect, only ψ = 0 has a finite RSS."""
    edges = mask & (chart.place[:, None] > chart.place[None, :])
    connected = total_effect(cause, effect, edges.astype(psi.dtype)) > 0
    target = Partial(total_effect, cause, effect)
    solver = None if optimizer is None else partial(_by_path_sum, optimizer)
    fit = fit_under(chart, target, jnp.where(connected, psi, 0), solver=solver)
    return fit._replace(rss=jnp.where(connected | (psi == 0), fit.rss, jnp.inf))


def _by_path_sum(
    optimizer: Optimizer, constraints: Constraints, start: Start, known: Minimum
) -> Descent:
    """Eliminate the weights out of the cause, as `path_sum` does, and descend on the others."""
    chart = constraints.chart
    cause, _ = constraints.target.args  # type: ignore[attr-defined]
    outgoing = cells(len(chart.place))[1] == chart.place[cause]

    def completed(point: Array) -> Array:
        # The effect is linear in the outgoing entries, so one projection meets the constraint.
        point = jnp.where(outgoing, 0, point)
        miss, gradient = jax.value_and_grad(lambda x: constraints.residuals(x)[0])(point)
        sums = jnp.where(outgoing, gradient, 0)
        return point - miss / jnp.sum(sums**2) * sums

    unit = jnp.fmin(jnp.linalg.norm(completed(start.point)), chart.scale())
    found = descend(
        optimizer, lambda x: jnp.sum((completed(unit * x) / unit) ** 2) / 2, start.point / unit
    )
    point = completed(unit * found.point)
    found = found._replace(point=point, value=jnp.sum(point**2))
    tangent = linearise(constraints, chart.origin())
    linear = -tangent.distances[0] * tangent.normals[0]
    return Descent(found, linear, jnp.zeros_like(unit), tangent.stuck, jnp.array(False))
