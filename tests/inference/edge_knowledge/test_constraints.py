"""Regions under bounds and inequalities, against brute force with SciPy, and true weights."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxci
from benchmarks import optima
from jaxci import Knowledge, Robust
from jaxci.inference.targets import solving
from jaxci.study import simulate
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect
from tests import brute

pytestmark = pytest.mark.filterwarnings("ignore:The errors:jaxci.AssumptionWarning")
N = 300
WEIGHTS = np.array([[0, 0, 0, 0], [0.1, 0, 0.4, 0], [0.5, 0, 0, 0], [0, 0.5, 0, 0]])
ORDER = (0, 2, 1, 3)
POSITIVE = dict.fromkeys(itertools.permutations(range(4), 2), (0, math.inf))
SOME = {(0, 1): (0, 0.15), (2, 1): (-math.inf, 0.45), (0, 3): (0, math.inf), (3, 1): (-0.1, 0.1)}


def rows(seed, n=N):
    return simulate(4, n, weights=WEIGHTS, seed=seed).data


def total(weights):
    return np.linalg.inv(np.eye(4) - weights)[1, 0].round(14)


@pytest.mark.parametrize(
    ("seed", "bounds", "orders"),
    [(0, POSITIVE, [ORDER]), (1, POSITIVE, None), (2, SOME, None), (3, SOME, [ORDER])],
)
@pytest.mark.slow
def test_the_lrt_by_brute_force(seed, bounds, orders):
    data = rows(seed)
    model = jaxci.fit(data, knowledge=Knowledge(bounds=bounds, orders=orders))
    every = [brute.complete(order) for order in orders or itertools.permutations(range(4))]
    cov, pairs = brute.covariance(data), list(zip(every, every, strict=True))
    for target, plain in ((TotalEffect(0, 1), total), (DirectEffect(0, 1), lambda b: b[1, 0])):
        expected = brute.two_test_region(cov, N, plain, pairs, brute.best_rss(cov, every), bounds)
        region = model.target_region(target)
        brute.assert_region(region, expected, 1e-5)
        low, high = np.ravel(region.intervals)[[0, -1]]
        assert region.estimate in region
        psi = np.array([low - 0.02, low + 0.01, (low + high) / 2, high - 1e-4, high + 0.02])
        profile = model.target_profile(target, psi)
        assert (profile.pvalue >= 0.05).tolist() == [size in region for size in psi]
        assert profile.exact[1:4].all()
    for (cause, effect), (least, most) in bounds.items():
        assert least - 1e-9 <= model.weights.loc[effect, cause] <= most + 1e-9


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("seed", [1042, 1055, 1082, *range(4)])
def test_random_bounds_against_many_starts(seed):
    # In the first three, a few generic starts all end on the same wrong face of the box.
    problem = optima.draw(4, seed)
    np.testing.assert_allclose(problem.ends(), problem.reference(), atol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
def test_a_product_gets_away_from_two_weights_that_are_held_at_zero():
    rng = np.random.default_rng(115)
    n = rng.choice([20, 50, 200])
    weights = np.zeros((4, 4))
    weights[np.tril_indices(4, -1)] = rng.choice([0, 0, 0, 0.2, -0.2, 0.5], size=6)
    data = rng.normal(size=(n, 4)) @ np.linalg.inv(np.eye(4) - weights).T
    # The weights of 0 → 1, 0 → 2, 1 → 2, 0 → 3, 1 → 3 and 2 → 3.
    low, high = np.array([-np.inf, -np.inf, 0, -np.inf, 0, 0]), np.array([0, *[np.inf] * 5])
    problem = optima.Problem(data, low, high, is_mediated=True)
    np.testing.assert_allclose(problem.ends(), problem.reference(), atol=1e-6)
    assert problem.ends()[1] == pytest.approx(0.0234, abs=1e-4)
    bounds = dict.fromkeys([(1, 2), (1, 3), (2, 3)], (0, math.inf)) | {(0, 1): (-math.inf, 0)}
    model = jaxci.fit(data, knowledge=Knowledge(orders=[range(4)], bounds=bounds))
    target = MediatedEffect(0, 3, [1, 2])
    ((_, end),) = model.target_region(target).intervals
    assert end > 0.0234 and model.target_pvalue(target, end) == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("method", ["lrt", "slrt", Robust(math.inf), "two_stage"], ids=str)
@pytest.mark.slow
def test_an_inequality_gives_what_its_bounds_do(method):
    def region(**knowledge):
        known = Knowledge(orders=[ORDER], **knowledge)
        return np.ravel(jaxci.fit(rows(0), method, knowledge=known).region(0, 3).intervals)

    expected = region(bounds=POSITIVE)
    assert expected[0] >= 0 and not np.allclose(expected, region(), atol=1e-3)
    np.testing.assert_allclose(region(inequality=lambda b: b), expected, atol=1e-7)
    high = np.where(np.eye(4) == 1, 1.0, np.inf)
    np.testing.assert_allclose(
        region(inequality=lambda b: jnp.stack([b, high - b])), expected, atol=1e-7
    )


@pytest.mark.slow
def test_arithmetic_on_targets_cuts_the_region_and_a_slack_bound_costs_nothing():
    data = rows(0)
    plain = jaxci.fit(data).region(0, 1)
    known = Knowledge(inequality=0.3 - TotalEffect(0, 1))
    low, *_, high = np.ravel(jaxci.fit(data, knowledge=known).region(0, 1).intervals)
    assert high == pytest.approx(0.3, abs=1e-8) and high >= 0.3
    assert low == pytest.approx(plain.intervals[0][0], abs=0.01)
    slack = jaxci.fit(data, knowledge=Knowledge(bounds={(0, 1): (-5, 5)})).region(0, 1)
    np.testing.assert_allclose(slack.intervals, plain.intervals, rtol=1e-6)


@pytest.mark.parametrize(("shift", "binds"), [(0.15, "t"), (0.23, "t"), (0.0, "F")])
def test_robust_has_a_t_test_and_an_f_test(shift, binds):
    data = rows(1)
    data[1] -= shift * data[0]
    fit = sm.OLS(data[1].to_numpy(), sm.add_constant(data[[0, 2]].to_numpy())).fit()
    bounds = {(0, 1): (0, math.inf)}
    most = fit.params[1] + fit.bse[1] * stats.t.isf(0.045 / 2, N - 3)
    if binds == "F":  # another equation breaks its bound, by nearly all that the F test allows
        other = sm.OLS(data[2].to_numpy(), sm.add_constant(data[0].to_numpy())).fit()
        bounds = {(0, 2): (-math.inf, other.params[1] - 3.1 * other.bse[1])}
        most = fit.params[1] + fit.bse[1] * math.sqrt(2 * stats.f.isf(0.005, 2, N - 4) - 3.1**2)
    known = Knowledge(orders=[ORDER], bounds=bounds)
    model = jaxci.fit_covariance(data.cov(), N, Robust(math.inf), knowledge=known)
    ((low, high),) = model.target_region(DirectEffect(0, 1)).intervals
    assert high == pytest.approx(most, rel=1e-7)
    assert low == (0 if binds == "t" else pytest.approx(2 * fit.params[1] - most, rel=1e-7))
    assert model.target_pvalue(DirectEffect(0, 1), high) == pytest.approx(0.05, rel=1e-5)
    together = model.regions([(0, 1), (0, 3)], simultaneous=True)
    assert together[0, 1].width > model.region(0, 1).width


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("method", ["lrt", Robust(math.inf)], ids=str)
@pytest.mark.slow
def test_coverage_when_true_weights_lie_on_their_bounds(method):
    """Without the further degrees of freedom, the LRT covers about 0.63."""
    weights = np.zeros((4, 4))
    weights[1, 0] = 0.5
    known = Knowledge(orders=[range(4)], bounds=POSITIVE)
    draws = (simulate(4, 500, weights=weights, seed=seed).data for seed in range(60))
    covered = sum(0.5 in jaxci.fit(x, method, knowledge=known).region(0, 1) for x in draws)
    assert stats.binomtest(covered, 60, 0.95, alternative="less").pvalue > 0.01


def test_a_bound_without_zero_orders_its_pair_and_one_at_zero_forbids_the_edge():
    data = rows(0)
    model = jaxci.fit(data, Robust(math.inf), knowledge=Knowledge(bounds={(2, 1): (0.1, 1)}))
    assert set(model.precedence()) == {(2, 1)} and not model.region(1, 2).intervals
    bounded, forbidden = Knowledge(bounds={(0, 3): (0, 0)}), Knowledge(forbidden=[(0, 3)])
    assert jaxci.fit(data, knowledge=bounded).region(0, 3) == jaxci.fit(
        data, knowledge=forbidden
    ).region(0, 3)


@pytest.mark.slow
def test_orders_and_joint_regions_obey_the_constraints():
    data, bounds = rows(0, 100), {(2, 0): (-1, 0), (3, 1): (-1, 0)}
    model = jaxci.fit(data, knowledge=Knowledge(bounds=bounds))
    cov, expected = brute.covariance(data), set()
    best = brute.best_rss(cov, brute.all_graphs(4))
    for order in itertools.permutations(range(4)):
        edges = brute.complete(order)
        own, near = brute.best_rss(cov, [edges]), brute.near_bounds(cov, 100, edges, bounds)
        limit = brute.lrt_limit(own, 100, 4, 1 + near, 0.005)
        is_kept = own <= brute.lrt_limit(best, 100, 4, 4, 0.045 if near else 0.05)
        if is_kept and brute.values_within(cov, edges, total, limit, bounds):
            expected.add(order)
    assert set(model.orders()) == expected < set(jaxci.fit(data).orders())
    assert model.count_orders() == len(model.orders()) and "2 bounds" in repr(model)
    known = Knowledge(orders=[ORDER], bounds={(0, 1): (0, math.inf)})
    joint = jaxci.fit(data, knowledge=known).joint_region(
        DirectEffect(0, 1), MediatedEffect(0, 1, [2])
    )
    assert (0.05, joint.estimate[1]) in joint and (-0.01, joint.estimate[1]) not in joint


@pytest.mark.parametrize("method", ["lrt", "slrt", Robust(math.inf)], ids=str)
@pytest.mark.parametrize(
    "constraint",
    [
        {"bounds": {(0, 2): (2, 3)}},
        {"bounds": {(0, 2): (500, 600)}},
        {"equality": DirectEffect(0, 2) - 2},
    ],
    ids=["by the data", "by far", "an equality"],
)
@pytest.mark.slow
def test_contradicted_constraints_are_said_and_left_out(method, constraint):
    with pytest.warns(jaxci.AssumptionWarning, match="data contradict the knowledge"):
        model = jaxci.fit(rows(0), method, knowledge=Knowledge(orders=[ORDER], **constraint))
    plain = jaxci.fit(rows(0), method, knowledge=Knowledge(orders=[ORDER]))
    assert model.region(0, 1) == plain.region(0, 1) and "contradict" in repr(model)


@pytest.mark.parametrize("method", ["lrt", Robust(math.inf)], ids=str)
def test_a_contradicted_bound_takes_its_order_with_it(method):
    data = rows(0)
    with pytest.warns(jaxci.AssumptionWarning, match="data contradict the knowledge"):
        model = jaxci.fit(data, method, knowledge=Knowledge(bounds={(3, 0): (5, 6)}))
    assert model.region(0, 3) == jaxci.fit(data, method).region(0, 3)


@pytest.mark.parametrize("method", ["lrt", "two_stage", Robust(math.inf)], ids=str)
@pytest.mark.parametrize(
    "knowledge",
    [
        {"inequality": lambda b: jnp.stack([b[2, 0] - 1, -b[2, 0]])},
        {"inequality": [TotalEffect(0, 1) - 0.3, 0.2 - TotalEffect(0, 1)]},
        {"bounds": {(0, 2): (0, 0.6)}, "equality": DirectEffect(0, 2) - 0.7},
        {"bounds": POSITIVE, "inequality": -0.1 - TotalEffect(0, 1)},
        {"before": [(0, 1)], "inequality": TotalEffect(1, 0) - 0.1},
        {"forbidden": [(0, 3)], "equality": DirectEffect(0, 3) - 0.1},
    ],
)
@pytest.mark.slow
def test_constraints_that_contradict_each_other_are_not_blamed_on_the_data(method, knowledge):
    with pytest.warns(jaxci.AssumptionWarning) as caught:
        model = jaxci.fit(rows(0), method, knowledge=Knowledge(**knowledge))
    (message,) = [str(one.message) for one in caught if "contradict" in str(one.message)]
    assert message.startswith("The knowledge contradicts itself")
    assert "contradict one another" in " ".join(repr(model).split())


@pytest.mark.slow
def test_a_constraint_that_only_other_orderings_can_obey_is_contradicted_by_the_data():
    with pytest.warns(jaxci.AssumptionWarning, match="data contradict the knowledge:"):
        jaxci.fit(rows(0, 3000), knowledge=Knowledge(inequality=TotalEffect(3, 0) - 0.1))


@pytest.mark.parametrize("method", ["lrt", "two_stage"])
def test_two_tests_without_a_value_in_common_are_said_and_leave_the_bound_out(method):
    # The estimate lies 2.05 standard errors beyond its bound: too far for the first test alone.
    cov = [[1, -0.145], [-0.145, 1 + 0.145**2]]
    plain = jaxci.fit_covariance(cov, 200, method, knowledge=Knowledge(orders=[[0, 1]]))
    known = Knowledge(orders=[[0, 1]], bounds={(0, 1): (0, math.inf)})
    model = jaxci.fit_covariance(cov, 200, method, knowledge=known)
    with pytest.warns(jaxci.AssumptionWarning, match="knowledge of edges for the effect of 0 on 1"):
        assert model.region(0, 1) == plain.region(0, 1)
        assert model.pvalue(0, 1, -0.1) == plain.pvalue(0, 1, -0.1)
    assert 0 in model.region(1, 0)


@pytest.mark.slow
def test_the_other_branch_of_an_inequality_counts():
    cov = np.array([[1, 0.1, 0.29], [0.1, 1.01, -0.071], [0.29, -0.071, 1.0941]])
    known = Knowledge(orders=[[0, 1, 2]], inequality=DirectEffect(0, 1) * DirectEffect(1, 2))
    residual = np.eye(3) - [[0, 0, 0], [0, 0, 0], [0.44, -0.113, 0]]  # obeys it
    best = np.square(np.diagonal(np.linalg.cholesky(cov))).sum()
    assert 600 * math.log(np.trace(residual @ cov @ residual.T) / best) < -2 * math.log(0.05)
    model = jaxci.fit_covariance(cov, 200, knowledge=known)
    assert 0.44 in model.target_region(DirectEffect(0, 2))
    assert model.target_pvalue(DirectEffect(0, 2), 0.44) > 0.05


def test_an_empty_inequality_is_none():
    known = Knowledge(orders=[ORDER], inequality=lambda b: b[0, :0])
    expected = jaxci.fit(rows(0), knowledge=Knowledge(orders=[ORDER])).region(0, 1)
    found = jaxci.fit(rows(0), knowledge=known).region(0, 1)
    np.testing.assert_allclose(found.intervals, expected.intervals, rtol=1e-6)


def test_a_fit_that_stalls_is_no_rejection(monkeypatch):
    known = Knowledge(orders=[ORDER], bounds=POSITIVE | {(1, 3): (0, 0.38)})
    expected = jaxci.fit(rows(0), knowledge=known).region(0, 3)
    ranges = solving.ranges
    monkeypatch.setattr(solving, "ranges", lambda *x: [*ranges(*x)[:2], np.zeros(len(x[2]), bool)])
    with pytest.warns(jaxci.SearchLimitWarning, match="conservative"):
        ((low, high),) = jaxci.fit(rows(0), knowledge=known).region(0, 3).intervals
    assert low < expected.intervals[0][0] and expected.intervals[0][1] <= high


@pytest.mark.filterwarnings("ignore::jaxci.SearchLimitWarning")
def test_past_the_work_limit_a_region_is_still_given():
    data, known = rows(0, 60), Knowledge(bounds=POSITIVE)
    exact, wider = (jaxci.fit(data, knowledge=known, max_work=w).region(0, 1) for w in (10**6, 399))
    assert not wider.exact and all(end in wider for end in np.ravel(exact.intervals))
    with pytest.warns(jaxci.SearchLimitWarning, match="leaves the constraints out"):
        region = jaxci.fit(data, Robust(math.inf), knowledge=known, max_work=399).region(0, 1)
    ((low, high),) = jaxci.fit(data, Robust(math.inf)).region(0, 1).intervals
    assert low < 0 and region.intervals == ((0, high),) and wider.intervals[0][0] == 0
    assert not region.exact


@pytest.mark.parametrize(
    ("knowledge", "message"),
    [
        ({"bounds": [(0, 1)]}, "must map pairs"),
        ({"bounds": {(0, 0): (0, 1)}}, "two different variables"),
        *(({"bounds": {(0, 1): x}}, "two numbers") for x in (1, (1, 0), (0, None), (0, math.nan))),
        ({"bounds": {(0, 1): (1, 2), (1, 0): (1, 2)}}, "cycle"),
        ({"bounds": {(0, 1): (1, 2)}, "forbidden": [(0, 1)]}, "contradicts itself"),
        ({"bounds": {(0, 1): (1, 2)}, "graphs": [[(1, 2)]]}, "contradicts itself"),
        ({"bounds": {(0, 7): (0, 1)}}, "Unknown variable"),
        ({"inequality": 0}, "must be a function"),
        ({"equality": [DirectEffect(0, 1), 0]}, "must be a function"),
        ({"equality": DirectEffect(0, 7)}, "Unknown variable"),
        ({"inequality": lambda b: b[9, 0]}, "index 9"),
        ({"inequality": lambda b: jnp.sqrt(-1 - b**2)}, "NaN"),
    ],
)
def test_bad_constraints(knowledge, message):
    with pytest.raises(ValueError, match=message):
        jaxci.fit(rows(0), knowledge=Knowledge(**knowledge))
