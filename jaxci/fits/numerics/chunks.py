"""Run a batched JAX function on NumPy arrays, in float64 and in chunks of one size."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax import Array

Kernel = Callable[..., tuple[Array, ...]]
_IN_FLIGHT = 16  # chunks that are dispatched without waiting, which bounds an interrupt's delay


@contextmanager
def analysis_settings() -> Iterator[None]:
    """Compute in float64, without JAX's checks for NaN and ∞, which are valid results here."""
    with jax.enable_x64(), jax.debug_nans(False), jax.debug_infs(False):
        yield


def in_chunks(kernel: Kernel, size: int, *arrays: np.ndarray | Array) -> list[np.ndarray]:
    """Apply a batched kernel to the rows of non-empty arrays, and join each of its outputs.

    The last chunk is padded with copies of the last row, so that only one shape is compiled.
    """
    count = len(arrays[0])
    results = []
    with analysis_settings():
        for start in range(0, count, size):
            rows: slice | np.ndarray = slice(start, start + size)
            if start + size > count:
                rows = np.minimum(np.arange(start, start + size), count - 1)
            results.append(kernel(*(array[rows] for array in arrays)))
            if len(results) % _IN_FLIGHT == 0:
                jax.block_until_ready(results[-1])
    return [np.concatenate(list(map(np.asarray, x)))[:count] for x in zip(*results, strict=True)]
