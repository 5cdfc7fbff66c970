"""A total effect of zero under sign bounds, against all partitions of the variables."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxci import constrained_fit, constrained_interval
from jaxci.targets import TotalEffect

TOTAL = TotalEffect(0, 9)


def covariance(seed):
    rng = np.random.default_rng(seed)
    weights = np.tril((rng.random((10, 10)) < 0.5) * abs(rng.normal(0.3, 0.1, (10, 10))), -1)
    return np.cov((rng.normal(size=(500, 10)) @ np.linalg.inv(np.eye(10) - weights).T).T, bias=True)


def best_partition_rss(cov):
    """Try every set of descendants of the cause. A non-descendant has no parent among them."""
    root, least = np.linalg.cholesky(cov).T, np.inf
    for between in itertools.product((False, True), repeat=8):
        descends, rss = np.array([True, *between, False]), cov[0, 0]
        for j in range(1, 10):
            parents = [i for i in range(j) if descends[j] or not descends[i]]
            rss += optimize.nnls(root[:, parents], root[:, j])[1] ** 2 if parents else cov[j, j]
        least = min(least, rss)
    return least


def fit(cov, psi):
    return constrained_fit(cov, range(10), TOTAL, psi, bounds=(0, np.inf))


def test_the_fit_at_zero_is_that_of_the_best_partition():
    assert best_partition_rss(covariance(190)) == pytest.approx(10.54406, abs=1e-5)
    for seed in range(180, 215):
        cov = covariance(seed)
        assert float(fit(cov, 0.0).rss) == pytest.approx(best_partition_rss(cov), rel=1e-10)


@pytest.mark.slow
def test_values_near_zero_and_negative_weights_find_that_partition_too():
    cov = covariance(190)
    assert 10.543 < fit(cov, 1e-5).rss < 10.54406
    signs = np.where(np.arange(10) == 9, -1, 1)
    flipped = np.outer(signs, signs) < 0
    bounds = np.where(flipped, -np.inf, 0), np.where(flipped, 0, np.inf)
    found = constrained_fit(cov * np.outer(signs, signs), range(10), TOTAL, 0.0, bounds=bounds)
    assert float(found.rss) == pytest.approx(10.54406, abs=1e-5)


@pytest.mark.slow
def test_a_range_reaches_zero_exactly_when_that_fit_is_within_the_limit():
    cov = covariance(190)
    short, ample = (
        constrained_interval(cov, range(10), TOTAL, limit, bounds=(0, np.inf)).low
        for limit in (10.543, 10.545)
    )
    assert short > 1e-6 and ample == 0
    for seed in range(30):
        cov = covariance(seed)
        limit = 1.0001 * fit(cov, 0.0).rss
        assert constrained_interval(cov, range(10), TOTAL, limit, bounds=(0, np.inf)).low == 0


@pytest.mark.slow
def test_the_gradient_at_zero_is_the_one_sided_slope():
    slope = jax.jit(jax.grad(lambda psi, cov: fit(cov, psi).rss))
    for seed in range(186, 194):
        cov = covariance(seed)
        expected = float(fit(cov, 1e-7).rss - fit(cov, 0.0).rss) / 1e-7
        assert abs(expected) > 0.01 and float(slope(0.0, cov)) == pytest.approx(expected, rel=1e-3)
