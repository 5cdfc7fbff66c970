"""The figures on width, on containing zero, on twelve variables and on unequal variances."""

import pandas as pd

from benchmarks import page
from benchmarks.paper import drawing
from benchmarks.paper.experiment import DENSITY_NAMES, NAMES, OURS, Experiment
from benchmarks.paper.published import DENSITIES

SIZES = (100, 500, 1000, 2000, 5000)
_WITH_EFFECT = {"d": 6, "density": DENSITIES, "effect": True}


def width(experiment: Experiment) -> dict[str, str]:
    """Mean width against the number of rows."""
    summary = experiment.compare(_WITH_EFFECT | {"n": SIZES})
    figure, axes = drawing.panels(1, 2, sharey=True)
    for ax, (density, name) in zip(axes[0], DENSITY_NAMES.items(), strict=True):
        drawing.curves(ax, summary[summary.density == density], "n", "width", name)
    axes[0, 0].set_yscale("log")
    axes[0, 0].set_yticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
    drawing.save(figure, experiment.output, "width", "Width: d = 6, β = 0.5, a true effect")
    return {}


def zero(experiment: Experiment) -> dict[str, str]:
    """How often a region contains zero although there is an effect."""
    by_size = experiment.compare(_WITH_EFFECT | {"n": SIZES})
    by_weight = experiment.compare(_WITH_EFFECT | {"n": 500, "beta": (0.05, 0.1, 0.2, 0.35, 0.5)})
    figure, axes = drawing.panels(2, 2, sharey=True)
    for (left, right), (density, name) in zip(axes, DENSITY_NAMES.items(), strict=True):
        sizes, weights = (rows[rows.density == density] for rows in (by_size, by_weight))
        drawing.curves(left, sizes, "n", "includes_zero", f"{name}, β = 0.5")
        drawing.curves(right, weights, "beta", "includes_zero", f"{name}, n = 500")
    drawing.save(figure, experiment.output, "zero", "Zero in the region: d = 6, a true effect")
    return {}


def twelve(experiment: Experiment) -> dict[str, str]:
    """The width, and how often a region contains zero, with twelve variables."""
    grid = {"d": 12, "n": SIZES, "density": DENSITIES, "effect": (True, False)}
    summary = experiment.summary(grid, OURS, experiment.effort.twelve)
    figure, axes = drawing.panels(2, 4)
    for (top, bottom), ((effect, density), rows) in zip(
        axes.T, summary.groupby(["effect", "density"], sort=False), strict=True
    ):
        title = f"{DENSITY_NAMES[density]}, {'a true effect' if effect else 'no effect'}"
        drawing.curves(top, rows, "n", "width", title)
        drawing.curves(bottom, rows, "n", "includes_zero", title)
        top.set_yscale("symlog", linthresh=0.1)
        top.yaxis.set_major_formatter("{x:g}")
        top.set_ylim(0, 100)
        bottom.set_ylim(-0.04, 1.04)
    drawing.save(figure, experiment.output, "twelve", "Twelve variables: β = 0.5")

    def overview(cells: pd.DataFrame) -> list[str]:
        large = cells[cells.effect & (cells.n == 2000)]
        small = cells[~cells.effect & (cells.n == 100)]
        return [
            f"{cells.coverage.min():.2f}",
            " / ".join(f"{share:.2f}" for share in large.includes_zero),
            f"{cells[~cells.effect].includes_zero.min():.2f}",
            " / ".join(f"{mean:.3f}" for mean in small.width),
            f"{cells.exact.mean():.1%}",
            f"{cells.failures.sum()} of {cells.replications.sum():,}",
        ]

    header = ["method", "lowest coverage", "effect, n = 2000: holds zero (density 0.5 / 0.9)"]
    header += ["no effect: lowest share holding zero"]
    header += ["no effect, n = 100: width (density 0.5 / 0.9)"]
    header += ["exact regions", "failed regions"]
    lines = [[NAMES[method], *overview(summary[summary.method == method])] for method in OURS]
    return {"twelve": page.table(header, lines)}


def variances(experiment: Experiment) -> dict[str, str]:
    """Coverage when the error variances differ."""
    grid = {"d": 6, "n": 500, "beta": 0.1, "density": DENSITIES, "effect": (True, False)}
    summary = experiment.compare(grid | {"variance_spread": (0, 0.3, 0.6, 1.2, 1.8)})
    figure, axes = drawing.panels(2, 2, sharey=True)
    for row, effect in zip(axes, (True, False), strict=True):
        for ax, (density, name) in zip(row, DENSITY_NAMES.items(), strict=True):
            cells = summary[(summary.effect == effect) & (summary.density == density)]
            title = f"{name}, {'a true effect' if effect else 'no effect'}"
            ax.axhline(0.95, color="black", linewidth=0.7)
            drawing.curves(ax, cells, "variance_spread", "coverage", title)
    title = "Unequal error variances: d = 6, n = 500, β = 0.1; the black line is 0.95"
    drawing.save(figure, experiment.output, "variances", title)
    return {"variances": _by_spread(summary[summary.effect])}


def _by_spread(summary: pd.DataFrame) -> str:
    """Return the coverage: a row for each method, a column for each spread, both densities."""
    values = summary.set_index(["method", "variance_spread", "density"])["coverage"]
    steps = summary["variance_spread"].unique()
    rows = [
        [NAMES[method]]
        + [" / ".join(f"{values[method, step, p]:.3f}" for p in DENSITIES) for step in steps]
        for method in summary.method.unique()
    ]
    text = page.table(["density 0.5 / 0.9", *(f"v = {step:g}" for step in steps)], rows)
    return f"{text}\n\nFailed regions: {summary.failures.sum()} of {summary.replications.sum():,}."
