"""An estimate of the Lagrangian's Hessian, for problems whose curvature varies with the direction.

It is the damped BFGS update of Powell (1978), doi:10.1007/BFb0067703, in its product form. The
inverse of the Hessian is LLᵀ, and each update adds a matrix of rank one to L. Only those terms are
stored, and when they fill the memory, the estimate starts again from the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxci.fits.numerics.linear_algebra import times

_MEMORY = 10  # the number of updates that are stored
_MIN_CURVATURE = 0.2  # an update is damped below this fraction of the expected curvature


class BfgsHessian(NamedTuple):
    """The factor L = I + stepsᵀ corrections of the inverse Hessian."""

    steps: Array  # (memory, unknowns)
    corrections: Array  # (memory, unknowns)
    updates: Array  # the number of rows that are in use

    def whiten(self, gradient: Array) -> Array:
        """Return Lᵀ times a gradient."""
        return gradient + times(self.corrections.T, times(self.steps, gradient))

    def unwhiten(self, change: Array) -> Array:
        """Return L times a whitened change."""
        return change + times(self.steps.T, times(self.corrections, change))

    def updated(self, step: Array, change: Array, expected_change: Array) -> "BfgsHessian":
        """Return the estimate after a step along which the gradient changed by `change`.

        `expected_change` is what the present estimate predicted. If it is zero, the update has no
        effect.
        """
        observed, expected = times(jnp.stack([change, expected_change]), step)
        curvature = jnp.maximum(observed, _MIN_CURVATURE * expected)
        weight = jnp.where(curvature > observed, (expected - curvature) / (expected - observed), 1)
        change = weight * change + (1 - weight) * expected_change
        correction = expected_change / jnp.sqrt(curvature * expected) - change / curvature
        correction = self.whiten(
            jnp.where((expected > 0) & jnp.isfinite(correction), correction, 0)
        )
        is_next = (jnp.arange(_MEMORY, dtype=jnp.int32) == self.updates)[:, None]
        is_full = self.updates == _MEMORY
        return BfgsHessian(
            steps=jnp.where(is_full, 0, jnp.where(is_next, step[None], self.steps)),
            corrections=jnp.where(is_next, correction[None], self.corrections),
            updates=jnp.where(is_full, 0, self.updates + 1),
        )


def identity_like(point: Array) -> BfgsHessian:
    """Return the estimate before any step."""
    zeros = jnp.zeros((_MEMORY, len(point)), point.dtype)
    return BfgsHessian(zeros, zeros, jnp.int32(0))
