"""Coverage in designs that strain the standard errors, and under hidden confounding.

Each column is divided by its error's standard deviation, so that a variance ratio of 1 is true.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

import jaxci
from benchmarks import page, simulation

N = 1000
LOGNORMAL_SD = math.sqrt((math.e - 1) * math.e)
X_FIRST = jaxci.Knowledge(before=[("x", "y")])


class Drawn(NamedTuple):
    """A table, the total effect of x on y in it, and the arguments that `fit` needs."""

    data: pd.DataFrame
    effect: float
    options: dict[str, Any]


def drawn(variables: dict[str, tuple[Any, float]], effect: float, **design: Any) -> Drawn:
    """Build the table from each variable's values and its error's standard deviation.

    `design` holds the clusters, the sampling weights and the covariates.
    """
    data = pd.DataFrame({name: values / sd for name, (values, sd) in variables.items()} | design)
    options: dict[str, Any] = {
        name: name for name in ("cluster", "sample_weight") if name in design
    }
    options["covariates"] = [name for name in design if name not in options]
    return Drawn(data, effect * variables["x"][1] / variables["y"][1], options)


def rare_dose(rng: Generator, unrelated: int = 0) -> Drawn:
    """A rare dose makes y noisier. z is a parent of x, and w is a child of y."""
    z, noise, w_error = rng.normal(size=(3, N))
    dose = rng.random(N) < 0.15
    y = dose + (0.3 + 2 * dose) * noise
    variables = {
        "x": (dose + z, math.sqrt(0.15 * 0.85)),
        "y": (y, math.sqrt(0.85 * 0.3**2 + 0.15 * 2.3**2)),
        "z": (z, 1),
        "w": (y + 0.2 * w_error, 0.2),
    }
    return drawn(variables | {f"b{k}": (rng.normal(size=N), 1) for k in range(unrelated)}, 1)


def heteroscedastic(rng: Generator, n: int = N, third: str = "") -> Drawn:
    """The spread of y's error grows with the size of x's error."""
    x_error, noise, z = rng.normal(size=(3, n))
    noise *= np.sqrt((1 + 3 * x_error**2) / 4)
    if third == "confounder":
        return drawn(
            {"x": (x_error + z, 1), "y": (0.5 * (x_error + z) + z + noise, 1), "z": (z, 1)}, 0.5
        )
    if third == "mediator":
        return drawn(
            {"x": (x_error, 1), "y": (1.5 * x_error + z + noise, 1), "z": (x_error + z, 1)}, 1.5
        )
    if third == "both":
        y = x_error + noise
        collider = y + 0.2 * rng.normal(size=n)
        return drawn({"x": (x_error + 3 * z, 1), "y": (y, 1), "z": (z, 1), "w": (collider, 0.2)}, 1)
    return drawn({"x": (x_error, 1), "y": (0.5 * x_error + noise, 1)}, 0.5)


def lognormal_cause(rng: Generator, n: int = N) -> Drawn:
    x = rng.lognormal(size=n)
    return drawn({"x": (x, LOGNORMAL_SD), "y": (0.5 * x + x * rng.normal(size=n), math.e)}, 0.5)


def clustered(rng: Generator, groups: int, kind: str = "equal") -> Drawn:
    """Half of each error's variance is shared within a cluster. The rows are shuffled."""
    chances = rng.lognormal(size=groups) if kind == "lognormal sizes" else np.ones(groups)
    cluster = rng.choice(groups, N, p=chances / chances.sum())
    x, noise, z = (rng.normal(size=(3, N)) + rng.normal(size=(3, groups))[:, cluster]) / 2**0.5
    if kind == "4 treated":
        treated = (x := 1.0 * (cluster < 4)), math.sqrt(4 / groups * (1 - 4 / groups))
        return drawn({"x": treated, "y": (0.5 * x + noise, 1)}, 0.5, cluster=cluster)
    if kind == "only y":  # its error is constant within a cluster
        x = rng.normal(size=N)
        y = 0.5 * x + rng.normal(size=groups)[cluster]
        return drawn({"x": (x, 1), "y": (y, 1)}, 0.5, cluster=cluster)
    if kind == "confounder":
        variables = {"x": (x + z, 1), "y": (0.5 * (x + z) + z + noise, 1), "z": (z, 1)}
        return drawn(variables, 0.5, cluster=cluster)
    sd = 0.5 * (kind == "random slopes")
    y = rng.normal(0.5, sd, groups)[cluster] * x + noise
    return drawn({"x": (x, 1), "y": (y, math.hypot(1, sd))}, 0.5, cluster=cluster)


def panel(rng: Generator, units: int) -> Drawn:
    """Errors are autocorrelated within units, whose fixed effects confound x and y."""
    x, noise = lfilter([1], [1, -0.8], rng.normal(size=(2, units, N // units))).reshape(2, -1)
    unit = np.repeat(np.arange(units), N // units)
    level = rng.normal(size=units)[unit]
    result = drawn({"x": (x + level, 1), "y": (0.5 * x + 2 * level + noise, 1)}, 0.5, cluster=unit)
    return result._replace(options=result.options | {"covariates": ["cluster"]})


def informative_sampling(rng: Generator, groups: int = 0) -> Drawn:
    """Rows whose two errors agree in sign are sampled more often."""
    x, noise = rng.normal(size=(2, 2 * N))
    design = {}
    if groups:
        design["cluster"] = rng.integers(groups, size=2 * N)
        x, noise = ([x, noise] + rng.normal(size=(2, groups))[:, design["cluster"]]) / 2**0.5
    chance = np.where(x * noise > 0, 0.8, 0.2)
    result = drawn(
        {"x": (x, 1), "y": (0.5 * x + noise, 1)}, 0.5, sample_weight=1 / chance, **design
    )
    return result._replace(data=result.data[rng.random(2 * N) < chance])


def heavy_rows(rng: Generator) -> Drawn:
    x, noise = rng.normal(size=(2, N))
    weights = np.where(np.arange(N) < 10, 100, 1)
    return drawn({"x": (x, 1), "y": (0.5 * x + noise, 1)}, 0.5, sample_weight=weights)


def time_series(rng: Generator) -> Drawn:
    """A vector autoregression whose errors' volatility persists, with lags and blocks."""
    volatility = np.exp(lfilter([0.15], [1, -0.9], rng.normal(size=N + 1)))
    errors = volatility * rng.normal(size=(2, N + 1))
    x = lfilter([1], [1, -0.7], errors[0])
    y = lfilter([1], [1, -0.5], 0.5 * x + errors[1])
    lags = {"x before": x[:-1], "y before": y[:-1]}
    return drawn({"x": (x[1:], 1), "y": (y[1:], 1)}, 0.5, cluster=np.arange(N) // 40, **lags)


def pooled_conditions(rng: Generator) -> Drawn:
    """In half of the rows an experiment sets y, which cuts the edge from x."""
    x, noise = rng.normal(size=(2, N))
    condition = np.arange(N) % 2
    y = np.where(condition, 2, 0.5 * x) + noise
    return drawn({"x": (x, 1), "y": (y, 1)}, 0.5, condition=condition)


DESIGNS: dict[str, Callable[[Generator], Drawn]] = {
    "a rare dose with noisier outcomes: the true adjustment set is of middle size": rare_dose,
    "the same, with 22 candidates for adjustment": partial(rare_dose, unrelated=20),
    "heteroscedastic, n = 100": partial(heteroscedastic, n=100),
    "heteroscedastic": heteroscedastic,
    "heteroscedastic, with a confounder: the largest adjustment set is true": partial(
        heteroscedastic, third="confounder"
    ),
    "heteroscedastic, with a mediator: the smallest adjustment set is true": partial(
        heteroscedastic, third="mediator"
    ),
    "heteroscedastic, with a confounder and a child of y": partial(heteroscedastic, third="both"),
    "a lognormal cause that scales the error, n = 100": partial(lognormal_cause, n=100),
    "a lognormal cause that scales the error": lognormal_cause,
    **{
        f"{groups} clusters, {kind}": partial(clustered, groups=groups, kind=kind)
        for kind in ("equal", "lognormal sizes", "random slopes")
        for groups in (10, 20, 50)
    },
    "20 clusters, with a confounder": partial(clustered, groups=20, kind="confounder"),
    "20 clusters, in the error of y alone": partial(clustered, groups=20, kind="only y"),
    "30 clusters, of which 4 are treated": partial(clustered, groups=30, kind="4 treated"),
    "a panel of 20 units, with fixed effects": partial(panel, units=20),
    "informative sampling, with its weights": informative_sampling,
    "the same, in 20 clusters": partial(informative_sampling, groups=20),
    "ten rows with a weight of 100": heavy_rows,
    "a time series, with lags and 25 blocks": time_series,
    "pooled conditions with different coefficients, which breaks an assumption": pooled_conditions,
}
SHARES = (0.08, 0.3, 0.7)


def replicate(label: str | float, seed: int) -> simulation.Rows:
    """Evaluate one data set of a design, or one whose confounder explains the share `label`."""
    rng = np.random.default_rng(seed)
    if not isinstance(label, str):
        return [{"share": label, "covered": covers_with_a_confounder(rng, label)}]
    data, effect, options = DESIGNS[label](rng)
    equal = jaxci.fit(data, "robust", **options)
    unbounded = jaxci.fit(data, jaxci.Robust(math.inf), knowledge=X_FIRST, **options)
    region = unbounded.region("x", "y")
    return [
        {
            "design": label,
            "forwards": effect in equal.region("x", "y"),
            "backwards": 0 in equal.region("y", "x"),
            "unbounded": effect in region,
        }
    ]


def covers_with_a_confounder(rng: Generator, share: float) -> bool:
    """Return whether the region covers when the bias equals its bound for this share."""
    hidden, x_error, noise = rng.normal(size=(3, N))
    x = math.sqrt(share) * hidden + math.sqrt(1 - share) * x_error
    y = 0.5 * x + math.sqrt(share / (1 - share)) * hidden + math.sqrt(1 - share) * noise
    model = jaxci.fit({"x": x, "y": y}, jaxci.Robust(math.inf), knowledge=X_FIRST)
    return 0.5 in model.confounding("x", "y").region(share)


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return the table of the designs, and that of the confounders."""
    columns = ["forwards", "backwards", "unbounded"]
    cells = results.dropna(subset="design").groupby("design", sort=False)
    lines = [
        [label, *(f"{rows[name].eq(True).mean():.3f}" for name in columns)] for label, rows in cells
    ]
    header = ["design", "ρ = 1", "ρ = 1, backwards", "ρ = ∞"]
    note = f"{cells.size().min():,} data sets per row."
    by_share = results.dropna(subset="share").groupby("share").covered
    shares = [f"{share:.0%}" for share, _ in by_share]
    covered = [f"{cell.eq(True).mean():.3f}" for _, cell in by_share]
    return {
        "designs": f"{page.table(header, lines)}\n\n{note}",
        "confounding": page.table(["both shares", *shares], [["coverage", *covered]]),
    }


if __name__ == "__main__":
    settings = [(label,) for label in (*DESIGNS, *SHARES)]
    simulation.main(__doc__, replicate, settings, tables, "evidence.md")
