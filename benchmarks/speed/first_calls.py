"""Time first calls, with their compilation. Each needs a process of its own.

Run as a script, this times one call in whichever jaxci it imports, so it uses only released names.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxci
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect

RELEASE = "47bea12"
NAMES = (
    "`constrained_fit`, `inequality=lambda B: B`",
    "`constrained_fit`, `inequality=lambda B: 1 - B.sum(axis=1)`",
    "a mediated effect's region",
    "after that, a direct effect's region",
)
_ROOT = Path(__file__).resolve().parents[2]


def compare(repeats: int) -> dict[str, np.ndarray]:
    """Return median seconds: in the earlier release, now, and now with a persistent cache."""
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASE, "jaxci"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        now = {"PYTHONPATH": str(_ROOT)}
        cached = now | {
            "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        found = {}
        for name in NAMES:
            _apart(name, cached)
            settings = {"PYTHONPATH": folder}, now, cached
            times = [[_apart(name, one) for one in settings] for _ in range(repeats)]
            found[name] = np.median(times, axis=0)
    return found


def _apart(name: str, settings: dict[str, str]) -> float:
    command = [sys.executable, "-P", __file__, name]
    return float(subprocess.check_output(command, env=os.environ | settings))


def _measure(name: str) -> float:
    """Return the seconds of one call at d = 6, after the imports and with the data at hand."""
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
    jax.jit(abs)(0.0)
    if name == NAMES[-1]:
        calls[-2]()
    started = time.perf_counter()
    jax.block_until_ready(calls[NAMES.index(name)]())
    return time.perf_counter() - started


if __name__ == "__main__":
    print(_measure(sys.argv[1]))
