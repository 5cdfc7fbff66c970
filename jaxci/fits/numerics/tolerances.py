"""The solvers' tolerances. They follow the caller's precision, so each is derived from a type."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Tolerances(NamedTuple):
    """Relative errors, from the least to the greatest in float64."""

    eps: float  # the machine precision
    rounding: float  # the rounding error of a short computation
    tie: float  # two optimal values that differ by less are treated as equal
    feasible: float  # a point within this distance of a constraint meets it
    accuracy: float  # a move of this size is negligible, but changes how the point rounds
    stationary: float  # a Gauss-Newton step this short ends the descent
    sqrt_eps: float  # half the digits, which is the accuracy of a nearly singular system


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
        sqrt_eps=eps**0.5,
    )
