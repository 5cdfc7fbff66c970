"""Results as text, HTML, tables, CSV and JSON."""

import csv
import io
import itertools
import json
from contextlib import redirect_stdout
from dataclasses import replace
from math import inf

import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci.results import export
from jaxci.results.check import Check
from jaxci.results.profile import Profile, Surface
from jaxci.results.region import Region
from jaxci.results.regions import Regions
from jaxci.results.summary import Summary

REGION = Region(
    cause="Erk",
    effect="Akt",
    intervals=((1.286106112, 1.443734965),),
    includes_zero=False,
    estimate=1.365,
    alpha=0.05,
    method="lrt",
)


def all_pairs(d):
    pairs = itertools.permutations(range(d), 2)
    return Regions(replace(REGION, cause=cause, effect=effect) for cause, effect in pairs)


def results(name="a", pvalue=0.0):
    """Return one result of each kind, all with a variable of this name."""
    region = replace(REGION, cause=name)
    check = Check(statistic=8301.47, pvalue=pvalue, variances=pd.Series({name: 2.0, 7: 300.0}))
    psi = np.array([0.0, 1.0, 2.0])
    test = {"cause": name, "effect": 7, "psi": psi, "critical": 6.0, "alpha": 0.05, "method": "lrt"}
    return {
        "region": region,
        "regions": Regions([region]),
        "check": check,
        "profile": Profile(
            **test, statistic=9 * psi, pvalue=1 - psi / 2, exact=psi < 2, ceiling=18.0
        ),
        "surface": Surface(**test, orders=((name, 7),), statistic=9 * psi[None]),
        "summary": Summary(
            variables=(name, 7),
            covariates=("PKA",),
            n=853,
            dropped=4,
            method="lrt",
            alpha=0.05,
            notes=("2 tiers",),
            order=(7, name),
            plausible_orders=123 * 10**400,
            check=check,
        ),
    }


def printed(result, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, newline="")
    with redirect_stdout(stream):
        print(result, flush=True)
    return stream.buffer.getvalue().decode(encoding)


def test_region():
    assert str(REGION) == "Erk → Akt, 95% LRT: [1.286, 1.444]"
    assert repr(REGION) == "<Region Erk → Akt, 95% LRT: [1.286, 1.444]>"


@pytest.mark.parametrize(
    ("intervals", "zero", "expected", "sign"),
    [
        ((), True, "{0}", "zero only"),
        ((), False, "empty", "undecided"),
        (((1, 2),), True, "{0} ∪ [1.000, 2.000]", "undecided"),
        (((-2, -1), (1, 2)), True, "[-2.000, -1.000] ∪ {0} ∪ [1.000, 2.000]", "undecided"),
        (((-2, -1), (1, 2)), False, "[-2.000, -1.000] ∪ [1.000, 2.000]", "undecided"),
        (((-0.25, 0.5),), True, "[-0.2500, 0.5000]", "undecided"),
        (((-inf, inf),), True, "(-∞, ∞)", "undecided"),
        (((-inf, -1),), False, "(-∞, -1.000]", "negative"),
        (((1.5, 1.5),), False, "{1.500}", "positive"),
        (((1e-9, 3e-9),), False, "[1.000e-09, 3.000e-09]", "positive"),
        (((12345.6, 3e9),), False, "[12346, 3.000e+09]", "positive"),
        (((1e8 + 0.125, 1e8 + 0.375),), False, "[100000000.12, 100000000.38]", "positive"),
        (((1, 2), (2.0002, 3)), False, "[1.00000, 2.00000] ∪ [2.00020, 3.00000]", "positive"),
    ],
)
def test_notation_and_sign(intervals, zero, expected, sign):
    region = replace(REGION, intervals=intervals, includes_zero=zero)
    assert str(region).partition(": ")[2] == expected
    assert Regions([region]).to_frame()["sign"].item() == sign


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"cause": 0, "effect": 1}, "0 → 1, "),
        ({"target": "direct effect"}, "Erk → Akt (direct effect), 95%"),
        ({"cause": None, "effect": None, "target": "ratio"}, "ratio, 95% LRT"),
        ({"method": "slrt", "alpha": 0.07}, "93% split LRT"),
        ({"method": "mine", "alpha": 1e-9}, "99.9999999% mine"),
        ({"exact": False, "gap": 0.0203}, "(conservative region, at most 2.1% too wide)"),
        ({"exact": False, "gap": inf}, "(conservative region, may be much too wide)"),
    ],
)
def test_a_region_prints_its_target_method_and_caveat(changes, expected):
    assert expected in str(replace(REGION, **changes))


def test_all_ninety_pairs_are_shown():
    regions = all_pairs(10)
    assert repr(regions).count("[1.286, 1.444]") == 90
    assert regions._repr_html_().count("[1.286, 1.444]") == 90
    assert repr(regions).startswith("90 regions for the total effect, 95% LRT: 90 positive")


def test_only_print_shows_all_of_a_long_table():
    regions = all_pairs(20)
    assert str(regions).count("[1.286, 1.444]") == 380
    assert repr(regions).count("[1.286, 1.444]") == 40


def test_a_table_marks_a_conservative_region():
    assert "conservative region" in str(Regions([replace(REGION, exact=False, gap=0.01)]))


def test_frame():
    row = Regions([replace(REGION, includes_zero=True)]).to_frame().iloc[0]
    assert row[["cause", "effect", "low", "high"]].tolist() == ["Erk", "Akt", 0, 1.443734965]
    assert list(Regions([]).to_frame()) == list(row.index)
    assert repr(Regions([])) == "No regions"


def test_profile_frame():
    frame = results()["profile"].to_frame()
    assert frame.iloc[2].to_dict() == {"psi": 2, "statistic": 18, "pvalue": 0, "exact": False}


@pytest.mark.parametrize(
    ("pvalue", "verdict"), [(0.0, "rejected"), (0.01, "in doubt"), (0.5, "not rejected")]
)
def test_summary_shows_the_check(pvalue, verdict):
    summary = results(pvalue=pvalue)["summary"]
    for shown in (str(summary), summary._repr_html_()):
        for part in (f"variances are {verdict}", "300.0", "PKA", "2 tiers", "about 1.23e+402"):
            assert part in shown


def test_summary_without_orderings():
    summary = replace(results()["summary"], order=None, plausible_orders=None, check=None)
    assert "ordering" not in str(summary) + summary._repr_html_()


@pytest.mark.parametrize("kind", results())
def test_markup_and_control_codes_in_a_name_are_escaped(kind):
    result = results("<b>$x$\x1b[31m\n&")[kind]
    assert "<b>$x$\\x1b[31m &" in str(result)
    assert "&lt;b&gt;$x$\\x1b[31m &amp;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert "mathjax_ignore" in result._repr_html_()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize("kind", ["region", "regions", "profile", "surface"])
def test_print_works_in_any_encoding(kind, encoding):
    result = results("血压")[kind]
    assert "血压" in printed(result, "utf-8")
    assert "\\u8840\\u538b" in printed(result, encoding)
    assert "\\u8840\\u538b" in printed([result], encoding)


def test_print_spells_out_only_what_it_must():
    region = replace(REGION, cause="é", intervals=((1.0, inf),), includes_zero=True)
    assert printed(region, "utf-8") == "é → Akt, 95% LRT: {0} ∪ [1.000, ∞)\n"
    assert printed(region, "cp1252") == "é -> Akt, 95% LRT: {0} U [1.000, inf)\n"
    _, _, header, row = printed(Regions([region]), "ascii").splitlines()
    assert header.index("effect") == row.index("Akt")
    model = jaxci.fit({"血压": [1.0, 2, 4, 3, 7], "b": [2.0, 1, 5, 4, 4]}, "two_stage")
    assert "\\u8840\\u538b" in printed(model, "ascii")


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@SUM(A1)", "\t=x"])
def test_csv_has_no_formula(name):
    region = replace(REGION, cause=name, intervals=((-2.0, -1.0),))
    (row,) = csv.DictReader(io.StringIO(export.to_csv(Regions([region]).to_frame())))
    assert (row["cause"], row["effect"], row["low"]) == (f"'{name}", "Akt", "-2.0")
    assert json.loads(row["intervals"]) == [[-2, -1]]


def test_json_is_strict():
    region = replace(REGION, intervals=((1.0, inf),), exact=False, gap=inf)
    document = json.loads(export.to_json(Regions([region]), {}), parse_constant=pytest.fail)
    unbounded = {"intervals": [[1.0, None]], "width": None, "gap": None}
    assert document == {"regions": [region.to_dict() | unbounded]}
