"""The robust method against loops over statsmodels. Needs an otherwise idle machine."""

import itertools
import math
import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
import statsmodels.api as sm

import jaxci
from benchmarks import page
from jaxci.process import one_blas_thread
from jaxci.targets import MediatedEffect

UNBOUNDED = jaxci.Robust(math.inf)


def time_alternately(
    ours: Callable[[], object], theirs: Callable[[], object], repeats: int
) -> list[str]:
    """Return the two median times and their ratio, after one call of ours to compile it."""
    ours()
    seconds = np.empty((repeats, 2))
    for repeat, (k, call) in itertools.product(range(repeats), enumerate([ours, theirs])):
        started = time.perf_counter()
        with one_blas_thread():  # as jaxci does by itself; small fits are no faster on two
            call()
        seconds[repeat, k] = time.perf_counter() - started
    mine, other = np.median(seconds, axis=0)
    return [f"{mine:.3g} s", f"{other:.3g} s", f"{other / mine:.1f}"]


def hc2_intervals(values: np.ndarray, sets: list[tuple[int, ...]]) -> None:
    """Fit each adjustment set for the effect of column 0 on column 1."""
    for given in sets:
        design = np.column_stack([np.ones(len(values)), values[:, [*given, 0]]])
        sm.OLS(values[:, 1], design).fit(cov_type="HC2").conf_int()


def bootstrap(values: np.ndarray) -> None:
    """Refit the equations of one ordering on 1,000 resamples."""
    rng = np.random.default_rng(0)
    values = sm.add_constant(values)
    for _ in range(1000):
        resample = values[rng.integers(len(values), size=len(values))]
        for k in range(2, values.shape[1]):
            sm.OLS(resample[:, k], resample[:, :k]).fit()


def one_region(values: np.ndarray) -> jaxci.Region:
    return jaxci.fit(values, UNBOUNDED).region(0, 1)


def peak_over_table(values: np.ndarray) -> float:
    """Return the peak memory of one region, as a multiple of the table's size."""
    tracemalloc.start()
    one_region(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / values.nbytes


def reports_on_a_wide_table() -> str:
    """Time a region, and then `adjustments` and `confounding`, on heavy-tailed factor data."""
    rng = np.random.default_rng(0)
    ratios, seconds = [], []
    for _ in range(5):
        values = rng.standard_t(3, (152, 5)) @ rng.normal(size=(5, 56))
        values += 0.5 * rng.standard_t(3, values.shape)
        values[:, 1] += 3 * values[:, 0]
        model = jaxci.fit(values, UNBOUNDED, knowledge=jaxci.Knowledge(before=[(0, 1)]))
        times = [time.perf_counter()]
        for call in (model.region, model.adjustments, model.confounding):
            str(call(0, 1))
            times.append(time.perf_counter())
        seconds.append(times[1] - times[0])
        ratios.append((times[3] - times[0]) / seconds[-1])
    return (
        f"With 152 rows and 56 columns a region takes {np.median(seconds):.1f} s, and with "
        f"`adjustments` and `confounding` {np.median(ratios):.1f} times as long (at most "
        f"{max(ratios):.1f} in five tables)."
    )


def main() -> None:
    """Rewrite the table."""
    warnings.simplefilter("ignore", jaxci.AssumptionWarning)
    warnings.simplefilter("ignore", jaxci.SearchLimitWarning)
    sets = [given for k in range(11) for given in itertools.combinations(range(2, 12), k)]
    large = jaxci.study.simulate(12, 10**6, effect=True).data.to_numpy()
    small = large[:1000]
    chain = np.eye(8) - np.tril(np.full((8, 8), 0.3), -1)
    mediated = np.random.default_rng(0).normal(size=(1000, 8)) @ np.linalg.inv(chain).T
    tiers = jaxci.Knowledge(tiers=[[0], range(1, 7), [7]])
    lines = [
        [
            "One region over 1,024 adjustment sets, d = 12, n = 1,000",
            "HC2 for each set",
            *time_alternately(lambda: one_region(small), lambda: hc2_intervals(small, sets), 7),
        ],
        [
            "The same at n = 1,000,000",
            "HC2 for ten of the sets",
            *time_alternately(
                lambda: one_region(large), lambda: hc2_intervals(large, sets[50::100]), 3
            ),
        ],
        [
            "A mediated effect among six unordered mediators (720 orderings), n = 1,000",
            "1,000 bootstrap refits of one ordering",
            *time_alternately(
                lambda: jaxci.fit(mediated, UNBOUNDED, knowledge=tiers).target_region(
                    MediatedEffect(0, 7, [3])
                ),
                lambda: bootstrap(mediated),
                5,
            ),
        ],
    ]
    table = page.table(
        ["work", "what statsmodels computes", "jaxci", "statsmodels", "times as fast"], lines
    )
    note = (
        f"One region allocates at most {peak_over_table(large[:100_000]):.1f} times the table's "
        f"size at n = 100,000, and {peak_over_table(large):.1f} times at n = 1,000,000. "
        f"{reports_on_a_wide_table()} {page.machine()}."
    )
    page.rewrite(page.DOCS / "performance.md", {"robust": f"{table}\n\n{note}"})


if __name__ == "__main__":
    main()
