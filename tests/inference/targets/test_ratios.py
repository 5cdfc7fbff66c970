"""A ratio whose denominator may be zero, against Fieller's quadratic."""

import math
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxci
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
TOP, BOTTOM = DirectEffect(0, 2), DirectEffect(1, 2)


def fitted(slopes):
    x, z, y = np.random.default_rng(0).normal(size=(3, 100))
    design = np.column_stack([np.ones(100), x, z + 0.3 * x])
    y += design[:, 1:] @ slopes - design @ np.linalg.lstsq(design, y)[0]
    known = jaxci.Knowledge(orders=[[0, 1, 2]])
    model = jaxci.fit(np.column_stack([design[:, 1:], y]), "two_stage", knowledge=known)
    return model, sm.OLS(y, design).fit()


@pytest.mark.parametrize(
    ("slopes", "pieces"), [((0.5, 0.6), 1), ((0.5, 0.1), 2), ((-0.3, 0.02), 2), ((0.1, 0.1), 0)]
)
@pytest.mark.slow
def test_fieller(slopes, pieces):
    model, fit = fitted(slopes)
    form = np.outer(slopes, slopes) - stats.t.isf(0.025, 97) ** 2 * fit.cov_params()[1:, 1:]
    roots = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]).real)
    expected = [[-math.inf, math.inf], roots, [-math.inf, *roots, math.inf]][pieces]
    region = model.target_region(TOP / BOTTOM)
    np.testing.assert_allclose(np.ravel(region.intervals), expected, rtol=1e-6)
    assert region.exact and region.estimate == pytest.approx(slopes[0] / slopes[1])
    psi = np.array([-20, -1, 0, 0.7, 20])
    pvalues = [fit.t_test([0, 1, -size]).pvalue for size in psi]
    np.testing.assert_allclose(model.target_profile(TOP / BOTTOM, psi).pvalue, pvalues, rtol=1e-5)


@pytest.mark.slow
def test_arithmetic_around_a_ratio():
    model, _ = fitted((0.5, 0.1))
    plain = np.ravel(model.target_region(TOP / BOTTOM).intervals)
    for target, expected in [
        (100 * (1 - TOP / BOTTOM), 100 - 100 * plain[::-1]),
        (TOP / BOTTOM / 2, plain / 2),
    ]:
        np.testing.assert_allclose(np.ravel(model.target_region(target).intervals), expected, 1e-6)
    ((low, high),) = model.target_region(BOTTOM).intervals
    inverse = np.ravel(model.target_region(1 / BOTTOM).intervals)
    np.testing.assert_allclose(inverse, [-math.inf, 1 / low, 1 / high, math.inf], rtol=1e-6)


def test_the_proportion_mediated_in_few_rows_is_unbounded():
    path = files("statsmodels") / "stats/tests/results/framing.csv"
    data = pd.read_csv(path)[["treat", "emo", "p_harm", "immigr"]][:60]
    known = jaxci.Knowledge(tiers=[["treat"], ["emo", "p_harm"], ["immigr"]])
    share = MediatedEffect("treat", "immigr", ["emo"]) / TotalEffect("treat", "immigr")
    assert (
        jaxci.fit(data, jaxci.Robust(math.inf), knowledge=known).target_region(share).width
        == math.inf
    )
