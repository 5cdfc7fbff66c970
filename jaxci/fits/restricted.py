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
from jaxci.fits.numerics.fit import Fit, fit_or_failure, nan_unless_valid
from jaxci.fits.numerics.minimum import Minimum, select, unsolved
from jaxci.fits.numerics.whitening import (
    WhitenedFit,
    factors_in_order,
    triangle_indices,
    whitened_complete_fit,
    whitened_fit,
)
from jaxci.fits.solver.dense import Dense
from jaxci.fits.solver.descent import Descent, FirstIteration
from jaxci.fits.solver.problems import Constraints, LeastRss
from jaxci.fits.solver.search import SQP
from jaxci.fits.solver.solve import best_fit
from jaxci.fits.targets.built_in import total_effect
from jaxci.fits.targets.functions import stack
from jaxci.fits.total_effect import path_sum, reduced
from jaxci.fits.total_effect.segment import segment_of

SOLVERS = ("path_sum", "reduced")
_CHUNK_FITS = 256  # a chunk should stay in the processor's cache
_CHUNK_ENTRIES = 2**19


def check_solver(solver: str) -> str:
    """Return the solver's name if it is known, and raise an error otherwise."""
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
    psi = arguments.as_effect_sizes(psi, 0)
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
    psis = arguments.as_effect_sizes(psis, 1)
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
    i, j, valid = arguments.pair_positions(order, cause, effect)
    cov, usable = arguments.usable(cov, order, mask)
    valid &= usable & jnp.isfinite(psi)
    psi = jnp.where(valid, psi, 0)
    if mask is not None:
        whitened = whitened_fit(cov, order, mask)
        fit = _fit_on_graph(whitened, mask, cause, effect, psi, optimizer)
        return nan_unless_valid(fit, valid)

    factors = factors_in_order(cov, order)
    whitened = whitened_complete_fit(factors, order)
    # With the effect first there is nothing to solve. A trivial problem is solved as a placeholder,
    # since a NaN would spread to the gradients of a whole batch.
    cause_first = i < j
    segment = segment_of(
        factors.lower, jnp.where(cause_first, i, 0), jnp.where(cause_first, j, 1), psi
    )
    segment = segment._replace(distance=jnp.where(cause_first, segment.distance, 0))
    solution = reduced.solve(segment) if solver == "reduced" else path_sum.solve(segment, optimizer)
    rss = jnp.where(cause_first | (psi == 0), whitened.rss + solution.increase, jnp.inf)
    fit = Fit(whitened.weights(solution.change), rss, solution.converged, solution.iterations)
    return nan_unless_valid(fit, valid)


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
    def one_fit(order: Array, psi: Array) -> Fit:
        return _one_fit(cov, order, cause, effect, psi, mask, solver, optimizer)

    # What depends on the ordering alone, such as its Cholesky factor, is computed once for all ψ.
    block = jax.vmap(jax.vmap(one_fit, (None, 0)), (0, None))
    shape = len(orders), len(psis)
    max_size = max(1, min(_CHUNK_FITS, _CHUNK_ENTRIES // cov.size))
    if shape[0] * shape[1] <= max_size:
        return block(orders, psis)
    chunks_across, width = _even_chunks(shape[1], max_size)
    chunks_down, height = _even_chunks(shape[0], max_size // width)

    def fill(k: Array, result: Fit) -> Fit:
        # The last chunk overlaps the one before it, so all have one shape and none is padded.
        top = jnp.minimum(k // chunks_across * height, shape[0] - height)
        left = jnp.minimum(k % chunks_across * width, shape[1] - width)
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
    empty = Fit(
        weights=jnp.zeros(shape + cov.shape, dtype),
        rss=jnp.zeros(shape, dtype),
        converged=jnp.zeros(shape, bool),
        iterations=jnp.zeros(shape, jnp.int32),
    )
    return lax.fori_loop(0, chunks_down * chunks_across, fill, empty)


def _even_chunks(total: int, max_size: int) -> tuple[int, int]:
    """Return the number and the size of the fewest equal chunks that cover `total`."""
    count = -(-total // max_size)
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
    local_solver = SQP
    if optimizer is not None:
        local_solver = Partial(partial(_by_path_sum, optimizer), cause)
    constraints = Constraints(target, value, jnp.zeros_like(value))
    best = best_fit(Dense(whitened), constraints, local_solver=local_solver)
    rss = jnp.where(connected | (psi == 0), whitened.rss + best.increase, jnp.inf)
    return fit_or_failure(
        whitened.at(best.point), rss, best.converged, best.stalled, best.iterations
    )


def _by_path_sum(
    optimizer: Optimizer, cause: Array, problem: LeastRss, start: Array, known: Minimum
) -> Descent:
    """Solve for the cause's outgoing weights, as `path_sum` does, and optimise the others.

    With its first two arguments bound, this is a local solver for `best_fit`.
    """
    whitened = cast(Dense, problem.parametrisation).whitened
    outgoing = triangle_indices(len(whitened.place))[1] == whitened.place[cause]

    def with_outgoing(point: Array) -> Array:
        # The effect is linear in the outgoing entries, so one projection meets the constraint.
        point = jnp.where(outgoing, 0, point)
        residual, gradient = jax.value_and_grad(lambda x: problem.values(x)[1][0])(point)
        sums = jnp.where(outgoing, gradient, 0)
        return point - residual / jnp.where(residual == 0, 1, jnp.sum(sums**2)) * sums

    feasible_start = with_outgoing(start)
    length = jnp.fmin(jnp.linalg.norm(feasible_start), whitened.scale())
    minimum = with_optimizer(
        optimizer, lambda x: jnp.sum((with_outgoing(length * x) / length) ** 2) / 2, start / length
    )
    point = with_outgoing(length * minimum.point)
    minimum = minimum._replace(point=point, value=jnp.sum(point**2) / 2)
    # If the unrestricted fit has the required total effect, it is the solution.
    minimum = select(length == 0, unsolved(feasible_start, is_optimal=True), minimum)
    # A fit without bounds is judged only by its linearised solution. The target's value and the
    # gradients are not used, so arrays of the right shapes stand in for them.
    first_iteration = FirstIteration(length, start, feasible_start)
    return Descent(minimum, first_iteration, minimum.point, length, ~minimum.converged)
