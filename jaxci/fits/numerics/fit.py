"""What the fitting functions return."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(IntEnum):
    """How a fit ended.

    Attributes
    ----------
    CONVERGED
        The fit meets the constraints, and the solver met its tolerance.
    INFEASIBLE
        No fit meets the constraints. That is certain if the ordering fixes a built-in target at
        another value, or if the bounds cross. Otherwise every start ended where no step reduces
        the violation.
    STALLED
        The solver gave up. A fit may exist, so this is no evidence against ψ.
    INVALID
        A traced argument is invalid, or a function is NaN at the unrestricted fit.

    Examples
    --------
    >>> from jaxci import restricted_fit
    >>> restricted_fit([[1.0, 0.5], [0.5, 1.25]], [1, 0], cause=0, effect=1, psi=1.0).status
    <Status.INFEASIBLE: 1>
    """

    CONVERGED = 0
    INFEASIBLE = 1
    STALLED = 2
    INVALID = 3


class Fit(NamedTuple):
    """A least-squares fit. In a batch, each field gains the batch's axes.

    Attributes
    ----------
    weights
        ``weights[j, i]`` is the direct effect of i on j, in the covariance's own order.
    rss
        The sum of the residual variances. It is infinite if no fit was found under the constraints.
    converged
        Whether the solver met its tolerance. If not, do not use the other fields, and see `status`.
    iterations
        The solver's steps, over all its starts.

    Examples
    --------
    >>> from jaxci import unrestricted_fit
    >>> fit = unrestricted_fit([[1.0, 0.5], [0.5, 1.25]], [0, 1])
    >>> fit.weights.tolist(), float(fit.rss), bool(fit.converged)
    ([[0.0, 0.0], [0.5, 0.0]], 2.0, True)
    """

    weights: Array
    rss: Array
    converged: Array
    iterations: Array

    @property
    def status(self) -> Status | Array | np.ndarray:
        """Why the fit ended: a `Status`, or in a batch an array of their values."""
        traced = any(isinstance(field, jax.core.Tracer) for field in self)
        xp = jnp if traced else np
        rss, converged, iterations = map(xp.asarray, self[1:])
        # These comparisons also hold once `nan_to_num` has replaced NaN and infinity.
        is_invalid, has_no_fit = ~(rss > 0), rss >= jnp.finfo(rss.dtype).max
        codes = xp.select(
            [is_invalid, has_no_fit & (converged | (iterations % 2 == 0)), converged],
            [Status.INVALID.value, Status.INFEASIBLE.value, Status.CONVERGED.value],
            Status.STALLED.value,
        )
        return codes if traced or codes.ndim else Status(int(codes))


def fit_or_failure(
    weights: Array, rss: Array, converged: Array, stalled: Array, iterations: Array
) -> Fit:
    """Return the fit that a constrained search found, or one that records why it found none.

    Users unpack a `Fit` into its four fields and rebuild it from them, so the reason for a failure
    must be stored in one of those. The floating-point fields will not do, since users clean them
    with functions such as `nan_to_num`. So the iteration count of a failed search is rounded up: to
    an odd number if it stalled, and to an even one if no fit exists. `Fit.status` reads that.
    """
    rounded = iterations + (iterations + stalled.astype(iterations.dtype)) % 2
    return Fit(
        jnp.where(converged, weights, jnp.nan),
        jnp.where(converged, rss, jnp.inf),
        converged,
        jnp.where(converged, iterations, rounded),
    )


def nan_unless_valid(fit: Fit, valid: Array) -> Fit:
    """Return the fit, or one that is NaN and not converged if its arguments were invalid."""
    weights = jnp.where(valid, fit.weights, jnp.nan)
    rss = jnp.where(valid, fit.rss, jnp.nan)
    return Fit(weights, rss, fit.converged & valid, fit.iterations)
