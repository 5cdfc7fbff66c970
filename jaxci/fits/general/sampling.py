"""Evaluate a target all over a chart, to find where it is not constant.

A function that is flat at the unrestricted fit need not be constant on the ball of accepted fits:
a threshold on a weight may be crossed only near the ball's edge.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.starts import generic_directions, weight_direction

_GENERIC = 24
_AT_ONCE = 2**16  # entries of B, which bounds the memory


def survey_radii(chart: Chart, slack: Array) -> Array:
    """Return the radii to look at: inside the ball, on its edge, and well outside."""
    radius = jnp.sqrt(jnp.maximum(slack, 0))
    return jnp.stack([radius / 2, radius, jnp.maximum(2 * radius, jnp.sqrt(chart.rss))])


def survey_direction(chart: Chart, k: Array) -> Array:
    """Return generic directions, then those in which each weight is greatest and least."""
    generic = jnp.asarray(generic_directions(_GENERIC, chart))[k % _GENERIC]
    return jnp.where(k < _GENERIC, generic, weight_direction(chart, jnp.maximum(k - _GENERIC, 0)))


def survey(chart: Chart, target: Function, radii: Array) -> Array:
    """Return the target's values: (directions, radii, components …)."""
    d = len(chart.place)
    count = _GENERIC + d * (d - 1)

    def along(k: Array) -> Array:
        # B is linear in the point, so one product serves all the radii.
        change = chart.at(survey_direction(chart, k)) - chart.centre
        return jax.vmap(lambda radius: target(chart.centre + radius * change))(radii)

    # Equal groups, since a shorter last one would be compiled apart.
    groups = -(-count * len(radii) * d * d // _AT_ONCE)
    numbers = jnp.minimum(jnp.arange(groups * -(-count // groups)), count - 1).reshape(groups, -1)
    values = lax.map(jax.vmap(along), numbers)
    return values.reshape(-1, *values.shape[2:])[:count]
