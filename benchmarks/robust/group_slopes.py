"""How often the warning of slopes that differ between levels is given, rightly and wrongly."""

import math
import warnings

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page, simulation

# The description, and whether the slopes differ.
DESIGNS = {
    "plain": ("Gaussian errors", False),
    "skewed": ("Lognormal errors, whose spread grows with the cause", False),
    "many": ("40 levels of unequal sizes, t(3) errors", False),
    "binary": ("A rare binary cause and a rare binary outcome", False),
    "clusters": ("40 clusters with random slopes, nested in the levels", False),
    "weights": ("Lognormal sampling weights", False),
    "covariate": ("A covariate that acts on the cause differently in each level", False),
    "unordered": ("Error variances that differ by level; all 20 pairs, no order known", False),
    "slight": ("Slopes of 0.50 and 0.53, in 100,000 rows", False),
    "two": ("Slopes of 0.3 and 0.7", True),
    "one of nine": ("A slope of 0 in one level of nine, and 0.6 in the others", True),
}
SETTINGS = [(design,) for design in DESIGNS]
_N_LEVELS = {"many": 40, "slight": 2, "two": 2, "one of nine": 9}


def draw(design: str, seed: int) -> tuple[pd.DataFrame, dict[str, object]]:
    """Return a table with the categorical covariate "group", and the further options of `fit`."""
    rng = np.random.default_rng(seed)
    n, n_levels = 100_000 if design == "slight" else 1000, _N_LEVELS.get(design, 4)
    sizes = rng.uniform(0.2, 1, n_levels) if design == "many" else np.ones(n_levels)
    group = rng.choice(n_levels, n, p=sizes / sizes.sum())
    if design == "unordered":
        weights = np.tril(rng.uniform(-1, 1, (5, 5)) * (rng.random((5, 5)) < 0.6), -1)
        errors = rng.normal(size=(n, 5)) * rng.uniform(0.5, 2, (n_levels, 5))[group]
        table = pd.DataFrame(np.linalg.solve(np.eye(5) - weights, errors.T).T)
        return table.assign(group=pd.Categorical(group)), {}

    x, error = rng.normal(size=(2, n))
    slopes = {"slight": [0.5, 0.53], "two": [0.3, 0.7], "one of nine": [0.0] + [0.6] * 8}
    slope = np.array(slopes.get(design, [0.5] * n_levels))[group]
    columns: dict[str, np.ndarray] = {}
    options: dict[str, object] = {"knowledge": jaxci.Knowledge(before=[("x", "y")])}
    if design == "skewed":
        x = np.exp(x)
        error = (np.exp(error) - math.exp(0.5)) * x
    elif design == "many":
        error = rng.standard_t(3, n)
    elif design == "clusters":
        columns["school"] = 10 * group + rng.integers(10, size=n)
        slope = slope + 0.5 * rng.normal(size=40)[columns["school"]]
        options["cluster"] = "school"
    elif design == "weights":
        columns["weight"] = rng.lognormal(size=n)
        options["sample_weight"] = "weight"
    elif design == "covariate":
        columns["age"] = rng.normal(size=n)
        x, error = x + group * columns["age"], error + columns["age"]
        options["covariates"] = ["group", "age"]
    y = slope * x + group + error
    if design == "binary":
        x = 1.0 * (rng.random(n) < 0.1)
        y = 1.0 * (rng.random(n) < 0.01 + 0.03 * group + 0.05 * x)
    return pd.DataFrame({"x": x, "y": y, "group": pd.Categorical(group), **columns}), options


def replicate(design: str, seed: int) -> simulation.Rows:
    """Record whether the regions of all pairs come with the warning."""
    table, options = draw(design, seed)
    options.setdefault("covariates", ["group"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxci.fit(table, jaxci.Robust(math.inf), **options).regions()
    warned = any("The slopes differ" in str(one.message) for one in caught)
    return [{"design": design, "warned": warned}]


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each design."""
    rates = results.groupby("design", sort=False)["warned"].mean()
    lines = [
        [DESIGNS[design][0], "yes" if DESIGNS[design][1] else "no", f"{rate:.3f}"]
        for design, rate in rates.items()
    ]
    table = page.table(["design", "should warn", "share warned"], lines)
    return {"group-slopes": f"{table}\n\n{len(results) // len(lines):,} data sets per row."}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, SETTINGS, tables, "evidence.md")
