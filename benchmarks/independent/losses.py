"""Coverage and width under Huber's loss, against least squares with the true ordering."""

import math

import pandas as pd

import jaxci
from benchmarks import page, simulation

SETTINGS = [
    (errors,) for errors in ("lognormal", "exponential", "t5", "gaussian", "heteroscedastic")
]


def replicate(errors: str, seed: int) -> simulation.Rows:
    """Evaluate the loss on one data set, without and with the true order."""
    drawn = jaxci.study.simulate(5, 1000, effect=True, errors=errors, variance_ratio=9, seed=seed)
    truth = drawn.total_effects[1, 0]
    known = jaxci.Knowledge(orders=[drawn.order])
    informed = jaxci.fit(drawn.data, "two_stage", knowledge=known)
    region = jaxci.fit(drawn.data, "non_gaussian", loss="huber").region(0, 1)
    ordered = jaxci.fit(drawn.data, jaxci.Robust(math.inf), knowledge=known, loss="huber")
    row = {
        "errors": errors,
        "covered": truth in region,
        "width": region.width / informed.region(0, 1).width,
        "warned": ordered.check().pvalue < 0.001,
        "ordered": truth in ordered.region(0, 1),
    }
    return [row]


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each distribution of the errors."""
    lines = [
        [
            errors,
            simulation.coverage_and_width(rows),
            f"{rows.warned.mean():.3f}",
            f"{rows.ordered.mean():.3f}",
        ]
        for errors, rows in results.groupby("errors", sort=False)
    ]
    table = page.table(
        ["errors", "`non_gaussian`, Huber's loss", "check rejects", "true order"], lines
    )
    return {"losses": f"{table}\n\n{len(results) // len(lines):,} data sets per row."}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, SETTINGS, tables, "evidence.md")
