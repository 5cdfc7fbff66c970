"""A violated assumption that can make a region too narrow gets a warning; clean data get none."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxci
from jaxci.checks import residuals
from jaxci.sample.building import from_table
from jaxci.study import simulate

GAUSSIAN_METHODS = ["lrt", "slrt", "two_stage", "partial"]


def warned(data, method="lrt", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxci.fit(data, method, **options)
    assert {one.category for one in caught} <= {jaxci.AssumptionWarning}
    return "\n".join(str(one.message) for one in caught)


def autocorrelated(correlation, n=1000):
    noise = np.random.default_rng(0).normal(size=(n, 2))
    return signal.lfilter([1], [1, -correlation], noise, axis=0) @ [[1, 0.5], [0, 1]]


@pytest.mark.parametrize("method", GAUSSIAN_METHODS)
@pytest.mark.parametrize(
    ("errors", "words"), [("t5", "heavy tails"), ("heteroscedastic", "spread")]
)
def test_errors_that_are_not_gaussian_point_to_robust(method, errors, words):
    data = simulate(3, 1000, errors=errors, effect=True).data
    (line,) = (line for line in warned(data, method).splitlines() if words in line)
    assert f"The method {method!r}" in line and "too narrow" in line and "'robust'" in line
    assert warned(data, "robust") == ""


def test_heteroscedasticity_is_found_when_the_parent_does_not_move_the_mean():
    cause, noise = np.random.default_rng(0).uniform(-1, 1, (2, 1000))
    data = {"cause": cause, "effect": 3 * noise * np.sqrt(0.2 + cause**2)}
    assert "errors of 'effect' are heteroscedastic" in warned(data)


@pytest.mark.parametrize("method", [*GAUSSIAN_METHODS, "robust", jaxci.Robust(math.inf)])
def test_autocorrelation_at_lag_one(method):
    for data in (autocorrelated(0.8), autocorrelated(-0.5)):
        message = warned(data, method)
        assert "independent" in message and "Sorting" in message
    assert "independent" not in warned(np.random.default_rng(0).permutation(autocorrelated(0.8)))


def test_autocorrelation_at_higher_lags():
    rng = np.random.default_rng(0)
    waves = np.tile(rng.normal(size=(200, 2)), (5, 1)) + rng.normal(size=(1000, 2))
    assert "rows that are 200 apart" in warned(waves, "robust")
    subjects = pd.DataFrame(waves).assign(subject=pd.Categorical(np.arange(1000) % 200))
    assert warned(subjects, "robust", covariates=["subject"]) == ""
    every_other = signal.lfilter([1], [1, 0, -0.3], rng.normal(size=(1000, 2)), axis=0)
    assert "rows that are 2 apart" in warned(every_other, "robust")
    outliers = rng.normal(size=(1000, 2))
    outliers[[100, 400]] = 50
    assert "independent" not in warned(outliers, "robust")


@pytest.mark.parametrize("center", [True, False])
def test_codes_for_groups_are_distinguished_from_a_dose(center):
    rng = np.random.default_rng(0)
    code = rng.integers(1, 4, 400)
    errors = pd.DataFrame(rng.normal(size=(400, 2)))
    options = {"covariates": ["code"], "center": center}
    assert warned(errors.add(2 * code, axis=0).assign(code=code), **options) == ""
    grouped = errors.add(code == 2, axis=0).assign(code=code)
    assert "'code' has 3 values" in warned(grouped, **options)
    assert warned(grouped.astype({"code": "category"}), **options) == ""


def test_sensitivity_warns_of_a_correlation_matrix():
    model = jaxci.fit_covariance([[1, 0.5], [0.5, 1]], 400, jaxci.Robust(math.inf))
    model.sensitivity(0, 1, [math.inf])
    with pytest.warns(jaxci.AssumptionWarning, match="standardised"):
        model.sensitivity(0, 1)


def test_robust_warns_when_the_rows_are_too_few_to_measure_the_tails():
    data = simulate(2, 100, errors="lognormal", effect=True).data
    assert "100 rows are too few" in warned(data, "robust")


def test_too_few_rows():
    drawn = simulate(10, 45)
    assert "10 coefficients" in warned(drawn.data[:30], "partial")
    assert "10 coefficients" in warned(drawn.data, knowledge=jaxci.Knowledge(orders=[drawn.order]))
    assert warned(drawn.data) == warned(drawn.data, "two_stage") == ""
    # A sparse graph has small regressions.
    sparse = simulate(10, 100, density=0.0).data
    assert warned(sparse, knowledge=jaxci.Knowledge(graphs=[[(0, 1)]])) == ""


@pytest.mark.parametrize(("d", "n", "groups"), [(2, 30, 0), (8, 200, 0), (3, 60, 12)])
def test_clean_data_seldom_fail_a_test(d, n, groups):
    rng = np.random.default_rng(0)
    # Most groups have one row, which their indicator fits exactly, and the file is sorted by group.
    indicators = np.arange(n)[:, None] // np.where(np.arange(groups) < 10, 1, 5) == np.arange(
        groups
    )
    failed = 0
    for _ in range(1000):
        data = np.hstack([rng.normal(size=(n, d)).cumsum(axis=1), indicators])
        found = residuals.examine(from_table(data, range(d, d + groups)), np.arange(d))
        failed += any(found[1:])
    assert failed < 10


def test_the_statistics_by_scipy_across_blocks_and_dropped_rows():
    data = pd.DataFrame(autocorrelated(0.3, 10_000) ** 3 + 1e6)
    data.iloc[::7, 0] = np.nan
    with pytest.warns(jaxci.DataWarning):
        found = residuals.examine(from_table(data, missing="drop"), np.array([1, 0]))
    first, second = data.dropna().to_numpy().T[::-1]
    errors = [second - stats.linregress(first, second).slope * first, first]
    kurtosis = stats.kurtosis(errors, 1, fisher=False)
    margin = stats.sem(stats.zscore(errors, axis=1) ** 4, axis=1, ddof=0)
    np.testing.assert_allclose(found.kurtosis, kurtosis + margin, rtol=1e-6)
    scores = stats.kurtosistest(errors, axis=1).statistic
    np.testing.assert_allclose(residuals._kurtosis_z_scores(kurtosis, len(first)), scores, 1e-6)
    variable, size, *_ = found.dependent_rows
    error = errors[variable] - errors[variable].mean()
    assert size == pytest.approx(
        error[1:] @ error[:-1] / (error @ error) + 1 / len(first), abs=1e-6
    )


def test_unequal_variances_are_named():
    data = simulate(3, 1000, density=0.0).data.set_axis(["mid", "wide", "narrow"], axis=1)
    message = warned(data * [1, 3, 0.3])
    assert "for 'narrow' to" in message and "for 'wide'," in message and "sensitivity" in message


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("method", ["lrt", "partial", "robust"])
def test_the_check_says_when_it_cannot_be_trusted(method):
    heavy = jaxci.fit(simulate(3, 1000, errors="lognormal").data, method).check()
    assert "heavy tails" in heavy.doubts
    assert "cannot be trusted" in str(heavy) and "cannot be trusted" in heavy._repr_html_()
    assert "independent" in str(jaxci.fit(autocorrelated(0.8), method).check())
    clean = jaxci.fit(simulate(3, 1000).data, method).check()
    assert not clean.doubts and "trusted" not in str(clean)
