"""Other targets under `robust`, against SciPy on each ordering's sandwich ellipsoid."""

import itertools
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels
import statsmodels.api as sm
from scipy import linalg, optimize, stats

import jaxci
from jaxci import Knowledge, Robust
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect
from tests.inference.two_stage import reference

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")

NAMES = ["x", "a", "b", "y"]
TIERS = [["x"], ["a", "b"], ["y"]]
DATA = reference.survey(3)
THROUGH_B = MediatedEffect("x", "y", ["b"])


def fitted(cluster=None, weight=None, alpha=0.05, data=DATA, **knowledge):
    columns = [*NAMES, "age", *filter(None, [cluster, weight])]
    known = Knowledge(**{"tiers": TIERS} | knowledge)
    options = {"knowledge": known, "cluster": cluster, "sample_weight": weight}
    return jaxci.fit(data[columns], Robust(math.inf), alpha, ["age"], **options)


def ellipsoids(order, cluster, weight):
    """Yield for each kind of covariance the edges, their weights, it, and each weight's dof."""
    root = np.sqrt(DATA[weight].to_numpy()) if weight else np.ones(len(DATA))
    edges, weights, terms, dof, working, residual_dof = [], [], [], [], [], []
    for place, child in list(enumerate(order))[1:]:
        parents = order[:place]
        plain = reference.columns(DATA, ["age", *parents])
        design = plain * root[:, None]
        y = DATA[child].to_numpy() * root
        fit = sm.OLS(y, design).fit()
        if cluster:
            rest = [(DATA.school != label).to_numpy() for label in sorted(set(DATA.school))]
            term = np.array([fit.params - reference.slopes(y[k], design[k]) for k in rest])
        else:
            freedom = 1 - fit.get_influence().hat_matrix_diag
            term = (np.linalg.pinv(design) * fit.resid / np.sqrt(freedom)).T
        terms.append(term[:, 2:])
        cov, left = reference.working_model(DATA[child], plain, DATA.get(cluster), root**2)
        working.append(cov[2:, 2:])
        residual_dof += [left] * place
        weights += list(fit.params[2:])
        edges += [(parent, child) for parent in parents]
        for parent in parents:
            last = reference.columns(DATA, ["age", *set(parents) - {parent}, parent])
            dof.append(reference.own_error(DATA[child], last, DATA.get(cluster), root**2)[2])
    kinds = [(linalg.block_diag(*(term.T @ term for term in terms)), dof)]
    kinds.append((linalg.block_diag(*working), residual_dof))
    if cluster or weight:
        kinds.append((np.hstack(terms).T @ np.hstack(terms), dof))
    for cov, counts in kinds:
        yield edges, np.array(weights), cov, dict(zip(edges, counts, strict=True))


def through_b(w):
    return (w["x", "b"] + w["x", "a"] * w.get(("a", "b"), 0)) * (
        w["b", "y"] + w.get(("b", "a"), 0) * w["a", "y"]
    )


def range_through_b(order, edges, centre, cov, dof):
    unread = [("x", "y"), ("a", "y") if order[1] == "a" else ("x", "a")]
    t = stats.t.isf(0.025, min(value for edge, value in dof.items() if edge not in unread))
    root = np.linalg.cholesky(cov)

    def value(x, side):
        moved = centre + root @ x * t / np.linalg.norm(x)
        return -side * through_b(dict(zip(edges, moved, strict=True)))

    starts = np.random.default_rng(0).normal(size=(3, len(edges)))
    for side in (-1, 1):
        yield -side * min(optimize.minimize(value, x, side, tol=1e-10).fun for x in starts)


@pytest.mark.parametrize(("cluster", "weight"), [(None, None), ("school", "w"), (None, "w")])
@pytest.mark.slow
def test_a_mediated_effect_is_the_union_of_each_orderings_range(cluster, weight):
    ranges = [
        list(range_through_b(order, *one))
        for order in ("xaby", "xbay")
        for one in ellipsoids(list(order), cluster, weight)
    ]
    model = fitted(cluster, weight)
    region = model.target_region(THROUGH_B)
    ends = np.min(ranges), np.max(ranges)
    np.testing.assert_allclose(region.intervals, [ends], rtol=1e-6)
    assert math.isnan(region.estimate)
    profile = model.target_profile(THROUGH_B, [*ends, ends[1] + 0.2])
    np.testing.assert_allclose(profile.pvalue[:2], 0.05, rtol=1e-4)
    at_that_level = fitted(cluster, weight, profile.pvalue[2]).target_region(THROUGH_B)
    assert at_that_level.intervals[-1][1] == pytest.approx(ends[1] + 0.2) and profile.exact.all()


def test_linear_targets_have_their_t_and_f_tests():
    kinds = list(ellipsoids(list("xaby"), None, None))
    edges, centre = kinds[0][:2]
    direct, other = edges.index(("x", "y")), edges.index(("b", "y"))
    model = fitted()
    margin = max(
        stats.t.isf(0.025, dof["x", "y"]) * cov[direct, direct] ** 0.5 for *_, cov, dof in kinds
    )
    region = model.target_region(DirectEffect("x", "y"))
    np.testing.assert_allclose(region.intervals, [centre[direct] + margin * np.array([-1, 1])])
    assert region.estimate == pytest.approx(centre[direct])
    own = model.target_region(lambda weights: 2 * jnp.exp(weights[3, 0]))
    np.testing.assert_allclose(own.intervals, 2 * np.exp(region.intervals))

    joint = model.joint_region(DirectEffect("x", "y"), DirectEffect("b", "y"))
    steps = np.array([[0.1, 0.05], [-0.3, 0.1], [0.0, 0.0]])
    expected = 0
    for *_, cov, dof in kinds:
        wald = np.vecdot(steps, steps @ np.linalg.inv(cov[np.ix_(*[[direct, other]] * 2)]))
        expected = np.maximum(expected, stats.f.sf(wald / 2, 2, min(dof["x", "y"], dof["b", "y"])))
    points = centre[[direct, other]] + steps
    np.testing.assert_allclose(joint.pvalue(*points.T), expected, rtol=1e-6)
    assert [point in joint for point in points] == (expected >= 0.05).tolist()
    assert joint.pvalue(points[:, :1], points[:2, 1]).shape == (3, 2)
    assert isinstance(joint.pvalue(*points[0]), float)
    with pytest.raises(ValueError, match="broadcast"):
        joint.pvalue([1, 2], [1, 2, 3])


def test_a_total_effect_is_the_region_and_a_covariance_gives_the_classical_interval():
    model = fitted()
    assert model.target_region(TotalEffect("x", "y")) == model.region("x", "y")
    assert model.target_pvalue(TotalEffect("x", "y"), 0.7) == model.pvalue("x", "y", 0.7)
    known = Knowledge(tiers=TIERS)
    by_cov = jaxci.fit_covariance(DATA[NAMES].cov(), len(DATA), Robust(math.inf), knowledge=known)
    expected = sm.OLS(DATA.y.to_numpy(), reference.columns(DATA, "abx")).fit().conf_int()[-1]
    np.testing.assert_allclose(by_cov.target_region(DirectEffect("x", "y")).intervals, [expected])


def test_a_mediator_that_the_knowledge_puts_first_has_an_assumed_zero():
    model = fitted(tiers=[["b"], ["x"], ["a"], ["y"]])
    assert "{0} (assumed" in str(model.target_region(THROUGH_B))
    assert "assumed" not in str(fitted().target_region(THROUGH_B))


def test_units_do_not_matter():
    scaled = DATA.assign(x=DATA.x * 1e5, a=DATA.a * 1e-4, b=DATA.b * 300, y=DATA.y * 1e-6)
    for cluster in (None, "school"):
        plain, other = (fitted(cluster, data=x).target_region(THROUGH_B) for x in (DATA, scaled))
        np.testing.assert_allclose(other.intervals, np.array(plain.intervals) * 1e-11, rtol=1e-6)


def test_removed_edges_leave_regressors_out():
    slope, error, dof = reference.own_error(DATA.y, reference.columns(DATA, ["age", "b", "x"]))
    expected = [slope + stats.t.isf(0.025, dof) * error * np.array([-1, 1])]
    graphs = [[("x", "y"), ("b", "y"), ("x", "a")], [("x", "y"), ("b", "y"), ("a", "b")]]
    for knowledge in ({"forbidden": [("a", "y")]}, {"graphs": graphs}):
        model = fitted(**knowledge)
        np.testing.assert_allclose(model.target_region(DirectEffect("x", "y")).intervals, expected)
        assert "{0} (assumed" in str(model.target_region(DirectEffect("a", "y")))


@pytest.mark.parametrize("seed", range(3))
def test_at_a_finite_ratio_the_orderings_are_those_of_the_precedences(seed):
    data = jaxci.study.simulate(4, 500, 0.45, density=1, seed=seed).data
    target = DirectEffect(0, 1)
    model = jaxci.fit(data, "robust")
    before = jaxci.fit(data, "robust", alpha=0.01).precedence()
    orders = [
        o
        for o in itertools.permutations(range(4))
        if all(o.index(a) < o.index(b) for a, b in before)
    ]
    listed = jaxci.fit(data, Robust(math.inf), 0.04, knowledge=Knowledge(orders=orders))
    region, expected = model.target_region(target), listed.target_region(target)
    np.testing.assert_allclose(region.intervals, expected.intervals)
    assert region.includes_zero == expected.includes_zero
    psi = np.arange(-4, 9) / 10
    pvalues = model.target_profile(target, psi).pvalue
    for alpha in (0.6, 0.2, 1e-3, 1e-6):
        region = jaxci.fit(data, "robust", alpha).target_region(target)
        assert [size in region for size in psi] == (pvalues >= alpha).tolist()


def test_many_bystanders_cost_nothing_and_many_mediators_are_refused():
    data = np.random.default_rng(0).normal(size=(200, 24))
    tiers = [range(2, 13), [0], [1], range(13, 24)]
    model = jaxci.fit(data, Robust(math.inf), knowledge=Knowledge(tiers=tiers))
    expected = reference.interval(data[:, 1], np.c_[np.ones(200), data[:, 2:13], data[:, 0]])
    np.testing.assert_allclose(model.target_region(DirectEffect(0, 1)).intervals, [expected])
    with pytest.raises(jaxci.SearchLimitError, match="Too many orderings"):
        jaxci.fit(data[:, :9], Robust(math.inf), max_work=2000).target_region(
            MediatedEffect(0, 1, [2])
        )


def test_a_weight_that_rests_on_one_cluster_is_refused_only_if_it_is_read():
    model = fitted("school", data=DATA.assign(a=DATA.a * (DATA.school == "s3")))
    assert model.target_region(DirectEffect("x", "y")).width < 1
    with pytest.raises(jaxci.DataError, match="'a' varies in one cluster"):
        model.target_region(DirectEffect("a", "y"))
    # With fixed effects no other cluster adds anything to that weight's error, which is then 0.
    data = DATA.assign(x=DATA.x * (DATA.school == "s3"))[[*NAMES, "school"]]
    options = {"covariates": ["school"], "cluster": "school", "knowledge": Knowledge(tiers=TIERS)}
    with pytest.raises(jaxci.DataError, match="'x' varies in one cluster"):
        jaxci.fit(data, Robust(math.inf), **options).target_region(THROUGH_B)


def test_the_framing_experiment():
    data = pd.read_csv(Path(statsmodels.__file__).parent / "stats/tests/results/framing.csv")
    covariates = ["age", "educ", "gender", "income"]
    data = data[[*covariates, "treat", "emo", "p_harm", "immigr"]]

    def through_emo(*mediators):
        known = Knowledge(tiers=[["treat"], *mediators, ["immigr"]])
        model = jaxci.fit(data, Robust(math.inf), covariates=covariates, knowledge=known)
        return model.target_region(MediatedEffect("treat", "immigr", ["emo"]))

    first, second = through_emo(["emo"], ["p_harm"]), through_emo(["p_harm"], ["emo"])
    assert (round(first.estimate, 3), round(second.estimate, 3)) == (0.233, 0.111)
    expected = [(second.intervals[0][0], first.intervals[0][1])]
    np.testing.assert_allclose(through_emo(["emo", "p_harm"]).intervals, expected)
