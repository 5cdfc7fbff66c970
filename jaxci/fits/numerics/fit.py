"""What the fitting functions return."""

import math
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.numerics.starts import Starts

# `Fit` must stay a tuple of four. So the sign of its NaN weights tells an infeasible fit from a
# stalled one. Indexing, `vmap` and pickling keep that sign, and a plain NaN reads as stalled.
_NO_SOLUTION = math.copysign(math.nan, -1)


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
        corner, rss = xp.asarray(self.weights)[..., 0, 0], xp.asarray(self.rss)
        impossible = xp.isinf(rss) & (self.converged | (xp.isnan(corner) & xp.signbit(corner)))
        codes = xp.select(
            [xp.isnan(rss), impossible, xp.asarray(self.converged)],
            [Status.INVALID.value, Status.INFEASIBLE.value, Status.CONVERGED.value],
            Status.STALLED.value,
        )
        return codes if traced or codes.ndim else Status(int(codes))


def outcome(weights: Array, rss: Array, search: Starts) -> Fit:
    """Return the fit that a search under constraints found, or the sign that it found none."""
    found = search.best.converged
    missing = jnp.where(search.stalled, np.nan, _NO_SOLUTION).astype(weights.dtype)
    return Fit(
        jnp.where(found, weights, missing),
        jnp.where(found, rss, jnp.inf),
        found,
        search.best.iterations,
    )


def spoil(fit: Fit, valid: Array) -> Fit:
    """Replace a fit of invalid arguments by NaN."""
    weights = jnp.where(valid, fit.weights, jnp.nan)
    rss = jnp.where(valid, fit.rss, jnp.nan)
    return Fit(weights, rss, fit.converged & valid, fit.iterations)
