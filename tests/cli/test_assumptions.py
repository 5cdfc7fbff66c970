"""The flags for knowledge, for the variance ratio, and for regions that hold at once."""

import io
import math

import numpy as np
import pandas as pd
import pytest

import jaxci
from tests.cli.chain import DATA, PAIR

ROBUST = ("--method", "robust", "--variance-ratio")
TIERS = ("--tier", "a", "--tier", "b,c")


def test_mixed_units_with_tiers(run, document, path):
    (DATA * [1, 1e-3, 500]).to_csv(path, index=False)
    status, out, err = run(path, *ROBUST, "inf", *TIERS)
    assert (status, err) == (0, "")
    assert "The knowledge orders 2 of 3 pairs, by assumption" in out

    found = document(path, *ROBUST, "inf", *TIERS)
    assert found["method"] == {"name": "robust", "variance_ratio": "inf", "order_share": 0.2}
    assert found["knowledge"] == {"tiers": [["a"], ["b", "c"]], "before": [], "forbidden": []}
    assert found["check"] is None
    assert [(pair["before"], pair["after"]) for pair in found["precedence"]] == [
        ("a", "b"),
        ("a", "c"),
    ]
    regions = {(region["cause"], region["effect"]): region for region in found["regions"]}
    ((low, high),) = regions["a", "c"]["intervals"]
    assert 0 < low < 500 < high
    assert regions["c", "a"]["intervals"] == []
    assert regions["b", "c"]["estimate"] is None


def test_flags_and_a_file_give_the_librarys_answer(document, path):
    knowledge = jaxci.Knowledge(before=[("a", "b")], forbidden=[("a", "c")])
    expected = [jaxci.fit(DATA, knowledge=knowledge).region("a", "c").to_dict()]
    assert document(path, *PAIR, "--before", "a,b", "--forbid", "a,c")["regions"] == expected
    file = path.with_name("knowledge.txt")
    file.write_text("/knowledge\nforbiddirect\na c\nrequiredirect\na b\n")
    assert document(path, *PAIR, "--knowledge", file)["regions"] == expected


def test_a_file_and_flags_hold_together_without_the_covariates(document, path):
    data = DATA.rename(columns={"c": "c, mg"}).assign(sex=np.resize(["f", "m"], len(DATA)))
    data.to_csv(path, index=False)
    file = path.with_name("knowledge.txt")
    file.write_text("addtemporal\n1* s* a\n2 b\n")
    flags = ("--knowledge", file, "--tier", "b", "--tier", '"c, mg"', "--covariate", "sex")
    assert document(path, *flags, "--method", "two_stage")["knowledge"] == {
        "tiers": [["b"], ["c, mg"]],
        "before": [["a", "b"]],
        "forbidden": [],
    }


@pytest.mark.parametrize("method", ["lrt", "slrt", "two_stage", "partial", "robust"])
def test_sensitivity(run, document, path, method):
    flags = (path, *PAIR, "--sensitivity", "--method", method)
    expected = jaxci.fit(DATA, method).sensitivity("a", "c")
    assert str(expected) in run(*flags)[1]

    table = pd.read_csv(io.StringIO(run(*flags, "--format", "csv")[1]))
    numbers = ["variance_ratio", "low", "high"]
    np.testing.assert_allclose(table[numbers], expected.to_frame()[numbers])

    found = document(*flags)["sensitivity"]
    assert (found["least_ratio"], found["breakdown"]) == (expected.least_ratio, expected.breakdown)
    assert found["regions"][-1]["variance_ratio"] == "inf"
    assert found["regions"][-1]["intervals"] == expected.regions[math.inf].to_dict()["intervals"]


def test_sensitivity_has_the_users_ratio_and_a_plot(document, path):
    plot = path.with_suffix(".svg")
    found = document(path, *PAIR, "--sensitivity", *ROBUST, 1.234, "--plot", plot)
    by_ratio = {region["variance_ratio"]: region for region in found["sensitivity"]["regions"]}
    assert by_ratio[1.234]["intervals"] == found["regions"][0]["intervals"]
    assert "by variance ratio" in plot.read_text("utf-8")


def test_simultaneous(document, path):
    found = document(path, "--simultaneous", "--method", "two_stage")["regions"]
    expected = jaxci.fit(DATA, "two_stage").regions(simultaneous=True)
    assert found == [region.to_dict() for region in expected.values()]
    assert found[0]["width"] > document(path, "--method", "two_stage")["regions"][0]["width"]
