"""The least-squares fit with a fixed total effect, for one ordering or a grid of them."""

from __future__ import annotations

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxci.fits import arguments
from jaxci.fits.arguments import MatrixLike
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.descents import Optimizer, with_optimizer
from jaxci.fits.numerics.fit import Fit, outcome, spoil
from jaxci.fits.numerics.starts import Minimum, select, unsolved
from jaxci.fits.numerics.whitening import (
    WhitenedFit,
    cells,
    chart_of,
    complete_chart,
    factors_in_order,
)
from jaxci.fits.solver.dense import Dense
from jaxci.fits.solver.descent import AtStart, Descent, descend
from jaxci.fits.solver.problems import Constraints, Problem
from jaxci.fits.solver.solve import best_fit
from jaxci.fits.targets.built_in import total_effect
from jaxci.fits.targets.functions import stack
from jaxci.fits.total_effect import path_sum, reduced
from jaxci.fits.total_effect.segment import segment_of

SOLVERS = ("path_sum", "reduced")
_CHUNK_FITS = 256  # a chunk should stay in the processor's cache
_CHUNK_ENTRIES = 2**19


def check_solver(solver: str) -> str:
    """Return a solver's name."""
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ValueError(f"Unknown solver {solver!r}. Use 'path_sum' or 'reduced'.")
    return solver


def _check_optimizer(optimizer: Optimizer | None, solver: str) -> None:
    if optimizer is None:
        return
    if not all(callable(getattr(optimizer, part, None)) for part in ("init", "update")):
        raise ValueError(
            "optimizer must be an optax transformation, such as optax.adam(0.05); "
            f"got {optimizer!r}."
        )
    if solver == "reduced":
        raise ValueError(
            "The solver 'reduced' has its own Newton iteration, and takes no optimizer. Use "
            "solver='path_sum'."
        )


def restricted_fit(
    cov: MatrixLike,
    order: MatrixLike,
    cause: ArrayLike,
    effect: ArrayLike,
    psi: ArrayLike,
    solver: str = "path_sum",
    *,
    mask: MatrixLike | None = None,
    optimizer: Optimizer | None = None,
) -> Fit:
    """Fit an ordering by least squares, with the total effect fixed at `psi`.

    The function composes with `jax.jit`, `jax.vmap` and `jax.grad`, and follows JAX's precision
    setting. Derivatives with respect to `cov` and `psi` are implicit.

    Parameters
    ----------
    cov : array, shape (d, d)
        The covariance matrix.
    order : array of int, shape (d,)
        The variables, from source to sink.
    cause, effect : int
        Indices into `cov`.
    psi : float
        The total effect of `cause` on `effect`.
    solver : {"path_sum", "reduced"}
        The paper's objective by L-BFGS, or the same fit in at most d − 1 unknowns (faster).
    mask : array of bool, shape (d, d), optional
        ``mask[j, i]`` is False where the edge i → j is absent. With a mask, `solver` is ignored and
        the fit is that of `constrained_fit`.
    optimizer : optax.GradientTransformation, optional
        Minimises the path-sum objective in place of L-BFGS, in whitened coordinates whose Hessian
        is near the identity. Each new optimizer object compiles anew.

    Returns
    -------
    Fit
        If no path can lead from the cause to the effect, the weights are the unrestricted ones, and
        `rss` is infinite unless `psi` is 0. Invalid traced arguments give NaN and
        ``converged=False``.

    Examples
    --------
    >>> cov = [[1.0, 0.5], [0.5, 1.25]]
    >>> fit = restricted_fit(cov, [0, 1], cause=0, effect=1, psi=1.0)
    >>> float(fit.weights[1, 0]), float(fit.rss), bool(fit.converged)
    (1.0, 2.25, True)
    """
    cov = arguments.as_covariance(cov)
    order = arguments.as_orders(order, len(cov), ndim=1)
    cause, effect = arguments.as_pair(cause, effect, len(cov))
    psi = arguments.as_sizes(psi, 0)
    mask = arguments.as_mask(mask, len(cov))
    _check_optimizer(optimizer, check_solver(solver))
    return _fit(cov, order, cause, effect, psi, mask, solver, optimizer)


def restricted_fit_grid(
    cov: MatrixLike,
    orders: MatrixLike,
    cause: ArrayLike,
    effect: ArrayLike,
    psis: MatrixLike,
    solver: str = "path_sum",
    *,
    mask: MatrixLike | None = None,
    optimizer: Optimizer | None = None,
) -> Fit:
    """Run `restricted_fit` for every ordering and effect size, in one compiled program.

    The grid runs in chunks, so the memory beyond the result does not grow with it.

    Parameters
    ----------
    orders : array of int, shape (orderings, d)
        Each row lists the variables from source to sink.
    psis : array, shape (sizes,)
        The values of the total effect.
    cov, cause, effect, solver, mask, optimizer
        As in `restricted_fit`.

    Returns
    -------
    Fit
        Each field has the leading axes (orderings, sizes).

    Examples
    --------
    >>> cov = [[1.0, 0.5], [0.5, 1.25]]
    >>> restricted_fit_grid(cov, [[0, 1], [1, 0]], 0, 1, [0.0, 0.5], "reduced").rss.round(2)
    Array([[2.25, 2.  ],
           [2.05,  inf]], dtype=float32)
    """
    cov = arguments.as_covariance(cov)
    orders = arguments.as_orders(orders, len(cov), ndim=2)
    cause, effect = arguments.as_pair(cause, effect, len(cov))
    psis = arguments.as_sizes(psis, 1)
    mask = arguments.as_mask(mask, len(cov))
    _check_optimizer(optimizer, check_solver(solver))
    return _fit_grid(cov, orders, cause, effect, psis, mask, solver, optimizer)


def _one_fit(
    cov: Array,
    order: Array,
    cause: Array,
    effect: Array,
    psi: Array,
    mask: Array | None,
    solver: str,
    optimizer: Optimizer | None,
) -> Fit:
    cov, psi = arguments.in_one_type(cov, psi)
    i, j, valid = arguments.locate(order, cause, effect)
    cov, usable = arguments.usable(cov, order, mask)
    valid &= usable & jnp.isfinite(psi)
    psi = jnp.where(valid, psi, 0)
    if mask is not None:
        whitened = chart_of(cov, order, mask)
        fit = _fit_on_graph(whitened, mask, cause, effect, psi, optimizer)
        return spoil(fit, valid)

    factors = factors_in_order(cov, order)
    whitened = complete_chart(factors, order)
    # With the effect first there is nothing to solve. A trivial problem takes the lane, since
    # a NaN there would reach the gradients of the others.
    forward = i < j
    segment = segment_of(factors.lower, jnp.where(forward, i, 0), jnp.where(forward, j, 1), psi)
    segment = segment._replace(distance=jnp.where(forward, segment.distance, 0))
    shift = reduced.solve(segment) if solver == "reduced" else path_sum.solve(segment, optimizer)
    rss = jnp.where(forward | (psi == 0), whitened.rss + shift.increase, jnp.inf)
    fit = Fit(whitened.weights(shift.change), rss, shift.converged, shift.iterations)
    return spoil(fit, valid)


_fit = compiled(static=(6, 7))(_one_fit)


@compiled(static=(6, 7))
def _fit_grid(
    cov: Array,
    orders: Array,
    cause: Array,
    effect: Array,
    psis: Array,
    mask: Array | None,
    solver: str,
    optimizer: Optimizer | None,
) -> Fit:
    def one(order: Array, psi: Array) -> Fit:
        return _one_fit(cov, order, cause, effect, psi, mask, solver, optimizer)

    # What depends on the ordering alone, such as its Cholesky factor, is computed once a row.
    block = jax.vmap(jax.vmap(one, (None, 0)), (0, None))
    shape = len(orders), len(psis)
    most = max(1, min(_CHUNK_FITS, _CHUNK_ENTRIES // cov.size))
    if shape[0] * shape[1] <= most:
        return block(orders, psis)
    across, width = _even_chunks(shape[1], most)
    down, height = _even_chunks(shape[0], most // width)

    def fill(k: Array, result: Fit) -> Fit:
        # The last chunk overlaps the one before it, so all have one shape and none is padded.
        top = jnp.minimum(k // across * height, shape[0] - height)
        left = jnp.minimum(k % across * width, shape[1] - width)
        part = block(
            lax.dynamic_slice_in_dim(orders, top, height),
            lax.dynamic_slice_in_dim(psis, left, width),
        )
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice(whole, new, (top, left, 0, 0)[: new.ndim]),
            result,
            part,
        )

    dtype = arguments.float_type(cov, psis)
    blank = Fit(
        weights=jnp.zeros(shape + cov.shape, dtype),
        rss=jnp.zeros(shape, dtype),
        converged=jnp.zeros(shape, bool),
        iterations=jnp.zeros(shape, jnp.int32),
    )
    return lax.fori_loop(0, down * across, fill, blank)


def _even_chunks(total: int, most: int) -> tuple[int, int]:
    """Return the number and the size of the fewest equal chunks that cover `total`."""
    count = -(-total // most)
    return count, -(-total // count)


def _fit_on_graph(
    whitened: WhitenedFit,
    mask: Array,
    cause: Array,
    effect: Array,
    psi: Array,
    optimizer: Optimizer | None,
) -> Fit:
    """Fit a graph that lacks some edges. With no path to the effect, only ψ = 0 is possible."""
    edges = mask & (whitened.place[:, None] > whitened.place[None, :])
    connected = total_effect(cause, effect, edges.astype(psi.dtype)) > 0
    value = jnp.where(connected, psi, 0)[None]
    target = stack(Partial(total_effect, cause, effect))
    solver = descend if optimizer is None else partial(_by_path_sum, optimizer)
    found = best_fit(
        Dense(whitened), Constraints(target, value, jnp.zeros_like(value)), True, solver
    )
    rss = jnp.where(connected | (psi == 0), whitened.rss + found.increase, jnp.inf)
    return outcome(whitened.at(found.point), rss, found.converged, found.stalled, found.iterations)


def _by_path_sum(optimizer: Optimizer, problem: Problem, start: Array, known: Minimum) -> Descent:
    """Eliminate the weights out of the cause, as `path_sum` does, and descend on the others."""
    whitened = cast(Dense, problem.space).whitened
    ((target,),) = cast(Partial, problem.constraints.function).args
    cause, _ = target.args
    outgoing = cells(len(whitened.place))[1] == whitened.place[cause]

    def completed(point: Array) -> Array:
        # The effect is linear in the outgoing entries, so one projection meets the constraint.
        point = jnp.where(outgoing, 0, point)
        miss, gradient = jax.value_and_grad(lambda x: problem.values(x)[1][0])(point)
        sums = jnp.where(outgoing, gradient, 0)
        return point - miss / jnp.where(miss == 0, 1, jnp.sum(sums**2)) * sums

    linear = completed(start)
    unit = jnp.fmin(jnp.linalg.norm(linear), whitened.scale())
    found = with_optimizer(
        optimizer, lambda x: jnp.sum((completed(unit * x) / unit) ** 2) / 2, start / unit
    )
    point = completed(unit * found.point)
    found = found._replace(point=point, value=jnp.sum(point**2) / 2)
    # If the unrestricted fit has the effect already, there is nothing to descend on.
    found = select(unit == 0, unsolved(linear, settled=True), found)
    return Descent(found, AtStart(unit, start, linear), found.point, unit, ~found.converged)
