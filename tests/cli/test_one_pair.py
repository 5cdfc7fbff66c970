"""The flags for clusters and weights, and those that ask more of one pair."""

import io
import json
import math

import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci.targets import DirectEffect, MediatedEffect
from tests.cli.chain import DATA, PAIR
from tests.inference.two_stage.reference import survey

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")

SURVEY = survey(0).drop(columns="year")
TIERS = [["a"], ["x", "b"], ["y"]]
FLAGS = (
    *("--method", "robust", "--variance-ratio", "inf", "--covariate", "age"),
    *("--tier", "a", "--tier", "x,b", "--tier", "y", "--cluster", "school", "--sample-weight", "w"),
)
REPORTS = (*FLAGS, "--cause", "x", "--effect", "y", "--adjustments", "--confounding")


@pytest.fixture(scope="module")
def model():
    design = {"cluster": "school", "sample_weight": "w", "knowledge": jaxci.Knowledge(tiers=TIERS)}
    return jaxci.fit(SURVEY, jaxci.Robust(math.inf), covariates=["age"], **design)


@pytest.fixture
def stata(tmp_path):
    SURVEY.to_stata(tmp_path / "survey.dta", write_index=False)
    return tmp_path / "survey.dta"


def test_a_survey_in_every_format(run, document, stata, model):
    adjustments, confounding = model.adjustments("x", "y"), model.confounding("x", "y")
    plot = stata.with_suffix(".svg")
    status, out, _ = run(stata, *REPORTS, "--plot", plot)
    assert status == 0 and str(adjustments) in out and str(confounding) in out
    assert "25 in school" in out
    assert all(words in plot.read_text("utf-8") for words in ("adjustment sets", "confounders"))

    found = document(stata, *REPORTS)
    assert (found["cluster"], found["sample_weight"]) == ("school", "w")
    assert [
        one["high"] for one in found["adjustments"]["sets"]
    ] == adjustments.to_frame().high.tolist()
    assert found["adjustments"]["matters_most"]["variable"] == "b"
    assert found["confounding"]["robustness_value"] == confounding.robustness_value
    assert [one["column"] for one in found["confounding"]["benchmarks"]] == ["age", "a"]

    both = pd.read_csv(io.StringIO(run(stata, *REPORTS, "--format", "csv")[1]))
    expected = pd.concat([adjustments.to_frame(), confounding.to_frame()])
    np.testing.assert_allclose(both[["low", "high"]], expected[["low", "high"]])
    assert both.table.unique().tolist() == ["adjustments", "confounding"]
    alone = pd.read_csv(io.StringIO(run(stata, *REPORTS[:-1], "--format", "csv")[1]))
    assert sorted(map(json.loads, alone.adjusted_for)) == [["a"], ["a", "b"]]


def test_clusters_can_be_long_numbers_or_dates_and_are_no_variables(document, path, model):
    codes = pd.factorize(SURVEY.school)[0]
    expected = model.regions([("x", "y"), ("x", "a"), ("x", "b")])
    for labels in (codes + 2**60, pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "D")):
        SURVEY.assign(school=labels).to_csv(path, index=False)
        found = document(path, *FLAGS, "--cause", "x", "--columns", "x", "y")["regions"]
        assert len(found) == 3
        for one in found:
            np.testing.assert_allclose(one["intervals"], expected["x", one["effect"]].intervals)


@pytest.mark.parametrize("method", ["lrt", "robust"])
def test_direct_and_mediated_effects(document, path, method):
    model = jaxci.fit(DATA, method)
    targets = {
        ("--direct",): DirectEffect("a", "c"),
        ("--through", "b"): MediatedEffect("a", "c", ["b"]),
    }
    for flags, target in targets.items():
        (found,) = document(path, *PAIR, "--method", method, *flags)["regions"]
        expected = model.target_region(target)
        np.testing.assert_allclose(found["intervals"], expected.intervals)
        assert found["target"] == expected.target


def test_robust_takes_a_starred_tier(document, run, path):
    file = path.with_name("knowledge.txt")
    file.write_text("addtemporal\n1 a\n2* b c\n")
    flags = ("--method", "robust", "--knowledge", file, "--cause", "b", "--effect", "c", "--direct")
    assert "The data contradict the knowledge" in run(path, *flags)[2]  # since b acts on c
    DATA.assign(c=DATA["c"] - DATA["b"] + DATA["a"]).to_csv(path, index=False)
    assert document(path, *flags)["regions"][0]["intervals"] == []
