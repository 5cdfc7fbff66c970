"""Time first calls, including their compilation.

Each measurement needs a new process, so `median_seconds` runs this file as a script.
"""

import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

import jaxci
from benchmarks.speed import processes
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect

NAMES = (
    "`constrained_fit`, `inequality=lambda B: B`",
    "`constrained_fit`, `inequality=lambda B: 1 - B.sum(axis=1)`",
    "a mediated effect's region",
    "after that, a direct effect's region",
)


def median_seconds(name: str, repeats: int) -> float:
    """Return the median time of one of the calls in `NAMES`, over `repeats` new processes."""
    seconds = [float(processes.python(["-P", __file__, name])) for _ in range(repeats)]
    return float(np.median(seconds))


def _measure(name: str) -> float:
    """Return the seconds of one call at d = 6, after the imports and the simulation of the data."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    data = jaxci.study.simulate(6, 1000, effect=True, seed=0).data
    model, fit = jaxci.fit(data), jaxci.constrained_fit
    problem = np.cov(data.T), [0, 2, 3, 4, 5, 1], TotalEffect(0, 1), 0.5
    calls: list[Callable[[], object]] = [
        lambda: fit(*problem, inequality=lambda b: b),
        lambda: fit(*problem, inequality=lambda b: 1 - b.sum(axis=1)),
        lambda: model.target_region(MediatedEffect(0, 1, through=[2])),
        lambda: model.target_region(DirectEffect(0, 1)),
    ]
    jax.jit(abs)(0.0)  # starts JAX's backend, which is not part of the call
    if name == NAMES[-1]:
        calls[-2]()
    started = time.perf_counter()
    jax.block_until_ready(calls[NAMES.index(name)]())
    return time.perf_counter() - started


if __name__ == "__main__":
    print(_measure(sys.argv[1]))
