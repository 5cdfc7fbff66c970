"""Simulate a table with control rows and experiments, from a random linear model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxci

CONTROL = "control"


class Design(NamedTuple):
    """How a table is drawn. The question is always the effect of variable 0 on variable 1."""

    targets: Sequence[Sequence[int]] | str = ((0,),)  # or "each", "others" or "three"
    rows: int = 50  # of each condition
    shift: float = 2.0  # in the target's standard deviations
    d: int = 6
    n: int = 1000
    errors: str = "gaussian"
    effect: bool | None = True
    density: float = 0.5
    variance_ratio: float = 9.0
    graph: str = "paper"
    weights: Any = None
    sets_value: bool = False  # whether a condition also cuts the edges into its targets
    # Each condition also shifts variable 1 by this many of its error's standard deviations.
    side_effect: float = 0.0
    # The numbers of clusters in the control rows and in a condition. Half of each error's variance
    # is shared within a cluster.
    clusters: tuple[int, int] | None = None
    shares_clusters: bool = False  # whether the conditions reuse the control rows' clusters
    weighted: bool = False  # with lognormal sampling weights
    covariate: str = ""  # "linear" or "curved": one that acts on all, and differs by condition


class Table(NamedTuple):
    """A table, the arguments of `fit` for it, and the truth."""

    data: pd.DataFrame
    experiments: dict[str, Any]
    options: dict[str, Any]  # the other arguments
    truth: Any  # a `Simulation`

    @property
    def control_rows(self) -> pd.DataFrame:
        return self.data[self.data["condition"] == CONTROL].drop(columns="condition")


def draw(design: Design, seed: int) -> Table:
    """Return one table."""
    d, rng = design.d, np.random.default_rng([seed, 1])
    if design.weights is None:
        model = {"density": design.density, "effect": design.effect, "graph": design.graph}
    else:
        model = {"weights": design.weights}
    targets = design.targets
    if isinstance(targets, str):
        chosen = {"each": range(d), "others": range(2, d), "three": rng.permutation(d)[:3]}
        targets = [[int(k)] for k in chosen[targets]]
    intervened = {CONTROL: []} | {f"e{k}": list(some) for k, some in enumerate(targets)}
    condition = np.repeat(range(len(intervened)), [design.n] + [design.rows] * len(targets))
    n = len(condition)
    truth = jaxci.study.simulate(
        d, n, seed=seed, errors=design.errors, variance_ratio=design.variance_ratio, **model
    )
    errors = truth.data.to_numpy() @ (np.eye(d) - truth.weights).T
    error_sd = np.sqrt(truth.variances)
    columns: dict[str, Any] = {"condition": np.array(list(intervened))[condition]}
    options: dict[str, Any] = {}

    if design.clusters:
        in_control, in_condition = design.clusters
        cluster = np.arange(n) % np.where(condition, in_condition, in_control)
        cluster += 0 if design.shares_clusters else condition * in_control
        errors = (errors + error_sd * rng.normal(size=(cluster.max() + 1, d))[cluster]) / 2**0.5
        columns["cluster"], options["cluster"] = cluster, "cluster"
    if design.weighted:
        columns["weight"], options["sample_weight"] = rng.lognormal(size=n), "weight"
    if design.covariate:
        age = columns["age"] = rng.uniform(-2, 2, n) * np.where(condition, 0.5, 1) + (condition > 0)
        is_curved = design.covariate == "curved"
        errors += np.outer(age**2 if is_curved else age, rng.normal(size=d))
        options |= {"covariates": ["age"], "curved": ["age"] * is_curved}

    sd = np.sqrt(truth.total_effects**2 @ truth.variances)
    values = np.empty((n, d))
    for k, moved in enumerate(intervened.values()):
        weights, shift = truth.weights.copy(), np.zeros(d)
        shift[moved] = design.shift * sd[moved]
        shift[1] += design.side_effect * error_sd[1] * (k > 0)
        weights[moved] *= not design.sets_value
        values[condition == k] = np.linalg.solve(
            np.eye(d) - weights, (errors[condition == k] + shift).T
        ).T
    experiments = {"condition": "condition", "intervened": intervened}
    return Table(pd.DataFrame(values).assign(**columns), experiments, options, truth)
