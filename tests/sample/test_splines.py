"""A spline keeps its terms when a column has an outlier or a heap."""

import math

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxci

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")


def region(z, x, y, as_covariate=True):
    tiers = [["x"], ["y"]] if as_covariate else [["z"], ["x"], ["y"]]
    options = {"covariates": ["z"] * as_covariate, "knowledge": jaxci.Knowledge(tiers=tiers)}
    model = jaxci.fit({"z": z, "x": x, "y": y}, jaxci.Robust(math.inf), curved="z", **options)
    return model.region("x", "y")


def confounded_by(curve, rng):
    x = curve + rng.normal(size=len(curve))
    return x, 0.3 * x + curve + rng.normal(size=len(curve))


@pytest.mark.parametrize("as_covariate", [True, False])
@pytest.mark.parametrize("outlier", [1.0, 99, 9999, -9999, 1e6])
def test_an_outlier_costs_no_term(outlier, as_covariate):
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, 1000)
    x, y = confounded_by(z**2 + np.sin(2 * z), rng)
    z[0] = outlier
    design = np.column_stack([patsy.bs(z, df=5, include_intercept=True), x])
    sizes = np.linalg.norm(design, axis=0)
    expected = sm.OLS(y, design / sizes).fit().params[-1] / sizes[-1]
    assert region(z, x, y, as_covariate).estimate == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("zeros", [0.45, 0.7])
def test_a_heap_of_zeros_leaves_knots_for_the_other_values(zeros):
    covered = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        z = rng.uniform(0, 4, 1000) * (rng.random(1000) > zeros)
        covered += 0.3 in region(z, *confounded_by((z - 2) ** 4 / 3, rng))
    assert stats.binomtest(covered, 60, 0.95, alternative="less").pvalue > 0.01
