"""`non_gaussian` against the bootstrap of the `lingam` package. Needs an otherwise idle machine.

That package needs an older SciPy than jaxci does, so it runs under another interpreter.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

import jaxci
from benchmarks import page

_PEER = """
import sys, time, numpy, lingam
rows = numpy.load(sys.argv[1])
started = time.perf_counter()
lingam.DirectLiNGAM().bootstrap(rows, n_sampling=100)
print(time.perf_counter() - started, lingam.__version__)
"""


def table(d: int, n: int, seed: int, density: float = 0.5) -> np.ndarray:
    """Return rows with exponential errors of unequal variances."""
    options = {"errors": "exponential", "variance_ratio": 9, "density": density}
    return jaxci.study.simulate(d, n, effect=True, seed=seed, **options).data.to_numpy()


def seconds(rows: np.ndarray) -> float:
    """Return the time of a fit and a region."""
    started = time.perf_counter()
    jaxci.fit(rows, "non_gaussian").region(0, 1)
    return time.perf_counter() - started


def peak(rows: np.ndarray) -> float:
    """Return the peak memory of a fit and a region, as a multiple of the table's size."""
    tracemalloc.start()
    seconds(rows)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak_bytes / rows.nbytes


def main() -> None:
    """Measure, and rewrite the paragraph in docs/performance.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that has the package lingam")
    python = parser.parse_args().python
    warnings.simplefilter("ignore", jaxci.AssumptionWarning)
    warnings.simplefilter("error", jaxci.SearchLimitWarning)
    seconds(table(3, 100, 0))  # so that the imports are not timed
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(5):
            rows = table(10, 1000, seed)
            np.save(path := Path(folder, "rows.npy"), rows)
            theirs, version = subprocess.check_output(
                [python, "-c", _PEER, path], text=True
            ).split()
            times.append([np.median([seconds(rows) for _ in range(3)]), float(theirs)])
    ours, theirs = np.transpose(times)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sparse = [seconds(table(20, 1000, seed, density=0.1)) for seed in range(5)]
    messages = [str(one.message) for one in caught if one.category is jaxci.SearchLimitWarning]
    stopped = sum("unordered" in message for message in messages)
    unlisted = sum("adjustment sets" in message for message in messages)
    medium, large = (table(6, n, 0) for n in (10**5, 10**6))
    text = (
        f"At d = 10 and n = 1,000, a fit and a region take {1000 * np.median(ours):.0f} ms. That "
        f"is {np.median(theirs / ours):,.0f} times as fast as 100 resamples of "
        "`DirectLiNGAM.bootstrap` "
        f"in lingam {version} (median of 5 tables; at least {min(theirs / ours):,.0f}). Twenty "
        f"variables with a tenth of all edges take {np.median(sparse):.0f} s (median of 5; at "
        f"most {max(sparse):.0f} s). Of those, {stopped} reach the limit on the search, and "
        f"{unlisted} have too many adjustment sets to list. "
        f"At d = 6, going from 100,000 rows to a million takes "
        f"{seconds(large) / seconds(medium):.1f} times as long, and the memory is "
        f"{peak(medium):.1f} and {peak(large):.1f} times the table's. {page.machine()}."
    )
    page.rewrite(page.DOCS / "performance.md", {"independent": text})


if __name__ == "__main__":
    main()
