"""The speed baselines compute what jaxci computes, and stop at their limits."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import jaxci
from benchmarks.speed import baseline, bounded, fits
from jaxci.study.generator import simulate

STEP = 0.01


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("effect", [True, False])
@pytest.mark.parametrize(
    ("d", "n", "beta"), [(2, 100, 0.5), (3, 500, 0.1), (4, 200, 0.5), (5, 1000, 0.5)]
)
def test_agrees_with_jaxci_within_half_a_step(d, n, beta, effect):
    values = simulate(d, n, beta=beta, effect=effect, seed=d).data.to_numpy() + 3.0
    found = baseline.region(values, 0, 1, step=STEP)
    exact = jaxci.confidence_region(values, 0, 1)
    assert found.includes_zero == exact.includes_zero
    assert len(found.intervals) == len(exact.intervals)
    np.testing.assert_allclose(found.intervals, exact.intervals, rtol=0, atol=STEP / 2 + 1e-6)


def test_the_analytic_gradient_matches_finite_differences():
    cov = np.cov(simulate(6, 100).data.to_numpy(), rowvar=False)
    fit = baseline.RestrictedFit(cov, [4, 0, 2, 5, 1, 3], 0, 1)
    point = np.random.default_rng(0).normal(size=len(fit.start))
    expected = approx_fprime(point, lambda x: fit.objective(x, 0.7)[0])
    np.testing.assert_allclose(fit.objective(point, 0.7)[1], expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("limit", [{"max_seconds": -1}, {"max_orderings": 50}])
def test_stops_at_a_limit(limit):
    values = simulate(7, 100).data.to_numpy()
    with pytest.raises(baseline.LimitExceeded, match=next(iter(limit))):
        baseline.region(values, 0, 1, **limit)


def test_the_benchmark_of_fits_compares_equal_answers():
    figures = fits.measure(4, data_sets=1, orderings=12, sizes=25)
    assert [row.solver for row in figures] == ["path_sum", "reduced"]
    assert all(row.fits == 300 and row.converged and row.disagreement < 1e-8 for row in figures)


def test_slsqp_solves_the_bounded_fits():
    # The effect of 0 on 1 is 0.5 at an RSS of 2. The other ordering allows none.
    cov = np.array([[1.0, 0.5], [0.5, 1.25]])
    for *form, expected in (
        (bounded.SIGNS, "", [np.inf, 2.25, 3]),
        (None, "sums", [2.49, 2.25, np.inf]),
        (None, "squares", [2.49, np.inf, np.inf]),
    ):
        found = [bounded.slsqp(cov, np.array([0, 1]), psi, *form) for psi in (-0.2, 1, 1.5)]
        np.testing.assert_allclose(found, expected)
        assert bounded.slsqp(cov, np.array([1, 0]), 1.0, *form) == np.inf
