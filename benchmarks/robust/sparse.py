"""Time, memory and width on Erdős–Rényi graphs. Needs Linux, and an otherwise idle machine."""

import math
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import stats

import jaxci
from benchmarks import page
from benchmarks.speed import baseline
from jaxci.study.generator import Simulation

DATA_SETS = {50: 11, 100: 21, 200: 5, 500: 3}
ROWS = 1000


class Outcome(NamedTuple):
    """The time, the width and the coverage of one region."""

    seconds: float
    width: float  # relative to the t interval that adjusts for the cause's true ancestors
    covered: bool


def oracle_width(drawn: Simulation) -> float:
    """Return the width of the 95% t interval that adjusts for the true ancestors of the cause."""
    ancestors = np.flatnonzero(drawn.total_effects[0])[1:]
    values = drawn.data.to_numpy()[:, [*ancestors, 0, 1]]
    upper = np.linalg.qr(values - values.mean(axis=0), mode="r")
    dof = ROWS - len(ancestors) - 2
    return 2 * stats.t.isf(0.025, dof) * abs(upper[-1, -1] / upper[-2, -2]) / math.sqrt(dof)


def measure(d: int, edges: int) -> tuple[list[Outcome], int]:
    """Return the outcome on each data set, and the peak memory of the process in bytes."""
    warnings.simplefilter("ignore", jaxci.SearchLimitWarning)
    jaxci.fit(jaxci.study.simulate(3, 100).data, "robust").region(0, 1)  # loads the modules
    outcomes = []
    for seed in range(DATA_SETS[d]):
        drawn = jaxci.study.simulate(
            d, ROWS, density=2 * edges / (d - 1), graph="erdos_renyi", effect=True, seed=seed
        )
        started = time.perf_counter()
        region = jaxci.confidence_region(drawn.data, 0, 1, method="robust")
        seconds = time.perf_counter() - started
        covered = drawn.total_effects[1, 0] in region
        outcomes.append(Outcome(seconds, region.width / oracle_width(drawn), covered))
    return outcomes, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def baseline_seconds() -> float:
    """Return the median time of the paper's algorithm at d = 10."""
    seconds = []
    for seed in range(11):
        values = jaxci.study.simulate(10, ROWS, effect=True, seed=seed).data.to_numpy()
        started = time.perf_counter()
        try:
            baseline.region(values, 0, 1, max_seconds=10)
        except baseline.LimitExceeded:
            seconds.append(math.inf)
        else:
            seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def main() -> None:
    """Measure each row in a process of its own, and rewrite the table."""
    lines = []
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        baseline_time = pool.submit(baseline_seconds).result()
        for d, count in DATA_SETS.items():
            for edges in (1, 2):
                outcomes, peak = pool.submit(measure, d, edges).result()
                seconds, width, covered = np.transpose(outcomes)
                lines.append(
                    [
                        d,
                        edges,
                        f"{np.median(seconds):.2g} s",
                        f"{np.median(seconds) / baseline_time:.2f}",
                        f"{peak / 1e9:.2f} GB",
                        f"{np.median(width):.2f}",
                        f"{covered.sum():.0f} of {count}",
                    ]
                )
    header = [
        "d",
        "edges per variable",
        "time",
        "time / baseline",
        "peak memory",
        "width",
        "covered",
    ]
    note = f"The baseline took {baseline_time:.2g} s. {page.machine()}."
    page.rewrite(page.DOCS / "evidence.md", {"sparse": f"{page.table(header, lines)}\n\n{note}"})


if __name__ == "__main__":
    main()
