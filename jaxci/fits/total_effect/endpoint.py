"""An endpoint of one ordering's interval, as a differentiable function of its Cholesky factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.implicit import as_root
from jaxci.fits.total_effect import reduced
from jaxci.fits.total_effect.stretch import stretch_of


class Reach(NamedTuple):
    """The problem `reduced.widest` for one ordering. Its interval is centre ± F / scale."""

    loadings: Array
    variances: Array
    active: Array
    slack: Array
    centre: Array  # ψ̂
    scale: Array  # C_ii

    def solve(self) -> reduced.Solution:
        """Maximise F, without derivatives."""
        fixed = lax.stop_gradient(self)
        return reduced.widest(fixed.loadings, fixed.variances, fixed.active, fixed.slack)

    def endpoint(self, z: Array, side: Array) -> Array:
        """Return the low (`side` −1) or high (1) end, given the maximum z.

        By the envelope theorem the first derivative is right even if z is held fixed, as long as
        it is kept on the boundary.
        """
        cost = jnp.sum(self.variances * z**2)
        # Without slack the interval is a point, and the root would have no derivative.
        spent = cost > 0
        z *= jnp.sqrt(jnp.where(spent, self.slack, 1) / jnp.where(spent, cost, 1))
        return self.centre + side * jnp.sum(reduced.terms(self.loadings, z)) / self.scale

    def moving(self, z: Array) -> Array:
        """Return the maximum z with its own derivatives, which higher ones of the endpoint need."""
        fixed = lax.stop_gradient(self)
        rate = jnp.vdot(z, reduced.slope(fixed.loadings, z))
        multiplier = fixed.slack / jnp.where(rate > 0, rate, 1)
        return as_root(_conditions, (self, rate > 0), jnp.append(z, multiplier))[:-1]


def reach_of(lower: Array, i: Array, j: Array, slack: Array) -> Reach:
    """Return the problem for the positions i < j of a Cholesky factor, at a slack in the RSS."""
    stretch = stretch_of(lower, i, j)
    variances = stretch.scales**2
    loadings = jnp.where(stretch.loadings < 0, -stretch.loadings, stretch.loadings)
    centre = lower[j, i] / lower[i, i]
    return Reach(loadings, variances, stretch.active, slack, centre, jnp.abs(lower[i, i]))


def _conditions(problem: tuple[Reach, Array], unknowns: Array) -> Array:
    """Return what vanishes at the widest z and its Lagrange multiplier."""
    reach, regular = problem
    z = unknowns[:-1]
    multiplier = unknowns[-1]
    slope = reduced.slope(reach.loadings, jnp.where(reach.active, z, 0))
    stationarity = reach.variances * z - jnp.where(reach.active, multiplier * slope, 0)
    miss = jnp.sum(reach.variances * z**2) - reach.slack
    return jnp.where(regular, jnp.append(stationarity, miss), unknowns)
