"""The coverage of impulse responses, under each source of the order within a period."""

import math
import warnings

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page, simulation
from benchmarks.time_series.series import CAUSE, EFFECT, LAST_HORIZON, Design, draw

DESIGNS = {
    "roots up to 0.5": Design(),
    "a root of 0.95": Design([0.95]),
    "a unit root": Design([1]),
    "volatility clusters": Design(garch=True),
    "a unit root, and volatility clusters": Design([1], garch=True),
    "a unit root, and skewed shocks": Design([1], skewed=True),
    "a unit root, and 2% of the values missing": Design([1], missing=0.02),
    "a unit root, n = 1,000": Design([1], n=1000),
    "a unit root, n = 100": Design([1], n=100),
    "four unit roots": Design([1, 1, 1, 1]),
    "a unit root, and one lag too few": Design([1], lags=1),
}
UNBOUNDED = jaxci.Robust(math.inf)
TRUE_ORDER = jaxci.Knowledge(tiers=[[0], [1], [2], [3]])
METHODS = {
    "true order": (UNBOUNDED, TRUE_ORDER),
    "no order": (UNBOUNDED, None),
    "`robust`": ("robust", None),
    "`two_stage`": ("two_stage", None),
    "`non_gaussian`": ("non_gaussian", None),
}


def replicate(label: str, seed: int) -> simulation.Rows:
    design = DESIGNS[label]
    series, truth = draw(design, seed)
    rows = []

    def record(column: str, model: jaxci.Model, effect: int, simultaneous: bool = False) -> None:
        with warnings.catch_warnings(record=True, action="always") as caught:
            response = model.impulse_response(
                CAUSE, effect, LAST_HORIZON, simultaneous=simultaneous
            )
        covered = np.array([truth[h, effect, CAUSE] in region for h, region in response.items()])
        rows.append(
            {
                "design": label,
                "column": column,
                "covered": covered.all(keepdims=True) if simultaneous else covered,
                "width": response[4].width,
                "warned": any("persistence" in str(one.message) for one in caught),
            }
        )

    for column, (method, knowledge) in METHODS.items():
        with warnings.catch_warnings(action="ignore", category=jaxci.DataWarning):
            model = jaxci.fit(series, method, knowledge=knowledge, missing="drop", lags=design.lags)
        record(column, model, EFFECT)
        if knowledge is not None:
            record("true order, on itself", model, CAUSE)
            record("true order, simultaneous", model, EFFECT, simultaneous=True)
    return rows


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return each band's lowest coverage over the horizons."""
    lines = []
    for label, design in results.groupby("design", sort=False):
        columns = dict(list(design.groupby("column", sort=False)))
        lowest = [np.mean(rows["covered"].tolist(), axis=0).min() for rows in columns.values()]
        known, unknown = (columns[name] for name in ("true order", "no order"))
        ratio = np.median(unknown["width"].to_numpy() / known["width"].to_numpy())
        cells = [f"{share:.3f}" for share in lowest]
        lines.append([label, *cells, f"{ratio:.2f}", f"{known['warned'].mean():.2f}"])
    header = ["design", *columns, "width with no order", "warned of bias"]
    return {"responses": f"{page.table(header, lines)}\n\n{len(known):,} series per row."}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, [(label,) for label in DESIGNS], tables, "evidence.md")
