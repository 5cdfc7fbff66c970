"""Weights, and the p-values of one or two targets, against SLSQP on every graph."""

from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import jaxci
from jaxci import Knowledge
from jaxci.targets import DirectEffect, TotalEffect
from tests import brute
from tests.knowledge.test_knowledge import KINDS, N, rows, rows_for, structures, total

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
TOTAL = TotalEffect(0, 1)
DIRECT = DirectEffect(0, 1)


def direct(weights):
    return weights[1, 0]


def indirect(weights):
    return total(weights) - direct(weights)


def fitted(kind):
    data = rows_for(kind, 0)
    return jaxci.fit(data, knowledge=KINDS.get(kind, [None])[0]), brute.covariance(data)


def least_rss(cov, edges, targets, point):
    """Return the least RSS of one graph at the point, and how many of the targets vary on it."""
    start = brute.least_squares(cov, edges)

    def weights(change):
        moved = start.copy()
        moved[edges] += change
        return moved

    def miss(change):
        return np.array([target(weights(change)) for target in targets]) - point

    shifts = np.random.default_rng(0).normal(size=(3, edges.sum()))
    misses = np.array([miss(shift) for shift in shifts])
    varying = np.ptp(misses, axis=0) > 1e-12
    # SLSQP needs independent constraints, so a target that repeats another is only checked.
    used = varying & (np.cumsum(varying) <= np.linalg.matrix_rank(misses - misses[0], 1e-9))
    changes = [0 * shifts[0]]
    if used.any():
        constraint = {"type": "eq", "fun": lambda change: miss(change)[used]}
        options = {"method": "SLSQP", "constraints": constraint, "options": {"ftol": 1e-12}}
        changes = [
            optimize.minimize(lambda x: brute.rss(cov, weights(x)), 0.1 * shift, **options).x
            for shift in (*shifts, -shifts[0])
        ]
    met = [brute.rss(cov, weights(x)) for x in changes if np.abs(miss(x)).max() < 1e-8]
    return min(met, default=np.inf), varying.sum()


def pvalue(cov, kind, targets, point):
    pairs, references = structures(kind)
    best = brute.best_rss(cov, references)
    found = []
    for first, dof, edges, count in brute.two_tests(cov, N, pairs):
        rss, varying = least_rss(cov, first, targets, np.array(point))
        found.append(stats.chi2.sf(4 * N * np.log(rss / best), max(dof + varying, 1)))
        if count:
            rss, varying = least_rss(cov, edges, targets, np.array(point))
            statistic = 4 * N * np.log(rss / brute.best_rss(cov, [first]))
            found[-1] = min(found[-1] / 0.9, stats.chi2.sf(statistic, count + varying) / 0.1, 1)
    return max(found)


@pytest.mark.parametrize("kind", [None, "forbidden", "graphs"])
def test_weights(kind):
    model, cov = fitted(kind)
    edges = min(
        (edges for _, edges in structures(kind)[0]), key=lambda edges: brute.best_rss(cov, [edges])
    )
    np.testing.assert_allclose(model.weights, brute.least_squares(cov, edges), atol=1e-12)


def test_weights_go_by_name():
    data = jaxci.study.simulate(2, 2000, beta=0.8, effect=True).data.set_axis(["a", "b"], axis=1)
    weights = jaxci.fit(data[["b", "a"]], "two_stage").weights
    assert weights.loc["a", "b"] == 0 and weights.loc["b", "a"] > 0.5
    assert (weights.index.name, weights.columns.name) == ("effect", "cause")


@pytest.mark.parametrize(
    ("kind", "target", "plain"),
    [
        *((kind, DIRECT, direct) for kind in (None, "tiers", "total order", "orders", "graphs")),
        *((kind, TOTAL - DIRECT, indirect) for kind in ("orders", "forbidden", "one graph")),
    ],
)
@pytest.mark.slow
def test_profile_of_a_target(kind, target, plain):
    model, cov = fitted(kind)
    psi = [-0.2, 0.0, 0.1, 0.8]
    profile = model.target_profile(target, psi)
    expected = np.array([pvalue(cov, kind, [plain], [value]) for value in psi])
    assert (profile.exact | (expected == 0)).all()
    np.testing.assert_allclose(profile.pvalue, expected, rtol=1e-4, atol=1e-300)

    region = model.target_region(target)
    ends = np.ravel(region.intervals)
    near = np.concatenate([ends, ends - 1e-6, ends + 1e-6, [0]])
    accepted = model.target_profile(target, near).pvalue >= 0.05
    assert accepted.tolist() == [value in region for value in near]


def test_the_total_effect_as_a_target_and_under_the_split_lrt():
    model = jaxci.fit(rows(0), "slrt")
    psi = np.linspace(-1, 1.5, 6)
    expected = model.profile(0, 1, psi).pvalue
    assert model.target_pvalue(TOTAL, psi[0]) == expected[0]
    # With the cause first, nothing leads back, so the difference is the total effect.
    known = jaxci.fit(rows(0), "slrt", knowledge=Knowledge(before=[(0, 1)]))
    found = known.target_profile(TOTAL - DirectEffect(1, 0), psi)
    np.testing.assert_allclose(found.pvalue, known.profile(0, 1, psi).pvalue, rtol=1e-6)
    assert str(found).startswith("Profile of total effect (0 → 1) - direct effect (1 → 0), 95%")


@pytest.mark.slow
def test_a_target_that_is_flat_at_the_estimate():
    def shortfall(weights):
        return jax.nn.relu(0.46 - weights[1, 0]) ** 2

    paths = np.linalg.inv(np.eye(4) - 0.5 * np.tri(4, k=-1))
    model = jaxci.fit_covariance(paths @ paths.T, 3000)
    ((low, _),) = model.region(0, 1).intervals
    assert low == pytest.approx(0.4438, abs=1e-4)
    brute.assert_region(model.target_region(shortfall), ([[0, (0.46 - low) ** 2]], True), 1e-9)
    profile = model.target_profile(shortfall, [0, 0.01**2, 0.03**2, -1e-4])
    expected = [1, model.pvalue(0, 1, 0.45), model.pvalue(0, 1, 0.43)]
    np.testing.assert_allclose(profile.pvalue[:3], expected, rtol=1e-5)
    assert profile.pvalue[3] < 1e-10


def test_positions_that_are_not_labels_warn_at_every_door():
    data = np.column_stack([np.random.default_rng(0).normal(size=N), rows(0)])
    model = jaxci.fit(data, covariates=[0])
    by_label = DirectEffect(1, 2)

    def by_position(weights):
        return DirectEffect(1, 2)(weights)

    for ask in (model.target_region, model.target_pvalue, partial(model.joint_region, by_label)):
        # The suite turns warnings into errors, which here spares the compilation.
        with pytest.raises(UserWarning, match="position"):
            ask(by_position)
    assert model.target_region(by_label).estimate == pytest.approx(model.weights.loc[2, 1])


@pytest.mark.parametrize("kind", [None, "total order", "graphs"])
@pytest.mark.slow
def test_joint_pvalues(kind):
    model, cov = fitted(kind)
    joint = model.joint_region(TOTAL, DIRECT)
    assert joint.estimate == pytest.approx([f(model.weights.to_numpy()) for f in (total, direct)])
    # Off the axes, where the two are one weight, with no direct edge, and with the effect first.
    for point in [(0.4, 0.3), (0.2, 0.5), (0.3, 0.3), (0.1, 0), (0, 0)]:
        expected = pvalue(cov, kind, [total, direct], point)
        assert joint.pvalue(*point) == pytest.approx(expected, rel=1e-4)
        assert (point in joint) == (expected >= 0.05)


def test_the_joint_plot_shows_what_is_accepted():
    plt.switch_backend("agg")
    joint = fitted(None)[0].joint_region(TOTAL, DIRECT)
    ax = joint.plot(resolution=21)
    drawn = {each.get_gid(): each for each in [*ax.collections, *ax.lines]}
    plt.close("all")
    outline = drawn["area"].get_paths()[0].vertices[::15]
    assert all(0.03 < joint.pvalue(*point) < 0.1 for point in outline)
    for start, stop in drawn["segment"].get_segments():
        assert start[0] == pytest.approx(start[1]) and (start + stop) / 2 in joint
    assert ("point" in drawn) == ((0, 0) in joint)
    assert ax.get_xlabel() == "total effect (0 → 1)"
    assert "direct effect (0 → 1)" in str(joint) and "x within" in joint._repr_html_()


def test_refusals():
    model = jaxci.fit(rows(0), "partial")
    with pytest.raises(ValueError, match="does not offer joint_region"):
        model.joint_region(TOTAL, DIRECT)
    with pytest.raises(ValueError, match="does not offer target_profile"):
        model.target_pvalue(DIRECT)
    with pytest.raises(ValueError, match="does not offer weights"):
        _ = jaxci.fit(rows(0), "partial").weights
    model, _ = fitted(None)
    with pytest.raises(ValueError, match="one number"):
        model.target_pvalue(DIRECT, [0, 1])
    joint = model.joint_region(TOTAL, DIRECT)
    for point in (0.3, (1, 2, 3), (np.nan, 0), "ab"):
        with pytest.raises(ValueError, match="two finite numbers"):
            _ = point in joint
