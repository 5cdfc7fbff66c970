"""Coverage of `non_gaussian`, beside `robust` and the LiNGAM bootstrap, also where it fails."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page, simulation

DRAWS: dict[str, Callable[[np.random.Generator, Any], np.ndarray]] = {
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
    "uniform": lambda rng, size: rng.uniform(-1, 1, size) * 3**0.5,
    "lognormal": lambda rng, size: (rng.lognormal(size=size) - 1.6487) / 2.1612,
    "gamma": lambda rng, size: (rng.gamma(30, size=size) - 30) / 30**0.5,
    "gaussian": lambda rng, size: rng.normal(size=size),
}


class Design(NamedTuple):
    """A random graph with half of all edges, and error variances within a ratio of 9."""

    errors: str = "exponential"
    d: int = 6
    n: int = 1000
    beta: float = 0.5
    variant: str = ""  # a change to the errors or to the sampling, which `draw` applies


DESIGNS = {
    "exponential": Design(),
    "uniform": Design("uniform"),
    "lognormal": Design("lognormal"),
    "Gaussian": Design("gaussian"),
    "nearly Gaussian: gamma(30)": Design("gamma"),
    "weak edges: β = 0.1": Design(beta=0.1),
    "n = 50": Design(n=50),
    "Gaussian, d = 2, n = 50": Design("gaussian", 2, 50),
    "rounded to half a standard deviation, d = 3": Design(d=3, variant="all rounded"),
    "Gaussian, the effect rounded to 1.5 standard deviations, d = 2": Design(
        "gaussian", 2, variant="rounded"
    ),
    "a binary source, d = 3": Design(d=3, variant="binary source"),
    "Gaussian, a binary effect, d = 2": Design("gaussian", 2, variant="binary effect"),
    "20 clusters, d = 3": Design(d=3, variant="clusters"),
    "Gaussian, 20 clusters, d = 2": Design("gaussian", 2, variant="clusters"),
    "informative weights, d = 3": Design(d=3, variant="weights"),
    "Gaussian, informative weights, d = 2": Design("gaussian", 2, variant="weights"),
    "**heteroscedastic**, d = 3": Design("gaussian", 3, variant="heteroscedastic"),
    "**heteroscedastic**, d = 2, n = 300": Design("gaussian", 2, 300, variant="heteroscedastic"),
    "**heteroscedastic**, d = 2": Design("gaussian", 2, variant="heteroscedastic"),
    "**a hidden confounder**, d = 2": Design(d=2, variant="hidden"),
}
_BOOTSTRAP_EVERY = 5  # the bootstrap is slow, so it runs on every fifth data set


def draw(design: Design, seed: int) -> tuple[pd.DataFrame, dict[str, str], Any, float]:
    """Return the table, the options for its design, the model, and the effect of 0 on 1."""
    errors, d, n, beta, variant = design
    rng = np.random.default_rng(seed)
    model = jaxci.study.simulate(d, 1, beta, effect=True, seed=seed)
    rows = 20 * n if variant == "weights" else n
    noise = DRAWS[errors](rng, (rows, d))
    groups = np.arange(rows) % 20
    if variant == "clusters":
        noise += 0.5 * DRAWS[errors](rng, (20, d))[groups]
    if variant == "hidden":
        noise += DRAWS[errors](rng, (rows, 1))
    if variant == "binary source":
        noise[:, model.order[0]] = 2 * rng.integers(2, size=rows)
    noise *= 3 ** rng.random(d)
    values = np.zeros((rows, d))
    for variable in model.order:
        mean = values @ model.weights[variable]
        uneven = variant == "heteroscedastic" and mean.any()
        spread = np.sqrt(0.25 + 0.75 * (mean / mean.std()) ** 2) if uneven else 1
        values[:, variable] = mean + spread * noise[:, variable]

    truth = model.total_effects[1, 0]
    steps = {"all rounded": 0.5, "rounded": np.array([1e-9, 1.5])}.get(variant)
    if steps is not None:
        values = np.round(values / (steps * values.std(axis=0))) * steps * values.std(axis=0)
    if variant == "binary effect":  # the truth is then the average slope of a probit model
        truth /= values[:, 1].std() * math.sqrt(2 * math.pi)
        values[:, 1] = values[:, 1] > 0
    data = pd.DataFrame(values)
    if variant == "weights":
        chance = np.where(values[:, 1] > 0, 0.075, 0.025)
        return (
            data.assign(w=1 / chance)[rng.random(rows) < chance],
            {"sample_weight": "w"},
            model,
            truth,
        )
    if variant == "clusters":
        return data.assign(g=groups), {"cluster": "g"}, model, truth
    return data, {}, model, truth


def replicate(name: str, seed: int) -> simulation.Rows:
    """Evaluate the methods on one data set."""
    data, options, model, truth = draw(DESIGNS[name], seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = jaxci.fit(data, "non_gaussian", **options)
    region = fitted.region(0, 1)
    unbounded = jaxci.Robust(math.inf)
    known = jaxci.Knowledge(orders=[model.order])
    with_true_order = jaxci.fit(data, unbounded, knowledge=known, **options).region(0, 1)
    robust = jaxci.fit(data, unbounded, **options).region(0, 1)
    row = {
        "design": name,
        "covered": truth in region,
        "reverse effect": 0 in fitted.region(1, 0),
        "decided": 0 not in region if abs(truth) > 0.1 else math.nan,
        "width": region.width / with_true_order.width,
        "fell back": any(
            "look independent" in str(one.message) and "alone" in str(one.message) for one in caught
        ),
        "robust": truth in robust,
        "robust width": robust.width / with_true_order.width,
    }
    if not options and seed % _BOOTSTRAP_EVERY == 0:
        row["bootstrap"] = truth in jaxci.study.bootstrap_region(data, 0, 1, "lingam", seed=seed)
    return [row]


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each design."""
    lines = []
    for name, rows in results.groupby("design", sort=False):
        means = rows.drop(columns="design").astype(float).mean()
        lines.append(
            [
                name,
                f"{means['covered']:.3f} / {rows['width'].median():.2f}",
                f"{means['reverse effect']:.3f}",
                *(f"{means[column]:.2f}" for column in ("decided", "fell back")),
                f"{means['robust']:.3f} / {rows['robust width'].median():.2f}",
                f"{means['bootstrap']:.2f}".replace("nan", ""),
            ]
        )
    header = [
        "design",
        "`non_gaussian`",
        "reverse effect",
        "sign decided",
        "fell back",
        "`robust`, ρ = ∞",
        "LiNGAM bootstrap",
    ]
    note = f"{len(rows):,} data sets per row, and a fifth of them for the bootstrap."
    return {"independent": f"{page.table(header, lines)}\n\n{note}"}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, [(name,) for name in DESIGNS], tables, "evidence.md")
