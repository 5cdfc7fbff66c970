"""Coverage of direct and mediated effects and a user's function, with three mediators."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from jax import Array

import jaxci
from benchmarks import page, simulation
from jaxci.targets import DirectEffect, MediatedEffect

N = 500
GROUPS = 25
DEVIATIONS = np.array([1, 0.5, 2, 1, 1.5])  # of the errors: treatment, three mediators, outcome
LINKED = np.array(
    [
        [0, 0, 0, 0, 0],
        [0.5, 0, 0, 0, 0],
        [0.4, 0.8, 0, 0, 0],
        [0.3, 0.4, 0.3, 0, 0],
        [0.2, 0.3, 0.4, 0.5, 0],
    ]
)
PARALLEL = LINKED.copy()
PARALLEL[1:4, 1:4] = 0
NULL = PARALLEL.copy()
NULL[2, 0] = NULL[4, 2] = 0
WEIGHTS = {"linked": LINKED, "parallel": PARALLEL, "parallel, both links zero": NULL}
SETTINGS = [
    ("linked", errors) for errors in ("Gaussian", "heteroscedastic", "lognormal", "clustered")
]
SETTINGS += [(mediators, "Gaussian") for mediators in list(WEIGHTS)[1:]]
KNOWLEDGE = {
    "unknown": jaxci.Knowledge(tiers=[[0], [1, 2, 3], [4]]),
    "true": jaxci.Knowledge(orders=[range(5)]),
}


def own_function(weights: Array) -> Array:
    """A smooth function that no built-in target gives."""
    return jnp.tanh(weights[1, 0] * weights[4, 1]) + weights[4, 3] ** 2


TARGETS = {"direct": DirectEffect(0, 4), "mediated": MediatedEffect(0, 4, [2]), "own": own_function}


def true_values(weights: np.ndarray) -> dict[str, float]:
    """Return each target's value. A mediated effect is a product of two total effects."""
    total = np.linalg.inv(np.eye(5) - weights)
    own = math.tanh(weights[1, 0] * weights[4, 1]) + weights[4, 3] ** 2
    return {"direct": weights[4, 0], "mediated": total[2, 0] * total[4, 2], "own": own}


def draw(weights: np.ndarray, errors: str, seed: int) -> pd.DataFrame:
    """Return the five variables, and a column of clusters if the errors have them."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(N, 5))
    cluster = rng.integers(GROUPS, size=N)
    if errors == "heteroscedastic":
        noise[:, 1:] *= np.sqrt((1 + 3 * noise[:, :-1] ** 2) / 4)
    elif errors == "lognormal":
        noise = np.exp(noise) / math.sqrt((math.e - 1) * math.e)
    elif errors == "clustered":
        noise = (noise + rng.normal(size=(GROUPS, 5))[cluster]) / math.sqrt(2)
    data = pd.DataFrame(np.linalg.solve(np.eye(5) - weights, (noise * DEVIATIONS).T).T)
    return data.assign(cluster=cluster) if errors == "clustered" else data


def parallel_interval(data: pd.DataFrame) -> tuple[float, float]:
    """Return the usual product of two slopes, with Sobel's interval from robust errors."""
    options = {"cov_type": "HC2"}
    if "cluster" in data:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": data["cluster"].to_numpy()}}
    values = sm.add_constant(data[list(range(5))].to_numpy())
    first = sm.OLS(values[:, 3], values[:, :2]).fit(**options)
    second = sm.OLS(values[:, 5], values[:, :5]).fit(**options)
    a, b = first.params[1], second.params[3]
    margin = 1.96 * math.hypot(a * second.bse[3], b * first.bse[1])
    return a * b - margin, a * b + margin


def replicate(mediators: str, errors: str, seed: int) -> simulation.Rows:
    """Evaluate each target on one data set, with the mediators' order unknown and known."""
    data = draw(WEIGHTS[mediators], errors, seed)
    truth = true_values(WEIGHTS[mediators])
    low, high = parallel_interval(data)
    row = {"mediators": mediators, "errors": errors, "parallel": low <= truth["mediated"] <= high}
    cluster = "cluster" if "cluster" in data else None
    for order, knowledge in KNOWLEDGE.items():
        model = jaxci.fit(data, jaxci.Robust(math.inf), knowledge=knowledge, cluster=cluster)
        for name, target in TARGETS.items():
            region = model.target_region(target)
            row |= {f"{name} {order}": truth[name] in region, f"{name} {order} width": region.width}
    return [row]


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each setting."""
    lines = []
    for setting, rows in results.groupby(["mediators", "errors"], sort=False):
        cells = [
            " / ".join(f"{rows[f'{name} {order}'].mean():.3f}" for order in KNOWLEDGE)
            for name in TARGETS
        ]
        widening = rows["mediated unknown width"].median() / rows["mediated true width"].median()
        lines.append([*setting, *cells, f"{widening:.2f}", f"{rows.parallel.mean():.3f}"])
    header = [
        "mediators",
        "errors",
        "direct",
        "mediated",
        "own function",
        "times as wide",
        "parallel model",
    ]
    return {"mediation": f"{page.table(header, lines)}\n\n{len(rows):,} data sets per row."}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, SETTINGS, tables, "evidence.md")
