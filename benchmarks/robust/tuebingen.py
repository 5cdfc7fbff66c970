"""Which direction each method gives on the Tübingen pairs, whose true direction is known.

The pairs are those of J. M. Mooij, J. Peters, D. Janzing, J. Zscheischler and B. Schölkopf (2016),
Journal of Machine Learning Research 17(32). They are read from the wheel of the Causal Discovery
Toolbox, which pip downloads and does not install.
"""

import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page
from benchmarks.robust.wheels import wheel_of

METHODS = {
    "`lrt`": jaxci.LRT(),
    "`slrt`": jaxci.SplitLRT(),
    "`two_stage`": jaxci.TwoStage(),
    "`partial`": jaxci.PartialLRT(),
    "`robust`": jaxci.Robust(),
    "`robust`, ρ = 2": jaxci.Robust(2),
    "`non_gaussian`": jaxci.NonGaussian(),
    "`non_gaussian`, `fallback=False`": jaxci.NonGaussian(fallback=False),
}
VERDICTS = ("right", "backwards", "undecided")


def pairs() -> Iterator[pd.DataFrame]:
    """Yield each pair, with the columns ``cause`` and ``effect``."""
    with wheel_of("cdt==0.6.0") as wheel:
        values, directions = (
            pd.read_csv(wheel.open(f"cdt/data/resources/Tuebingen_{name}.csv"), index_col=0)
            for name in ("pairs", "targets")
        )
    for label, (first, second) in values.iterrows():
        names = ["cause", "effect"] if directions.loc[label].item() > 0 else ["effect", "cause"]
        yield pd.DataFrame(np.array([first.split(), second.split()], float).T, columns=names)


def verdict(model: jaxci.Model) -> str:
    """A method decides for a direction when the region of that effect excludes zero."""
    if 0 not in model.region("effect", "cause"):
        return "backwards"
    return "undecided" if 0 in model.region("cause", "effect") else "right"


def main() -> None:
    """Rewrite the table."""
    counts: dict[str, Counter[str]] = {label: Counter() for label in METHODS}
    for data in pairs():
        for label, method in METHODS.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = verdict(jaxci.fit(data, method))
            counts[label][found] += 1
            warned = any(one.category is jaxci.AssumptionWarning for one in caught)
            counts[label]["silent"] += found == "backwards" and not warned
    lines = [[label, *(count[v] for v in (*VERDICTS, "silent"))] for label, count in counts.items()]
    table = page.table(["method", *VERDICTS, "backwards without a warning"], lines)
    page.rewrite(page.DOCS / "evidence.md", {"tuebingen": table})


if __name__ == "__main__":
    main()
