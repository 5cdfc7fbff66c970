"""The part of an ordering that a total effect depends on, as its two solvers take it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxci.fits.numerics.linear_algebra import diagonal, entry


class Segment(NamedTuple):
    """The positions after the cause i, up to the effect j. Arrays have shape (d,)."""

    loadings: Array  # C_jk on the active positions, else 0
    scales: Array  # C_kk
    active: Array  # i < k ≤ j
    first: Array  # k = i
    distance: Array  # (ψ − ψ̂) C_ii, a scalar


class Shift(NamedTuple):
    """A solver's answer: the change X, and its `increase` ‖X‖²."""

    change: Array
    increase: Array
    converged: Array
    iterations: Array


def segment_of(lower: Array, i: Array, j: Array, psi: Array | float = 0.0) -> Segment:
    """Return the stretch between the positions i < j of a Cholesky factor, for the size `psi`."""
    positions = jnp.arange(len(lower))
    active = (positions > i) & (positions <= j)
    scales = diagonal(lower)
    row = entry(lower, j)
    distance = psi * entry(scales, i) - entry(row, i)
    return Segment(jnp.where(active, row, 0), scales, active, positions == i, distance)
