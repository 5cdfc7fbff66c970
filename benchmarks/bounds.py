"""Coverage under the knowledge that no weight is negative, when true weights lie on that bound."""

import itertools
import math

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page, simulation
from jaxci import Knowledge

# The weights of 0 → 1, 0 → 2, 1 → 2, 0 → 3, 1 → 3 and 2 → 3, by how many lie on the bound 0.
WEIGHTS = {
    "five": (0.5, 0, 0, 0, 0, 0),
    "three": (0.5, 0, 0.5, 0, 0, 0.5),
    "none, but three near it": (0.5, 0.08, 0.5, 0.08, 0.08, 0.5),
    "none": (0.5,) * 6,
}
METHODS = ("lrt", "slrt", "two_stage", "robust")
ORDERS = {"given": [range(4)], "unknown": None}
EFFECTS = (1, 3)
NON_NEGATIVE = dict.fromkeys(itertools.permutations(range(4), 2), (0, math.inf))


def replicate(on_bound: str, seed: int) -> simulation.Rows:
    """Evaluate each method on one data set, with the bounds and without them."""
    weights = np.zeros((4, 4))
    weights[np.tril_indices(4, -1)] = WEIGHTS[on_bound]
    drawn = jaxci.study.simulate(4, 500, weights=weights, seed=seed)
    rows = []
    for order, method in itertools.product(ORDERS, METHODS):
        plain, model = (
            jaxci.fit(drawn.data, method, knowledge=Knowledge(orders=ORDERS[order], bounds=bounds))
            for bounds in (None, NON_NEGATIVE)
        )
        for effect in EFFECTS:
            found = simulation.outcome(model.region(0, effect), drawn.total_effects[effect, 0])
            setting = {"on bound": on_bound, "order": order, "effect": effect, "method": method}
            rows.append(setting | found | {"plain width": plain.region(0, effect).width})
    return rows


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each set of true weights, knowledge of the order, and pair."""
    cells = results.groupby(["order", "on bound", "effect", "method"])

    def cell(*key: object) -> str:
        rows = cells.get_group(key)
        return f"{simulation.coverage_and_width(rows)} ({rows['plain width'].median():.3g})"

    lines = [
        [order, name, f"0 → {effect}", *(cell(order, name, effect, method) for method in METHODS)]
        for order, name, effect in itertools.product(ORDERS, WEIGHTS, EFFECTS)
    ]
    header = [
        "order",
        "true weights on the bound",
        "effect",
        *(f"`{method}`" for method in METHODS),
    ]
    return {"bounds": f"{page.table(header, lines)}\n\n{cells.size().min():,} data sets per row."}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, [(name,) for name in WEIGHTS], tables, "evidence.md")
