"""Tell a function that is constant on a chart, up to rounding, from one that is merely small.

An entry of a matrix inverse can be zero in theory and 1e-17 in practice, while a target in small
units can be 1e-17 and matter. Size cannot tell them apart, but smoothness can: rounding error
changes as much over a minute step as over a long one. So a function counts as constant if its
changes are no larger than such a minute step explains, and are also negligible beside its changes
among unrestricted matrices. Neither test depends on the function's scale.

A function that is flat at the unrestricted fit need not be constant on the ball of accepted fits:
a threshold on a weight may be crossed only near the ball's edge. So `probe` looks all over it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxci.fits.numerics.tolerances import tolerances
from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.fits.solver.dense import Dense
from jaxci.fits.solver.problems import Parametrisation
from jaxci.fits.targets.functions import is_built_in

_SIZES = (0.03, 0.03, 0.3, 0.3, 1, 1, 3, 3)  # of the generic changes, relative to √RSS
_FULL_MATRICES = 5
_GENERIC = 12  # directions, each with its opposite
_AT_ONCE = 2**16  # entries of B, which bounds the memory


class Probe(NamedTuple):
    """A function at the unrestricted fit. Each field has the shape of the function's value."""

    value: Array
    constant: Array
    noise: Array  # the rounding error of a constant component, and zero for the others


def probe(whitened: WhitenedFit, target: Function, slack: Array | float = 0.0) -> Probe:
    """Tell whether each component of the target is constant, on the ball of `slack` and beyond."""
    if is_built_in(target):
        return generic_probe(Dense(whitened), target)
    large, edge = (
        jnp.sqrt(whitened.rss),
        jnp.sqrt(jnp.maximum(jnp.asarray(slack, whitened.rss.dtype), 0)),
    )
    radii = jnp.stack([0.03 * large, edge / 2, edge, jnp.maximum(2 * edge, large)])
    values = _all_over(whitened, target, jnp.concatenate([radii, _nudge(radii) * radii]))
    there, nudged = (part.reshape(-1, *values.shape[2:]) for part in jnp.split(values, 2, axis=1))
    full = _full_matrices(len(whitened.place), radii.dtype)
    others = jax.vmap(target)(jnp.concatenate([whitened.centre[None], full]))
    return _judge(others[0], there, nudged, others[1:])


def generic_probe(space: Parametrisation, function: Function) -> Probe:
    """Probe at a few points in general position.

    That settles it for a built-in target, since a ratio of polynomials that is not constant
    differs at almost any two points. Another function could still vary elsewhere.
    """
    count, d, dtype = len(_SIZES), space.d, space.scale.dtype
    drawn = np.random.default_rng(0).normal(size=(count, d, d)) * (2 / d) ** 0.5
    changes = np.array(_SIZES)[:, None, None] * drawn
    changes = np.vstack([0 * changes[:1], changes, _nudge(space.scale) * changes]).astype(dtype)
    values = jax.vmap(function)(jnp.concatenate([space.nearby(changes), _full_matrices(d, dtype)]))
    centre, there, nudged, elsewhere = jnp.split(values, [1, 1 + count, 1 + 2 * count])
    return _judge(centre[0], there, nudged, elsewhere)


def _nudge(like: Array) -> float:
    """Return the factor that moves a point far enough to round differently, and no farther."""
    return 1 + tolerances(like).accuracy


def _full_matrices(d: int, dtype: np.dtype) -> np.ndarray:
    """Return small matrices without the zeros of an ordering."""
    drawn = np.random.default_rng(0).normal(size=(_FULL_MATRICES, d, d))
    return (drawn / (3 * d**0.5)).astype(dtype)


def _judge(value: Array, there: Array, nudged: Array, elsewhere: Array) -> Probe:
    tol = tolerances(value)

    def largest(changes: Array) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(changes), jnp.abs(changes), 0), axis=0)

    jitter = largest(nudged - there)
    size = jnp.abs(value) + largest(elsewhere[1:] - elsewhere[:-1])
    noise = jnp.minimum(tol.eps**-0.35 * jitter, tol.eps**0.7 * size)
    constant = jnp.all(jnp.abs(there - value[None]) <= noise[None], axis=0)
    return Probe(value, constant, jnp.where(constant, noise, 0))


def _all_over(whitened: WhitenedFit, target: Function, radii: Array) -> Array:
    """Return the target's values: (directions, radii, components …).

    The directions are generic ones, and those in which each weight grows and falls fastest.
    """
    d = len(whitened.place)
    drawn = np.random.default_rng(0).normal(size=(_GENERIC, d * (d - 1) // 2))
    generic = jnp.asarray(drawn / np.linalg.norm(drawn, axis=1, keepdims=True), radii.dtype)
    effects, causes = (jnp.asarray(positions) for positions in np.tril_indices(d, -1))
    count = 2 * (_GENERIC + len(causes))

    def along(number: Array) -> Array:
        k, edge = number // 2, jnp.maximum(number // 2 - _GENERIC, 0)
        marked = (whitened.place == effects[edge])[:, None] & (whitened.place == causes[edge])[
            None, :
        ]
        steepest = whitened.direction(marked.astype(radii.dtype))
        direction = jnp.where(k < _GENERIC, generic[k % _GENERIC], steepest)
        # B is linear in the point, so one product serves all the radii.
        change = whitened.at(jnp.where(number % 2 == 0, direction, -direction)) - whitened.centre
        return jax.vmap(lambda radius: target(whitened.centre + radius * change))(radii)

    # Equal groups, since a shorter last one would be compiled apart.
    groups = -(-count * len(radii) * d * d // _AT_ONCE)
    numbers = jnp.minimum(jnp.arange(groups * -(-count // groups)), count - 1).reshape(groups, -1)
    values = lax.map(jax.vmap(along), numbers)
    return values.reshape(-1, *values.shape[2:])[:count]
