"""Other error distributions, variance ratios and Erdős–Rényi graphs."""

import numpy as np
import pytest
from scipy import stats

import jaxci
from jaxci import study

DISTRIBUTIONS = {
    "gaussian": stats.norm(),
    "uniform": stats.uniform(),
    "exponential": stats.expon(),
    "t5": stats.t(5),
    "lognormal": stats.lognorm(1),
}


def errors_of(drawn):
    return drawn.data.to_numpy() @ (np.eye(len(drawn.order)) - drawn.weights).T


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_errors_follow_their_distribution(name):
    drawn, distribution = (
        study.simulate(3, 5000, errors=name, variance_ratio=3),
        DISTRIBUTIONS[name],
    )
    assert (drawn.variances.min(), drawn.variances.max()) == (1, 3)
    standard = (errors_of(drawn) / np.sqrt(drawn.variances)).ravel()
    assert (
        stats.kstest(distribution.mean() + distribution.std() * standard, distribution.cdf).pvalue
        > 0.001
    )
    np.testing.assert_array_equal(drawn.weights, study.simulate(3, 10).weights)


def test_heteroscedastic_variances_depend_on_the_parents():
    drawn = study.simulate(3, 200_000, density=1, errors="heteroscedastic")
    errors, last = errors_of(drawn), drawn.order[-1]
    predicted = stats.zscore(drawn.data[last] - errors[:, last])
    scaled = errors[:, last] / np.sqrt(0.25 + 0.75 * predicted**2)
    assert stats.kstest(scaled[:20_000], "norm").pvalue > 0.001
    np.testing.assert_allclose(np.cov(errors.T), np.eye(3), atol=0.03)


def test_erdos_renyi_weights():
    weights = study.simulate(200, 2, density=4 / 199, graph="erdos_renyi").weights
    edges = weights[weights != 0]
    assert abs(len(edges) - 400) < 4 * 20 and abs(np.sign(edges).mean()) < 4 / 20
    assert stats.kstest(np.abs(edges), stats.uniform(0.5, 1.5).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "lognorm"}, "Did you mean 'lognormal'"),
        ({"graph": "tree"}, "'erdos_renyi'"),
        ({"variance_ratio": 0.5}, "at least 1"),
        ({"variance_ratio": 2, "variance_spread": 1}, "not both"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        study.simulate(3, 10, **options)


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
def test_a_study_of_robust():
    settings = {"d": 3, "n": 200, "errors": ["gaussian", "t5"]}
    results = study.run(settings, {"one": "robust", "two": jaxci.Robust(2)}, 3, progress=False)
    assert results.error.isna().all() and len(study.summarize(results)) == 4
    row = results.iloc[-1]
    data = study.simulate(3, 200, seed=row.seed, errors=row.errors).data
    assert jaxci.fit(data, jaxci.Robust(2)).region(0, 1).width == row.width


def test_released_seeds_give_the_released_data():
    results = study.run({"d": 3, "n": 20}, "two_stage", 1, progress=False)
    assert results.seed.item() == 18132989361402 and "errors" not in results
    drawn = study.simulate(3, 20, variance_spread=0.5, effect=True, seed=7)
    assert drawn.data.iloc[-1].tolist() == pytest.approx([-2.07050041, -1.52284274, -2.19256617])
