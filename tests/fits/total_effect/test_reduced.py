"""The reduced problem, and the paper's form of it, where they have several local optima."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxci.fits.total_effect import path_sum, reduced
from jaxci.fits.total_effect.segment import Segment
from tests.fits.test_oracle import QUICK

WIDTH, PROBLEMS = 10, 48
widest, cheapest = jax.jit(jax.vmap(reduced.widest)), jax.jit(jax.vmap(reduced.cheapest))


def distance(loadings, z):
    """Return F(z)."""
    total = 0.0
    for c, x in zip(loadings[::-1], z[::-1], strict=True):
        total = c * x + np.hypot(1, x) * total
    return total


def global_maximum(loadings, variances, slack, cells=150):
    """Divide the slack by dynamic programming on a grid, then polish with SciPy."""
    spent = np.arange(cells + 1)
    left = spent[:, None] - spent
    value, choices = np.zeros(cells + 1), []
    for c, variance in zip(loadings[::-1], variances[::-1], strict=True):
        z = np.sqrt(slack * spent / cells / variance)
        table = np.where(left >= 0, c * z + np.hypot(1, z) * value[left], -1)
        value = table.max(axis=1)
        choices.insert(0, table.argmax(axis=1))
    shares = []
    for choice in choices:
        shares.append(choice[cells - sum(shares)])

    def loss(x):
        return -np.log(distance(loadings, np.abs(x) * np.sqrt(slack / variances / (x @ x))))

    return np.exp(-minimize(loss, np.sqrt((np.array(shares) + 0.1) / cells), tol=1e-7).fun)


@pytest.fixture(scope="module")
def multimodal():
    """Problems where an early and the last term of F are about equally good, with padding."""
    rng = np.random.default_rng(0)
    loadings, variances = (
        np.zeros((PROBLEMS, WIDTH)),
        np.exp(0.3 * rng.normal(size=(PROBLEMS, WIDTH))),
    )
    active = np.tile((np.arange(WIDTH) > 0) & (np.arange(WIDTH) < WIDTH - 1), (PROBLEMS, 1))
    slack = np.geomspace(0.5, 500, PROBLEMS)
    best = np.zeros(PROBLEMS)
    for problem in range(PROBLEMS):
        c, v, k = loadings[problem, 1:-1], variances[problem, 1:-1], rng.integers(1, 4)
        c[-1] = np.sqrt(v[-1])
        early = distance(np.eye(k)[-1], np.sqrt(slack[problem] / (k * v[:k])))
        c[k - 1] = (
            distance(c, np.sqrt(slack[problem] / (len(v) * v))) / early * rng.uniform(0.7, 1.3)
        )
        best[problem] = global_maximum(c, v, slack[problem])
    return loadings, variances, active, slack, best


def test_the_widest_point_is_the_global_maximum(multimodal):
    loadings, variances, active, slack, best = multimodal
    found = jax.tree.map(np.asarray, widest(loadings, variances, active, slack))
    assert found.converged.all() and not found.z[~active].any()
    np.testing.assert_allclose(found.reach, best, rtol=1e-8)
    np.testing.assert_allclose(list(map(distance, loadings, found.z)), found.reach, rtol=1e-12)
    np.testing.assert_allclose(np.sum(variances * found.z**2, axis=1), slack, rtol=1e-12)


def test_both_solvers_find_the_global_least_increase(multimodal):
    loadings, variances, active, slack, best = multimodal
    found = cheapest(loadings, variances, active, best)
    assert np.all(found.converged)
    np.testing.assert_allclose(found.increase, slack, rtol=1e-7)

    is_cause = np.tile(np.arange(WIDTH) == 0, (PROBLEMS, 1))
    signed = loadings * np.random.default_rng(1).choice([-1, 1], loadings.shape)
    segment = Segment(signed, np.sqrt(variances), active, is_cause, best)
    shift = jax.jit(jax.vmap(path_sum.solve), compiler_options=QUICK)(segment)
    assert np.all(shift.converged)
    np.testing.assert_allclose(shift.increase, slack, rtol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_widest_and_cheapest_invert_each_other_at_any_slack(seed):
    rng = np.random.default_rng(seed)
    active = np.arange(WIDTH) < rng.integers(1, WIDTH + 1, (PROBLEMS, 1))
    variances = np.exp(3 * rng.normal(size=active.shape))
    loadings = np.exp(2 * rng.normal(size=active.shape)) * (rng.random(active.shape) < 0.6) * active
    loadings[np.arange(PROBLEMS), active.sum(axis=1) - 1] = 1
    slack = np.geomspace(1e-20, 1e15, PROBLEMS) * np.min(variances, 1, where=active, initial=np.inf)
    far = widest(loadings, variances, active, slack)
    back = cheapest(loadings, variances, active, np.asarray(far.reach))
    assert np.all(far.converged) and np.all(back.converged)
    np.testing.assert_allclose(back.increase, slack, rtol=1e-9)


def test_degenerate_problems():
    ones = np.ones((PROBLEMS, WIDTH))
    active, slack = ones > 0, np.ones(PROBLEMS)
    active[0], slack[1], slack[2], slack[3] = False, 0.0, 1e200, np.nan
    found = jax.tree.map(np.asarray, widest(ones, ones, active, slack))
    assert found.reach[:3].tolist() == [0, 0, np.inf]
    assert found.converged.tolist() == [problem != 3 for problem in range(PROBLEMS)]


def test_stopping_at_the_iteration_limit_is_flagged(monkeypatch):
    monkeypatch.setattr(reduced, "MAX_ITERATIONS", 1)
    arguments = np.array([3.0, 0.1, 1.0]), np.ones(3), np.ones(3, bool), 1.0
    assert not jax.jit(lambda *values: reduced.widest(*values))(*arguments).converged
