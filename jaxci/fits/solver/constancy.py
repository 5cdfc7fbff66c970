"""Decide whether a function of the weights is constant on a structure's fits, or merely small.

An entry of a matrix inverse can be zero in theory and 1e-17 in practice, while a target in small
units can be 1e-17 and matter. Their size does not distinguish them, but their smoothness does:
rounding error changes as much over a minute step as over a long one. So a function counts as
constant if its changes over long steps are comparable to those over minute steps, and are also
negligible beside its changes among matrices that follow no ordering. Neither comparison depends on
the function's scale.

A function that is flat at the unrestricted fit need not be constant on the accepted fits, which
form a ball in whitened coordinates. For instance, a threshold on a weight may be crossed only near
the ball's surface. So `constancy_on_ball` evaluates a user's function throughout the ball.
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

_GENERIC_DISTANCES = (0.03, 0.03, 0.3, 0.3, 1, 1, 3, 3)  # from the unrestricted fit, in √RSS
_FULL_MATRICES = 5
_GENERIC_DIRECTIONS = 12  # each is used with its opposite
_ENTRIES_AT_ONCE = 2**16  # of weight matrices, which limits the memory


class Constancy(NamedTuple):
    """The result of the check. Each field has the shape of the function's value."""

    value: Array  # at the unrestricted fit
    constant: Array
    noise: Array  # the rounding error of a constant component, and zero for the others


def constancy_on_ball(
    whitened: WhitenedFit, target: Function, slack: Array | float = 0.0
) -> Constancy:
    """Check each component of the target on the fits within `slack`, and on some beyond it."""
    if is_built_in(target):
        return constancy_at_generic_points(Dense(whitened), target)
    large = jnp.sqrt(whitened.rss)
    ball_radius = jnp.sqrt(jnp.maximum(jnp.asarray(slack, whitened.rss.dtype), 0))
    radii = jnp.stack(
        [0.03 * large, ball_radius / 2, ball_radius, jnp.maximum(2 * ball_radius, large)]
    )
    all_radii = jnp.concatenate([radii, _perturbation_factor(radii) * radii])
    values = _values_on_spheres(whitened, target, all_radii)
    moved, perturbed = (
        part.reshape(-1, *values.shape[2:]) for part in jnp.split(values, 2, axis=1)
    )
    full = _full_matrices(len(whitened.place), radii.dtype)
    others = jax.vmap(target)(jnp.concatenate([whitened.centre[None], full]))
    return _compare_changes(others[0], moved, perturbed, others[1:])


def constancy_at_generic_points(parametrisation: Parametrisation, function: Function) -> Constancy:
    """Check each component of the function at a few points that are drawn with a fixed seed.

    That is conclusive for a built-in target, since a ratio of polynomials that is not constant
    differs at almost any two points. Another function could still vary elsewhere.
    """
    count, d, dtype = len(_GENERIC_DISTANCES), parametrisation.d, parametrisation.scale.dtype
    drawn = np.random.default_rng(0).normal(size=(count, d, d)) * (2 / d) ** 0.5
    changes = np.array(_GENERIC_DISTANCES)[:, None, None] * drawn
    factor = _perturbation_factor(parametrisation.scale)
    changes = np.vstack([0 * changes[:1], changes, factor * changes]).astype(dtype)
    matrices = jnp.concatenate([parametrisation.weights_after(changes), _full_matrices(d, dtype)])
    values = jax.vmap(function)(matrices)
    centre, moved, perturbed, at_full_matrices = jnp.split(values, [1, 1 + count, 1 + 2 * count])
    return _compare_changes(centre[0], moved, perturbed, at_full_matrices)


def _perturbation_factor(like: Array) -> float:
    """Return the factor that moves a point far enough to round differently, and no farther."""
    return 1 + tolerances(like).accuracy


def _full_matrices(d: int, dtype: np.dtype) -> np.ndarray:
    """Return matrices of small entries, without the zeros that an ordering imposes."""
    drawn = np.random.default_rng(0).normal(size=(_FULL_MATRICES, d, d))
    return (drawn / (3 * d**0.5)).astype(dtype)


def _compare_changes(
    value: Array, moved: Array, perturbed: Array, at_full_matrices: Array
) -> Constancy:
    """Apply the module's rule to a function's values.

    `value` is at the unrestricted fit, `moved` at other fits, and `perturbed` a minute step from
    each of those.
    """
    tol = tolerances(value)

    def largest(changes: Array) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(changes), jnp.abs(changes), 0), axis=0)

    minute_change = largest(perturbed - moved)
    magnitude = jnp.abs(value) + largest(at_full_matrices[1:] - at_full_matrices[:-1])
    noise = jnp.minimum(tol.eps**-0.35 * minute_change, tol.eps**0.7 * magnitude)
    constant = jnp.all(jnp.abs(moved - value[None]) <= noise[None], axis=0)
    return Constancy(value, constant, jnp.where(constant, noise, 0))


def _values_on_spheres(whitened: WhitenedFit, target: Function, radii: Array) -> Array:
    """Return the target around the unrestricted fit, in shape (directions, radii, components …).

    The directions are generic ones, and those in which each weight grows and falls fastest.
    """
    d = len(whitened.place)
    drawn = np.random.default_rng(0).normal(size=(_GENERIC_DIRECTIONS, d * (d - 1) // 2))
    generic = jnp.asarray(drawn / np.linalg.norm(drawn, axis=1, keepdims=True), radii.dtype)
    effects, causes = (jnp.asarray(positions) for positions in np.tril_indices(d, -1))
    count = 2 * (_GENERIC_DIRECTIONS + len(causes))

    def values_along(number: Array) -> Array:
        k, edge = number // 2, jnp.maximum(number // 2 - _GENERIC_DIRECTIONS, 0)
        is_effect = (whitened.place == effects[edge])[:, None]
        is_edge = is_effect & (whitened.place == causes[edge])[None, :]
        steepest = whitened.direction(is_edge.astype(radii.dtype))
        direction = jnp.where(k < _GENERIC_DIRECTIONS, generic[k % _GENERIC_DIRECTIONS], steepest)
        # B is linear in the point, so one product serves all the radii.
        change = whitened.at(jnp.where(number % 2 == 0, direction, -direction)) - whitened.centre
        return jax.vmap(lambda radius: target(whitened.centre + radius * change))(radii)

    # The groups have equal sizes, since a shorter last one would be compiled separately.
    groups = -(-count * len(radii) * d * d // _ENTRIES_AT_ONCE)
    numbers = jnp.minimum(jnp.arange(groups * -(-count // groups)), count - 1).reshape(groups, -1)
    values = lax.map(jax.vmap(values_along), numbers)
    return values.reshape(-1, *values.shape[2:])[:count]
