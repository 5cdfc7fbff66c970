"""Regions from observing a light tunnel, against the effects that experiments on it found.

The data are from the Causal Chambers of J. L. Gamella, J. Peters and P. Bühlmann (2025, Nature
Machine Intelligence, doi:10.1038/s42256-024-00964-x; CC BY 4.0), data set
lt_interventions_standard_v1. They do not come with jaxci. Give two CSV files:

- the 10,000 rows of the experiment uniform_reference, with the columns below;
- one row for each ``cause`` and ``effect``, with the columns ``mid`` and ``strong``. These are the
  change in the sensor's mean over the change in the colour's, from the reference to the
  experiments uniform_<colour>_mid and uniform_<colour>_strong.
"""

import argparse
import math
import warnings

import pandas as pd

import jaxci
from benchmarks import page

COLOURS = ["red", "green", "blue"]
SENSORS = ["current", "ir_1", "ir_2", "vis_3"]
BLOCK = 1000


def main() -> None:
    """Rewrite the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows")
    parser.add_argument("effects")
    files = parser.parse_args()
    data = pd.read_csv(files.rows)[COLOURS + SENSORS]
    effects = pd.read_csv(files.effects)
    knowledge = jaxci.Knowledge(tiers=[COLOURS, SENSORS])
    counts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for start in range(0, len(data), BLOCK):
            model = jaxci.fit(
                data[start : start + BLOCK], jaxci.Robust(math.inf), knowledge=knowledge
            )
            for pair in effects.itertuples():
                region = model.region(pair.cause, pair.effect)
                counts.append([1, 0 not in region, pair.mid in region, pair.strong in region])
    header = ["regions", "exclude 0", "contain `mid`", "contain `strong`", "warnings"]
    line = [*pd.DataFrame(counts).sum(), len(caught)]
    page.rewrite(page.DOCS / "evidence.md", {"tunnel": page.table(header, [line])})


if __name__ == "__main__":
    main()
