"""Table 1: coverage in 36 settings with six variables."""

import itertools

import pandas as pd

from benchmarks import page
from benchmarks.paper.experiment import DENSITY_NAMES, NAMES, OURS, RIVALS, Experiment
from benchmarks.paper.published import BETAS, COVERAGE, DENSITIES, SIZES

_KEYS = ["method", "n", "effect", "density", "beta"]


def table_one(experiment: Experiment) -> dict[str, str]:
    """Return an overview of the table, and its half with a true effect."""
    grid = {"d": 6, "n": SIZES, "beta": BETAS, "density": DENSITIES, "effect": (True, False)}
    summary = experiment.compare(grid)
    summary["paper"] = [COVERAGE.get(tuple(key), float("nan")) for key in summary[_KEYS].values]
    return {"overview": _overview(summary), "coverage-effect": _with_effect(summary)}


def _with_effect(summary: pd.DataFrame) -> str:
    cells = summary.set_index(_KEYS)
    columns = list(itertools.product(DENSITIES, BETAS))

    def entry(cell: pd.Series) -> str:
        ours = f"{cell.coverage:.3f}" if cell.coverage >= 0.95 else f"**{cell.coverage:.3f}**"
        return ours if pd.isna(cell.paper) else f"{ours} ({cell.paper:.2f})"

    return page.table(
        ["method", "n", *(f"{DENSITY_NAMES[density]}, β = {beta}" for density, beta in columns)],
        [
            [NAMES[method], n, *(entry(cells.loc[method, n, True, *key]) for key in columns)]
            for method in (*OURS, *RIVALS)
            for n in SIZES
        ],
    )


def _overview(summary: pd.DataFrame) -> str:
    def span(cells: pd.DataFrame) -> str:
        ours = f"{cells.coverage.min():.3f} to {cells.coverage.max():.3f}"
        if cells.paper.isna().all():
            return ours
        return f"{ours} ({cells.paper.min():.2f} to {cells.paper.max():.2f})"

    header = ["method", "weak effect (β ≤ 0.1)", "strong effect (β = 0.5)", "no effect"]
    header += ["settings below 0.95", "largest standard error", "failed regions"]
    rows = [
        [
            NAMES[str(method)],
            span(cells[cells.effect & (cells.beta <= 0.1)]),
            span(cells[cells.effect & (cells.beta > 0.1)]),
            span(cells[~cells.effect]),
            f"{(cells.coverage < 0.95).sum()} of {len(cells)}",
            f"{cells.coverage_se.max():.3f}",
            f"{cells.failures.sum()} of {cells.replications.sum():,}",
        ]
        for method, cells in summary.groupby("method", sort=False)
    ]
    return page.table(header, rows)
