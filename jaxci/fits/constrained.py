"""The least-squares fit under any smooth constraints, and a target's range within an RSS limit."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxci.fits import arguments
from jaxci.fits.arguments import Checked, MatrixLike
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.fit import Fit, Status, fit_or_failure, nan_unless_valid
from jaxci.fits.numerics.whitening import Function, WhitenedFit, whitened_fit
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.constancy import constancy_at_generic_points
from jaxci.fits.solver.dense import Dense
from jaxci.fits.solver.problems import Parametrisation
from jaxci.fits.solver.solve import best_fit, constraints_on, range_ends
from jaxci.fits.targets.functions import (
    Functions,
    as_array_function,
    as_function,
    stated_bounds,
    states_bounds,
)

Bounds = tuple[MatrixLike | None, MatrixLike | None]


def unrestricted_fit(cov: MatrixLike, order: MatrixLike, *, mask: MatrixLike | None = None) -> Fit:
    """Regress each variable on those before it in the ordering.

    The function composes with `jax.jit`, `jax.vmap` and `jax.grad`, and follows JAX's precision
    setting.

    Parameters
    ----------
    cov : array, shape (d, d) or (d, d, d)
        The covariance matrix, or one for each equation: ``cov[j]`` is that for variable j.
    order : array of int, shape (d,)
        The variables, from source to sink.
    mask : array of bool, shape (d, d), optional
        ``mask[j, i]`` is False where the edge i → j is absent.

    Returns
    -------
    Fit
        Invalid traced arguments give NaN and ``converged=False``.

    Examples
    --------
    >>> fit = unrestricted_fit([[1.0, 0.5], [0.5, 1.25]], [0, 1])
    >>> float(fit.weights[1, 0]), float(fit.rss)
    (0.5, 2.0)
    """
    cov = arguments.as_covariance(cov, by_equation=True)
    d = len(cov)
    return _regress(cov, arguments.as_orders(order, d, ndim=1), arguments.as_mask(mask, d))


@compiled()
def _regress(cov: Array, order: Array, mask: Array | None) -> Fit:
    (cov,) = arguments.in_one_type(cov)
    cov, valid = arguments.usable(cov, order, mask)
    whitened = whitened_fit(cov, order, mask)
    return nan_unless_valid(
        Fit(whitened.centre, whitened.rss, jnp.array(True), jnp.int32(0)), valid
    )


def constrained_fit(
    cov: MatrixLike,
    order: MatrixLike,
    target: Functions | None,
    psi: MatrixLike | None,
    *,
    mask: MatrixLike | None = None,
    inequality: Functions | None = None,
    bounds: Bounds | None = None,
    equality: Functions | None = None,
) -> Fit:
    """Fit an ordering by least squares, subject to ``target(B) == psi``.

    The function composes with `jax.jit`, `jax.vmap` and `jax.grad`, and follows JAX's precision
    setting. Derivatives with respect to `cov`, `psi`, `bounds` and what the functions close over
    are implicit.

    Parameters
    ----------
    cov : array, shape (d, d) or (d, d, d)
        The covariance matrix, or one for each equation: ``cov[j]`` is that for variable j.
    order : array of int, shape (d,)
        The variables, from source to sink.
    target : callable or None
        A smooth JAX function from the weights (``B[j, i]`` is i → j) to a scalar or a vector.
        For the other constraints alone, pass None for both `target` and `psi`.
    psi : float, array or None
        The value that the target must take, in the target's shape.
    mask : array of bool, shape (d, d), optional
        ``mask[j, i]`` is False where the edge i → j is absent.
    inequality : callable or list of callables, optional
        Smooth JAX functions of the weights, all of whose values must be at least zero.
    bounds : (low, high), optional
        Lower and upper bounds on the weights, as numbers or in shape (d, d), with ±inf for none.
        They apply only to the edges that the ordering and the mask allow.
    equality : callable or list of callables, optional
        Smooth JAX functions of the weights, all of whose values must be zero.

    Returns
    -------
    Fit
        If no fit was found that meets the constraints, `converged` is False, `rss` is infinite and
        the weights are NaN; `status` says why. If a function is NaN at the unrestricted fit, so is
        `rss`.

    Examples
    --------
    >>> cov = [[1.0, 0.5], [0.5, 1.25]]
    >>> fit = constrained_fit(cov, [0, 1], lambda B: B[1, 0] ** 3, psi=8.0)
    >>> round(float(fit.weights[1, 0]), 3), round(float(fit.rss), 3), bool(fit.converged)
    (2.0, 4.25, True)
    >>> constrained_fit(cov, [0, 1], lambda B: B[1, 0] ** 3, psi=8.0, bounds=(0, 1)).status
    <Status.INFEASIBLE: 1>
    """
    cov = arguments.as_covariance(cov, by_equation=True)
    d = len(cov)
    order = arguments.as_orders(order, d, ndim=1)
    others = (bounds, inequality, equality)
    if (target is None) != (psi is None) or all(given is None for given in (target, *others)):
        raise ValueError(
            "Give both target and psi, or None for both and an inequality, an equality or bounds. "
            "For a fit without constraints, use unrestricted_fit."
        )
    values = arguments.as_values(np.zeros(0, np.float32) if psi is None else psi)
    dtype = arguments.float_type(cov, values)
    function = None
    if target is not None:
        function, shape = as_array_function(target, "target", d, dtype)
        if shape != values.shape:
            raise ValueError(
                f"The target returns {_in_words(shape)}, but psi is {_in_words(values.shape)}. "
                "They must match. For many fits, use jax.vmap."
            )
    other_constraints = _checked_constraints(order, dtype, mask, *others)
    # Bounds and inequalities make a large program, so a single fit skips the optimising compiler.
    fit = _fit if inequality is None and bounds is None else _unoptimised_fit
    return fit(cov, order, function, values, other_constraints)


class TargetRange(NamedTuple):
    """A target's range within a limit on the RSS. In a batch, each field gains the batch's axes.

    Attributes
    ----------
    low, high
        The least and the greatest value. Both are NaN unless the status is ``CONVERGED``.
    status
        An integer that equals a `Status`. It is ``INFEASIBLE`` if no fit is within the limit.
    """

    low: Array
    high: Array
    status: Array


def constrained_interval(
    cov: MatrixLike,
    order: MatrixLike,
    target: Function,
    limit: ArrayLike,
    mask: MatrixLike | None = None,
    bounds: Bounds | None = None,
    inequality: Functions | None = None,
    equality: Functions | None = None,
) -> TargetRange:
    """Return the range of ``target(B)`` over an ordering's fits whose RSS is at most `limit`.

    This inverts `constrained_fit`. You choose the limit, so any critical value works: for the
    likelihood ratio statistic it is ``best_rss * exp(critical / (n * d))``.

    The function composes with `jax.jit`, `jax.vmap` and `jax.grad`, and follows JAX's precision
    setting. Derivatives with respect to `cov`, `limit`, `bounds` and what the functions close over
    are implicit.

    Parameters
    ----------
    cov, order, mask, bounds, inequality, equality
        As in `constrained_fit`.
    target : callable
        A smooth JAX function from the weights (``B[j, i]`` is i → j) to a scalar.
    limit : float
        The largest RSS that is accepted.

    Returns
    -------
    TargetRange
        A named tuple of `low`, `high` and `status`. If the constraints split the accepted fits
        into several pieces, the range spans them all. The ends are NaN if `status` is not
        ``Status.CONVERGED``. ``INFEASIBLE`` means that no fit is within the limit, whereas after
        ``STALLED`` nothing is known about the range.

    Examples
    --------
    >>> cov = [[1.0, 0.5], [0.5, 1.25]]
    >>> found = constrained_interval(cov, [0, 1], lambda B: B[1, 0], 2.04, bounds=(0, 0.6))
    >>> print(f"{found.low:.3f} {found.high:.3f} {found.status == Status.CONVERGED}")
    0.300 0.600 True
    """
    cov = arguments.as_covariance(cov, by_equation=True)
    d = len(cov)
    order = arguments.as_orders(order, d, ndim=1)
    limit = arguments.as_limit(limit)
    dtype = arguments.float_type(cov, limit)
    other_constraints = _checked_constraints(order, dtype, mask, bounds, inequality, equality)
    return _interval(cov, order, as_function(target, d, dtype), limit, other_constraints)


class _OtherConstraints(NamedTuple):
    """The constraints other than the target, once they are checked."""

    mask: Any  # None or an array, like each of the bounds
    bounds: tuple[Any, Any] | None
    inequality: Function | None
    equality: Function | None


def _checked_constraints(
    order: Checked,
    dtype: np.dtype,
    mask: MatrixLike | None,
    bounds: Bounds | None,
    inequality: Functions | None,
    equality: Functions | None,
) -> _OtherConstraints:
    d = len(order)
    functions = [
        None if given is None else as_array_function(given, role, d, dtype)[0]
        for given, role in ((inequality, "inequality"), (equality, "equality"))
    ]
    mask = arguments.as_mask(mask, d)
    checked_bounds = (
        None if bounds is None else arguments.as_bounds(bounds, d, _known_edges(order, mask))
    )
    return _OtherConstraints(mask, checked_bounds, *functions)


def _known_edges(order: Checked, mask: Checked | None) -> np.ndarray | bool:
    """Return the edges that the fit is sure to have, or False if the arguments are traced."""
    if not isinstance(order, np.ndarray) or not isinstance(mask, np.ndarray | None):
        return False
    place = np.argsort(order)
    return (place[:, None] > place[None, :]) & (True if mask is None else mask)


def _in_words(shape: tuple[int, ...]) -> str:
    return f"an array of shape {shape}" if shape else "a scalar"


def _parametrise(
    cov: Array, whitened: WhitenedFit, other_constraints: _OtherConstraints
) -> tuple[Parametrisation, Function | None, Array]:
    """Choose the parametrisation: a `Box` if there are bounds, and otherwise whitened coordinates.

    An inequality that only bounds single weights is merged into the bounds. So also return the
    inequality that remains, if any, and whether the bounds are free of NaN.
    """
    mask, bounds, inequality, _ = other_constraints
    if bounds is None and not states_bounds(inequality):
        return Dense(whitened), inequality, jnp.array(True)
    edges = whitened.place[:, None] > whitened.place[None, :]
    edges = edges if mask is None else edges & mask
    low, high = (
        jnp.where(edges, jnp.asarray(side, cov.dtype), unbounded)
        for side, unbounded in zip(bounds or (-np.inf, np.inf), (-np.inf, np.inf), strict=True)
    )
    if inequality is not None and states_bounds(inequality):
        # Unlike `bounds`, an inequality must hold for the zeros of the absent edges too.
        stated_low, stated_high = stated_bounds(inequality, whitened.centre)
        low, high, inequality = jnp.maximum(low, stated_low), jnp.minimum(high, stated_high), None
    # An absent edge is fixed at zero. If its bounds exclude zero they cross, and no fit exists.
    low = jnp.where(edges, low, jnp.maximum(low, 0))
    high = jnp.where(edges, high, jnp.minimum(high, 0))
    box = Box((cov + cov.mT) / 2, whitened.centre, low, high, whitened.scale())
    return box, inequality, ~jnp.any(jnp.isnan(low) | jnp.isnan(high))


def _solve(
    cov: Array,
    order: Array,
    target: Function | None,
    psi: Array,
    other_constraints: _OtherConstraints,
) -> Fit:
    cov, psi = arguments.in_one_type(cov, psi)
    cov, valid = arguments.usable(cov, order, other_constraints.mask)
    valid &= jnp.all(jnp.isfinite(psi))
    whitened = whitened_fit(cov, order, other_constraints.mask)
    parametrisation, inequality, bounds_are_valid = _parametrise(cov, whitened, other_constraints)
    psi = jnp.where(valid, psi, 0)
    constraints, possible, is_finite = constraints_on(
        parametrisation, target, psi, other_constraints.equality, inequality
    )
    best = best_fit(parametrisation, constraints, possible & is_finite)
    weights, rss = parametrisation.weights(best.point), whitened.rss + best.increase
    fit = fit_or_failure(weights, rss, best.converged, best.stalled, best.iterations)
    return nan_unless_valid(fit, valid & bounds_are_valid & is_finite)


_fit = compiled()(_solve)
_unoptimised_fit = compiled(unoptimised=True)(_solve)


@compiled()
def _interval(
    cov: Array, order: Array, target: Function, limit: Array, other_constraints: _OtherConstraints
) -> TargetRange:
    cov, limit = arguments.in_one_type(cov, limit)
    cov, valid = arguments.usable(cov, order, other_constraints.mask)
    whitened = whitened_fit(cov, order, other_constraints.mask)
    parametrisation, inequality, bounds_are_valid = _parametrise(cov, whitened, other_constraints)
    constraints, possible, is_finite = constraints_on(
        parametrisation, None, jnp.zeros(0, cov.dtype), other_constraints.equality, inequality
    )
    constancy = constancy_at_generic_points(*lax.stop_gradient((parametrisation, target)))
    valid &= bounds_are_valid & is_finite & jnp.isfinite(limit) & ~jnp.isnan(constancy.value)
    best = best_fit(*lax.stop_gradient((parametrisation, constraints)), possible & valid)
    slack = jnp.where(valid, limit, 0) - whitened.rss
    has_fits = best.converged & (best.increase <= slack)
    no_early_stop = jnp.array([-np.inf, np.inf], cov.dtype)
    ends, converged = range_ends(
        parametrisation,
        constraints,
        target,
        slack,
        best.point,
        no_early_stop,
        has_fits,
        constancy.noise,
    )
    codes = jnp.select(
        [~valid, has_fits & jnp.all(converged), has_fits | (~best.converged & best.stalled)],
        [Status.INVALID.value, Status.CONVERGED.value, Status.STALLED.value],
        Status.INFEASIBLE.value,
    )
    low, high = jnp.where(codes == Status.CONVERGED.value, ends, jnp.nan)
    return TargetRange(low, high, codes)
