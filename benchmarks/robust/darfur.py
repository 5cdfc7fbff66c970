"""The Darfur survey, beside the figures that sensemakr gives for it.

The data are C. Hazlett's (2020, Journal of Conflict Resolution 64), from the package PySensemakr.
The analysis is that of C. Cinelli and C. Hazlett (2020, JRSS B 82).
"""

import math
import warnings

import pandas as pd

import jaxci
from benchmarks import page
from benchmarks.robust.wheels import wheel_of

PAIR = "directlyharmed", "peacefactor"
COVARIATES = ["age", "farmer_dar", "herder_dar", "pastvoted", "hhsize_darfur", "female", "village"]
SENSEMAKR = ["sensemakr", "0.0973", "", "0.0763", "0.009164", "0.124641"]


def line(label: str, model: jaxci.Model) -> list[str]:
    """Return the slope, the region, the robustness value and the shares of `female`."""
    region = model.region(*PAIR)
    found = model.confounding(*PAIR)
    ((low, high),) = region.intervals
    shares = (f"{share:.6f}" for share in found.benchmarks.loc["female"])
    interval = f"[{low:.4f}, {high:.4f}]"
    return [label, f"{region.estimate:.4f}", interval, f"{found.robustness_value:.4f}", *shares]


def main() -> None:
    """Rewrite the table."""
    warnings.simplefilter("ignore", jaxci.AssumptionWarning)
    with wheel_of("PySensemakr") as wheel:
        data = pd.read_csv(wheel.open("sensemakr/data/darfur.csv"))[[*COVARIATES, *PAIR]]
    options = {"method": jaxci.Robust(math.inf), "knowledge": jaxci.Knowledge(before=[PAIR])}
    coded = pd.get_dummies(data, drop_first=True, dtype=float)
    columns = coded.columns.drop(list(PAIR))
    lines = [
        SENSEMAKR,
        line(
            "classical, from the covariance",
            jaxci.fit_covariance(coded.cov(), len(data), covariates=columns, **options),
        ),
        line("HC2", jaxci.fit(data, covariates=COVARIATES, **options)),
        line(
            "clustered by village",
            jaxci.fit(data, covariates=COVARIATES, cluster="village", **options),
        ),
    ]
    header = [
        "standard errors",
        "slope",
        "95% region",
        "robustness value",
        "`female`: cause's share",
        "effect's share",
    ]
    page.rewrite(page.DOCS / "evidence.md", {"darfur": page.table(header, lines)})


if __name__ == "__main__":
    main()
