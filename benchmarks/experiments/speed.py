"""The time that experiments and forbidden edges take. Needs causalicp, and an idle machine."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import causalicp
import numpy as np

import jaxci
from benchmarks import page
from benchmarks.experiments.tables import Design, draw
from jaxci.process import one_blas_thread

TABLES = 5


def seconds(call: Callable[[], object], repeats: int = 3) -> float:
    """Return the median time of a call. One that takes over a second is not repeated."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < 1:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def region(data: Any, **options: Any) -> jaxci.Region:
    return jaxci.fit(data, jaxci.Robust(math.inf), **options).region(0, 1)


def with_experiments(d: int, density: float, on_each: bool) -> list[object]:
    """Time one region with a condition on each variable or on the cause alone, and without any."""
    times, peer, n_limited = [], [], 0
    for seed in range(TABLES):
        table = draw(Design("each" if on_each else [[0]], d=d, density=density), seed)
        without = seconds(partial(region, table.control_rows))
        with warnings.catch_warnings(record=True, action="always") as caught:
            times.append([seconds(partial(region, table.data, **table.experiments)), without])
        n_limited += any(one.category is jaxci.SearchLimitWarning for one in caught)
        if d <= 12:  # it fits 2^(d − 1) regressions
            groups = table.data.groupby("condition")
            samples = [rows[list(range(d))].to_numpy() for _, rows in groups]
            with one_blas_thread():
                peer.append(seconds(partial(causalicp.fit, samples, 1)))
    ours, without = np.transpose(times)
    ratio = f"{np.median(ours / without):.1f} (at most {(ours / without).max():.1f})"
    theirs = f"{np.median(peer):.3g} s" if peer else "not run"
    return [d, density, d if on_each else 1, f"{np.median(ours):.3g} s", ratio, n_limited, theirs]


def with_a_forbidden_edge(d: int) -> list[object]:
    """Time one region when a true absent edge is forbidden, and when nothing is known."""
    times, n_untested = [], 0
    for seed in range(TABLES):
        drawn = jaxci.study.simulate(d, 1000, density=2 / d, seed=seed)
        known = jaxci.Knowledge(forbidden=[(drawn.order[-1], drawn.order[0])])
        with warnings.catch_warnings(record=True, action="always") as caught:
            tested = seconds(partial(region, drawn.data, knowledge=known))
            times.append([tested, seconds(partial(region, drawn.data))])
        n_untested += any("forbidden edges" in str(one.message) for one in caught)
    ours, without = np.transpose(times)
    return [d, f"{np.median(ours):.3g} s", f"{np.median(ours / without):.1f}", n_untested]


def main() -> None:
    """Rewrite both tables."""
    warnings.simplefilter("ignore", jaxci.SearchLimitWarning)
    header = [
        "d",
        "density",
        "conditions",
        "time",
        "over that on the control rows",
        "with a limit",
        "causalicp",
    ]
    lines = [with_experiments(d, density, True) for d in (12, 20) for density in (0.5, 0.1)]
    lines += [with_experiments(d, 0.5, False) for d in (12, 16, 20)]
    note = f"causalicp {version('causalicp')}. {page.machine()}."
    experiments = f"{page.table(header, lines)}\n\n{note}"
    header = ["d", "time", "over that without the edge", "left untested"]
    forbidden = page.table(header, [with_a_forbidden_edge(d) for d in (6, 12, 14, 16, 50)])
    tables = {"experiments": experiments, "forbidden": forbidden}
    page.rewrite(page.DOCS / "performance.md", tables)


if __name__ == "__main__":
    main()
