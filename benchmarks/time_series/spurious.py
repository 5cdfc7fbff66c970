"""How often the warning of dependent rows is given: for unrelated series, and for sorted tables."""

import math
import warnings
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxci
from benchmarks import page, simulation

X_FIRST = jaxci.Knowledge(before=[("x", "y")])
CAUSES = {
    "annual CO₂, 1958 to 2001": lambda rng: annual_co2(),
    "the same from 1965, when it rises every year": lambda rng: annual_co2()[7:],
    "a random walk of 44 periods": lambda rng: rng.normal(size=44).cumsum(),
    "a smooth trend of 200 periods": lambda rng: np.arange(200.0) ** 1.3,
}
ERRORS = ("gaussian", "exponential")
SORTED = {f"{n:,} rows, {errors} errors": (n, errors) for n in (44, 1000) for errors in ERRORS}


@cache
def annual_co2() -> np.ndarray:
    return sm.datasets.co2.load_pandas().data["co2"].resample("YE").mean().to_numpy()


def fit(data: pd.DataFrame, **options: object) -> tuple[jaxci.Model, bool]:
    """Return the model, and whether `fit` warned of dependent rows."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = jaxci.fit(data, jaxci.Robust(math.inf), **options)
    return model, any("not look independent" in str(one.message) for one in caught)


def replicate(label: str, seed: int) -> simulation.Rows:
    rng = np.random.default_rng(seed)
    if label in SORTED:
        n, errors = SORTED[label]
        data = jaxci.study.simulate(3, n, 0.8, density=1, seed=seed, errors=errors).data
        return [{"label": label, "warned": fit(data.sort_values(rng.integers(3)))[1]}]
    cause = CAUSES[label](rng)
    n = len(cause)
    data = pd.DataFrame({"x": cause, "y": rng.normal(size=n).cumsum()})
    analyses = {
        "as independent rows": (data, {}),
        "in 20 blocks": (data.assign(block=np.arange(n) * 20 // n), {"cluster": "block"}),
        "in 10 blocks": (data.assign(block=np.arange(n) * 10 // n), {"cluster": "block"}),
        "with `lags=2`": (data, {"lags": 2}),
    }
    rows = []
    for column, (table, options) in analyses.items():
        model, warned = fit(table, knowledge=X_FIRST, **options)
        missed = 0 not in model.region("x", "y")
        outcome = {"warned": warned, "missed": missed, "silently": missed and not warned}
        rows.append({"label": label, "column": column, **outcome})
    return rows


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return the shares of the regions that miss, and that miss without the warning."""
    is_sorted = results["label"].isin(SORTED)
    cases = results[~is_sorted].groupby(["label", "column"], sort=False)
    shares = cases[["missed", "silently"]].mean()
    cells = shares.apply(lambda row: f"{row['missed']:.2f} / {row['silently']:.2f}", axis=1)
    columns = cells.index.unique("column")
    lines = [[label, *cells[label][columns]] for label in CAUSES]
    alarms = results[is_sorted].groupby("label")["warned"].mean()
    note = (
        f"{cases.size().min():,} data sets per row. Tables of independent rows that are sorted by "
        f"a variable get the warning in at most {alarms.max():.1%} of cases, with 44 or 1,000 rows "
        "and Gaussian or skewed errors."
    )
    return {"spurious": f"{page.table(['the cause', *columns], lines)}\n\n{note}"}


if __name__ == "__main__":
    settings = [(label,) for label in (*CAUSES, *SORTED)]
    simulation.main(__doc__, replicate, settings, tables, "evidence.md")
