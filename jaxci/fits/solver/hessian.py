"""An estimate of the Lagrangian's Hessian, for a function that bends far more in some directions.

It is the damped BFGS update of Powell (1978), doi:10.1007/BFb0067703, in its product form. The
inverse of the Hessian is LLᵀ, and each update adds a matrix of rank one to L. Only those terms are
stored, and when they fill the memory, the estimate starts again from the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxci.fits.numerics.linear_algebra import times

_MEMORY = 10
_MIN_CURVATURE = 0.2  # Powell's share of the expected curvature, below which an update is damped


class Hessian(NamedTuple):
    """L = I + stepsᵀ turns."""

    steps: Array  # (memory, unknowns), like the turns
    turns: Array
    updates: Array

    def whiten(self, gradient: Array) -> Array:
        """Return Lᵀ times a gradient."""
        return gradient + times(self.turns.T, times(self.steps, gradient))

    def restore(self, change: Array) -> Array:
        """Return L times a whitened change."""
        return change + times(self.steps.T, times(self.turns, change))

    def updated(self, step: Array, change: Array, expected_change: Array) -> "Hessian":
        """Learn from the change in the gradient along a step, unless none was expected."""
        met, expected = times(jnp.stack([change, expected_change]), step)
        curvature = jnp.maximum(met, _MIN_CURVATURE * expected)
        trust = jnp.where(curvature > met, (expected - curvature) / (expected - met), 1)
        change = trust * change + (1 - trust) * expected_change
        turn = expected_change / jnp.sqrt(curvature * expected) - change / curvature
        turn = self.whiten(jnp.where((expected > 0) & jnp.isfinite(turn), turn, 0))
        is_next = (jnp.arange(_MEMORY, dtype=jnp.int32) == self.updates)[:, None]
        is_full = self.updates == _MEMORY
        return Hessian(
            steps=jnp.where(is_full, 0, jnp.where(is_next, step[None], self.steps)),
            turns=jnp.where(is_next, turn[None], self.turns),
            updates=jnp.where(is_full, 0, self.updates + 1),
        )


def identity_like(point: Array) -> Hessian:
    """Return the estimate before any step."""
    none = jnp.zeros((_MEMORY, len(point)), point.dtype)
    return Hessian(none, none, jnp.int32(0))
