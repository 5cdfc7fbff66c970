"""The likelihood ratio interval as a JAX function, against the search and finite differences."""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from tests.fits import test_oracle as oracle

ORDERS = np.array(list(permutations(range(4))))
N = 200


def sample_covariance(seed):
    return np.cov(jaxci.study.simulate(4, N, 0.3, effect=seed % 2 == 0, seed=seed).data.T)


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
def test_a_batch_agrees_with_the_regions_of_the_search():
    covs = np.array([sample_covariance(seed) for seed in range(12)])
    alphas = np.geomspace(1e-6, 0.5, len(covs))  # traced, so the quantile is JAX's own
    batch = jax.vmap(lambda cov, alpha: jaxci.lrt_interval(cov, N, ORDERS, 0, 1, alpha))
    found = jax.tree.map(np.asarray, jax.jit(batch, compiler_options=oracle.QUICK)(covs, alphas))
    assert found.converged.all() and 0 < found.includes_zero.sum() < len(covs)
    for k, (cov, alpha) in enumerate(zip(covs, alphas, strict=True)):
        region = jaxci.fit_covariance(cov, N, alpha=alpha).region(0, 1)
        ends = np.ravel(region.intervals)[[0, -1]] if region.intervals else [0, 0]
        np.testing.assert_allclose([found.low[k], found.high[k]], ends, atol=1e-8)
        assert found.includes_zero[k] == region.includes_zero


def test_first_and_second_derivatives_of_the_ends_match_finite_differences():
    change = oracle.random_cov(1) / 10

    def ends(step, cov, orders):
        return jnp.stack(jaxci.lrt_interval(cov + step * change, N, orders, 0, 1)[:2])

    derivatives = jax.jit(oracle.two_derivatives(ends), compiler_options=oracle.QUICK)
    cov = sample_covariance(0)
    ahead, here, behind = (np.array(derivatives(h, cov, ORDERS)) for h in (1e-5, 0.0, -1e-5))
    np.testing.assert_allclose(here[1:], (ahead - behind)[:2] / 2e-5, rtol=1e-5)
    # With the effect always first there is no interval, and nothing moves.
    assert not np.any(derivatives(0.0, cov, np.tile([1, 0, 2, 3], (len(ORDERS), 1))))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [({"n": 0}, "positive"), ({"alpha": 95}, "between 0 and 1"), ({"orders": ORDERS[:0]}, "one")],
)
def test_bad_arguments_are_refused(wrong, message):
    good = {"cov": np.eye(4), "n": N, "orders": ORDERS, "cause": 0, "effect": 1}
    with pytest.raises(ValueError, match=message):
        jaxci.lrt_interval(**good | wrong)


@pytest.mark.parametrize("n", [3e6, 3e7, 1e9])
def test_float32_keeps_the_width_with_very_many_rows(n):
    with jax.enable_x64(False):
        found = jaxci.lrt_interval([[1.0, 0.5], [0.5, 1.25]], n, [[0, 1], [1, 0]], 0, 1)
    # The RSS is 2 + (ψ − 1/2)², and the quantile of χ² with two degrees of freedom is −2 log α.
    width = 2 * np.sqrt(2 * np.expm1(-np.log(0.05) / n))
    assert found.converged and float(found.high - found.low) == pytest.approx(width, rel=1e-3)
