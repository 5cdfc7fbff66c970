"""The gradient of a target at many weight matrices, from NumPy and in float64."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxci.batches.stretches import in_chunks
from jaxci.fits.numerics.chart import Function
from jaxci.fits.numerics.compiling import compiled

_CHUNK = 32


def gradients(target: Function, weights: np.ndarray) -> np.ndarray:
    """Return the gradient at each matrix: (count, d, d)."""
    return in_chunks(partial(_gradients, target), _CHUNK, weights)[0]


@compiled()
def _gradients(target: Function, weights: Array) -> tuple[Array]:
    return (jax.vmap(jax.grad(target))(weights),)
