"""True knowledge of edges costs at most a small share of alpha, under every method."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxci
from jaxci import Knowledge, Robust
from jaxci.study import simulate
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect
from tests import brute

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxci.AssumptionWarning", "ignore::jaxci.SearchLimitWarning"
)
PAIRS = list(itertools.permutations(range(4), 2))
POSITIVE = dict.fromkeys(PAIRS, (0, math.inf))


@dataclass(frozen=True)
class Corrected(jaxci.Method):
    name = "corrected LRT"

    def limit(self, best, n, d, dof, alpha):
        return best * math.exp(stats.chi2.isf(alpha, dof) / ((n - 3) * d))


SETTINGS = {
    "lrt": {},
    "slrt": {"method": jaxci.SplitLRT(ratio=0.6)},  # the default split depends on alpha
    "own": {"method": Corrected()},
    "two_stage": {"method": "two_stage"},
    "robust": {"method": Robust(2)},
    "any variances": {"method": Robust(math.inf)},
    "clusters": {"method": Robust(math.inf), "cluster": "more"},
    "weights": {"method": Robust(math.inf), "sample_weight": "more"},
    "huber": {"method": Robust(math.inf), "loss": "huber"},
    "non_gaussian": {"method": "non_gaussian"},
}


def draw(name, seed):
    """Return a function that fits one table, its true order, and true bounds with no weight < 0."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(4)
    weights = brute.complete(order) * rng.choice([0, 0, 0.1, 0.3, 0.6], (4, 4))
    n = rng.choice([60, 300])
    errors = rng.uniform(-1.7, 1.7, (n, 4)) if name == "non_gaussian" else rng.normal(size=(n, 4))
    table = dict(enumerate(brute.paths(weights) @ errors.T))
    if "more" in SETTINGS[name].values():
        table["more"] = rng.integers(1, 25, n)
    highs = {(i, j): weights[j, i] + rng.choice([0.02, 0.2, math.inf, math.inf]) for i, j in PAIRS}
    orders = [order] if seed % 3 == 0 else None

    def fitted(alpha=0.05, bounds=None, **limits):
        known = Knowledge(orders=orders, bounds=bounds)
        return jaxci.fit(table, alpha=alpha, knowledge=known, **SETTINGS[name], **limits)

    return fitted, order.tolist(), {pair: (0, high) for pair, high in highs.items()}


def assert_inside(region, wider, low, high):
    for start, stop in region.intervals:
        assert any(a - 1e-7 <= start and stop <= b + 1e-7 for a, b in wider.intervals)
        assert low <= start and stop <= high
    assert wider.includes_zero or not region.includes_zero


def is_contradicted(caught):
    return any("contradict" in str(one.message) for one in caught)


@pytest.mark.parametrize("limits", [{}, {"max_work": 39}], ids=["exact", "past a limit"])
@pytest.mark.parametrize("name", SETTINGS)
def test_bounds_cost_little_and_are_obeyed(name, limits, recwarn, seeds=range(6)):
    checked = 0
    for seed in seeds:
        fitted, (cause, *_, effect), bounds = draw(name, seed)
        recwarn.clear()
        model, wider = fitted(bounds=bounds, **limits), fitted(0.85 * 0.05, **limits)
        for pair in ((cause, effect), (effect, cause)):
            region = model.region(*pair)
            if not is_contradicted(recwarn):  # which happens by chance, and then no bound is used
                assert_inside(region, wider.region(*pair), 0, math.inf)
                checked += 1
        if not limits:
            direct = DirectEffect(cause, effect)
            region = model.target_region(direct)
            if not is_contradicted(recwarn):
                assert_inside(region, wider.target_region(direct), *bounds[cause, effect])
    assert checked >= 1.5 * len(seeds)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_far_bound_changes_nothing(name, seeds=range(3)):
    for seed in seeds:
        fitted, (cause, between, _, effect), _ = draw(name, seed)
        plain, model = fitted(), fitted(bounds=dict.fromkeys(PAIRS, (-30, 30)))
        for target in (TotalEffect(cause, effect), MediatedEffect(cause, effect, [between])):
            expected, region = plain.target_region(target), model.target_region(target)
            brute.assert_same(region, expected, 1e-7)
            np.testing.assert_allclose(region.estimate, expected.estimate, atol=1e-7)


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.slow
def test_the_pvalues_under_bounds_give_the_region(name, seeds=range(3)):
    for seed in seeds:
        fitted, (cause, *_, effect), bounds = draw(name, seed)
        model = fitted(bounds=bounds)
        for target in (TotalEffect(cause, effect), DirectEffect(cause, effect)):
            region = model.target_region(target)
            ends = np.ravel(region.intervals)
            psi = np.concatenate([ends - 1e-4, ends + 1e-4, np.linspace(-0.1, 1.2, 14), [0]])
            psi = psi[(psi == 0) | (np.abs(psi) > 1e-9)]
            accepted = model.target_profile(target, psi).pvalue >= 0.05
            assert accepted.tolist() == [size in region for size in psi]


@pytest.mark.slow
def test_true_signs_leave_the_two_stage_region_nearly_as_it_is():
    data = simulate(6, 500, beta=0.4, effect=True, seed=0).data
    signs = Knowledge(bounds=dict.fromkeys(itertools.permutations(range(6), 2), (0, math.inf)))
    plain, region = (jaxci.fit(data, "two_stage", knowledge=k).region(0, 1) for k in (None, signs))
    assert region.exact and 1 < region.width / plain.width < 1.03


@pytest.mark.slow
def test_an_equality_in_one_ordering_is_part_of_the_model():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 400))
    data = np.column_stack([x, z, 0.4 * x + 0.4 * z + noise])
    known = Knowledge(orders=[range(3)], equality=DirectEffect(0, 2) - DirectEffect(1, 2))
    ((low, high),) = jaxci.fit(data, knowledge=known).target_region(DirectEffect(0, 2)).intervals
    fit = sm.OLS(data[:, 2], sm.add_constant(x + z)).fit()
    least = x.var() + z.var() * (1 - np.corrcoef(x, z)[0, 1] ** 2) + fit.ssr / 400
    radius = math.sqrt((brute.lrt_limit(least, 400, 3, 1) - least) / (x + z).var())
    assert [low, high] == pytest.approx([fit.params[1] - radius, fit.params[1] + radius])


@pytest.mark.slow
def test_an_equality_among_many_orderings_by_brute_force():
    weights = np.array([[0, 0, 0, 0], [0.3, 0, 0.3, 0], [0.4, 0, 0, 0], [0, 0.5, 0, 0]])
    data = simulate(4, 300, weights=weights, seed=0).data
    known = Knowledge(equality=DirectEffect(0, 1) - DirectEffect(2, 1))
    cov, every = brute.covariance(data), brute.all_graphs(4)
    expected = brute.two_test_region(
        cov,
        300,
        lambda b: brute.paths(b)[1, 0],
        list(zip(every, every, strict=True)),
        brute.best_rss(cov, every),
        equality=lambda b: b[1, 0] - b[1, 2],
    )
    brute.assert_region(jaxci.fit(data, knowledge=known).region(0, 1), expected, 1e-5)


@pytest.mark.parametrize("method", ["lrt", Robust(math.inf)], ids=str)
@pytest.mark.slow
def test_a_ratio_under_bounds(method):
    weights = np.array([[0, 0, 0, 0], [0.5, 0, 0, 0], [0, 0, 0, 0], [0.03, 0.6, 0, 0]])
    data = simulate(4, 300, weights=weights, seed=0).data
    share = MediatedEffect(0, 3, [1]) / TotalEffect(0, 3)
    plain, region = (
        jaxci.fit(
            data, method, alpha, knowledge=Knowledge(orders=[range(4)], bounds=bounds)
        ).target_region(share)
        for alpha, bounds in ((0.85 * 0.05, None), (0.05, POSITIVE))
    )
    # Without a negative weight, no share of the paths exceeds all of them.
    assert plain.intervals[0][1] > 1.1 and region.intervals[0][1] == pytest.approx(1)
    assert_inside(region, plain, 0, 1 + 1e-9)


@pytest.mark.slow
def test_a_bound_beside_a_category_cuts_the_region():
    rng = np.random.default_rng(0)
    arm = rng.choice(["a", "b", "c"], 300)
    dose = (arm == "b") + rng.normal(size=300)
    table = {"arm": arm, "dose": dose, "y": 0.03 * dose + (arm == "c") + rng.normal(size=300)}
    regions = [
        jaxci.fit(table, Robust(math.inf), alpha, knowledge=known).region("dose", "y")
        for alpha, known in (
            (0.045, Knowledge(orders=[list(table)])),
            (0.05, Knowledge(orders=[list(table)], bounds={("dose", "y"): (0, math.inf)})),
        )
    ]
    ((low, high),) = regions[0].intervals
    assert low < 0 and regions[1].intervals[0] == pytest.approx((0, high))
