"""Coverage and width of each method, and the level of the check. Rewrites docs/evidence.md."""

import itertools

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page, simulation

METHODS = ("lrt", "slrt", "two_stage", "partial")
MAX_WORK = 30_000
SETTINGS = list(itertools.product((2, 6, 12), (20, 100, 1000), (0.1, 0.5)))


def replicate(d: int, n: int, beta: float, seed: int) -> simulation.Rows:
    """Evaluate every method on one data set with non-zero means and a skewed covariate."""
    drawn = jaxci.study.simulate(d, n, beta, effect=True, seed=seed)
    rng = np.random.default_rng([seed, 1])
    covariate = rng.exponential(3, (n, 1))
    data = drawn.data + rng.normal(10, 5, d) + covariate * rng.normal(size=d)
    data["covariate"] = covariate
    rows = []
    for method in METHODS:
        row = {"d": d, "n": n, "beta": beta, "method": method, "covered": None}
        if method != "slrt" or n >= 2 * (d + 2):
            model = jaxci.fit(data, method, covariates=["covariate"], max_work=MAX_WORK)
            region, truth = model.region(0, 1), drawn.total_effects[1, 0]
            row |= simulation.outcome(region, truth) | {"gap": region.gap}
            if not region.exact:  # a conservative region covers only if the exact test accepts
                test = jaxci.fit(data, method, covariates=["covariate"]).profile(0, 1, truth)
                row["covered"] = bool(test.exact[0] and test.pvalue[0] >= model.alpha)
            row["check"] = model.check().pvalue if method == "lrt" else np.nan
        rows.append(row)
    return rows


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each setting, and a line on the regions that were not exact."""
    lines = []
    for setting, rows in results.groupby(["d", "n", "beta"]):
        cells = {method: rows[rows.method == method] for method in METHODS}
        ratio = cells["two_stage"].width.mean() / cells["lrt"].width.mean()
        rejected = (cells["lrt"].check < 0.05).mean()
        shown = map(simulation.coverage_and_width, cells.values())
        lines.append([*setting, *shown, f"{ratio:.2f}", f"{rejected:.3f}"])
    header = ["d", "n", "β", *(f"`{method}`" for method in METHODS)]
    header += ["mean width, `two_stage` over `lrt`", "`check()` rejects at 0.05"]
    conservative = results[results.exact.eq(False)].groupby(["method", "d", "n"]).gap
    listed = "; ".join(
        f"{len(gaps):,} for `{method}` at d = {d}, n = {n} ({_gap(gaps)})"
        for (method, d, n), gaps in conservative
    )
    count = len(results) // len(METHODS) // len(lines)
    note = (
        f"{count:,} data sets per row. Conservative regions, with `max_work={MAX_WORK}`: "
        f"{listed or 'none'}."
    )
    return {"methods": f"{page.table(header, lines)}\n\n{note}"}


def _gap(gaps: pd.Series) -> str:
    return f"median gap {gaps.median():.0%}" if np.isfinite(gaps.median()) else "mostly unbounded"


if __name__ == "__main__":
    simulation.main(__doc__, replicate, SETTINGS, tables, "evidence.md")
