"""The paper's objective, the unrestricted fit, absent edges, and a caller's optimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxci import (
    path_sum_objective,
    path_sum_weights,
    restricted_fit,
    restricted_fit_grid,
    rss,
    unrestricted_fit,
)
from tests.fits import test_oracle as oracle

ORDER = [0, 2, 1, 3]
EDGES = oracle.allowed_edges(ORDER)
COV = oracle.random_cov(5)


def without(*edges):
    mask = np.ones((4, 4), bool)
    for cause, effect in edges:
        mask[effect, cause] = False
    return mask


def least_rss_on(mask, psi, cov=COV):
    def miss(weights):
        return oracle.path_effect(weights, ORDER, 0, 3) - psi

    return oracle.constrained_minimum(
        cov, EDGES & mask, lambda b: oracle.rss_of(b, cov), miss, "eq"
    )


def test_the_objective_is_the_rss_with_the_direct_edge_set_by_the_constraint():
    weights = np.random.default_rng(0).normal(size=(4, 4))
    assert float(rss(weights, COV)) == pytest.approx(oracle.rss_of(weights, COV), rel=1e-12)
    kept = weights * EDGES
    backward = oracle.rss_of(kept * without((3, 0)), COV)
    kept[3, 0] = 0.7 - oracle.path_effect(kept, ORDER, 0, 3, counts=bool)
    found = path_sum_objective(weights, COV, ORDER, 0, 3, 0.7)
    assert float(found) == pytest.approx(oracle.rss_of(kept, COV), rel=1e-12)
    assert float(path_sum_objective(weights, COV, ORDER, 3, 0, 0.0)) == pytest.approx(backward)
    assert path_sum_objective(weights, COV, ORDER, 3, 0, 0.7) == np.inf


def test_the_weights_get_the_total_effect_from_their_direct_edge():
    weights = np.random.default_rng(0).normal(size=(4, 4))
    found = np.asarray(path_sum_weights(weights, ORDER, 0, 3, 0.7))
    assert oracle.path_effect(found, ORDER, 0, 3) == pytest.approx(0.7, rel=1e-12)
    others = without((0, 3))
    np.testing.assert_array_equal(found * others, weights * EDGES * others)
    np.testing.assert_array_equal(path_sum_weights(weights, ORDER, 3, 0, 0.0), weights * EDGES)
    assert np.isnan(path_sum_weights(weights, ORDER, 3, 0, 0.7)).all()
    with pytest.raises(ValueError, match="square"):
        path_sum_weights(weights[:3], ORDER, 0, 3, 0.7)


def test_plain_adam_on_the_objective_reaches_the_restricted_fit():
    adam = optax.adam(0.02)

    def objective(weights):
        return path_sum_objective(weights, COV, ORDER, 0, 3, 0.4)

    def step(_, state):
        weights, moments = state
        updates, moments = adam.update(jax.grad(objective)(weights), moments)
        return weights + updates, moments

    with jax.numpy_dtype_promotion("standard"):  # for optax
        start = jnp.zeros((4, 4))
        weights, _ = jax.lax.fori_loop(0, 3000, step, (start, adam.init(start)))
    expected = restricted_fit(COV, ORDER, 0, 3, 0.4).rss
    assert float(objective(weights)) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize("mask", [None, without((0, 1), (2, 3)), np.zeros((4, 4), int)])
def test_the_unrestricted_fit_is_one_regression_a_variable(mask):
    expected = oracle.regressions(COV, EDGES if mask is None else EDGES & (mask == 1))
    fit = unrestricted_fit(COV, ORDER, mask=mask)
    assert fit.converged
    np.testing.assert_allclose(fit.weights, expected, rtol=1e-10)
    assert float(fit.rss) == pytest.approx(oracle.rss_of(expected, COV), rel=1e-12)


@pytest.mark.parametrize("cov", [COV, np.diag([1.0, 2, 3, 4])], ids=["general", "no slope"])
@pytest.mark.parametrize("absent", [(), ((0, 3),), ((0, 3), (0, 1), (2, 3))])
def test_a_fit_with_absent_edges_agrees_with_scipy(absent, cov):
    mask = without(*absent)
    fit = restricted_fit(cov, ORDER, 0, 3, 0.9, mask=mask)
    assert fit.converged and not np.asarray(fit.weights)[~mask].any()
    assert float(fit.rss) == pytest.approx(least_rss_on(mask, 0.9, cov), rel=1e-8)


def test_without_a_path_only_zero_can_be_fitted():
    mask = without((0, 3), (0, 1), (0, 2))
    expected = oracle.regressions(COV, EDGES & mask)
    for psi, value in [(0.0, oracle.rss_of(expected, COV)), (0.5, np.inf)]:
        fit = restricted_fit(COV, ORDER, 0, 3, psi, mask=mask)
        assert fit.converged and float(fit.rss) == pytest.approx(value)
        np.testing.assert_allclose(fit.weights, expected, atol=1e-12)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_an_optimizer_finds_the_global_minimum(optimizer):
    cases = [(COV, ORDER, 0, 3, 0.4), (COV, ORDER, 0, 3, -3.0)]
    cases += [(trap["cov"], oracle.TRAP_ORDER, 0, 1, trap["psi"]) for trap in oracle.TRAPS]
    for case in cases:
        fit = restricted_fit(*case, optimizer=optimizer)
        assert fit.converged
        assert float(fit.rss) == pytest.approx(float(restricted_fit(*case, "reduced").rss), 1e-9)


def test_an_optimizer_that_stalls_says_so():
    assert not restricted_fit(COV, ORDER, 0, 3, 2.0, optimizer=optax.sgd(1e-9)).converged


def test_a_grid_takes_a_mask_and_an_optimizer():
    mask = without((0, 3))
    fits = restricted_fit_grid(COV, [ORDER], 0, 3, [0.4, -1], mask=mask, optimizer=optax.adam(0.05))
    assert fits.converged.all()
    np.testing.assert_allclose(fits.rss[0], [least_rss_on(mask, psi) for psi in (0.4, -1)], 1e-8)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"mask": np.ones((3, 3), bool)}, "4 by 4"),
        ({"mask": np.full((4, 4), 0.5)}, "True and False"),
        ({"optimizer": optax.adam}, "optax transformation"),
        ({"optimizer": optax.adam(0.1), "solver": "reduced"}, "takes no optimizer"),
    ],
)
def test_bad_options_are_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        restricted_fit(COV, ORDER, 0, 3, 0.5, **wrong)
