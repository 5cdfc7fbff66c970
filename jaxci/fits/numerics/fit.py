"""What the fitting functions return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Fit(NamedTuple):
    """A least-squares fit. In a batch, each field gains the batch's axes.

    Attributes
    ----------
    weights
        ``weights[j, i]`` is the direct effect of i on j, in the covariance's own order.
    rss
        The sum of the residual variances. It is infinite if no fit meets the constraint.
    converged
        Whether the solver met its tolerance. If not, do not use the other fields.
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


def spoil(fit: Fit, valid: Array) -> Fit:
    """Replace a fit of invalid arguments by NaN."""
    weights = jnp.where(valid, fit.weights, jnp.nan)
    rss = jnp.where(valid, fit.rss, jnp.nan)
    return Fit(weights, rss, fit.converged & valid, fit.iterations)
