"""The input and the output of the two solvers for a fixed total effect.

C is the Cholesky factor of the covariance in a given ordering, in which the cause has position i
and the effect position j.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxci.fits.numerics.linear_algebra import diagonal, entry


class Segment(NamedTuple):
    """The positions k after the cause, up to and including the effect. Arrays have shape (d,)."""

    loadings: Array  # C_jk in the segment, and 0 elsewhere
    scales: Array  # C_kk, the residual standard deviations
    active: Array  # whether i < k ≤ j
    is_cause: Array  # whether k = i
    distance: Array  # (ψ − ψ̂) C_ii, a scalar: how far the total effect must move


class WhitenedChange(NamedTuple):
    """The change X to the unrestricted fit, as in whitening.py, and the RSS's `increase` ‖X‖²."""

    change: Array
    increase: Array
    converged: Array
    iterations: Array


def segment_of(lower: Array, i: Array, j: Array, psi: Array | float = 0.0) -> Segment:
    """Return the segment for the positions i < j of the factor `lower`, and the total effect ψ."""
    positions = jnp.arange(len(lower))
    active = (positions > i) & (positions <= j)
    scales = diagonal(lower)
    row = entry(lower, j)
    distance = psi * entry(scales, i) - entry(row, i)
    return Segment(jnp.where(active, row, 0), scales, active, positions == i, distance)
