"""The order from independent errors, against its formulas written out, and against true graphs."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxci
from jaxci import Knowledge, NonGaussian, Robust
from jaxci.knowledge.rules import Rules
from jaxci.orderings.entropies import Entropies
from jaxci.sample.building import from_table
from jaxci.study import simulate
from jaxci.targets import DirectEffect, MediatedEffect
from tests.inference.two_stage import reference

quiet = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")


def draw(d=4, n=400, errors="exponential", seed=0, **options):
    return simulate(d, n, effect=True, errors=errors, variance_ratio=9, seed=seed, **options)


def entropy(data, k, given, weights):
    """Return H(k | given) by quadrature, without bins."""
    design = reference.columns(data, given)
    root = np.sqrt(weights)
    u = data[k].to_numpy() - design @ reference.slopes(data[k] * root, design * root[:, None])
    u /= np.sqrt(np.average(u**2, weights=weights))
    grid = np.linspace(-12, 12, 801)
    density = stats.norm.pdf(grid[:, None], u, 0.2) @ weights / weights.sum()
    return stats.entropy(density) + math.log(0.03)


def gain(data, k, m, given, weights):
    first = entropy(data, k, given, weights) + entropy(data, m, [*given, k], weights)
    return first - entropy(data, m, given, weights) - entropy(data, k, [*given, m], weights)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_score_is_the_gain_over_its_standard_error_by_finite_differences(weighted):
    data = draw(3, 80, density=1, beta=0.9).data
    weights = np.random.default_rng(0).uniform(0.5, 2, 80) if weighted else np.ones(80)
    value = gain(data, 0, 1, [2], weights)
    moved = [gain(data, 0, 1, [2], weights * (1 + 1e-5 * one)) for one in np.eye(80)]
    expected = value / np.linalg.norm((np.array(moved) - value) / 1e-5)
    sample = from_table(data.assign(w=weights), sample_weight="w")
    found = Entropies(sample, Rules())(np.array([[False, False, True]]))
    np.testing.assert_allclose(found.score[0, :2], [expected, -expected], rtol=0.03)
    assert found.cost[0, 0] == pytest.approx(entropy(data, 0, [2], weights), abs=0.01)


def pvalues_of_orders(data):
    """Score every ordering by itself."""
    d = data.shape[1]
    test = Entropies(from_table(data), Rules())
    worst = {
        order: max(
            test(np.isin(np.arange(d), order[:p])[None]).score[0, order[p]] for p in range(d)
        )
        for order in itertools.permutations(range(d))
    }
    pvalues = {order: d * (d - 1) / 2 * stats.norm.sf(score) for order, score in worst.items()}
    return {order: math.inf if p == max(pvalues.values()) else p for order, p in pvalues.items()}


@pytest.mark.parametrize("seed", range(4))
def test_every_answer_by_enumeration(seed):
    data = draw(n=200, seed=seed).data
    pvalues = pvalues_of_orders(data)
    model = jaxci.fit(data, "non_gaussian")
    kept = {order for order, p in pvalues.items() if p >= 0.01}
    assert set(model.orders()) == kept and model.count_orders() == len(kept)
    firm = (set(itertools.combinations(order, 2)) for order in kept)
    assert set(model.precedence()) == set.intersection(*firm)
    psi = np.arange(-20, 41) / 20
    for cause, effect in [(0, 1), (2, 3), (1, 0)]:
        sets = {o[: o.index(cause)] for o in kept if o.index(cause) < o.index(effect)}
        designs = (reference.columns(data, [*given, cause]) for given in sets)
        ends = [reference.interval(data[effect], design, 0.04) for design in designs]
        region = model.region(cause, effect)
        np.testing.assert_allclose(region.intervals, [(np.min(ends), np.max(ends))] if ends else ())
        profile = model.profile(cause, effect, psi)
        for alpha in (0.05, 1e-4):
            region = jaxci.fit(data, "non_gaussian", alpha).region(cause, effect)
            assert [size in region for size in psi] == (profile.pvalue >= alpha).tolist()
    parents = {o[: o.index(1)] for o in kept if o.index(0) < o.index(1)}
    designs = (reference.columns(data, [*set(given) - {0}, 0]) for given in parents)
    ends = [reference.interval(data[1], design, 0.04) for design in designs]
    direct = np.ravel(model.target_region(DirectEffect(0, 1)).intervals)
    np.testing.assert_allclose(direct[[0, -1]], [np.min(ends), np.max(ends)], rtol=1e-6)


def test_units_and_the_order_of_the_columns_do_not_matter():
    data = draw(5).data
    units = np.array([1e-6, 3.0, -1e5, -0.1, 7.0])
    plain = jaxci.fit(data, "non_gaussian")
    other = jaxci.fit((data * units + 5 * units)[[3, 0, 4, 2, 1]], "non_gaussian")
    assert set(plain.precedence()) == set(other.precedence()) != set()
    assert plain.order == other.order and plain.check().pvalue == pytest.approx(
        other.check().pvalue
    )
    for (cause, effect), region in plain.regions().items():
        expected = np.sort(np.array(region.intervals) * units[effect] / units[cause])
        np.testing.assert_allclose(other.region(cause, effect).intervals, expected, rtol=1e-6)


@quiet
@pytest.mark.parametrize("errors", ["exponential", "uniform", "lognormal", "gaussian"])
def test_true_graphs(errors):
    lost = missed = decided = 0
    for seed in range(60):
        drawn = draw(4, 1000, errors, seed)
        model = jaxci.fit(drawn.data, "non_gaussian")
        region = model.region(0, 1)
        lost += tuple(drawn.order) not in model.orders()
        missed += drawn.total_effects[1, 0] not in region
        decided += 0 not in region
    assert lost <= stats.binom.isf(0.001, 60, 0.01) and missed <= stats.binom.isf(0.001, 60, 0.05)
    assert decided <= 1 if errors == "gaussian" else decided >= 48


def test_with_gaussian_errors_the_region_is_that_of_robust():
    data = draw(errors="gaussian").data
    expected = jaxci.fit(data, Robust(math.inf), 0.04).region(0, 1)
    region = jaxci.fit(data, "non_gaussian").region(0, 1)
    np.testing.assert_allclose(region.intervals, expected.intervals)
    assert region.includes_zero and math.isnan(region.estimate)


@pytest.mark.parametrize("coarsen", [np.sign, lambda y: np.round(y / 1.5)], ids=["binary", "round"])
def test_a_discrete_effect_is_not_taken_for_the_cause(coarsen):
    """Its entropy is low, so the test alone puts it first every time."""
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    model = jaxci.fit({"x": x, "y": coarsen(0.5 * x + noise)}, "non_gaussian")
    assert not model.precedence() and "discrete" in repr(model)


def test_dependent_errors_fall_back_on_the_knowledge():
    drawn = simulate(4, 2000, density=1, errors="heteroscedastic")
    known = Knowledge(before=[drawn.order[:2]])
    with pytest.warns(jaxci.AssumptionWarning, match="look independent.*knowledge alone"):
        model = jaxci.fit(drawn.data, "non_gaussian", knowledge=known)
    assert set(model.precedence()) == set(known.before) and model.check().pvalue < 0.001
    assert "Independent errors are rejected" in repr(model)
    data = simulate(2, 5000, effect=True, errors="heteroscedastic").data
    with pytest.warns(jaxci.AssumptionWarning, match="confidently wrong"):
        assert jaxci.fit(data, NonGaussian(fallback=False)).precedence()


def test_a_bow_tie_whose_reverse_fit_shows_only_in_its_skewness():
    x, e = np.random.default_rng(0).normal(size=(2, 3000))
    data = np.column_stack([x, 0.9 * x + np.sqrt(0.25 + 0.75 * x**2) * e])
    with pytest.warns(jaxci.AssumptionWarning, match="skewness of 0 follows"):
        assert 0 in jaxci.fit(data, "non_gaussian").region(1, 0)


def test_false_knowledge_leaves_no_ordering():
    backwards = Knowledge(before=[(1, 0)])
    with pytest.warns(jaxci.AssumptionWarning, match="No ordering that the knowledge allows"):
        model = jaxci.fit(draw(3, 2000).data, NonGaussian(fallback=False), knowledge=backwards)
    assert set(model.precedence()) == {(1, 0)}


def test_a_rejection_beside_many_fixed_effects_names_them():
    data = draw(3, 1000).data.assign(unit=pd.Categorical(np.arange(1000) // 5))
    with pytest.warns(jaxci.AssumptionWarning, match="so many fixed effects"):
        jaxci.fit(data, "non_gaussian", covariates=["unit"])


def test_covariates_candidates_and_designs():
    drawn = draw(3, 1500, density=1)
    rng = np.random.default_rng(0)
    site = rng.integers(3, size=1500)
    data = (drawn.data + 5 * site[:, None]).assign(site=pd.Categorical(site))
    data = data.assign(g=np.arange(1500) % 50, w=rng.uniform(0.5, 2, 1500))
    options = {"covariates": ["site"], "cluster": "g", "sample_weight": "w"}
    model = jaxci.fit(data, "non_gaussian", **options)
    assert model.orders() == [tuple(drawn.order)]
    candidates = Knowledge(orders=[drawn.order, drawn.order[::-1]])
    chosen = jaxci.fit(data, "non_gaussian", knowledge=candidates, **options)
    assert chosen.orders() == model.orders() and chosen.region(0, 1) == model.region(0, 1)
    assert pickle.loads(pickle.dumps(model)).region(0, 1) == model.region(0, 1)
    through = MediatedEffect(drawn.order[0], drawn.order[2], [drawn.order[1]])
    assert 0 not in model.target_region(through)


@pytest.mark.parametrize("work", [1, 50, 75])
def test_at_the_work_limit_the_rest_is_unordered(work):
    data = draw(7, 1000, density=0.7).data
    exact = jaxci.fit(data, "non_gaussian")
    with pytest.warns(jaxci.SearchLimitWarning, match="left unordered|not proved|conservative"):
        model = jaxci.fit(data, "non_gaussian", max_work=work)
        regions = model.regions()
    assert set(model.precedence()) < set(exact.precedence()) and "unordered" in repr(model)
    assert bool(model.precedence()) == (work > 1)
    for pair, inner in exact.regions().items():
        assert inner.includes_zero <= regions[pair].includes_zero
        for low, high in inner.intervals:
            assert low + 1e-9 in regions[pair] and high - 1e-9 in regions[pair]
            assert not regions[pair].exact


def test_the_lrt_points_here_only_if_the_errors_are_not_gaussian():
    for errors in ("uniform", "exponential", "gaussian"):
        with pytest.warns(jaxci.AssumptionWarning) as caught:
            jaxci.fit(draw(3, 1000, errors).data * [1, 10, 100])
        assert ("non_gaussian" in str(caught[0].message)) == (errors != "gaussian")


def test_refusals():
    with pytest.raises(ValueError, match=r"'non_gaussian'.*needs the rows"):
        jaxci.fit_covariance(np.eye(2), 100, "non_gaussian")
    with pytest.raises(ValueError, match="fallback must be True or False"):
        NonGaussian(fallback="no")


HEAPS = {
    "two odd cells": lambda y, u: np.append([0.1, 1.1], y[2:].round()),
    "jitter": lambda y, u: y.round() + 0.02 * u,
    "partly rounded": lambda y, u: np.where(u < 0.3, y.round(), y),
    "censored": lambda y, u: np.maximum(y, 0),
}


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("heap", HEAPS)
def test_an_effect_with_heaps_is_not_taken_for_the_cause(heap):
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 5000))
    data = {"x": x, "y": HEAPS[heap](0.5 * x + e, rng.random(5000))}
    assert jaxci.fit(data, jaxci.NonGaussian(fallback=False)).region("x", "y").intervals


def test_a_peak_with_a_long_tail_is_no_heap():
    x, e = np.random.default_rng(0).lognormal(0, 1.5, (2, 2000))
    model = jaxci.fit({"x": x, "y": 0.5 * x + e}, jaxci.NonGaussian(fallback=False))
    assert not model.region("y", "x").intervals
