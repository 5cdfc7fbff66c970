"""The arguments `condition` and `intervened`, and what they refuse."""

import numpy as np
import pandas as pd
import polars
import pytest

import jaxci
from jaxci import DataError, DataWarning
from tests.inference.two_stage.evidence.reference import ON_X, UNBOUNDED, control_rows, table

DATA = table({"push": {"x": 3}})
IS_PUSHED = DATA["c"] == "push"
ROWS = np.arange(len(DATA))


def region(data=DATA, **options):
    return jaxci.fit(data, UNBOUNDED, **ON_X | options).region("x", "y")


def test_any_labels_and_any_table():
    expected, codes = region(), {0: [], 1: "x"}
    assert region(DATA.assign(c=1.0 * IS_PUSHED), intervened=codes) == expected
    assert region(DATA.assign(c=IS_PUSHED), intervened=codes) == expected
    assert region(DATA.assign(c=pd.Categorical(DATA["c"], ["unused", "push", "none"]))) == expected
    assert region(polars.from_pandas(DATA)) == expected
    two_controls = DATA.assign(c=DATA["c"].where(ROWS >= 100, "sham"))
    assert region(two_controls, intervened=ON_X["intervened"] | {"sham": ()}) == expected


def test_control_rows_alone_cost_nothing():
    found = region(DATA[~IS_PUSHED], intervened={"none": []})
    alone = jaxci.fit(control_rows(DATA), UNBOUNDED).region("x", "y")
    assert found.intervals == alone.intervals and found.includes_zero


def test_missing_values_and_zero_weights():
    data = DATA.assign(c=DATA["c"].mask(ROWS == 3), y=DATA["y"].mask(ROWS == 440))
    with pytest.raises(DataError, match="1 in 'y', 1 in 'c'"):
        region(data)
    with pytest.warns(DataWarning, match="Dropped 2 of 450"):
        model = jaxci.fit(data, UNBOUNDED, missing="drop", **ON_X)
    expected = region(DATA.drop(index=[3, 440])).intervals
    np.testing.assert_allclose(model.region("x", "y").intervals, expected)
    assert model.n == 448 and "2, for missing values" in repr(model)
    weighted = DATA.assign(p=1.0 * ~np.isin(ROWS, [3, 440]))
    np.testing.assert_allclose(region(weighted, sample_weight="p").intervals, expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"intervened": {"none": []}}, "level 'push', which intervened does not list"),
        (DATA, {"intervened": {"none": [], "push": ["X"]}}, "'push': Unknown variable 'X'. Did"),
        (DATA, {"intervened": {"none": ["w"], "push": ["x"]}}, "no control rows"),
        (DATA, {"intervened": {"none": [], "push": "x", "pull": "y"}}, "'pull' is listed.*no row"),
        (DATA[:404], {}, "Too few rows: the condition 'push' has 4"),
        (DATA[397:], {}, "control rows must suffice by themselves. Too few rows"),
        (DATA.assign(x=IS_PUSHED), {}, "control rows.*'x' never varies"),
        (DATA, {"intervened": None}, "condition needs intervened"),
        (DATA, {"intervened": ["x"]}, "condition needs intervened.*got list"),
        (DATA, {"condition": None}, "intervened needs condition"),
        (DATA, {"condition": "C"}, "Unknown column 'C'"),
        (DATA, {"condition": DATA["c"]}, "condition must be the name of one column"),
        (DATA, {"covariates": ["c"]}, "cannot also be a covariate"),
        (DATA, {"cluster": "c"}, "cannot also be a covariate, or hold the clusters"),
        (DATA, {"covariates": ["x"]}, "acts on 'x', which is a covariate"),
        (DATA.assign(g=ROWS // 25), {"cluster": "g"}, "Too few clusters.*'push' are in 2"),
        (DATA.assign(g=[*map(str, ROWS // 50)]), {"covariates": ["g"]}, "'g' takes values in"),
        (DATA, {"curved": ["w"]}, "condition does not work with.*curved"),
        (DATA.assign(a=ROWS % 9, b=ROWS % 10), {"cluster": ["a", "b"]}, "two-way clusters"),
        (DATA.assign(site=[*"abc"] * 150), {}, "more than two levels"),
        (pd.concat([DATA.assign(m=1), DATA.assign(m=2)]), {"imputation": "m"}, "with imputation"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        region(data, **options)


@pytest.mark.parametrize("method", ["lrt", "slrt", "partial"])
@pytest.mark.parametrize("options", [ON_X, {"step_test": lambda *step: 1}])
def test_the_likelihood_ratio_tests_point_to_two_stage(method, options):
    with pytest.raises(ValueError, match=f"does not offer {next(iter(options))}.*'two_stage'"):
        jaxci.fit(DATA, method, **options)
