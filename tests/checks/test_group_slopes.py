"""The warning of slopes that differ between levels, against a regression in each level."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxci
from benchmarks.robust import group_slopes
from jaxci import Knowledge, Robust
from jaxci.targets import DirectEffect

ORDER = [["z"], ["x"], ["y"]]


def sites(slopes, n=1500):
    rng = np.random.default_rng(0)
    site = rng.integers(len(slopes), size=n)
    z, x, error = rng.normal(size=(3, n))
    x += z
    y = np.array(slopes)[site] * x + z + site + error
    return pd.DataFrame({"site": pd.Categorical(site), "z": z, "x": x, "y": y})


def ranges(data, method=None, tiers=ORDER, target=None, **options):
    """Return the range of slopes in each warning about the site."""
    options.setdefault("covariates", ["site"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = jaxci.fit(
            data, method or Robust(math.inf), knowledge=Knowledge(tiers=tiers), **options
        )
        model.target_region(target) if target else model.region("x", "y")
    pattern = r"levels of 'site'.*? for the effect of 'x' on 'y' \(from (\S+) to (\S+)\)"
    found = re.findall(pattern, " ".join(str(one.message) for one in caught))
    return [tuple(map(float, ends)) for ends in found]


def by_level(data):
    slopes = [
        sm.WLS(rows["y"], sm.add_constant(rows[["x", "z"]]), rows.get("w", 1)).fit().params["x"]
        for _, rows in data.groupby("site", observed=True)
    ]
    return [pytest.approx((min(slopes), max(slopes)), rel=5e-3)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "two_stage"},
        {"method": "non_gaussian"},
        {"loss": "huber"},
        {"target": DirectEffect("x", "y")},
        {"covariates": [], "tiers": [["site"], *ORDER]},
        {"tiers": [["z"], ["x", "y"]]},
    ],
    ids=str,
)
def test_the_warning_gives_the_range_of_the_slopes(options):
    data = sites([0.1, 0.5, 1.2])
    assert ranges(data, **options) == by_level(data)


def test_designs_and_a_column_of_zeros_and_ones():
    data = sites([-0.3, 0.6])
    assert ranges(data.astype({"site": float})) == by_level(data)
    weighted = data.assign(w=np.random.default_rng(1).uniform(0.5, 3, len(data)))
    assert ranges(weighted, sample_weight="w") == by_level(weighted)
    assert ranges(data.assign(ward=data.index % 50), cluster="ward") == by_level(data)
    incomplete = data.assign(z=data["z"].mask(data.index % 7 == 0))
    assert ranges(incomplete, missing="drop") == by_level(incomplete.dropna())


@pytest.mark.parametrize("slopes", [[0.2, 1.0], [0.5, 0.5]])
def test_a_covariate_has_its_own_slope_in_each_level(slopes):
    data = sites(slopes, n=4000)
    is_second = data["site"] == 1
    data["x"] += 2 * is_second * data["z"]
    data["y"] += is_second * (2 * slopes[1] + 1) * data["z"]
    assert ranges(data, tiers=ORDER[1:], covariates=["site", "z"]) == by_level(data)


def test_levels_that_cannot_be_compared_are_left_out():
    data = sites([0.1, 0.5, 1.2])
    assert ranges(data, cluster="site") == []  # the standard error then allows for the differences
    constant = data.assign(x=data["x"].mask(data["site"] == 2, 1.0))
    assert ranges(constant) == by_level(constant[constant["site"] != 2])


def test_a_significant_difference_need_not_matter():
    assert ranges(sites([0.5, 0.54], n=200_000)) == []


@pytest.mark.parametrize(
    "design", ["plain", "skewed", "binary", "clusters", "covariate", "unordered"]
)
def test_false_alarms_are_rare(design):
    assert sum(group_slopes.replicate(design, seed)[0]["warned"] for seed in range(100)) <= 1
