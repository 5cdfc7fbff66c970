"""The command gives what the library does, on tables with imputations, categories and curves."""

import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxci
from tests.inference.two_stage.test_real_tables import confounded, imputed, panel, trial

ROBUST = ("--method", "robust", "--variance-ratio", "inf")
PAIR = ("--cause", "x", "--effect", "y")


def agrees(run, path, data, flags, pairs, method=None, **options):
    data.to_csv(path, index=False)
    status, out, err = run(path, *flags, "--format", "json")
    assert status == 0, err
    with warnings.catch_warnings(action="ignore"):
        model = jaxci.fit(data, method or jaxci.Robust(math.inf), **options)
        expected = model.regions(pairs)
    found = json.loads(out)["regions"]
    assert [(one["cause"], one["effect"]) for one in found] == list(expected)
    for one, region in zip(found, expected.values(), strict=True):
        np.testing.assert_allclose(one["intervals"], region.intervals)


def test_two_clusters(run, path):
    flags = (*ROBUST, *PAIR, "--cluster", "firm", "--cluster", "year")
    agrees(run, path, panel(0), flags, [("x", "y")], cluster=["firm", "year"])


@pytest.mark.parametrize("more", [(), ("--columns", "z")])
@pytest.mark.parametrize("names", [(".imp", ".id"), ("_mi_m", "_mi_id")])
def test_imputations(run, path, names, more):
    data = imputed(0, 3, 50).rename(columns=dict(zip((".imp", ".id"), names, strict=True)))
    flags = (*ROBUST, *PAIR, *more)
    agrees(run, path, data, (*flags, "--imputation", names[0]), [("x", "y")], imputation=names[0])
    status, _, err = run(path, *flags, "--missing", "drop")
    assert status == 1 and f"Pass --imputation {names[0]!r} with --method robust" in err


def test_imputations_with_repeated_identifiers_as_clusters(run, path):
    data = imputed(0, 3, 120).assign(**{".id": lambda table: table[".id"] // 4})
    flags = (*ROBUST, *PAIR, "--imputation", ".imp", "--cluster", ".id")
    agrees(run, path, data, flags, [("x", "y")], imputation=".imp", cluster=".id")


def test_the_summary_says_that_clusters_as_a_covariate_are_fixed_effects(run, path):
    confounded(0, 300)[["x", "y"]].assign(sid=np.arange(300) % 30).to_csv(path, index=False)
    for more in ((), ("--covariate", "sid")):
        status, out, _ = run(path, *ROBUST, *PAIR, "--cluster", "sid", *more)
        assert status == 0 and ("fixed effects" in " ".join(out.split())) == bool(more)


def test_a_curve_and_its_remedy(run, path):
    flags = (*ROBUST, *PAIR, "--covariate", "z")
    options = {"covariates": ["z"], "curved": ["z"]}
    agrees(run, path, confounded(0), (*flags, "--curved", "z"), [("x", "y")], **options)
    assert "Pass --curved 'z' with --method robust" in run(path, *flags)[2]


def test_levels_and_repeated_causes(run, path):
    flags = (*ROBUST, "--cause", "arm=C", "--cause", "x", "--effect", "y")
    agrees(run, path, trial(), flags, [("arm=C", "y"), ("x", "y")])
    agrees(run, path, trial(), (*ROBUST, "--cause", "arm=B"), [("arm=B", "x"), ("arm=B", "y")])
    flags = (*ROBUST, "--columns", "x", "--cause", "arm=B", "--effect", "y")
    agrees(run, path, trial().drop(columns="site"), flags, [("arm=B", "y")])
    causes = ["arm=B", "arm=C", "x"]
    agrees(
        run,
        path,
        trial().drop(columns="site"),
        (*ROBUST, "--effect", "y"),
        [(k, "y") for k in causes],
    )


def test_independent_errors_with_a_loss(run, path):
    values = jaxci.study.simulate(2, 500, effect=True, errors="exponential").data
    data = pd.DataFrame(values.to_numpy(), columns=["x", "y"])
    flags = (*PAIR, "--method", "non_gaussian", "--loss", "huber")
    agrees(run, path, data, flags, [("x", "y")], "non_gaussian", loss="huber")
    out = run(path, *flags)[1]
    assert "if the errors are independent" in out and "Independent errors are" in out


def test_bounds(run, path):
    data = confounded(0, 200, np.zeros_like)[["x", "y"]]
    known = jaxci.Knowledge(bounds={("x", "y"): (-1, 0.5)})
    flags = (*PAIR, "--bound", "x,y,-1,inf", "--bound", "x,y,-inf,0.5")
    agrees(run, path, data, flags, [("x", "y")], "lrt", knowledge=known)
    assert "two names and two numbers" in run(path, "--bound", "x,y,0")[2]
