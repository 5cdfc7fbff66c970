"""Evaluate a target and its gradient on batches, from NumPy and in float64."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.numerics.chunks import in_chunks
from jaxci.fits.numerics.compiling import compiled
from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.fits.solver.constancy import constancy_at_generic_points, constancy_on_ball
from jaxci.fits.solver.dense import Dense

CHUNK = 8  # the number of structures in one call of a compiled function
_ENTRIES_PER_CHUNK = 2**14  # of weight matrices, where a function is only evaluated at them


def values(
    whitened_fits: WhitenedFit, target: Function, slack: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the target at each unrestricted fit, and whether it is constant in that structure.

    Constancy is checked on the fits within each `slack`, and on some beyond it. A constant that is
    zero up to its rounding error, as an entry of a matrix inverse can be, is returned as zero.
    """
    slack = np.zeros(len(whitened_fits.rss)) if slack is None else slack
    # The check needs a finite slack, and it includes distant fits in any case.
    slack = np.clip(slack, 0, whitened_fits.rss)
    value, constant, noise = in_chunks(partial(_constancy, target), CHUNK, slack, *whitened_fits)
    return np.where(constant & (np.abs(value) <= noise), 0.0, value), constant


def evaluate(function: Function, weights: np.ndarray) -> np.ndarray:
    """Return a function's value at each matrix."""
    return in_chunks(partial(_evaluate, function), _chunk_size(weights), weights)[0]


def gradients(function: Function, weights: np.ndarray) -> np.ndarray:
    """Return a function's gradient at each matrix: (count, d, d)."""
    return in_chunks(partial(_gradients, function), _chunk_size(weights), weights)[0]


def values_and_errors(whitened_fits: WhitenedFit, function: Function) -> list[np.ndarray]:
    """Return a vector function at each unrestricted fit, and how it varies in that structure.

    The three arrays hold each component's value, the norm of its gradient in whitened coordinates
    (which is proportional to its delta-method standard error), and whether it is constant.
    """
    return in_chunks(partial(_values_and_errors, function), CHUNK, *whitened_fits)


def _chunk_size(weights: np.ndarray) -> int:
    return int(np.clip(_ENTRIES_PER_CHUNK // weights[0].size, CHUNK, 128))


@compiled()
def _constancy(target: Function, slack: Array, *fields: Array) -> tuple[Array, ...]:
    return tuple(jax.vmap(constancy_on_ball, (0, None, 0))(WhitenedFit(*fields), target, slack))


@compiled()
def _values_and_errors(function: Function, *fields: Array) -> tuple[Array, ...]:
    def at_one_fit(whitened: WhitenedFit) -> tuple[Array, ...]:
        value, constant, _ = constancy_at_generic_points(Dense(whitened), function)
        jacobian = jax.jacrev(lambda point: function(whitened.at(point)))(whitened.origin())
        return value, jnp.linalg.norm(jacobian, axis=1), constant

    return jax.vmap(at_one_fit)(WhitenedFit(*fields))


@compiled()
def _evaluate(function: Function, weights: Array) -> tuple[Array]:
    return (jax.vmap(function)(weights),)


@compiled()
def _gradients(function: Function, weights: Array) -> tuple[Array]:
    return (jax.vmap(jax.grad(function))(weights),)
