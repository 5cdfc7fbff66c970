"""Time cold starts: programs in processes of their own."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.speed.regions import timed

ROOT = Path(__file__).resolve().parents[2]

SACHS = "import jaxci; print(jaxci.fit(jaxci.datasets.sachs(), covariates=['PKA']).regions())"


def python(arguments: Sequence[str]) -> str:
    """Run Python on this checkout of jaxci, without stored compilations."""
    settings = {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | settings,
        capture_output=True,
        encoding="utf-8",
    )
    if done.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{done.stderr}")
    return done.stdout


def whole_processes(programs: Sequence[Sequence[str]], repeats: int) -> np.ndarray:
    """Return the median seconds of each program. They alternate, so all see the same load."""
    seconds = [[timed(python, program)[1] for program in programs] for _ in range(repeats)]
    return np.median(seconds, axis=0)
