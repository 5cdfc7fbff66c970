"""Coverage and width when the errors are not Gaussian, or their variances not equal."""

import itertools
import math
import warnings

import pandas as pd

import jaxci
from benchmarks import page, simulation

MAX_WORK = 30_000
ERRORS = [
    (errors, 1) for errors in ("gaussian", "exponential", "t5", "lognormal", "heteroscedastic")
]
ERRORS += [("gaussian", 2), ("gaussian", 3)]
SETTINGS = [
    (*setting, d, n) for setting, d, n in itertools.product(ERRORS, (2, 6, 12), (100, 1000))
]


def replicate(errors: str, ratio: int, d: int, n: int, seed: int) -> simulation.Rows:
    """Evaluate the methods on one data set. `robust` is told the true ratio, or no bound at all."""
    drawn = jaxci.study.simulate(d, n, effect=True, errors=errors, variance_ratio=ratio, seed=seed)
    methods = {
        "lrt": jaxci.LRT(),
        "two_stage": jaxci.TwoStage(),
        "robust": jaxci.Robust(ratio),
        "unbounded": jaxci.Robust(math.inf),
    }
    rows = []
    for label, method in methods.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxci.AssumptionWarning)
            model = jaxci.fit(drawn.data, method, max_work=MAX_WORK)
        row = {
            "errors": errors,
            "ratio": ratio,
            "d": d,
            "n": n,
            "method": label,
            "warned": bool(caught),
        }
        row |= simulation.outcome(model.region(0, 1), drawn.total_effects[1, 0])
        if label == "robust":
            row["backwards"] = 0 in model.region(1, 0)
        rows.append(row)
    return rows


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each setting, and a line on the regions that were not exact."""
    lines = []
    for (errors, ratio, d, n), rows in results.groupby(["errors", "ratio", "d", "n"], sort=False):
        cells = dict(list(rows.groupby("method", sort=False)))
        robust = cells["robust"]
        lines.append(
            [
                errors if ratio == 1 else f"{errors}, ratio {ratio}",
                d,
                n,
                *map(simulation.coverage_and_width, cells.values()),
                f"{robust.backwards.eq(True).mean():.3f}",
                f"{cells['lrt'].warned.mean():.3f} / {robust.warned.mean():.3f}",
            ]
        )
    header = ["errors", "d", "n", "`lrt`", "`two_stage`", "`robust`", "`robust`, ρ = ∞"]
    header += ["`robust`, backwards", "warns: `lrt` / `robust`"]
    gaussian = results[(results.errors == "gaussian") & (results.ratio == 1) & (results.n == 1000)]
    widths = gaussian.groupby(["method", "d"]).width
    ratios = [
        ", ".join(f"{x:.2f}" for x in summary["robust"] / summary["two_stage"])
        for summary in (widths.median(), widths.mean())
    ]
    conservative = results[~results.exact].method.value_counts()
    note = (
        f"{len(robust):,} data sets per row. On Gaussian data at n = 1,000 and d = 2, 6 and 12, "
        f"`robust` has {ratios[0]} times the median width of `two_stage`, and {ratios[1]} times "
        f"its mean width. Conservative regions, with `max_work={MAX_WORK}`: "
        f"{', '.join(f'{count:,} for `{name}`' for name, count in conservative.items()) or 'none'}."
    )
    return {"coverage": f"{page.table(header, lines)}\n\n{note}"}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, SETTINGS, tables, "evidence.md")
