"""Tables as studies have them give the intervals of a regression with HC2 standard errors."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from jaxci import read_table

N = 1020
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, N))
X_FIRST = ("--cause", "x", "--effect", "y", "--before", "x,y")
ROBUST = (*X_FIRST, "--method", "robust", "--variance-ratio", "inf")


@pytest.fixture
def agrees(document, path):
    def agrees(data, formula, *flags, n=None):
        expected = smf.ols(formula, data).fit(cov_type="HC2", use_t=True).conf_int().loc["x"]
        found = document(path, *ROBUST, *flags)
        assert found["n"] == (n or len(data))
        np.testing.assert_allclose(found["regions"][0]["intervals"], [expected], atol=0.01)

    return agrees


def confounded(levels):
    group = np.arange(N) % len(levels)
    shift = np.random.default_rng(1).normal(size=len(levels))[group]
    return pd.DataFrame({"x": X + shift, "y": NOISE + shift, "g": np.array(levels)[group]})


def test_codes_for_states(run, agrees, path):
    data = confounded(range(1, 52))
    data.to_csv(path, index=False)
    assert "categorical with --categorical." in run(path, *ROBUST, "--covariate", "g")[2]
    agrees(data, "y ~ x + C(g)", "--covariate", "g", "--categorical", "g")


def test_an_identifier_of_groups(run, path):
    confounded(range(51)).rename(columns={"g": "school_id"}).to_csv(path, index=False)
    err = run(path, *ROBUST)[2]
    assert "--cluster " in err and "--categorical" in err and "trend" not in err


def test_levels_that_look_missing(run, agrees, path):
    data = confounded(["+", "-"])
    data.to_csv(path, index=False)
    agrees(data, "y ~ x + g", "--covariate", "g", "--missing", "drop")
    data = confounded(["NA", "EU", "AS"])
    data.to_csv(path, index=False)
    err = run(path, *ROBUST, "--covariate", "g", "--missing", "drop")[2]
    assert "'NA' was read as a missing value" in err and "--na-values ''" in err
    for marks in ("", "-99,-98"):
        agrees(data, "y ~ x + g", "--covariate", "g", "--missing", "drop", "--na-values", marks)


def test_dates_in_parquet(agrees, path):
    data = confounded(pd.date_range("2020-01-01", periods=6))
    data.to_parquet(path)
    agrees(data, "y ~ x + C(g)", "--covariate", "g")


def test_a_panel_of_two_waves_with_a_missing_value(agrees, path):
    data = confounded([f"p{k}" for k in range(N // 2)])
    data.loc[0, "y"] = np.nan
    data.to_csv(path, index=False)
    flags = ("--covariate", "g", "--missing", "drop")
    # With two waves, fixed effects are a regression of differences.
    changes = (data[N // 2 :].set_index("g") - data[: N // 2].set_index("g")).dropna()
    agrees(changes, "y ~ x - 1", *flags, n=N - 1)


def test_a_treatment_in_words(run, agrees, path):
    data = pd.DataFrame({"x": (X > 0) * 1, "y": (X > 0) + NOISE})
    data.assign(x=np.where(X > 0, "drug", "placebo")).to_csv(path, index=False)
    assert "1 for 'drug' and 0 for 'placebo'" in run(path, *ROBUST)[2]
    agrees(data, "y ~ x")
    data.assign(x=np.resize(["drug", "placebo", "surgery"], N)).to_csv(path, index=False)
    status, _, err = run(path, *ROBUST)
    assert status == 1 and "against 'placebo': use 'x=drug', 'x=surgery'" in err
    status, _, err = run(path)
    assert status == 1 and "needs --method robust --variance-ratio inf" in err


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels(run, agrees, path, write):
    data = pd.DataFrame({"x": 1 + (X > 0), "y": np.clip(np.round(3.5 + (X > 0) + NOISE), 1, 7)})
    labels = {"x": {1: "waiting list", 2: "therapy"}, "y": {1: "never", 7: "always"}}
    write(data.astype("int32"), str(path), variable_value_labels=labels)
    err = run(path, *ROBUST)[2]
    assert "1 for 'therapy'" in err and "1 = 'never', 7 = 'always'. A labelled value may" in err
    agrees(data, "y ~ x")
    agrees(data[data["y"] < 7], "y ~ x", "--na-values", "7", "--missing", "drop")
    assert read_table(path).dtypes.tolist() == ["category", "category"]
    np.testing.assert_array_equal(read_table(path, numeric=["x", "y"]), data)


def test_a_scale_whose_values_all_have_labels(run, agrees, path):
    data = confounded([1.0, 2.0, 5.0])
    data["x"] = np.clip(np.round(data["x"]), -1, 1)
    labels = {"x": {-1: "less", 0: "same", 1: "more"}, "g": {1: "north"}}
    pyreadstat.write_sav(data, str(path), variable_value_labels=labels)
    status, _, err = run(path, *ROBUST, "--covariate", "g")
    assert status == 1 and "--numeric" in err
    agrees(data, "y ~ x + C(g)", "--covariate", "g", "--numeric", "x")
    scales = {"x": "scale", "g": "scale"}
    pyreadstat.write_sav(data, str(path), variable_value_labels=labels, variable_measure=scales)
    agrees(data, "y ~ x + C(g)", "--covariate", "g")


def test_a_printed_correlation_table(run, document, path):
    path.write_text(",x,m,y\nx,1,.62,.53\nm,.62,1,.61\ny,.53,.61,1\nSD,1,1.28,1.32\nMean,.1,.2,.3")
    status, _, err = run(path)
    assert status == 1 and "with --n" in err
    found = document(path, *ROBUST, "--before", "x,m", "--n", 400)["regions"][0]
    np.testing.assert_allclose(found["intervals"], [[0.589, 0.810]], atol=1e-3)


@pytest.mark.parametrize("save", ["table", "Parquet", "covariance"])
@pytest.mark.parametrize("tier", ["heart.rate", '"heart rate"', "heart*"])
def test_columns_keeps_what_the_knowledge_names(document, path, save, tier):
    data = confounded(range(5)).assign(**{"heart rate": np.roll(X, 1)})
    data = data.cov() if save == "covariance" else data
    getattr(data, "to_parquet" if save == "Parquet" else "to_csv")(path, index=False)
    file = path.with_name("knowledge.txt")
    file.write_text(f"addtemporal\n1 {tier} // not g\n2 x y\n")
    flags = ("--n", N) if save == "covariance" else ()
    found = document(path, *ROBUST, *flags, "--columns", "x", "y", "--knowledge", file)
    assert found["variables"] == ["x", "y", "heart rate"]
