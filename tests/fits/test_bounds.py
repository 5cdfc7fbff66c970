"""Bounds on the weights, against SciPy, finite differences and the general solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from jaxci import Status, constrained_fit
from jaxci.fits.targets.functions import as_array_function, states_bounds
from jaxci.targets import MediatedEffect, TotalEffect
from tests.fits import test_oracle as oracle
from tests.fits.solver.test_constraints import MULTIMODAL, symmetric

ORDER = np.array([0, 2, 1, 3])
EDGES = oracle.allowed_edges(ORDER)
COV = oracle.random_cov(5)
TOTAL = TotalEffect(0, 3)
FULL = np.ones((4, 4))


def slsqp(cov, edges, low, high, miss, margins=lambda b: np.ones(1)):
    def fill(x):
        weights = np.zeros(edges.shape)
        weights[edges] = x
        return weights

    rule = {"type": "eq", "fun": lambda x: miss(fill(x))}
    rules = [rule, {"type": "ineq", "fun": lambda x: margins(fill(x))}]
    box = list(zip(low[edges], high[edges], strict=True))
    # From few starts SLSQP can miss every feasible point, depending on the processor's rounding.
    drawn = np.random.default_rng(0).normal(size=(16, edges.sum()))
    results = [
        minimize(lambda x: oracle.rss_of(fill(x), cov), x, constraints=rules, bounds=box, tol=1e-12)
        for x in np.clip(drawn, low[edges], high[edges])
    ]
    results = [r for r in results if margins(fill(r.x)).min() > -1e-9]
    return min((r.fun for r in results if np.abs(rule["fun"](r.x)).max() < 1e-9), default=np.inf)


def random_problem(seed):
    """Each weight has no bound, one or two. Some bounds are equal, and some edges absent."""
    rng = np.random.default_rng(seed)
    low = rng.choice([-np.inf, -0.4, 0, 0.2], (4, 4))
    high = rng.choice([np.inf, 0.9, 0.5, 0.2], (4, 4))
    order = np.array([0, *rng.permutation([1, 2]), 3])
    return (
        oracle.random_cov(seed),
        order,
        rng.random((4, 4)) < 0.85,
        low,
        high,
        rng.uniform(-0.5, 1),
    )


def total_fit(cov, order, mask, low, high, psi):
    return constrained_fit(cov, order, TOTAL, psi, mask=mask, bounds=(low, high))


def test_a_batch_of_random_problems_agrees_with_scipy():
    problems = [random_problem(seed) for seed in range(40)]
    found = jax.jit(jax.vmap(total_fit))(*map(np.array, zip(*problems, strict=True)))
    for k, (cov, order, mask, low, high, psi) in enumerate(problems):
        edges = oracle.allowed_edges(order) & mask
        expected = slsqp(
            cov, edges, low, high, lambda b, psi=psi: np.linalg.inv(np.eye(4) - b)[3, 0] - psi
        )
        assert float(found.rss[k]) == pytest.approx(expected, rel=1e-7)
        assert found.status[k] == (Status.CONVERGED if expected < np.inf else Status.INFEASIBLE)
        if found.converged[k]:
            weights = np.asarray(found.weights[k])
            assert ((low <= weights) & (weights <= high))[edges].all() and not weights[~edges].any()
    assert 20 < found.converged.sum() < 40


def test_whether_a_fit_exists_does_not_depend_on_the_covariance():
    # Only a path whose weights have the signs +, +, − reaches ψ, as 0.5, 1 and −2 do.
    low, high = -np.inf * FULL, np.inf * FULL
    low[1, 0], low[3, 1], low[2, 1], high[1, 0], high[3, 2] = 0, 0, -0.5, 0.5, 0.2
    weights = np.tril(np.random.default_rng(1).choice([-1, 0, 1, 2], (200, 4, 4)), -1)
    paths = np.linalg.inv(np.eye(4) - weights)

    def fit(cov):
        return constrained_fit(cov, range(4), MediatedEffect(0, 3, [1]), -1.0, bounds=(low, high))

    assert jax.vmap(fit)(paths @ paths.mT).converged.all()


def budgets(b, limit, xp=jnp):
    """A limit on each row's sum, a curved one on all the weights, and one that is infinite."""
    return xp.append(limit - b.sum(axis=1), xp.stack([2 * limit - xp.sum(b**2), np.inf - b[3, 0]]))


@pytest.mark.slow
def test_bounds_with_further_inequalities_agree_with_scipy():
    def fit(cov, order, mask, low, high, psi):
        options = {"mask": mask, "bounds": (low, high), "inequality": lambda b: budgets(b, 0.5)}
        return constrained_fit(cov, order, TOTAL, psi, **options)

    problems = [random_problem(seed) for seed in range(40)]
    found = jax.jit(jax.vmap(fit))(*map(np.array, zip(*problems, strict=True)))
    active = 0
    for k, (cov, order, mask, low, high, psi) in enumerate(problems):
        expected = slsqp(
            cov,
            oracle.allowed_edges(order) & mask,
            low,
            high,
            lambda b, psi=psi: np.linalg.inv(np.eye(4) - b)[3, 0] - psi,
            lambda b: budgets(b, 0.5, np)[:-1],
        )
        # SciPy can miss a solution, so ours may be better, and is then checked directly.
        assert float(found.rss[k]) <= expected * (1 + 1e-7)
        if found.converged[k]:
            weights, edges = np.asarray(found.weights[k]), oracle.allowed_edges(order) & mask
            assert ((low <= weights) & (weights <= high))[edges].all() and not weights[~edges].any()
            assert np.linalg.inv(np.eye(4) - weights)[3, 0] == pytest.approx(psi, abs=1e-9)
            assert float(found.rss[k]) == pytest.approx(oracle.rss_of(weights, cov), rel=1e-9)
            least = budgets(weights, 0.5, np).min()
            assert least > -1e-9
            active += least < 1e-9
    assert 10 < active < found.converged.sum()


@pytest.mark.parametrize("units", [1.0, 1e4])
def test_bounds_alone_give_bounded_least_squares_in_any_units(units):
    rng = np.random.default_rng(0)
    scales = units ** rng.uniform(-1, 1, 12)
    cov = np.cov(rng.normal(size=(12, 12)) @ rng.normal(size=(12, 15)))
    ratios = np.outer(scales, 1 / scales)
    found = constrained_fit(
        cov * np.outer(scales, scales), range(12), None, None, bounds=(-0.1 * ratios, 0.3 * ratios)
    )
    root = np.linalg.cholesky(cov).T
    for k in range(1, 12):
        expected = lsq_linear(root[:, :k], root[:, k], (-0.1, 0.3), "bvls", tol=1e-14).x
        np.testing.assert_allclose((np.asarray(found.weights) / ratios)[k, :k], expected, atol=1e-7)


@pytest.mark.slow
def test_a_vector_target_of_the_user_with_and_without_a_further_inequality():
    def target(b, xp=jnp):
        total = xp.linalg.inv(xp.eye(4) - b)
        return xp.stack([total[3, 0], b[3, 1] * b[1, 0], total[0, 3]])  # the last is constant

    psi = np.array([0.6, 0.1, 0])
    expected = slsqp(COV, EDGES, 0 * FULL, 0.7 * FULL, lambda b: (target(b, np) - psi)[:2])
    for slack in (None, lambda b: 9 - jnp.sum(b**2)):
        found = constrained_fit(COV, ORDER, target, psi, bounds=(0, 0.7), inequality=slack)
        assert float(found.rss) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["steepens", "turns", "stalls"])
@pytest.mark.slow
def test_a_target_with_several_local_optima_gets_its_best_fit(name):
    target, psi, triangle = MULTIMODAL[name]
    cov, edges = symmetric(triangle), np.tri(4, k=-1) > 0
    expected = oracle.constrained_minimum(
        cov, edges, lambda b: oracle.rss_of(b, cov), lambda b: target(b, np) - psi, "eq", starts=40
    )
    found = constrained_fit(cov, range(4), lambda b: target(b, jnp), psi, bounds=(-50, None))
    assert found.rss == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("psi", [0.001, 0.016])
def test_a_long_path_is_fitted_although_its_product_is_flat_at_the_bounds(psi):
    cov = symmetric([0.73, -0.16, 1.05, 0.74, -0.21, 2.22, -1.44, 1.22, -0.69, 5.14])
    chain = np.eye(4, k=-1, dtype=bool)
    expected = slsqp(cov, chain, 1e-4 * FULL, 9 * FULL, lambda b: np.log(b[chain].prod() / psi))
    found = constrained_fit(cov, range(4), TOTAL, psi, mask=chain, bounds=(0, np.inf))
    assert float(found.rss) == pytest.approx(expected, rel=1e-7)


def test_a_product_that_is_flat_at_the_bounds_in_float32():
    cov = np.linalg.inv(np.array([[2, 1, 0], [1, 2, 1], [0, 1, 1]], np.float32))  # weights < 0
    edges = np.tri(3, k=-1) > 0
    expected = slsqp(
        cov, edges, np.zeros((3, 3)), np.full((3, 3), 9), lambda b: b[1, 0] * b[2, 1] - 0.2
    )
    target = MediatedEffect(0, 2, through=[1])
    found = constrained_fit(cov, range(3), target, np.float32(0.2), bounds=(0, np.inf))
    assert found.rss.dtype == np.float32 and float(found.rss) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_derivatives_with_respect_to_an_inequality_beside_bounds():
    def outputs(x):
        options = {"bounds": (x[1], None), "inequality": lambda b: budgets(b, x[2])}
        found = constrained_fit(COV, ORDER, TOTAL, x[0], **options)
        return jnp.append(found.rss, found.weights)

    x = np.array([0.4, 0.18, 0.6])
    expected = np.array([(outputs(x + h) - outputs(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)])
    assert (np.abs(expected[:, 0]) > 0.01).all()
    first = jax.jit(jax.jacrev(outputs), compiler_options=oracle.QUICK)
    np.testing.assert_allclose(first(x).T, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_derivatives_with_respect_to_the_bounds_too():
    def outputs(x):
        bounds = (x[1], jnp.where(EDGES & (np.arange(4) < 3)[:, None], jnp.inf, x[2]))
        found = constrained_fit(COV + x[3] * np.eye(4), ORDER, TOTAL, x[0], bounds=bounds)
        return jnp.append(found.rss, found.weights)

    x = np.array([0.6, 0.25, 0.4, 0])
    expected = np.array([(outputs(x + h) - outputs(x - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    assert (np.abs(expected[:, 0]) > 0.01).all()
    first = jax.jit(jax.jacrev(outputs), compiler_options=oracle.QUICK)
    np.testing.assert_allclose(first(x).T, expected, rtol=1e-4, atol=1e-4)
    expected = [(first(x + h) - first(x - h))[0] / 2e-5 for h in 1e-5 * np.eye(4)]
    second = jax.jit(jax.hessian(lambda x: outputs(x)[0]), compiler_options=oracle.QUICK)
    np.testing.assert_allclose(second(x), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("inequality", "expected"),
    [
        (lambda b: b, True),
        (lambda b: jnp.stack([2 * (b - 0.1), (FULL - b.T) / 3]), True),
        (lambda b: b[EDGES] + 1, True),
        (lambda b: -b[3, 1], True),
        (lambda b: b - b.T, False),
        (lambda b: b.sum(axis=1), False),
        (lambda b: 1 / b, False),
        (lambda b: b * b, False),
        (lambda b: jnp.where(b > 0, b, -b), False),
    ],
)
def test_only_true_bounds_are_recognised(inequality, expected):
    assert states_bounds(as_array_function(inequality, "inequality", 4, float)[0]) == expected


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x + x * 0.5], ids=["bounds", "general"])
def test_an_infinite_bound_in_an_inequality_is_no_bound(form):
    def fit(high):
        return constrained_fit(COV, ORDER, TOTAL, 0.9, inequality=lambda b: form(high - b))

    high = np.where(np.arange(4)[:, None] == 3, 0.4, np.inf) * FULL
    expected = slsqp(
        COV, EDGES, -np.inf * FULL, high, lambda b: np.linalg.inv(np.eye(4) - b)[3, 0] - 0.9
    )
    assert float(fit(high).rss) == pytest.approx(expected, rel=1e-8)
    assert fit(np.inf * FULL).rss < 0.999 * expected
    # The zero of an absent edge must obey an inequality too.
    for bound in (-0.1, -np.inf):
        assert fit(np.where(np.eye(4), bound, high)).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (0.0, "a pair"),
        ((np.zeros(4), 1), "4 by 4"),
        ((0, "one"), "4 by 4"),
        ((np.nan, 1), "NaN"),
        ((1, 0), "above the upper one for the edge 0 → 1"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        constrained_fit(COV, ORDER, TOTAL, 0.5, bounds=bounds)
