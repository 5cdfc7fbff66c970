"""Clusters and sampling weights, against refitting and against simulated coverage."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxci
from jaxci import AssumptionWarning, DataError, DataWarning, Knowledge, Robust
from tests.inference.two_stage import reference

X_FIRST = Knowledge(before=[("x", "y")])
DATA = reference.survey(0).drop(columns=["age", "year"])


def fitted(data=DATA, **options):
    options = {"cluster": "school", "sample_weight": "w"} | options
    return jaxci.fit(data, Robust(math.inf), knowledge=X_FIRST, **options)


def ends(*args, **options):
    return fitted(*args, **options).region("x", "y").intervals


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("factors", [[], ["year"], ["school"], ["year", "school"]])
@pytest.mark.parametrize(
    ("cluster", "weight"), list(itertools.product([None, "school"], [None, "w"]))
)
def test_each_set_against_statsmodels_or_refitting(factors, cluster, weight):
    data = reference.survey(len(factors), groups=12 + 30 * (weight is None))
    kept = dict.fromkeys(["x", "y", "a", "b", "age", *factors, *filter(None, [cluster, weight])])
    # A level with one row has no HC2 term in statsmodels.
    data = data[data.groupby("school").x.transform("size") > 1]
    model = fitted(
        data[list(kept)], covariates=["age", *factors], cluster=cluster, sample_weight=weight
    )
    table = model.adjustments("x", "y").to_frame()
    assert sorted(table.adjusted_for) == [(), ("a",), ("a", "b"), ("b",)]
    design = {"clusters": data.get(cluster), "weights": weight and data[weight].to_numpy()}
    for row in table.itertuples():
        regressors = reference.columns(data, ["age", *row.adjusted_for, "x"], factors)
        expected = reference.interval(data.y, regressors, **design)
        np.testing.assert_allclose([row.low, row.high], expected, rtol=1e-7)
        assert row.high - row.estimate == pytest.approx(stats.t.isf(0.025, row.dof) * row.std_error)
    np.testing.assert_allclose(
        model.region("x", "y").intervals, [[table.low.min(), table.high.max()]]
    )
    np.testing.assert_allclose(
        model.profile("x", "y", [table.low.min(), table.high.max()]).pvalue, 0.05
    )


def test_labels_row_order_and_the_scale_of_weights_do_not_matter():
    codes = pd.factorize(DATA.school)[0]
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "D")
    tables = [DATA.assign(school=labels) for labels in (codes / 4, codes + 2**60, dates)]
    tables += [pl.from_pandas(table) for table in (DATA, *tables)]
    tables += [DATA.sample(frac=1, random_state=0), DATA.astype({"school": "category"})]
    tables += [DATA.assign(w=DATA.w * scale) for scale in (1e-200, 1e305)]
    for table in tables:
        np.testing.assert_allclose(ends(table), ends())
    plain = ends(DATA.drop(columns="w"), sample_weight=None)
    np.testing.assert_allclose(ends(DATA.assign(w=7)), plain)
    by_number = ends(DATA.assign(school=codes), covariates=["school"])
    np.testing.assert_allclose(by_number, ends(covariates=["school"]))
    assert list(DATA) == ["x", "y", "a", "b", "school", "w"] and DATA.school[0].startswith("s")


def test_missing_labels_and_weights_of_zero():
    first = DATA.index < 5
    expected = ends(DATA[~first])
    weightless = DATA.assign(w=DATA.w.mask(first, 0), x=DATA.x.mask(first))
    np.testing.assert_allclose(ends(weightless), expected)
    assert fitted(weightless).n == 295 and "5 left out for a weight of 0" in repr(
        fitted(weightless)
    )
    with pytest.raises(DataError, match="5 in 'school'"):
        fitted(DATA.assign(school=DATA.school.mask(first, "")))
    for name in ("school", "w"):
        incomplete = DATA.assign(**{name: DATA[name].mask(first)})
        with pytest.raises(DataError, match=f"5 in '{name}'"):
            fitted(incomplete)
        with pytest.warns(DataWarning, match="Dropped 5"):
            np.testing.assert_allclose(ends(incomplete, missing="drop"), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted(DATA.assign(w=DATA.w - 1)), "'w' must be finite and not negative"),
        (lambda: fitted(DATA.assign(w=np.inf)), "'w' must be finite"),
        (lambda: fitted(DATA.assign(w=0)), "No sampling weight"),
        (lambda: fitted(DATA.assign(w="heavy")), "must be numbers"),
        (lambda: fitted(DATA.assign(school="one")), "one cluster"),
        (lambda: fitted(cluster="schol"), "Did you mean 'school'"),
        (lambda: fitted(cluster=DATA.school), "name of one column"),
        (lambda: fitted(cluster="w"), "must differ"),
        (lambda: fitted().region("w", "y"), "'w' holds .* not a variable"),
        (lambda: ends(DATA.assign(x=DATA.school == "s3")), "'x' varies in one cluster"),
        (lambda: ends(DATA.assign(x=DATA.x * (DATA.school == "s3"))), "'x' varies in one cluster"),
        (lambda: jaxci.fit(DATA, cluster="school"), "'lrt' does not offer cluster"),
        (lambda: jaxci.fit(DATA, "slrt", sample_weight="w"), "'slrt' does not offer sample_weight"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_few_clusters_are_warned_of():
    with pytest.warns(AssumptionWarning, match="Few clusters: 'school' has 6"):
        fitted(DATA.assign(school=DATA.index % 6))
    model = fitted(DATA.assign(x=DATA.school.isin(["s1", "s2", "s3"])))
    for ask in (model.region, model.pvalue, model.adjustments, model.confounding, model.influence):
        with pytest.warns(AssumptionWarning, match="Few clusters carry the variation of 'x'"):
            ask("x", "y")


def test_very_uneven_weights_get_hc3_and_a_warning():
    data = jaxci.study.simulate(8, 300).data.assign(w=np.where(np.arange(300) < 5, 100, 1))
    with pytest.warns(AssumptionWarning, match="few rows carry most of the sampling weight"):
        model = jaxci.fit(data, Robust(math.inf), sample_weight="w")
    region, table = model.region(0, 1), model.adjustments(0, 1).to_frame()
    np.testing.assert_allclose(region.intervals, [[table.low.min(), table.high.max()]])
    design = reference.columns(data, [*table.adjusted_for[0], 0])
    expected = sm.WLS(data[1].to_numpy(), design, data.w).fit()
    by_rows = sm.OLS(expected.model.wendog, expected.model.wexog).fit()
    assert table.std_error[0] == pytest.approx(by_rows.HC3_se[-1]) and "HC3" in repr(model)


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
def test_the_direction_when_only_the_effects_error_is_clustered():
    """With the variance of the squares from the greedy order alone, 0.90 are right."""
    school = np.arange(400) % 20
    covered = found_direction = 0
    for seed in range(500):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=400)
        data = {"x": x, "y": 0.5 * x + rng.normal(size=20)[school], "school": school}
        precedence = jaxci.fit(data, "robust", cluster="school").precedence()
        covered += ("y", "x") not in precedence
        found_direction += ("x", "y") in precedence
    assert found_direction > 0  # a precedence that is always empty would cover too
    assert stats.binomtest(covered, 500, 0.95, alternative="less").pvalue > 0.01


def test_a_covariate_of_the_clusters_is_not_taken_for_codes():
    for seed in range(5):
        data = reference.survey(seed, groups=40, n=1000)[["x", "y", "school"]]
        data["size"] = 100 + pd.factorize(data.school)[0] % 30
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fitted(data, covariates=["size"], sample_weight=None)
        assert not any("straight line" in str(one.message) for one in caught)
        # If the clusters are not declared, their shared errors do look like a lack of fit.
        with pytest.warns(AssumptionWarning) as caught:
            fitted(
                data.drop(columns="school"), covariates=["size"], cluster=None, sample_weight=None
            )
        assert any("straight line" in str(one.message) for one in caught)


def panel(seed, units=60, waves=12, shock=0.0):
    """Errors that persist within a unit, and perhaps a shock to all units in each wave."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, units, waves)).cumsum(axis=2) + shock * rng.normal(
        size=(2, 1, waves)
    )
    unit, wave = np.indices((units, waves)).reshape(2, -1)
    frame = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "unit": [f"u{k}" for k in unit]})
    return frame.set_axis(wave)


def test_the_check_of_dependent_rows_allows_for_clusters():
    with pytest.warns(AssumptionWarning, match="not look independent.* as cluster"):
        jaxci.fit(panel(0), Robust(math.inf), covariates=["unit"])
    for seed in range(10):
        for data in (panel(seed), panel(seed).sort_index(kind="stable")):
            jaxci.fit(data, Robust(math.inf), covariates=["unit"] * (seed % 2), cluster="unit")
    with pytest.warns(AssumptionWarning, match="in different clusters"):
        by_wave = panel(0, shock=5).sort_index(kind="stable")
        jaxci.fit(by_wave, Robust(math.inf), cluster="unit")


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow
def test_coverage_in_both_directions_with_equal_variances(weighted):
    """Ignoring the clusters covers about 0.5, and ignoring the weights about 0."""
    forwards = backwards = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        school = rng.integers(30, size=1500)
        x, e = rng.normal(size=(2, 1500)) + (not weighted) * rng.normal(size=(2, 30))[:, school]
        chance = np.where(x * e > 0, 0.9, 0.2)
        data = pd.DataFrame({"x": x, "y": 0.3 * x + e})
        if weighted:
            data = data.assign(w=1 / chance)[rng.random(1500) < chance]
            model = jaxci.fit(data, "robust", sample_weight="w")
        else:
            model = jaxci.fit(data.assign(school=school), "robust", cluster="school")
        forwards += 0.3 in model.region("x", "y")
        backwards += 0 in model.region("y", "x")
    assert stats.binomtest(min(forwards, backwards), 200, 0.95, alternative="less").pvalue > 0.01
