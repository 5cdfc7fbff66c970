"""Coverage of each built-in target and each kind of knowledge. Rewrites docs/evidence.md."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

import jaxci
from benchmarks import page, simulation
from jaxci import Knowledge, targets
from jaxci.study.generator import Simulation

D, N = 5, 200
SETTINGS = [(0.1,), (0.5,)]
TARGETS = {
    "total effect": targets.TotalEffect(0, 1),
    "direct effect": targets.DirectEffect(0, 1),
    "mediated effect": targets.MediatedEffect(0, 1, through=[2, 3]),
    "controlled effect": targets.ControlledEffect(0, 1, holding=[2]),
}


def true_knowledge(drawn: Simulation, rng: np.random.Generator) -> dict[str, Knowledge]:
    """Return knowledge of each kind that the truth satisfies."""
    order, graph = drawn.order, _edges(drawn)
    absent = [pair for pair in itertools.permutations(range(D), 2) if pair not in graph]
    other_models = [jaxci.study.simulate(D, 1, seed=seed) for seed in rng.integers(2**32, size=4)]
    return {
        "ordered pairs": Knowledge(before=[(order[0], order[3]), (order[2], order[4])]),
        "tiers": Knowledge(tiers=[order[:2], order[2:]]),
        "forbidden edges": Knowledge(forbidden=rng.permutation(absent)[:4]),
        "five candidate orderings": Knowledge(orders=[order, *(r.order for r in other_models)]),
        "five candidate graphs": Knowledge(graphs=[graph, *map(_edges, other_models)]),
        "the true ordering": Knowledge(orders=[order]),
        "the true graph": Knowledge(graphs=[graph]),
    }


def replicate(beta: float, seed: int) -> simulation.Rows:
    """Evaluate every target, and the total effect under all knowledge, on one data set."""
    drawn = jaxci.study.simulate(D, N, beta, effect=True, seed=seed)
    with jax.enable_x64():
        truths = {name: float(target(drawn.weights)) for name, target in TARGETS.items()}
    known, rows = true_knowledge(drawn, np.random.default_rng([seed, 1])), []
    for method in ("lrt", "slrt"):
        model = jaxci.fit(drawn.data, method)
        regions = {name: model.target_region(target) for name, target in TARGETS.items()}
        for name, knowledge in known.items():
            regions[name] = jaxci.fit(drawn.data, method, knowledge=knowledge).region(0, 1)
        for name, region in regions.items():
            found = simulation.outcome(region, truths.get(name, truths["total effect"]))
            rows.append({"beta": beta, "method": method, "case": name} | found)
    return rows


def tables(results: pd.DataFrame) -> dict[str, str]:
    """Return one row for each target or kind of knowledge."""
    cells = results.groupby(["case", "method", "beta"])
    columns = list(itertools.product(("lrt", "slrt"), (beta for (beta,) in SETTINGS)))
    lines = [
        [case, *(simulation.coverage_and_width(cells.get_group((case, *key))) for key in columns)]
        for case in results.case.unique()
    ]
    header = ["target, or knowledge", *(f"`{method}`, β = {beta}" for method, beta in columns)]
    return {
        "extensions": f"{page.table(header, lines)}\n\n{cells.size().min():,} data sets per cell."
    }


def _edges(drawn: Simulation) -> Sequence[tuple[int, int]]:
    return [(cause, effect) for effect, cause in np.argwhere(drawn.weights).tolist()]


if __name__ == "__main__":
    simulation.main(__doc__, replicate, SETTINGS, tables, "evidence.md")
