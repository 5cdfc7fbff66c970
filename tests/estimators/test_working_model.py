"""No sandwich interval is narrower than the working model's, for any design or target."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxci
from jaxci import Knowledge, Robust
from jaxci.study import simulate
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
X_FIRST = Knowledge(before=[("x", "y")])
TARGETS = [TotalEffect(0, 1), DirectEffect(0, 1), MediatedEffect(0, 1, [2])]


def designs(data, rng):
    """Yield the options of two designs that barely differ from independent rows."""
    yield {"data": data.assign(w=rng.uniform(0.999, 1.001, len(data))), "sample_weight": "w"}
    yield {"data": data.assign(g=np.arange(len(data))), "cluster": "g"}


def assert_level(covered):
    assert stats.binomtest(sum(covered), len(covered), 0.95, alternative="less").pvalue > 0.01


@pytest.mark.parametrize("seed", range(12))
def test_a_design_that_barely_differs_never_narrows_a_region(seed):
    rng = np.random.default_rng(seed)
    n = [7, 12, 30, 200][seed % 4]
    data = simulate(4, n, errors=["gaussian", "heteroscedastic", "t5"][seed % 3], seed=seed).data
    options = {"method": Robust(math.inf), "knowledge": Knowledge(tiers=[[0], [2, 3], [1]])}
    plain = jaxci.fit(data, **options)
    for design in designs(data, rng):
        model = jaxci.fit(**design, **options)
        for target in [*TARGETS, TARGETS[2] - TARGETS[1]]:
            simple, with_design = (
                np.ravel(one.target_region(target).intervals) for one in (plain, model)
            )
            assert np.isfinite([*simple, *with_design]).all()
            tolerance = 0.01 * np.ptp(simple)
            assert (
                with_design[0] <= simple[0] + tolerance
                and simple[-1] - tolerance <= with_design[-1]
            )


@pytest.mark.slow
def test_two_residual_degrees_of_freedom():
    """The sandwich alone covers about 0.83 with weights, and 0.885 for the direct effect."""
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(250):
        data = pd.DataFrame(rng.normal(size=(30, 28)), columns=["x", "y", *range(26)])
        options = {"method": Robust(math.inf), "covariates": range(26), "knowledge": X_FIRST}
        plain = jaxci.fit(data, **options)
        direct = plain.target_region(DirectEffect("x", "y"))
        np.testing.assert_allclose(direct.intervals, plain.region("x", "y").intervals, rtol=1e-6)
        models = (jaxci.fit(**design, **options) for design in designs(data, rng))
        covered.append([0 in direct, *(0 in model.region("x", "y") for model in models)])
    for column in np.transpose(covered).tolist():
        assert_level(column)


@pytest.mark.parametrize("design", [{"sample_weight": "w"}, {"cluster": "g"}], ids=str)
def test_a_rare_outcome_among_few_treated(design):
    """The sandwich alone covers about 0.85."""
    rng = np.random.default_rng(1)
    x = np.arange(1000) < 30
    covered = []
    for _ in range(200):
        extra = {"w": rng.uniform(0.5, 2, 1000), "g": rng.permutation(1000) // 5}
        data = {"x": x, "y": rng.random(1000) < 0.03 + 0.03 * x}
        data |= {name: extra[name] for name in design.values()}
        model = jaxci.fit(data, Robust(math.inf), knowledge=X_FIRST, **design)
        covered.append(0.03 in model.region("x", "y"))
    assert_level(covered)


def test_a_paired_design_keeps_its_narrow_interval():
    rng = np.random.default_rng(2)
    pair, x = np.divmod(np.arange(400), 2)
    y = x + 10 * rng.normal(size=200)[pair] + rng.normal(size=400)
    data = {"x": x, "y": y, "pair": pair}
    region = jaxci.fit(data, Robust(math.inf), knowledge=X_FIRST, cluster="pair").region("x", "y")
    low, high = stats.ttest_rel(y[1::2], y[::2]).confidence_interval()
    assert region.width == pytest.approx(high - low, rel=0.02)
