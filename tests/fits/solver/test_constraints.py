"""Several constraints at once, and inequalities, against SciPy's SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize, nnls

from jaxci import constrained_fit
from jaxci.study import simulate
from jaxci.targets import MediatedEffect, TotalEffect
from tests.fits import test_oracle as oracle

ORDER = [0, 2, 1, 3]
EDGES = oracle.allowed_edges(ORDER)
COV = oracle.random_cov(5)
CENTRE = oracle.regressions(COV, EDGES)


def pair(b):
    return b[2, 0] * b[1, 2] + b[1, 0], b[3, 1] * b[1, 0]


def bounds(b, floors):
    """The first two inequalities have the same gradient, and the last has none."""
    return b[3, 2] - floors[0], 2 * (b[3, 2] - floors[1]), floors[2] - b[3, 0] ** 2, b[0, 3]


def fit(psi, floors, cov=COV):
    def target(b):
        return jnp.stack([*pair(b), b[0, 1]])  # the last is constant

    return constrained_fit(
        cov, ORDER, target, psi, inequality=lambda b: jnp.stack(bounds(b, floors))
    )


def slsqp(psi, floors):
    def fill(x):
        weights = np.zeros((4, 4))
        weights[EDGES] = x
        return weights

    rules = [
        {"type": "eq", "fun": lambda x: np.subtract(pair(fill(x)), psi[:2])},
        {"type": "ineq", "fun": lambda x: bounds(fill(x), floors)[:3]},
    ]
    results = [
        minimize(lambda x: oracle.rss_of(fill(x), COV), start, constraints=rules, tol=1e-12)
        for start in CENTRE[EDGES] + np.random.default_rng(0).normal(size=(8, 6))
    ]
    return min(result.fun for result in results if result.success)


@pytest.mark.parametrize("psi", [[0.3, 0.2, 0.0], [-2.0, 1.0, 0.0]])
@pytest.mark.parametrize(
    "floors", [[-9.0, -9, 99], [1.0, 2, 99], [2.0, 2, 1e-3]], ids=["none", "one", "all"]
)
def test_a_vector_target_with_inequalities_agrees_with_scipy(psi, floors):
    found = fit(psi, floors)
    weights = np.asarray(found.weights)
    assert found.converged
    assert float(found.rss) == pytest.approx(slsqp(psi, floors), rel=1e-8)
    np.testing.assert_allclose(pair(weights), psi[:2], rtol=1e-9)
    assert min(bounds(weights, floors)) > -1e-9


@pytest.mark.parametrize(
    ("psi", "floors"), [([0.3, 0.2, 1.0], [0.0, 0, 9]), ([0.3, 0.2, 0.0], [0.0, 0, -1])]
)
def test_constraints_that_cannot_hold_are_flagged(psi, floors):
    found = fit(psi, floors)
    assert not found.converged and found.rss == np.inf


@pytest.mark.slow
def test_derivatives_hold_the_active_inequalities():
    def outputs(x):
        found = fit(jnp.append(x[:2], 0.0), x[2:5], COV + x[5] * np.eye(4))
        return jnp.append(found.rss, found.weights)

    x = np.array([0.3, 0.2, 1, 2, 1e-2, 0])
    expected = [(outputs(x + h) - outputs(x - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    found = jax.jit(jax.jacrev(outputs), compiler_options=oracle.QUICK)(x)
    np.testing.assert_allclose(found.T, expected, rtol=1e-4, atol=1e-4)


def test_inequalities_alone_give_bounded_least_squares():
    found = constrained_fit(COV, ORDER, None, None, inequality=lambda b: b - 0.4 * EDGES)
    root = np.linalg.cholesky(COV).T
    assert found.converged and (CENTRE[EDGES] < 0.4).any()
    for k in ORDER[1:]:
        expected, _ = nnls(root[:, EDGES[k]], root[:, k] - 0.4 * root[:, EDGES[k]].sum(axis=1))
        np.testing.assert_allclose(
            np.asarray(found.weights)[k, EDGES[k]], expected + 0.4, atol=1e-9
        )


def symmetric(triangle):
    cov = np.zeros((4, 4))
    cov[np.tril_indices(4)] = triangle
    return cov + np.tril(cov, -1).T


MULTIMODAL = {
    # On these, three starts agree on a worse solution, about as far as the linearisation predicts.
    "steepens": (
        lambda b, xp: xp.cos(5 * b[3, 1]) + 0.3 * b[2, 0] * b[1, 0],
        0.521,
        [1.052, 0.104, 1.056, 0.13, -1.018, 1.962, -0.709, -1.339, 1.687, 2.954],
    ),
    "turns": (
        lambda b, xp: xp.tanh(2 * b[1, 0]) + b[2, 1] * b[3, 2] * b[3, 0],
        -2.43,
        [1.054, -0.495, 1.399, 0.932, -0.048, 1.908, -1.847, 1.134, -2.141, 4.651],
    ),
    "is slow": (
        lambda b, xp: xp.sin(4 * b[1, 0]) * b[3, 2] + b[2, 0] ** 2,
        -1.745,
        [0.723, 0.255, 1.063, -0.139, -0.344, 1.02, -0.312, -0.274, 0.264, 1.186],
    ),
    # Here one step length for all directions makes every start stall.
    "stalls": (
        lambda b, xp: xp.sin(4 * b[1, 0]) * b[3, 2] + b[2, 0] ** 2,
        -1.469,
        [1.215, -0.605, 0.732, 0.399, -0.6, 2.221, 0.685, -0.202, -0.792, 1.49],
    ),
}


@pytest.mark.parametrize("name", MULTIMODAL)
@pytest.mark.slow
def test_a_target_with_several_local_optima_gets_its_best_fit(name):
    target, psi, triangle = MULTIMODAL[name]
    cov = symmetric(triangle)
    order = [0, 1, 2, 3]
    expected = oracle.constrained_minimum(
        cov,
        oracle.allowed_edges(order),
        lambda b: oracle.rss_of(b, cov),
        lambda b: target(b, np) - psi,
        "eq",
        starts=40,
    )
    found = constrained_fit(cov, order, lambda b: target(b, jnp), psi)
    assert found.rss == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("psi", [20.0, 50.0])
@pytest.mark.slow
def test_a_ratio_next_to_its_pole_under_an_inequality(psi):
    cov = symmetric([1.2, -0.284, 1.442, -0.089, -2.436, 5.75, -0.043, 1.187, -2.24, 1.593])
    part, whole = MediatedEffect(0, 3, through=[1]), TotalEffect(0, 3)

    def fit(target, value):
        return constrained_fit(
            cov, np.arange(4), target, value, inequality=lambda b: 3.48 - jnp.sum(b**2)
        )

    # The same surface, written without a pole.
    expected = fit(part - psi * whole, 0.0)
    found = fit(part / whole, psi)
    assert found.converged and expected.converged
    assert found.rss == pytest.approx(float(expected.rss), rel=1e-9)


def bounded_fit(cov, edges, low, high, psi):
    """All calls share one compiled program."""
    return constrained_fit(
        cov,
        np.arange(4),
        TotalEffect(0, 3),
        psi,
        mask=edges,
        inequality=lambda b: jnp.stack([b - low * edges, high - b]),
    )


def bounded_slsqp(cov, edges, low, high, psi):
    def fill(x):
        weights = np.zeros((4, 4))
        weights[edges] = x
        return weights

    def miss(x):
        return np.linalg.inv(np.eye(4) - fill(x))[3, 0] - psi

    options = {"constraints": {"type": "eq", "fun": miss}, "bounds": [(low, high)] * edges.sum()}
    results = [
        minimize(lambda x: oracle.rss_of(fill(x), cov), start, tol=1e-12, **options)
        for start in np.random.default_rng(0).uniform(low, high, size=(4, edges.sum()))
    ]
    return min(result.fun for result in results if abs(miss(result.x)) < 1e-11)


@pytest.mark.parametrize(("low", "high"), [(0.0, 0.8), (0.2, 0.9)])
@pytest.mark.parametrize("edges", [np.tri(4, k=-1) > 0, np.eye(4, k=-1) > 0], ids=["all", "chain"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_ends_of_the_feasible_range_agree_with_scipy(seed, edges, low, high):
    # With weights that are not negative, the total effect is least and greatest at the corners.
    least, most = (np.linalg.inv(np.eye(4) - size * edges)[3, 0] for size in (low, high))
    problem = oracle.random_cov(seed), edges, low, high
    for psi in (least, least + 1e-6, least + 1e-2, most - 1e-6, most):
        found = bounded_fit(*problem, psi)
        weights = np.asarray(found.weights)
        assert found.converged and found.rss <= bounded_slsqp(*problem, psi) * (1 + 1e-6)
        assert oracle.path_effect(weights, range(4), 0, 3) == pytest.approx(psi, abs=1e-10)
        assert low - 1e-10 <= weights[edges].min() and weights.max() <= high + 1e-10
    for psi in (least - 0.2, least - 1e-6, most + 1e-6):
        found = bounded_fit(*problem, psi)
        assert not found.converged and found.rss == np.inf


def test_an_infeasible_fit_ends_early():
    complete = np.tri(4, k=-1) > 0
    assert 0 < bounded_fit(COV, complete, 0.0, 9.0, -0.2).iterations < 150
    no_path = complete & (np.arange(4) < 3)[:, None]
    assert bounded_fit(COV, no_path, 0.0, 9.0, 0.5).iterations == 0


@pytest.mark.slow
def test_a_curved_inequality_on_every_weight_ends_soon_at_an_end_of_the_range():
    # At these values a product of weights is held at zero, so the constraints are nearly dependent.
    cov = np.cov(simulate(8, 1000, effect=True).data.T)
    problem = cov, np.array([0, 2, 3, 4, 5, 6, 7, 1]), TotalEffect(0, 1)
    for psi in (-0.2, 0.0):
        found = constrained_fit(*problem, psi, inequality=lambda b: b + b**3)
        expected = constrained_fit(*problem, psi, bounds=(0, np.inf))
        assert found.rss == pytest.approx(float(expected.rss), rel=1e-7)
        assert found.iterations < 4000  # the limit on the work, and one more start
