"""Coverage of joint and of simultaneous regions. Rewrites docs/evidence.md."""

import itertools

import pandas as pd

import jaxci
from benchmarks import page, simulation
from jaxci.targets import DirectEffect, TotalEffect

D = 4
N = 200
BETAS = (0.1, 0.5)
# Each method, and whether it is given the true ordering. With that ordering a region is no longer
# a union over many, so those cases test the level most strictly.
CASES = [
    *itertools.product(("lrt", "slrt", "two_stage", "partial", "robust"), [False]),
    *itertools.product(("lrt", "two_stage", "robust"), [True]),
]
WITH_TARGETS = ("lrt", "slrt", "two_stage", "robust")


def replicate(beta: float, seed: int) -> simulation.Rows:
    """Evaluate every method on one data set."""
    drawn = jaxci.study.simulate(D, N, beta, effect=True, seed=seed)
    truth = drawn.total_effects
    rows = []
    for method, ordered in CASES:
        knowledge = jaxci.Knowledge(orders=[drawn.order]) if ordered else None
        model = jaxci.fit(drawn.data, method, knowledge=knowledge)
        row = {"beta": beta, "method": method, "ordered": ordered}
        for name, simultaneous in (("single", False), ("simultaneous", True)):
            regions = model.regions(simultaneous=simultaneous)
            row[name] = all(truth[j, i] in region for (i, j), region in regions.items())
            row[f"{name} width"] = regions[0, 1].width
        if method in WITH_TARGETS:
            joint = model.joint_region(TotalEffect(0, 1), DirectEffect(0, 1))
            row["joint"] = (truth[1, 0], drawn.weights[1, 0]) in joint
        rows.append(row)
    return rows


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each method and strength of the effects."""
    cells = results.groupby(["method", "ordered", "beta"])
    lines = []
    for (method, ordered), beta in itertools.product(CASES, BETAS):
        cell = cells.get_group((method, ordered, beta))
        widening = cell["simultaneous width"].median() / cell["single width"].median()
        lines.append(
            [
                f"`{method}`" + ", true ordering given" * ordered,
                beta,
                f"{cell['single'].mean():.3f}",
                f"{cell['simultaneous'].mean():.3f}",
                f"{widening:.2f}",
                f"{cell['joint'].eq(True).mean():.3f}" if method in WITH_TARGETS else "",
            ]
        )
    header = ["method", "β", "single regions", "simultaneous", "times as wide", "joint"]
    count = cells.size().min()
    note = f"{count:,} data sets per row."
    return {"together": f"{page.table(header, lines)}\n\n{note}"}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, [(beta,) for beta in BETAS], tables, "evidence.md")
