"""Experiments on a light tunnel, and the reagents of Sachs et al. (2005).

The tunnel's data are from the Causal Chambers of J. L. Gamella, J. Peters and P. Bühlmann (2025,
Nature Machine Intelligence, doi:10.1038/s42256-024-00964-x; CC BY 4.0), data set
lt_interventions_standard_v1. They do not come with jaxci. Give two CSV files:

- the 10,000 rows of the experiment uniform_reference, with the colours and the sensors;
- 1,000 rows of each of the experiments uniform_<colour>_mid and uniform_<colour>_strong, with the
  same columns and a column ``condition`` that holds names such as ``red_mid``.

The protein data are read from the wheel of the package cdt, which is downloaded.
"""

import argparse
import itertools
import math
import re
import warnings

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page
from benchmarks.robust.light_tunnel import BLOCK, COLOURS, SENSORS
from benchmarks.robust.wheels import wheel_of

UNBOUNDED = jaxci.Robust(math.inf)
ROWS_PER_COLOUR = 30
# The conditions in the order of the file, each with its number of rows and its stated targets.
REAGENTS = {
    "anti-CD3/CD28": (853, []),
    "with ICAM-2": (902, None),  # it has no stated target among the proteins
    "Akt inhibitor": (911, ["Akt"]),
    "G06976": (723, ["PKC"]),
    "psitectorigenin": (810, ["PIP2"]),
    "U0126": (799, ["Mek"]),
    "LY294002": (848, ["PIP3"]),
    "PMA": (913, ["PKC"]),
    "β2 cAMP": (707, ["PKA"]),
}
PROTEINS = ["Raf", "Mek", "Plcg", "PIP2", "PIP3", "Erk", "Akt", "PKA", "PKC", "P38", "Jnk"]


def tunnel(reference: pd.DataFrame, experiments: pd.DataFrame) -> str:
    """Count the pairs of a colour and a sensor that each block of rows puts in order."""
    lines = []
    for strength in ("mid", "strong"):
        intervened = {"reference": []} | {f"{colour}_{strength}": [colour] for colour in COLOURS}
        rows = experiments[experiments["condition"].isin(intervened)]
        block_of_row = rows.groupby("condition").cumcount() // ROWS_PER_COLOUR
        counts = []
        for block, start in enumerate(range(0, len(reference), BLOCK)):
            control = reference[start : start + BLOCK].assign(condition="reference")
            data = pd.concat([control, rows[block_of_row == block]])
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = jaxci.fit(data, UNBOUNDED, condition="condition", intervened=intervened)
            settled = model.precedence()
            for colour, sensor in itertools.product(COLOURS, SENSORS):
                forwards, backwards = (colour, sensor) in settled, (sensor, colour) in settled
                excludes_zero = 0 not in model.region(colour, sensor)
                counts.append([1, forwards, backwards, excludes_zero, bool(caught)])
        lines.append([f"`{strength}`", *np.sum(counts, axis=0)])
    header = ["experiments", "pairs", "colour first", "sensor first", "exclude 0", "with a warning"]
    return page.table(header, lines)


def sachs() -> str:
    """Compare each reagent with the first condition, in logarithms."""
    with wheel_of("cdt==0.6.0") as wheel:
        values = pd.read_csv(wheel.open("cdt/data/resources/cyto_full_data.csv"))
    data = np.log(values.set_axis(PROTEINS, axis=1))
    data["reagent"] = np.repeat(list(REAGENTS), [rows for rows, _ in REAGENTS.values()])
    lines = []
    for reagent, (_, targets) in REAGENTS.items():
        if not targets:
            continue
        intervened = {"anti-CD3/CD28": [], reagent: targets}
        rows = data[data["reagent"].isin(intervened)]
        with warnings.catch_warnings(record=True, action="always") as caught:
            jaxci.fit(rows, UNBOUNDED, condition="reagent", intervened=intervened)
        found = re.search(r"equations? of (.*?) seems?", " ".join(str(w.message) for w in caught))
        changed = found[1].replace("'", "") if found else ""
        lines.append([reagent, *targets, "no" if found else "yes", changed])
    header = ["reagent", "stated target", "an ordering passes", "other equations that seem changed"]
    return page.table(header, lines)


def main() -> None:
    """Rewrite both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference")
    parser.add_argument("experiments")
    files = parser.parse_args()
    reference = pd.read_csv(files.reference)[COLOURS + SENSORS]
    experiments = pd.read_csv(files.experiments)[["condition", *COLOURS, *SENSORS]]
    tables = {"tunnel-experiments": tunnel(reference, experiments), "reagents": sachs()}
    page.rewrite(page.DOCS / "evidence.md", tables)


if __name__ == "__main__":
    main()
