"""The manual's table of methods and features is true, cell by cell."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxci
import jaxci.methods
from jaxci import Knowledge
from jaxci.targets import DirectEffect, TotalEffect

PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text("utf-8")
DATA = jaxci.study.simulate(3, 400, density=1, effect=True).data
GROUPS = np.arange(400) // 4
DIRECT = DirectEffect(0, 1)


def asking(name, *arguments, **options):
    def call(method):
        member = getattr(jaxci.fit(DATA, method), name)
        return member(*arguments, **options) if callable(member) else member

    return call


def fitting(data=DATA, **options):
    return lambda method: jaxci.fit(data, method, **options).region(0, 1)


CALLS = {
    **{name: asking(name, 0, 1) for name in ("region", "pvalue", "adjustments", "influence")},
    **{name: asking(name, 0, 1) for name in ("sensitivity", "confounding")},
    **{name: asking(name, 0, 1, [0.5]) for name in ("profile", "surface")},
    **{name: asking(name) for name in ("check", "precedence", "orders", "count_orders")},
    **{name: asking(name) for name in ("order", "weights")},
    "simultaneous": asking("regions", simultaneous=True),
    "solver": asking("region", 0, 1, solver="path_sum"),
    "target_region": asking("target_region", DIRECT),
    "target_pvalue": asking("target_pvalue", DIRECT),
    "joint_region": asking("joint_region", DIRECT, TotalEffect(0, 1)),
    "fit_covariance": lambda method: jaxci.fit_covariance(DATA.cov(), 400, method),
    "tiers": fitting(knowledge=Knowledge(tiers=[[0], [1]])),
    "forbidden": fitting(knowledge=Knowledge(forbidden=[(1, 2)])),
    "bounds": fitting(knowledge=Knowledge(bounds={(0, 1): (0, 1)})),
    "graphs": fitting(knowledge=Knowledge(graphs=[[(0, 1)], [(0, 1), (2, 1)]])),
    "curved": fitting(curved=[2]),
    "imputation": fitting(pd.concat([DATA.assign(m=1), DATA.assign(m=2)]), imputation="m"),
    "loss": fitting(loss="huber"),
    "cluster": fitting(DATA.assign(g=GROUPS), cluster="g"),
    "sample_weight": fitting(DATA.assign(w=1 + GROUPS % 2), sample_weight="w"),
}


def cells():
    lines = re.search(r"^\| feature \|.*?\n\n", PAGE, re.DOTALL | re.MULTILINE)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:-1])
    for features, *claims in rows:
        for feature in re.findall(r"`(\w+)`", features):
            for method, claim in zip(header[1:], claims, strict=True):
                yield feature, method.strip("`"), claim


def test_what_needs_an_infinite_ratio():
    ways = fitting(DATA.assign(g=GROUPS, h=GROUPS % 7), cluster=["g", "h"])
    levels = fitting(DATA.assign(site=[*"abcd"] * 100))
    for call in (CALLS["curved"], CALLS["imputation"], ways, levels):
        with warnings.catch_warnings(action="ignore", category=jaxci.AssumptionWarning):
            assert call(jaxci.Robust(math.inf)).width > 0
        for method in jaxci.methods.METHODS:
            with pytest.raises(ValueError, match=r"Robust\(math.inf\)"):
                call(method)


def test_the_table_has_every_method_and_feature():
    expected = {(feature, method) for feature in CALLS for method in jaxci.methods.METHODS}
    assert {cell[:2] for cell in cells()} == expected


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning", "ignore::jaxci.SearchLimitWarning")
@pytest.mark.parametrize(("feature", "method", "claim"), list(cells()))
def test_each_cell(feature, method, claim):
    refusal = re.fullmatch(r"(?:no|at ρ = ∞) \((\d)\)", claim)
    if refusal:
        assert f"\n{refusal[1]}. " in PAGE, "A refusal needs its reason."
        with pytest.raises(ValueError, match=r"does not offer .*, since|needs the rows"):
            CALLS[feature](method)
    else:
        assert claim == "yes" and CALLS[feature](method) is not None
