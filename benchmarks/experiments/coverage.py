"""Coverage, signs and widths when experiments or forbidden edges give the order."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page, simulation
from benchmarks.experiments.tables import Design, draw

UNBOUNDED = jaxci.Robust(math.inf)
CLEAR_EFFECT = 0.2
# With two variables, no other ordering can hide a wrong rejection or a narrow interval.
FORWARDS = Design(d=2, weights=((0, 0), (0.5, 0)))
BACKWARDS = Design(d=2, weights=((0, 0.5), (0, 0)))
BOTH_MOVED = BACKWARDS._replace(targets="each")


class Case(NamedTuple):
    design: Design
    method: Any = UNBOUNDED
    loss: str | None = None


VALID = {
    "no experiment": Case(Design(targets=[])),
    "50 rows on the cause": Case(Design()),
    "the same, setting its value": Case(Design(sets_value=True)),
    "the same, without an effect": Case(Design(effect=False)),
    "the same, with weights of either sign": Case(Design(graph="erdos_renyi")),
    "a shift of 0.5": Case(Design(shift=0.5)),
    "a shift of 0": Case(Design(shift=0)),
    "one condition on the cause and another variable": Case(Design(targets=[[0, 2]])),
    "50 rows on each of three random variables": Case(Design("three")),
    "50 rows on each variable but the pair": Case(Design("others")),
    "20 rows on each variable, exponential errors": Case(Design("each", 20, errors="exponential")),
    "10 rows on the cause, exponential errors": Case(Design(rows=10, errors="exponential")),
    "5 rows on each variable, lognormal errors": Case(Design("each", 5, errors="lognormal")),
    "50 rows on each variable, lognormal errors": Case(Design("each", errors="lognormal")),
    "heteroscedastic errors": Case(Design(errors="heteroscedastic")),
    "50 control rows": Case(Design(n=50)),
    "a covariate that differs by condition": Case(Design(covariate="linear")),
    "a curved one": Case(Design(covariate="curved")),
    "lognormal sampling weights": Case(Design(weighted=True)),
    "100 clusters, and 25 in the condition": Case(Design(clusters=(100, 25))),
    "20 clusters, which the conditions share": Case(
        Design(clusters=(20, 20), shares_clusters=True)
    ),
    "`two_stage`, equal variances": Case(Design(variance_ratio=1), "two_stage"),
    "`Robust(9)`": Case(Design(), jaxci.Robust(9)),
    "`non_gaussian`, t(5) errors": Case(Design(errors="t5"), "non_gaussian"),
    "Huber's loss, t(5) errors": Case(Design(errors="t5"), loss="huber"),
}
AT_EDGE = {
    "an effect": Case(FORWARDS),
    "an effect, and a shift of 0.3": Case(FORWARDS._replace(shift=0.3)),
    "an effect, 10 clusters and 3": Case(FORWARDS._replace(clusters=(10, 3))),
    "an effect, 20 clusters and 5": Case(FORWARDS._replace(clusters=(20, 5))),
    "an effect, lognormal weights": Case(FORWARDS._replace(weighted=True)),
    "no effect, and a shift of 0.3": Case(BACKWARDS._replace(shift=0.3)),
    "no effect, and a shift of 0": Case(BACKWARDS._replace(shift=0)),
    **{
        f"the same, {label}": Case(BACKWARDS._replace(shift=0, **changes))
        for label, changes in {
            "5 lognormal rows": {"rows": 5, "errors": "lognormal"},
            "50 lognormal rows": {"errors": "lognormal"},
            "20 lognormal control rows": {"n": 20, "errors": "lognormal"},
            "10 clusters and 3": {"clusters": (10, 3)},
            "5 clusters and 5": {"clusters": (5, 5)},
            "lognormal weights": {"weighted": True},
        }.items()
    },
    "no effect, with both variables moved": Case(BOTH_MOVED),
}
SIDE_EFFECTS = {
    f"the condition also shifts the effect by {size:g}": Case(Design(side_effect=size))
    for size in (0.1, 0.25, 0.5, 1, 2, -1, -2)
}
EXPERIMENTS = {"experiments": VALID, "experiments-edge": AT_EDGE, "side-effects": SIDE_EFFECTS}

# In the chain z → x → y: the effects of z on x and of x on y, and what else differs.
INSTRUMENTS: dict[str, dict[str, Any]] = {
    "a strong instrument": {},
    "a weak one, of 0.15": {"strength": 0.15},
    "an irrelevant one": {"strength": 0},
    "a strong one, and y → x": {"effect": 0},
    "an irrelevant one, and y → x": {"strength": 0, "effect": 0},
    "heteroscedastic errors, 100 rows": {"n": 100, "spread": 1},
    "y is slightly curved in a skewed x": {"curve": 0.01},
    "y is clearly curved in a skewed x": {"curve": 0.1},
    "the same without tiers, for the effect of z on y": {"curve": 0.1, "is_first": False},
    "z also acts on y, by 0.1": {"direct": 0.1},
    "z also acts on y, by −0.35, which cancels its effect": {"direct": -0.35},
}


def fit_and_record(data: pd.DataFrame, method: Any, **options: Any) -> tuple[jaxci.Model, bool]:
    """Return the model, and whether it left evidence out because no ordering passed."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = jaxci.fit(data, method, **options)
    return model, any("ordering agrees with" in str(one.message) for one in caught)


def record(region: jaxci.Region, effect: float, is_left_out: bool) -> dict[str, Any]:
    ends = np.sign(region.intervals)
    is_decided = not region.includes_zero and (ends == np.sign(effect)).all()
    return {
        "covered": effect in region,
        "decided": is_decided if abs(effect) > CLEAR_EFFECT else np.nan,
        "left out": is_left_out,
    }


def experiment(case: Case, seed: int) -> dict[str, Any]:
    table = draw(case.design, seed)
    options = table.options | {"loss": case.loss}
    model, is_left_out = fit_and_record(table.data, case.method, **table.experiments, **options)
    region, effect = model.region(0, 1), table.truth.total_effects[1, 0]
    row = record(region, effect, is_left_out)
    if effect:
        options["knowledge"] = jaxci.Knowledge(orders=[table.truth.order])
        alone = jaxci.fit(table.control_rows, case.method, **options)
        row["width"] = region.width / alone.region(0, 1).width
        with_rows = jaxci.fit(table.data, case.method, **table.experiments, **options)
        row["same rows"] = region.width / with_rows.region(0, 1).width
    return row


def instrument(
    seed: int,
    strength: float = 0.7,
    effect: float = 0.5,
    n: int = 1000,
    spread: float = 0,
    curve: float = 0,
    direct: float = 0,
    is_first: bool = True,
) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    z, x_error, y_error = rng.normal(size=(3, n))
    z = rng.exponential(size=n) - 1 if curve else z
    x = strength * z + x_error + (0 if effect else 0.5 * y_error)
    y = effect * x + curve * x**2 + direct * z + y_error * (1 + spread * np.abs(x))
    known = jaxci.Knowledge(tiers=[["z"], ["x", "y"]] * is_first, forbidden=[("z", "y")])
    data = pd.DataFrame({"z": z, "x": x, "y": y})
    model, is_left_out = fit_and_record(data, UNBOUNDED, knowledge=known)
    if is_first:
        return record(model.region("x", "y"), effect, is_left_out)
    # Under the curve, the estimand is the slope of the best straight line.
    return record(model.region("z", "y"), effect * strength + 2 * curve * strength**2, is_left_out)


def replicate(table: str, label: str, seed: int) -> simulation.Rows:
    if table in EXPERIMENTS:
        row = experiment(EXPERIMENTS[table][label], seed)
    else:
        row = instrument(seed, **INSTRUMENTS[label])
    return [{"table": table, "label": label, **row}]


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one table for each group of cases."""

    def cell(rows: pd.DataFrame, column: str) -> str:
        values = rows[column].dropna().astype(float)
        if values.empty:
            return "–"
        return f"{values.median():.2f}" if column in widths else f"{values.mean():.3f}"

    shares = {"covered": "coverage", "decided": "sign decided", "left out": "left out"}
    widths = {"width": "width", "same rows": "width, on the same rows"}
    made = {}
    for table, group in results.groupby("table"):
        columns = shares | (widths if table == "experiments" else {})
        cases = group.groupby("label", sort=False)
        lines = [[label, *(cell(rows, column) for column in columns)] for label, rows in cases]
        note = f"{cases.size().min():,} data sets per row."
        made[str(table)] = f"{page.table(['design', *columns.values()], lines)}\n\n{note}"
    return made


if __name__ == "__main__":
    groups = EXPERIMENTS | {"instruments": INSTRUMENTS}
    settings = [(table, label) for table, cases in groups.items() for label in cases]
    simulation.main(__doc__, replicate, settings, tables, "evidence.md")
