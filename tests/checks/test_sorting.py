"""A table that is merely sorted gets no warning, but dependent rows in a sorted table do."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxci
from jaxci.checks import residuals
from jaxci.study import simulate


def correlations(data, method="lrt", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxci.fit(data, method, **options)
    messages = " ".join(str(one.message) for one in caught)
    return list(map(float, re.findall(r"have a correlation of (-?[\d.]+\d)", messages)))


def ignore_sorting(monkeypatch):
    """Switch off the allowance for sort keys, to show that a table needs it."""
    monkeypatch.setattr(residuals, "residuals_given_sort_keys", lambda sample, order: None)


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
