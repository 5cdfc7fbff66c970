"""The distributions of the errors in a simulation. Each has mean 0 and variance 1."""

import math
from collections.abc import Callable

import numpy as np

Sampler = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]

_LOGNORMAL_MEAN = math.exp(0.5)
_LOGNORMAL_DEVIATION = math.sqrt(math.e * (math.e - 1))

DISTRIBUTIONS: dict[str, Sampler] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-math.sqrt(3), math.sqrt(3), shape),
    "exponential": lambda rng, shape: rng.standard_exponential(shape) - 1,
    "t5": lambda rng, shape: rng.standard_t(5, shape) * math.sqrt(3 / 5),
    "lognormal": lambda rng, shape: (
        (rng.lognormal(size=shape) - _LOGNORMAL_MEAN) / _LOGNORMAL_DEVIATION
    ),
    "heteroscedastic": lambda rng, shape: rng.standard_normal(shape),  # before it is rescaled
}
