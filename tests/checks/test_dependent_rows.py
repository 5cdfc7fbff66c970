"""A table that is merely sorted gets no warning, but dependent rows in a sorted table do."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import jaxci
from jaxci.checks import dependent_rows
from jaxci.study import simulate


def correlations(data, method="lrt", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxci.fit(data, method, **options)
    messages = " ".join(str(one.message) for one in caught)
    return list(map(float, re.findall(r"have a correlation of (-?[\d.]+\d)", messages)))


def ignore_sorting(monkeypatch):
    """Switch off the allowance for sort keys, to show that a table needs it."""
    monkeypatch.setattr(dependent_rows, "_sort_keys", lambda sample, in_blocks: {})


@pytest.mark.parametrize("errors", ["gaussian", "exponential"])
@pytest.mark.parametrize("keys", [[0], [1], ["level", 2], ["site", 1]], ids=str)
def test_sorted_rows(errors, keys, monkeypatch):
    data = simulate(3, 1500, 0.8, density=1, errors=errors).data
    data = data.assign(level=data[0].round() + 5, site=np.array([*"qpr"])[np.arange(1500) % 3])
    tables = [data.sort_values(keys, ascending=ascending) for ascending in (True, False)]
    for table in tables:
        assert correlations(table, covariates=["site"]) == []
    ignore_sorting(monkeypatch)
    for table in tables:
        assert correlations(table, covariates=["site"])


def sorted_clusters(seed):
    """Return one table, sorted by the clusters' sizes, by their means, and by a variable."""
    rng = np.random.default_rng(seed)
    sizes = np.sort(np.ceil(rng.lognormal(0.5, 1.5, 80)).astype(int))
    group = np.arange(80).repeat(sizes)
    values = 3 * rng.normal(size=(80, 2))[group] + rng.normal(size=(len(group), 2))
    data = pd.DataFrame(values).assign(g=group)
    by_mean = data.iloc[np.argsort(data.groupby("g")[1].transform("mean"), kind="stable")]
    return data, by_mean, data.sort_values(0)


def test_sorted_clusters_of_unequal_size(monkeypatch):
    def is_warned_of():
        return [
            [bool(correlations(table, jaxci.Robust(math.inf), cluster="g")) for table in tables]
            for tables in map(sorted_clusters, range(5))
        ]

    assert not np.any(is_warned_of())
    ignore_sorting(monkeypatch)
    _, by_mean, by_variable = np.any(is_warned_of(), axis=0)
    assert by_mean and by_variable


def test_dependence_is_still_found_and_is_a_correlation():
    rng = np.random.default_rng(0)
    school = np.arange(600) // 10
    data = {"arm": school >= 30, "score": rng.normal(size=60)[school] + rng.normal(size=600)}
    assert 0.3 < correlations(data, jaxci.Robust(math.inf))[0] < 0.7
    # Single rows with a large shared error, beside clusters with small ones.
    wave = 5 * np.sin(np.arange(100) / 3)
    data = pd.DataFrame(rng.normal(size=(600, 2)) + np.append(wave, np.zeros(500))[:, None])
    found = correlations(
        data.assign(g=np.append(range(100), np.arange(1000, 1500) // 10)), "robust", cluster="g"
    )
    assert 0.5 < found[0] <= 1


def test_the_indicators_of_fixed_effects_are_not_sort_keys():
    firms = sm.datasets.grunfeld.load_pandas().data.astype({"year": "category"})
    firms[["invest", "value", "capital"]] = np.log(firms[["invest", "value", "capital"]])
    dummies = pd.get_dummies(firms[["firm", "year"]], dtype=float).to_numpy()
    errors = firms.value.to_numpy() - dummies @ np.linalg.lstsq(dummies, firms.value)[0]
    # The fixed effects leave a known negative correlation, which the check adds back.
    bias = np.trace(dummies @ np.linalg.pinv(dummies), 1) / 190
    expected = errors[1:] @ errors[:-1] / (errors @ errors) + bias
    known = jaxci.Knowledge(tiers=[["value"], ["capital"], ["invest"]])
    for covariates in (["firm", "year"], ["year", "firm"]):
        found = correlations(firms, jaxci.Robust(math.inf), covariates=covariates, knowledge=known)
        assert found == [pytest.approx(expected, abs=0.005)]


CO2 = sm.datasets.co2.load_pandas().data["co2"].resample("YE").mean().to_numpy()  # from 1958
X_FIRST = {"method": jaxci.Robust(math.inf), "knowledge": jaxci.Knowledge(before=[("x", "y")])}


@pytest.mark.parametrize("decimals", [0, 3])
@pytest.mark.parametrize("block", [None, 2, 5])
def test_two_rising_series_are_not_a_sorted_table(block, decimals):
    prices = sm.datasets.macrodata.load_pandas().data.groupby("year")["cpi"].mean()
    data = pd.DataFrame({"x": CO2[7:], "y": prices.loc[1965:2001]}).round(decimals)
    assert data["x"].is_monotonic_increasing and data["y"].is_monotonic_increasing
    if block:
        data["g"] = np.arange(len(data)) // block
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxci.fit(data, cluster="g" if block else None, **X_FIRST)
    assert any(re.search("not look independent.* use lags=", str(one.message)) for one in caught)


@pytest.mark.parametrize("block", [None, 2, 4])
def test_a_spurious_regression_is_seldom_silent(block):
    n_warned = 0
    for seed in range(60):
        data = {"x": np.sort(CO2), "y": np.random.default_rng(seed).normal(size=44).cumsum()}
        data |= {"g": np.arange(44) // block} if block else {}
        n_warned += bool(correlations(data, cluster="g" if block else None, **X_FIRST))
    assert n_warned >= 51  # the rate is about 95%


@pytest.mark.parametrize("n", [30, 44, 100])
@pytest.mark.parametrize("errors", ["gaussian", "exponential"])
def test_small_sorted_tables_stay_quiet(n, errors):
    tables = (simulate(3, n, 0.8, density=1, errors=errors, seed=k).data for k in range(60))
    warned = [bool(correlations(one.sort_values(k % 3), "robust")) for k, one in enumerate(tables)]
    assert sum(warned) <= 2  # the rate is about 0.3%


def test_a_table_sorted_by_a_running_variable_stays_quiet():
    rng = np.random.default_rng(0)
    score = np.sort(rng.normal(size=500))
    data = {"score": score, "treated": score > 0, "y": score + (score > 0) + rng.normal(size=500)}
    assert not correlations(data, jaxci.Robust(math.inf))


def test_blocks_that_outlast_the_dependence_and_true_panels_stay_quiet():
    rng = np.random.default_rng(0)
    x, y = lfilter([1], [1, -0.5], rng.normal(size=(2, 2000)))
    assert not correlations({"x": x, "y": y, "g": np.arange(2000) // 80}, cluster="g", **X_FIRST)
    assert correlations({"x": x, "y": y, "g": np.arange(2000) // 4}, cluster="g", **X_FIRST)
    x, y = rng.normal(size=(2, 40, 10)).cumsum(axis=2).reshape(2, -1)  # a random walk in each unit
    assert not correlations({"x": x, "y": y, "g": np.arange(400) // 10}, cluster="g", **X_FIRST)


def test_too_few_lags_are_named():
    series = lfilter([1], [1, -1.5, 0.6], np.random.default_rng(0).normal(size=(2, 400))).T
    with pytest.warns(jaxci.AssumptionWarning, match="even with lags=1.* Use more lags"):
        jaxci.fit(series, jaxci.Robust(math.inf), lags=1)
    assert not correlations(series, jaxci.Robust(math.inf), lags=2)
