"""Coverage under the knowledge that no weight is negative, when true weights lie on that bound."""

import itertools
import math

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page, simulation

# The weights of 0 → 1, 0 → 2, 1 → 2, 0 → 3, 1 → 3 and 2 → 3.
WEIGHTS = {
    "five": (0.5, 0, 0, 0, 0, 0),
    "three": (0.5, 0, 0.5, 0, 0, 0.5),
    "none, but three near it": (0.5, 0.08, 0.5, 0.08, 0.08, 0.5),
    "none": (0.5,) * 6,
}
METHODS = {"`lrt`": "lrt", "`slrt`": "slrt", "`robust`": "robust"}
POSITIVE = dict.fromkeys(itertools.combinations(range(4), 2), (0, math.inf))


def replicate(on_bound: str, seed: int) -> simulation.Rows:
    """Judge each method on one data set, with the true order given."""
    weights = np.zeros((4, 4))
    weights[np.tril_indices(4, -1)] = WEIGHTS[on_bound]
    drawn = jaxci.study.simulate(4, 500, weights=weights, seed=seed)
    known = jaxci.Knowledge(orders=[range(4)], bounds=POSITIVE)
    rows = []
    for label, method in METHODS.items():
        model = jaxci.fit(drawn.data, method, knowledge=known)
        covered = {j: drawn.total_effects[j, 0] in model.region(0, j) for j in (1, 3)}
        rows.append({"on bound": on_bound, "method": label, **covered})
    return rows


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each truth."""
    means = results.groupby(["on bound", "method"]).mean()
    lines = [
        [name, *(" / ".join(f"{x:.3f}" for x in means.loc[name, one]) for one in METHODS)]
        for name in WEIGHTS
    ]
    table = page.table(["true weights on the bound", *METHODS], lines)
    return {"bounds": f"{table}\n\n{len(results) // len(means):,} data sets a row."}


if __name__ == "__main__":
    simulation.main(__doc__, replicate, [(name,) for name in WEIGHTS], tables, "evidence.md")
