"""Measure speed and memory on an idle Linux machine, and rewrite docs/performance.md."""

import argparse
import multiprocessing
import shutil
import sys
import tempfile
import time
import traceback
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from benchmarks import page
from benchmarks.speed import bounded, first_calls, fits, generic, processes, regions, signs
from benchmarks.speed.report import Report, against, duration, size

Result = TypeVar("Result")

BASELINE = "the paper's algorithm, density 0.5"
BASELINE_SIZES = (4, 6, 8, 10)
# For each density, the values of d that the plot shows besides those in `REGIONS`.
PLOTTED = {0.5: (4, 6, 8, 20, 30, 75), 0.9: (4, 10, 20, 30), 0.0: (4, 8, 12)}
# For each row of the table of regions, its settings and its number of data sets.
REGIONS: dict[str, tuple[dict[str, Any], int]] = {
    "d = 10, density 0.5": ({"d": 10, "density": 0.5}, 11),
    "d = 50, density 0.5": ({"d": 50, "density": 0.5}, 11),
    "d = 50, density 0.9": ({"d": 50, "density": 0.9}, 11),
    "d = 100, n = 2,000, density 0.5": ({"d": 100, "n": 2000}, 11),
    "d = 16, no edges": ({"d": 16, "density": 0.0}, 11),
    "d = 20, no edges": ({"d": 20, "density": 0.0}, 3),
    "d = 12, n = 20, density 0.5": ({"d": 12, "n": 20}, 11),
    "d = 30, density 0.1 (1.5 edges per variable)": ({"d": 30, "density": 3 / 29}, 5),
    "d = 40, β = 0.05, density 0.5, ten tiers of four, the first variable's effect on the last": (
        {"d": 40, "beta": 0.05, "tiers": True},
        11,
    ),
}
GROWTH = {
    "one region, d = 12, 10⁶ → 10⁷ rows": ("rows", 10**6),
    "a profile, d = 12, 10⁴ → 10⁵ effect sizes": ("profile", 10**4),
    "a grid of 10 orderings, d = 12, 3,000 → 30,000 effect sizes": ("grid", 3000),
}


def in_new_process(work: Callable[..., Result], *arguments: object, **options: object) -> Result:
    """Run in a new process, so that compilation and peak memory are measured afresh."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments, **options).result()


class Run:
    """One run of the benchmark. A `quick` one only shows that every job works."""

    def __init__(self, report: Report, quick: bool) -> None:
        self._report = report
        self._quick = quick
        self._paper: dict[int, regions.PaperTiming] = {}
        self._curves: dict[float, dict[int, regions.Timing]] = defaultdict(dict)

    def sections(self) -> dict[str, list[Callable[[], None]]]:
        """Return each section's jobs. No two sections write to one table."""
        return {
            "regions": [
                self._baseline,  # the jobs that compare with it come right after it
                *(partial(self._region, name) for name in REGIONS),
                self._plot,
                self._units,
                self._profile,
                self._sachs,
                self._cold_start,
                self._refusal,
            ],
            "core": [
                *(partial(self._fits, fits.measure, d, "20 good orderings") for d in (6, 12)),
                partial(self._fits, fits.measure_random_orderings, 12, "40 random orderings"),
                partial(self._fits, fits.measure_own_target, 12, "a user's own target", 5),
                self._generic,
            ],
            "bounds": [
                partial(self._bounded, d, form)
                for form in bounded.FORMS
                for d in ((6, 10, 16) if form.startswith("`bounds") else (10,))
            ],
            "signs": [
                *(partial(self._signs, method, d) for method in signs.METHODS for d in (6, 10)),
                self._proportion_mediated,
            ],
            "first": [self._first_calls],
            "growth": [partial(self._growth, name) for name in GROWTH],
        }

    def _count(self, full: int) -> int:
        return 1 if self._quick else full

    def _compare(
        self, work: str, seconds: float, *other: Any, remark: str = "", table: str = "comparisons"
    ) -> None:
        self._report.add(table, work, duration(seconds) + remark, against(seconds, *other))

    def _baseline(self) -> None:
        max_seconds = 1 if self._quick else 12
        self._paper = in_new_process(
            regions.time_baseline, BASELINE_SIZES, self._count(11), max_seconds
        )

    def _region(self, name: str) -> None:
        setting, count = REGIONS[name]
        plotted = setting.keys() == {"d", "density"} and setting["density"] in PLOTTED
        if self._quick and setting["d"] > 10:
            setting = setting | {"d": 12}
        row = in_new_process(regions.time_jaxci, self._count(count), **setting)
        if plotted:
            self._curves[setting["density"]][setting["d"]] = row
        answered = [region for region in row.regions if region is not None]
        self._report.add(
            "regions",
            name,
            duration(np.median(row.seconds)),
            duration(row.seconds[np.isfinite(row.seconds)].max(initial=0)),
            f"{sum(region.exact for region in answered)} of {len(row.regions)}",
            f"{max((region.gap for region in answered), default=0):.2%}",
            len(row.regions) - len(answered),
            duration(row.compile_seconds),
            size(row.peak_bytes),
        )
        if plotted and setting["density"] == 0.5 and setting["d"] in self._paper:
            paper = np.median(self._paper[setting["d"]].seconds)
            self._compare(f"one region, {name}", np.median(row.seconds), paper, "the baseline")

    def _plot(self) -> None:
        settings = [(density, d) for density, sizes in PLOTTED.items() for d in sizes]
        timings = in_new_process(regions.time_for_plot, settings, self._count(11))
        for (density, d), timing in zip(settings, timings, strict=True):
            self._curves[density][d] = timing
        lines = {BASELINE: self._paper} | {
            f"jaxci, density {density:g}": self._curves[density] for density in PLOTTED
        }
        self._report.draw(
            {label: {d: line[d].seconds for d in line} for label, line in lines.items()}
        )

        distances = [
            np.abs(np.ravel(theirs.intervals)[[0, -1]] - np.ravel(ours.intervals)[[0, -1]]).max()
            for d, paper in self._paper.items()
            for theirs, ours in zip(paper.results, self._curves[0.5][d].regions, strict=True)
            if theirs is not None and ours is not None
        ]
        self._report.note(
            "comparisons",
            f"On {len(distances)} data sets the baseline's endpoints lie within "
            f"{max(distances):.4f} of ours.",
        )
        stopped = sum(len(paper.results) for paper in self._paper.values()) - len(distances)
        if stopped:
            self._report.note(
                "comparisons",
                f"On {stopped} more it was stopped, and its time until then is counted.",
            )

    def _units(self) -> None:
        slowest = in_new_process(
            regions.in_different_units, (11,) if self._quick else (11, 12, 13, 14)
        )
        for work, (seconds, gap, plain) in slowest.items():
            name = f"{work}, d = 11 to 14 in very different units, the slowest table"
            remark = f"; gaps up to {gap:.1%}"
            self._compare(name, seconds, plain, "in the original units", remark=remark)

    def _profile(self) -> None:
        together, singly = in_new_process(regions.profile, self._count(7))
        self._compare(
            "a profile, d = 12, 1,000 effect sizes", together, singly, "a loop of p-values"
        )

    def _sachs(self) -> None:
        one_pair, all_pairs = in_new_process(regions.sachs_warm, self._count(11))
        self._compare("90 Sachs pairs, warm", all_pairs, one_pair, "one pair")

    def _cold_start(self) -> None:
        programs = [
            ["-c", processes.SACHS],
            ["-c", "import jax, pandas"],
            ["-m", "jaxci", "--help"],
            ["-c", "import jax"],
        ]
        sachs, imports, usage, jax = processes.whole_processes(programs, self._count(5))
        self._compare("90 Sachs pairs, a whole process", sachs, imports, "importing jax and pandas")
        self._compare("`jaxci --help`", usage, jax, "importing jax")

    def _fits(self, measure: Callable[..., Any], d: int, what: str, count: int = 3) -> None:
        found = in_new_process(measure, d, data_sets=self._count(count))
        for row in [found] if isinstance(found, fits.Figures) else found:
            self._report.add(
                "core",
                f"{row.fits:,} fits, d = {d}, {what}, `{row.solver}`",
                f"{duration(row.seconds)}; compiling {duration(row.compile_seconds)}"
                + "; some unconverged" * (not row.converged),
                f"{row.ratio:,.0f} times as fast as the SciPy loop ({duration(row.scipy_seconds)})",
            )

    def _generic(self) -> None:
        row = in_new_process(generic.measure, self._count(3))
        work = "1,000 fits, d = 12, 20 random orderings, `path_sum`"
        self._compare(work, row.seconds, row.optimistix_seconds, "optimistix", table="core")
        self._report.note(
            "core",
            f"Against optimistix the data sets' ratios run from {row.ratios.min():.0f} to "
            f"{row.ratios.max():.0f}. Our RSS is the lower in {row.better:.1%} of those fits, and "
            f"the higher in {row.worse:.1%}.",
        )

    def _bounded(self, d: int, form: str) -> None:
        row = in_new_process(bounded.measure, d, form, self._count(3))
        self._report.add(
            "bounds",
            f"d = {d}, {form}",
            duration(row.seconds / row.fits),
            f"{row.scipy_seconds / row.seconds:.1f} ({row.solved_seconds / row.seconds:.1f})",
            f"{row.loop_seconds / row.seconds:.1f}",
            f"{row.solved:.0f} of {row.fits:.0f}",
            f"{row.better:.0f} / {row.worse:.0f}",
        )

    def _signs(self, method: str, d: int) -> None:
        found = in_new_process(signs.measure, method, d, self._count(21))
        ratios = found.seconds / found.plain_seconds
        self._report.add(
            "signs",
            f"`{method}`, d = {d}",
            duration(np.median(found.plain_seconds)),
            duration(np.median(found.seconds)),
            f"{np.median(ratios):.1f} ({ratios.max():.0f})",
            f"{found.exact.sum():.0f} of {len(ratios)}",
            f"{np.nanmedian(found.range_speedup):.0f}; {np.nanmedian(found.region_speedup):.0f}",
        )
        if found.shortfall.max() > 1e-4:
            self._report.note(
                "signs", f"SLSQP widens a range by {found.shortfall.max():.2%} ({method}, d = {d})."
            )

    def _proportion_mediated(self) -> None:
        first, *warm = in_new_process(signs.time_proportion_mediated, self._count(11) + 1)
        self._report.note(
            "signs",
            f"At d = 6, the LRT's region for a proportion mediated takes {duration(first)} at the "
            f"first call, and then {duration(np.median(warm))} (at most {duration(max(warm))}).",
        )

    def _first_calls(self) -> None:
        for name in first_calls.NAMES:
            seconds = first_calls.median_seconds(name, self._count(5))
            self._report.add("first", name, duration(seconds))

    def _growth(self, name: str) -> None:
        work, count = GROWTH[name]
        if self._quick:
            count //= 20
        small, large = (in_new_process(regions.growth, work, count * factor) for factor in (1, 10))
        self._report.add(
            "growth",
            name,
            f"{duration(small.seconds)} → {duration(large.seconds)}",
            f"{size(small.added_bytes)} → {size(large.added_bytes)}",
            f"{large.seconds / small.seconds:.1f} and "
            f"{large.added_bytes / max(small.added_bytes, 1):.1f}",
        )

    def _refusal(self) -> None:
        seconds, peak = in_new_process(regions.refusal)
        self._report.note(
            "comparisons",
            f"Forty variables without edges are refused after {duration(seconds)}, at a peak of "
            f"{size(peak)}.",
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="try each job, on a copy of the page")
    parser.add_argument("sections", nargs="*", help="regions, core, bounds, signs, first or growth")
    arguments = parser.parse_args()
    docs = page.DOCS
    if arguments.quick:
        docs = Path(shutil.copytree(docs, tempfile.mkdtemp(), dirs_exist_ok=True))

    sections = Run(Report(docs), arguments.quick).sections()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown section {min(unknown)!r}; choose from {', '.join(sections)}")
    failed = []
    for name in dict.fromkeys(arguments.sections or sections):
        started = time.perf_counter()
        for job in sections[name]:
            try:
                job()
            except Exception:  # one failed job should not cost the other rows
                traceback.print_exc()
                failed.append(f"a job of {name}")
        print(f"The section {name} took {time.perf_counter() - started:.0f} s.", flush=True)
    print(f"Wrote {docs / 'performance.md'}.", *(f"Failed: {name}." for name in failed))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
