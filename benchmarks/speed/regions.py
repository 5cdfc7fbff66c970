"""Time whole regions, from the table of data on. Run each function in a new process."""

import gc
import resource
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxci
from benchmarks.speed import baseline
from jaxci.study import simulate


class Timing(NamedTuple):
    """One entry for each data set. The time is infinite where the search reached its limit."""

    seconds: np.ndarray
    compile_seconds: float
    peak_bytes: int  # of the whole process, with its imports and input
    regions: list[jaxci.Region | None]


class PaperTiming(NamedTuple):
    """The paper's algorithm on each data set. A stopped run has its time so far, and no result."""

    seconds: np.ndarray
    results: list[baseline.Result | None]


class Usage(NamedTuple):
    """The time and the memory that one job needs."""

    seconds: float
    added_bytes: int  # including the result


def data_set(seed: int, d: int, n: int = 1000, **setting: Any) -> Any:
    """Draw from the paper's generator, with a true effect unless there are no edges."""
    return simulate(d, n, effect=True if setting.get("density", 1) else None, seed=seed, **setting)


def time_jaxci(count: int, *, tiers: bool = False, **setting: Any) -> Timing:
    """Time one LRT region on each of several new data sets, after a first call on another."""
    warnings.simplefilter("ignore")
    # The first call is on a similar problem with a given ordering, so that it reaches no limit.
    first = data_set(count, **setting)
    known = jaxci.Knowledge(orders=[first.order])
    with _compiling() as compiled:
        jaxci.confidence_region(first.data, *first.order[:2], knowledge=known)
    seconds = np.full(count, np.inf)
    regions: list[jaxci.Region | None] = [None] * count
    for seed in range(count):
        drawn = data_set(seed, **setting)
        pair = (drawn.order[0], drawn.order[-1]) if tiers else (0, 1)
        knowledge = jaxci.Knowledge(tiers=np.reshape(drawn.order, (-1, 4))) if tiers else None
        with suppress(jaxci.SearchLimitError):
            regions[seed], seconds[seed] = timed(
                jaxci.confidence_region, drawn.data, *pair, knowledge=knowledge
            )
    return Timing(seconds, sum(compiled), _memory("VmHWM"), regions)


def time_for_plot(settings: Sequence[tuple[float, int]], count: int) -> list[Timing]:
    """Time `time_jaxci` at each density and d."""
    return [time_jaxci(count, d=d, density=density) for density, d in settings]


def time_baseline(sizes: Sequence[int], count: int, max_seconds: float) -> dict[int, PaperTiming]:
    """Time the paper's algorithm on the same data sets as jaxci, at each d."""

    def region(values: np.ndarray) -> baseline.Result | None:
        with suppress(baseline.LimitExceeded):
            return baseline.region(values, 0, 1, max_seconds=max_seconds)
        return None

    timings = {}
    for d in sizes:
        runs = [timed(region, data_set(seed, d).data.to_numpy()) for seed in range(count)]
        results, seconds = zip(*runs, strict=True)
        timings[d] = PaperTiming(np.array(seconds), list(results))
    return timings


def in_different_units(sizes: Sequence[int]) -> dict[str, tuple[float, ...]]:
    """Return the longest time and the largest gap, for one pair and for all pairs.

    There is one table for each d. Its columns' standard deviations run from 0.1 to 300, much like
    those of the classic wine data. The single pair is that of the two columns with the smallest
    variances, for which the search can discard the fewest orderings. The third figure is the
    longest time for the same tables in their original units.
    """
    warnings.simplefilter("ignore")
    jaxci.confidence_region(data_set(0, 12).data, 0, 1)
    runs: dict[str, list[tuple[float, ...]]] = {"one region": [], "all pairs": []}
    for d in sizes:
        original = data_set(d, d, 178, beta=0.2).data
        data = original / original.std() * np.append(np.geomspace(0.1, 3, d - 2), [15, 300])
        for name, pairs in (("one region", [(0, 1)]), ("all pairs", None)):
            found, seconds = timed(lambda x, p: jaxci.fit(x).regions(p), data, pairs)
            _, plain = timed(lambda x, p: jaxci.fit(x).regions(p), original, pairs)
            runs[name].append((seconds, max(region.gap for region in found.values()), plain))
    return {name: tuple(np.max(rows, axis=0)) for name, rows in runs.items()}


def profile(data_sets: int) -> tuple[float, float]:
    """Return the median time of a profile over 1,000 sizes at d = 12, and of its p-values singly.

    The loop takes every twentieth size, and its time is scaled up.
    """
    warnings.simplefilter("ignore")
    times = []
    for seed in range(data_sets):
        model = jaxci.fit(data_set(seed, 12).data)
        psi = model.region(0, 1).estimate + np.linspace(-0.5, 0.5, 1000)
        model.profile(0, 1, psi[::20])
        singly = sum(timed(model.pvalue, 0, 1, size)[1] for size in psi[10::20])
        times.append((timed(model.profile, 0, 1, psi)[1], 20 * singly))
    together, singly = np.median(times, axis=0)
    return float(together), float(singly)


def sachs_warm(repeats: int) -> tuple[float, float]:
    """Return the median time of a single pair's region, and that of all 90 regions together."""
    warnings.simplefilter("ignore")
    data = jaxci.datasets.sachs()
    fit = partial(jaxci.fit, data, covariates=["PKA"])
    pairs = list(fit().regions())
    one_pair = [timed(lambda pair: fit().region(*pair), pair)[1] for pair in pairs]
    all_pairs = [timed(lambda: fit().regions())[1] for _ in range(repeats)]
    return float(np.median(one_pair)), float(np.median(all_pairs))


def growth(work: str, size: int) -> Usage:
    """Return the time of one large job, and the memory that it adds, with its result."""
    warnings.simplefilter("ignore")
    drawn = data_set(0, 12, size if work == "rows" else 1000)
    small = drawn.data[:1000]
    job: Callable[[], Any]
    if work == "rows":
        jaxci.confidence_region(small, 0, 1)
        job = partial(jaxci.confidence_region, drawn.data, 0, 1)
    else:
        model = jaxci.fit(small)
        psi = model.region(0, 1).estimate + np.linspace(-0.5, 0.5, size)
        model.profile(0, 1, psi[:: size // 50])
        job = partial(model.profile, 0, 1, psi)
        if work == "grid":
            job = partial(_grid, np.cov(small.T), np.array([drawn.order] * 10), psi)
            job()
    seconds, added = zip(*(_time_and_memory(job) for _ in range(3)), strict=True)
    return Usage(float(np.median(seconds)), max(added))


def refusal() -> tuple[float, int]:
    """Return the time and peak memory until `SearchLimitError`, for 40 independent variables."""
    data = data_set(0, 40, density=0.0).data
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
    started = time.perf_counter()
    try:
        jaxci.fit(data)
    except jaxci.SearchLimitError:
        return time.perf_counter() - started, _memory("VmHWM")
    raise RuntimeError("The plausible orderings were expected to exceed max_memory.")


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return a call's result and its seconds."""
    started = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - started


def _time_and_memory(job: Callable[[], Any]) -> tuple[float, int]:
    time.sleep(0.5)  # JAX frees the last job's arrays a moment after it returns
    gc.collect()
    before = _memory("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # forget this process's peak so far
    return timed(job)[1], _memory("VmHWM") - before


def _grid(cov: np.ndarray, orders: np.ndarray, psi: np.ndarray) -> None:
    with jax.enable_x64():
        jax.block_until_ready(jaxci.restricted_fit_grid(cov, orders, 0, 1, psi, "reduced"))


@contextmanager
def _compiling() -> Iterator[list[float]]:
    """Collect the seconds that JAX spends on lowering and compiling."""
    spent: list[float] = []

    def listen(event: str, seconds: float, **details: Any) -> None:
        if event.endswith(("mlir_module_duration", "backend_compile_duration")):
            spent.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield spent
    jax.monitoring.unregister_event_duration_listener(listen)


def _memory(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))
