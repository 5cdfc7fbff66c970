"""Computing time against the number of variables, and against the number of rows."""

import pandas as pd

from benchmarks import page
from benchmarks.paper import drawing
from benchmarks.paper.experiment import DENSITY_NAMES, OURS, Experiment
from benchmarks.paper.figures import SIZES
from benchmarks.paper.published import DENSITIES
from jaxci import study


def timing(experiment: Experiment) -> dict[str, str]:
    """Measure in this process, without cached results. The times appear only in the figure."""
    graphs = {"density": DENSITIES, "effect": (True, False)}
    grids = [graphs | {"d": (4, 6, 8, 10, 12), "n": 1000}, graphs | {"d": 6, "n": SIZES}]
    count = experiment.effort.timing
    # A first pass over the same data compiles every shape that the second one meets.
    experiment.run(grids, OURS, count, serial=True)
    summary = study.summarize(experiment.run(grids, (*OURS, "bootstrap_gds"), count, serial=True))
    summary["milliseconds"] = 1000 * summary.seconds

    figure, axes = drawing.panels(2, 4, sharey=True)
    columns = [(effect, density) for effect in (True, False) for density in DENSITIES]
    for (top, bottom), (effect, density) in zip(axes.T, columns, strict=True):
        cells: pd.DataFrame = summary[(summary.effect == effect) & (summary.density == density)]
        name = f"{DENSITY_NAMES[density]}, {'a true effect' if effect else 'no effect'}"
        by_size = cells[cells.d == 6].sort_values("n", kind="stable")
        drawing.curves(top, cells[cells.n == 1000], "d", "milliseconds", f"{name}, n = 1000")
        drawing.curves(bottom, by_size, "n", "milliseconds", f"{name}, d = 6")
    axes[0, 0].set_yscale("log")
    axes[0, 0].yaxis.set_major_formatter("{x:g}")
    title = (
        f"Time for one region, from the table, after compilation: β = 0.5, {count} replications, "
        f"100 resamples, {summary.failures.sum()} failures\n{page.machine()}"
    )
    drawing.save(figure, experiment.output, "timing", title)
    return {}
