"""The solvers' tolerances. They follow the caller's precision, so each is derived from a type."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Tolerances(NamedTuple):
    """Relative errors, from the least to the greatest in float64."""

    eps: float  # the last digit
    rounding: float  # what a short chain of arithmetic leaves
    tie: float  # two optima that are each right to rounding, and differ by less, are the same
    feasible: float  # a point this near a constraint meets it
    accuracy: float  # a point that moves by less has not moved, although it rounds differently
    stationary: float  # a Gauss-Newton step this short ends the descent
    half: float  # half the digits, which is what a nearly singular system leaves


def tolerances(like: Array) -> Tolerances:
    """Return the tolerances for an array's type."""
    eps = float(jnp.finfo(like.dtype).eps)
    return Tolerances(
        eps=eps,
        rounding=100 * eps,
        tie=1000 * eps,
        feasible=eps**0.75,
        accuracy=eps**0.65,
        stationary=eps**0.6,
        half=eps**0.5,
    )
