"""The bootstrap and naive intervals."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import jaxci
from jaxci import study
from jaxci.study import rivals

RIVALS = {
    "bootstrap_gds": partial(study.bootstrap_region, resamples=20),
    "bootstrap_lingam": partial(study.bootstrap_region, learner="lingam", resamples=20),
    "naive": study.naive_region,
}


@pytest.fixture(params=RIVALS)
def rival(request):
    return RIVALS[request.param]


@pytest.fixture
def data():
    """z → x → y and z → y, with errors that all three rivals can use."""
    z, x, y = np.random.default_rng(0).laplace(size=(3, 2000))
    x = x + 0.8 * z
    return {"y": y + 0.7 * x - 0.9 * z, "z": z, "x": x}


@pytest.mark.parametrize("name", RIVALS)
def test_a_clear_effect_and_its_reverse(name, data):
    region = RIVALS[name](data, "x", "y", alpha=0.1)
    ((low, high),) = region.intervals
    assert (region.cause, region.effect, region.method, region.alpha) == ("x", "y", name, 0.1)
    assert 0.6 < low < region.estimate < high < 0.8
    assert {type(low), type(high), type(region.estimate)} == {float}
    assert region.includes_zero is False
    reverse = RIVALS[name](data, "y", "x")
    assert (reverse.intervals, reverse.includes_zero, reverse.estimate) == ((), True, 0)


@pytest.mark.parametrize("covariates", [(), ["z"]])
def test_naive_is_the_t_interval_given_the_parents(data, covariates):
    design = np.column_stack([np.ones(2000), data["z"], data["x"]])
    slopes, (rss,), *_ = np.linalg.lstsq(design, data["y"])
    error = np.sqrt(rss / 1997 * np.linalg.inv(design.T @ design)[2, 2])
    region = study.naive_region(data, "x", "y", covariates=covariates)
    expected = stats.t.interval(0.95, 1997, slopes[2], error)
    np.testing.assert_allclose(region.intervals, [expected], rtol=1e-10)


def test_with_a_certain_graph_the_bootstrap_is_that_of_the_slope():
    data = study.simulate(2, 400, beta=2, effect=True).data
    rows = data.to_numpy()
    picks = np.random.default_rng(7).spawn(3)[2].integers(400, size=(100, 400))
    slopes = [np.polyfit(*rows[pick].T, 1)[0] for pick in picks]
    region = study.bootstrap_region(data, 0, 1, seed=7, alpha=0.2)
    np.testing.assert_allclose(region.intervals, [np.quantile(slopes, [0.1, 0.9])], rtol=1e-10)


def test_resamples_in_several_batches_give_the_same_interval(data, monkeypatch):
    whole = study.bootstrap_region(data, "x", "y", resamples=20)
    monkeypatch.setattr(rivals, "MAX_VALUES", 7 * 6000)
    parts = study.bootstrap_region(data, "x", "y", resamples=20)
    np.testing.assert_allclose(parts.intervals, whole.intervals, rtol=1e-10)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_scale_shift_and_column_order_change_nothing(rival, factor):
    data = study.simulate(5, 100, beta=0.3, density=0.9, effect=True).data
    region, moved = rival(data, 0, 1), rival((data[[3, 1, 4, 0, 2]] + 5) * factor, 0, 1)
    np.testing.assert_allclose(moved.intervals, region.intervals, rtol=1e-8)
    assert moved.estimate == pytest.approx(region.estimate, rel=1e-8)


def test_the_seed_fixes_the_interval(data):
    regions = [study.bootstrap_region(data, "x", "y", seed=seed) for seed in (1, 1, 2)]
    assert regions[0] == regions[1] != regions[2]


def test_input_passes_the_librarys_checks(rival, data):
    with pytest.raises(ValueError, match="must differ"):
        rival(data, "x", "x")
    with pytest.raises(ValueError, match="covariate"):
        rival(data, "z", "y", covariates=["z"])
    with pytest.raises(ValueError, match="alpha"):
        rival(data, "x", "y", alpha=95)
    with pytest.raises(ValueError, match="seed"):
        rival(data, "x", "y", seed=None)
    holed = {name: np.append(column, np.nan) for name, column in data.items()}
    with pytest.raises(jaxci.DataError, match="missing"):
        rival(holed, "x", "y")
    with pytest.warns(jaxci.DataWarning, match="Dropped 1"):
        dropped = rival(holed, "x", "y", missing="drop")
    np.testing.assert_allclose(dropped.intervals, rival(data, "x", "y").intervals, rtol=1e-10)


def test_bad_bootstrap_arguments_are_named(data):
    with pytest.raises(ValueError, match="learner must be 'gds' or 'lingam'"):
        study.bootstrap_region(data, "x", "y", learner="pc")
    with pytest.raises(ValueError, match="resamples"):
        study.bootstrap_region(data, "x", "y", resamples=1)


def test_singular_resamples_are_refused():
    with pytest.raises(jaxci.DataError, match="more than 6 distinct"):
        study.bootstrap_region(study.simulate(6, 9).data, 0, 1)
    rare = study.simulate(3, 50).data.assign(rare=[1.0, 2.0] + [0.0] * 48)
    with pytest.raises(jaxci.DataError, match="rarely vary"):
        study.bootstrap_region(rare, 0, 1)
