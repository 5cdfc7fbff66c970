"""`constrained_interval`, against closed forms, SciPy and finite differences."""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxci import Status, constrained_fit, constrained_interval, rss, unrestricted_fit
from jaxci.study import simulate
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect
from tests import brute
from tests.fits import test_oracle as oracle

ORDER = np.array([0, 2, 1, 3])
EDGES = brute.complete(ORDER)
TOTAL = TotalEffect(0, 3)
COV = oracle.random_cov(5)
BEST_RSS = brute.best_rss(COV, [EDGES])


def total(weights):
    return brute.paths(weights)[3, 0]


def ends(found):
    return np.stack([found.low, found.high], axis=-1)


def as_edges(low, high, edges):
    return {(i, j): (low[j, i], high[j, i]) for j, i in np.argwhere(edges).tolist()}


def test_a_batch_of_masks_and_bounds_agrees_with_scipy_and_inverts_the_fit():
    rng = np.random.default_rng(0)
    covs = np.array([oracle.random_cov(seed) for seed in range(12)])
    masks = rng.random((12, 4, 4)) < 0.85
    lows = rng.choice([-np.inf, -0.4, 0], (12, 4, 4))
    highs = rng.choice([np.inf, 0.9, 0.5], (12, 4, 4))
    limits = np.array([1.3 * brute.best_rss(cov, [EDGES]) for cov in covs])

    def one(cov, limit, mask, low, high):
        return constrained_interval(cov, ORDER, TOTAL, limit, mask, (low, high))

    found = jax.jit(jax.vmap(one))(covs, limits, masks, lows, highs)
    assert set(found.status.tolist()) == {Status.CONVERGED, Status.INFEASIBLE}
    for k, cov in enumerate(covs):
        edges = EDGES & masks[k]
        bounds = as_edges(lows[k], highs[k], edges)
        expected = brute.values_within(cov, edges, total, limits[k], bounds)
        assert found.status[k] == (Status.CONVERGED if expected else Status.INFEASIBLE)
        if not expected:
            continue
        # SciPy can stop short, so our range must contain SciPy's, and have a fit at each end.
        low, high = ends(found)[k]
        assert low <= expected[0] + 1e-7 and expected[1] - 1e-7 <= high
        for psi in (low + 1e-6 * (high - low), high - 1e-6 * (high - low)):
            fit = constrained_fit(cov, ORDER, TOTAL, psi, mask=masks[k], bounds=(lows[k], highs[k]))
            weights = np.asarray(fit.weights)
            assert brute.rss(cov, weights) <= limits[k] and total(weights) == pytest.approx(psi)
            assert (weights == np.where(edges, weights.clip(lows[k], highs[k]), 0)).all()


@pytest.mark.parametrize("bounds", [None, (-0.6, 0.8)])
@pytest.mark.slow
def test_an_equality_and_an_inequality_agree_with_scipy(bounds):
    def equality(b):
        return b[2, 0] - b[3, 1] ** 2

    def inequality(b):
        return 0.5 - b[3].sum()

    rules = [("eq", equality), ("ineq", inequality)]
    box = bounds and as_edges(*np.multiply.outer(bounds, np.ones((4, 4))), EDGES)
    stated = {"bounds": bounds, "inequality": inequality, "equality": equality}
    fit = constrained_fit(COV, ORDER, None, None, **stated)
    assert abs(equality(fit.weights)) < 1e-10 and inequality(fit.weights) > -1e-10
    limit = float(fit.rss) + 0.2
    found = constrained_interval(COV, ORDER, TOTAL, limit, **stated)
    expected = brute.values_within(COV, EDGES, total, limit, box, rules)
    np.testing.assert_allclose(ends(found), expected, atol=1e-6)
    assert constrained_interval(COV, ORDER, TOTAL, limit - 0.21, **stated).status == 1


@pytest.mark.slow
def test_the_range_spans_both_pieces_where_an_inequality_splits_the_accepted_fits():
    found = constrained_interval(
        [[1, 0.1], [0.1, 1.01]],
        [0, 1],
        DirectEffect(0, 1),
        2.25,
        inequality=lambda b: b[1, 0] ** 2 - 0.09,
    )
    np.testing.assert_allclose(ends(found), [-0.4, 0.6], atol=1e-8)


@pytest.mark.parametrize("bounds", [None, (-50, 50)])
@pytest.mark.slow
def test_one_covariance_for_each_equation(bounds):
    covs = np.array([oracle.random_cov(seed) for seed in range(4)])
    weights = np.array([brute.least_squares(covs[j], EDGES)[j] for j in range(4)])
    least = sum((np.eye(4) - weights)[j] @ covs[j] @ (np.eye(4) - weights)[j] for j in range(4))
    fit = unrestricted_fit(covs, ORDER)
    np.testing.assert_allclose(fit.weights, weights, atol=1e-12)
    assert float(fit.rss) == pytest.approx(least) == float(rss(weights, covs))

    target = DirectEffect(0, 3) - DirectEffect(0, 1)
    variance = np.linalg.inv(covs[3][:3, :3])[0, 0] + np.linalg.inv(covs[1][::2, ::2][:2, :2])[0, 0]
    centre, radius = weights[3, 0] - weights[1, 0], np.sqrt(0.1 * variance)
    found = constrained_interval(covs, ORDER, target, least + 0.1, bounds=bounds)
    np.testing.assert_allclose(ends(found), [centre - radius, centre + radius], atol=1e-9)
    fit = constrained_fit(covs, ORDER, target, centre + radius, bounds=bounds)
    assert float(fit.rss) == pytest.approx(least + 0.1)


@pytest.mark.parametrize("form", ["free", "bounds", "equality"])
@pytest.mark.slow
def test_derivatives_agree_with_finite_differences(form):
    change = oracle.random_cov(1) - np.eye(4)

    def stated(x):
        return {
            "free": {},
            "bounds": {"bounds": (-0.1 + x[2], 0.3 + x[2])},
            "equality": {"equality": lambda b: b[2, 0] + b[3, 1] - x[2]},
        }[form]

    least = BEST_RSS
    if form != "free":
        least = constrained_fit(COV, ORDER, None, None, **stated(np.zeros(3))).rss

    def both(x):
        limit = least + 0.1 + x[1]
        found = constrained_interval(COV + x[0] * change, ORDER, TOTAL, limit, **stated(x))
        return jnp.stack([found.low, found.high])

    plain = jax.jit(both)
    expected = np.transpose([(plain(step) - plain(-step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    assert (np.abs(expected) > 1e-3).any(axis=0).tolist() == [True, True, form != "free"]
    found = jax.jit(jax.jacrev(both), compiler_options=oracle.QUICK)(np.zeros(3))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_each_range_of_a_batch_has_its_own_status_and_gradient():
    covs = np.array([COV, COV, np.ones((4, 4)), COV])
    limits = BEST_RSS * np.array([1.1, 0.9, 1.1, np.nan])

    def highs(scale):
        found = jax.vmap(lambda cov, limit: constrained_interval(cov, ORDER, TOTAL, limit))(
            scale * covs, limits + (scale - 1) * 1.1 * BEST_RSS
        )
        return jnp.where(found.status == Status.CONVERGED, found.high, 0).sum(), found

    slope, found = jax.jit(jax.grad(highs, has_aux=True), compiler_options=oracle.QUICK)(1.0)
    assert slope == pytest.approx(0, abs=1e-9)  # a range does not depend on the units
    assert found.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, *[Status.INVALID] * 2]
    assert np.isnan(ends(found)).tolist() == [[False] * 2, *[[True] * 2] * 3]


@pytest.mark.slow
def test_a_constant_target_and_float32():
    assert ends(constrained_interval(COV, ORDER, TotalEffect(3, 0), 2 * BEST_RSS)).tolist() == [
        0,
        0,
    ]
    expected = constrained_interval(COV, ORDER, TOTAL, 2 * BEST_RSS, bounds=(0, np.inf))
    with jax.enable_x64(False):
        found = constrained_interval(COV, ORDER, TOTAL, 2 * BEST_RSS, bounds=(0, np.inf))
    assert found.low.dtype == np.float32
    np.testing.assert_allclose(ends(found), ends(expected), atol=1e-3)


@pytest.mark.parametrize("bounds", [None, (-50, 50)])
@pytest.mark.slow
def test_a_pole_within_the_limit_gives_no_range_and_one_just_beyond_it_does_no_harm(bounds):
    # The weights into the last variable are 0.5 and 0.3, and a slack of r² moves them by r.
    paths = np.linalg.inv(np.eye(3) - [[0, 0, 0], [0, 0, 0], [0.5, 0.3, 0]])

    def ratio(radius):
        return constrained_interval(
            paths @ paths.T, range(3), lambda b: b[2, 0] / b[2, 1], 3 + radius**2, bounds=bounds
        )

    for radius in (0.1, 0.29, 0.2999):
        fieller = np.sort(np.roots([0.3**2 - radius**2, -2 * 0.15, 0.5**2 - radius**2]))
        np.testing.assert_allclose(ends(ratio(radius)), fieller, rtol=1e-6)
    for radius in (0.301, 0.31, 0.35, 0.5, 0.7, 1.0):
        assert ratio(radius).status == Status.STALLED


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"limit": [1.0, 2.0]}, "limit"),
        ({"limit": np.nan}, "limit"),
        ({"target": lambda b: b[0]}, "scalar"),
        ({"cov": np.array([COV] * 3)}, "cov"),
        ({"equality": 3}, "equality"),
        ({"bounds": (1, 0)}, "bound"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        constrained_interval(
            **{"cov": COV, "order": ORDER, "target": TOTAL, "limit": 9} | arguments
        )


@pytest.mark.slow
def test_ends_on_a_nearly_level_ridge_are_found():
    # With all links near zero, the paths through several mediators serve almost equally well.
    data = simulate(5, 200, 0.1, effect=True, seed=27).data
    cov, target = brute.covariance(data), MediatedEffect(0, 1, [2, 3])
    orders = np.array(
        [order for order in permutations(range(5)) if order[0] == 0 and order[4] == 1]
    )
    orders = np.vstack(
        [orders, [[4, 0, 2, 3, 1], [4, 0, 3, 2, 1], [0, 2, 3, 1, 4], [0, 3, 2, 1, 4]]]
    )
    limit = brute.lrt_limit(brute.best_rss(cov, brute.all_graphs(5)), 200, 5, 5)
    found = jax.vmap(lambda order: constrained_interval(cov, order, target, limit))(orders)
    assert (found.status == Status.CONVERGED).all()
    assert np.isclose(found.low, -0.02752471, rtol=0, atol=1e-8).any()
    for order, low, high in zip(orders, found.low, found.high, strict=True):
        for psi in (low, high):
            assert float(constrained_fit(cov, order, target, psi).rss) == pytest.approx(limit)
