"""The adjustment sets, hidden confounders and influence, against refitting and formulas."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import stats

import jaxci
from jaxci import Knowledge, Robust
from tests.inference.two_stage import reference

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")

CRIME = sm.datasets.statecrime.load_pandas().data
TIERS = [["urban", "white"], ["hs_grad", "poverty", "single"], ["violent", "murder"]]
PAIR = "poverty", "murder"
SURVEY = reference.survey(1)
CHAIN = Knowledge(tiers=[["a"], ["x", "b"], ["y"]])


def crime(data=CRIME, before=()):
    return jaxci.fit(data, Robust(math.inf), knowledge=Knowledge(tiers=TIERS, before=before))


def survey(columns="x y a b age year", **options):
    data = SURVEY[columns.split()]
    return jaxci.fit(data, Robust(math.inf), covariates=["age", "year"], knowledge=CHAIN, **options)


def test_the_sets_behind_a_region_and_the_variable_that_matters_most():
    found = crime().adjustments(*PAIR)
    table = found.to_frame()
    assert list(table) == ["adjusted_for", "estimate", "std_error", "dof", "low", "high"]
    assert table.estimate.round(2).tolist() == [0.12, 0.37, 0.61, 0.86]
    assert found.complete and found.region == crime().region(*PAIR)
    assert found.region.intervals[0][1] > 1.818  # the normal HC2 interval of the last set
    words = " ".join(str(found).split())
    assert "Both ends come from adjusting for {hs_grad, white, urban}" in words
    assert "0.6058, adjusts for {white, urban}" in words and "The place of single" in words
    for place, stated in (
        ("before poverty", ("single", "poverty")),
        ("after", ("poverty", "single")),
    ):
        notation = str(crime(before=[stated]).region(*PAIR)).partition(": ")[2]
        assert f"comes {place}, the region is {notation}" in words
    backwards = crime().adjustments(*PAIR[::-1])
    assert backwards.to_frame().empty and "no regression" in str(backwards)


@pytest.mark.parametrize("signs", [1, [1, -1, 1, 1, 1, -1, 1]], ids=["as drawn", "negated"])
@pytest.mark.parametrize("seed", range(4))
def test_the_sets_make_the_region_at_a_finite_ratio(seed, signs):
    data = jaxci.study.simulate(7, 800, seed=seed).data * signs
    for model in (jaxci.fit(data, "robust"), jaxci.fit_covariance(data.cov(), 800, "robust")):
        for pair in [(0, 1), (1, 0), (2, 5)]:
            table, region = model.adjustments(*pair).to_frame(), model.region(*pair)
            hull = [(table.low.min(), table.high.max())] if len(table) else []
            np.testing.assert_allclose(region.intervals, hull)
            possible = [*table.estimate, *[0.0] * region.includes_zero]
            if math.isnan(region.estimate):  # only if the possible orderings disagree
                assert np.ptp(possible) > 0
            else:
                assert np.isclose(possible, region.estimate).any()


def confounded_interval(data, given, a, b):
    design = reference.columns(data, ["age", *given, "x"], ["year"])
    fit = sm.OLS(data.y.to_numpy(), design).fit()
    u, r = fit.resid, sm.OLS(design[:, -1], design[:, :-1]).fit().resid
    strength, scale = math.sqrt(a * b / (1 - a)), math.sqrt(u @ u / (r @ r))
    on_slope = r * u / (r @ r) / np.sqrt(1 - fit.get_influence().hat_matrix_diag)
    on_scale = scale * (u**2 / (u @ u) - r**2 / (r @ r)) / 2
    t = stats.t.isf(0.025, (r @ r) ** 2 / (r**4).sum() - 1)
    classical = stats.t.isf(0.025, fit.df_resid) * fit.bse[-1] * math.hypot(1, strength)
    for side in (-1, 1):
        error = max(np.linalg.norm(on_slope + side * strength * on_scale), fit.HC2_se[-1])
        yield fit.params[-1] + side * (strength * scale + max(t * error, classical))


@pytest.mark.parametrize(("a", "b"), [(0, 0), (0.05, 0.3), (0.6, 1)])
def test_a_confounded_region_by_its_formula(a, b):
    ends = [list(confounded_interval(SURVEY, given, a, b)) for given in (["a"], ["a", "b"])]
    region = survey().confounding("x", "y").region(a, b)
    np.testing.assert_allclose(region.intervals, [[np.min(ends), np.max(ends)]])


def test_bounds_on_many_sets_lose_nothing_under_confounding():
    data = jaxci.study.simulate(9, 200, errors="lognormal", seed=3).data
    model = jaxci.fit(data, Robust(math.inf))
    screened = [model.confounding(0, 1).region(share).intervals for share in (0.02, 0.7)]
    assert len(model.adjustments(0, 1).to_frame()) == 128  # which fits them all
    fitted = [model.confounding(0, 1).region(share).intervals for share in (0.02, 0.7)]
    np.testing.assert_allclose(screened, fitted)


@pytest.mark.parametrize("options", [{}, {"cluster": "school"}])
def test_the_robustness_value_is_where_zero_enters(options):
    found = survey(" ".join(["x y a b age year", *options.values()]), **options).confounding(
        "x", "y"
    )
    value = found.robustness_value
    assert 0 not in found.region(value * 0.9999) and 0 in found.region(value * 1.0001)
    assert f"robustness value is {value:.1%}" in str(found)
    assert found.to_frame().confounder.tolist()[:3] == [
        "none",
        "at the robustness value",
        "as strong as age",
    ]
    assert found.region(1).intervals == ((-math.inf, math.inf),)
    for share in (-0.1, 5, math.nan, "0.1"):
        with pytest.raises(ValueError, match="between 0 and 1"):
            found.region(0.1, share)


def test_only_the_knowledge_gives_a_direction_under_confounding():
    cov = [[1.0, 2.0], [2.0, 5.0]]
    model = jaxci.fit_covariance(cov, 1000)
    assert 0 not in model.region(0, 1) and model.confounding(0, 1).robustness_value == 0
    assert 0 in model.confounding(0, 1).region(0) and "give tiers" in str(model.confounding(0, 1))
    reversed_pair = survey().confounding("y", "x")
    assert reversed_pair.region(0.5).intervals == () and "by assumption" in str(reversed_pair)


def test_benchmarks_by_partial_r2():
    def partial(outcome, more, name):
        def rss(names):
            design = reference.columns(SURVEY, [*names - {"year"}, *more], names & {"year"})
            return sm.OLS(SURVEY[outcome], design).fit().ssr

        return 1 - rss({"age", "year", "a"}) / rss({"age", "year", "a"} - {name})

    found = survey().confounding("x", "y").benchmarks
    assert found.index.tolist() == ["age", "year", "a"]
    for name, shares in found.iterrows():
        p, q = partial("x", [], name), partial("y", ["x"], name)
        a = p / (1 - p)
        np.testing.assert_allclose(shares, [a, (1 + a) / (1 - a) * q / (1 - q)])


def test_benchmarks_of_covariates_that_determine_one_another():
    number = pd.factorize(SURVEY.school)[0]
    data = SURVEY[["x", "y", "school", "age", "w"]]
    data = data.assign(district=pd.Categorical(number % 4), size=np.sqrt(number), one=1.0)

    def benchmarks(*covariates, center=True):
        options = {
            "center": center,
            "sample_weight": "w",
            "knowledge": Knowledge(tiers=[["x"], ["y"]]),
        }
        model = jaxci.fit(
            data[["x", "y", "w", *covariates]], Robust(math.inf), 0.05, covariates, **options
        )
        return model.confounding("x", "y").benchmarks.sort_index()

    def partial(outcome, more):
        without, full = (
            sm.WLS(data[outcome], reference.columns(data, more, [factor]), data.w).fit().ssr
            for factor in ("district", "school")
        )
        return 1 - full / without

    p, q = partial("x", []), partial("y", ["x"])
    a = p / (1 - p)
    for order in (["district", "school"], ["school", "district"]):
        found = benchmarks(*order)
        assert found.index.tolist() == ["school"]
        np.testing.assert_allclose(found, [[a, min((1 + a) / (1 - a) * q / (1 - q), 1)]])
    assert benchmarks("size", "school", "age").index.tolist() == ["age", "school"]
    pd.testing.assert_frame_equal(
        benchmarks("district", "age", center=False), benchmarks("district", "age")
    )
    pd.testing.assert_frame_equal(benchmarks("one", "age", center=False), benchmarks("age"))


def test_reports_say_when_they_need_the_heuristic_search():
    data = np.random.default_rng(0).normal(size=(1000, 9)).cumsum(axis=1)
    model = jaxci.fit(data, "robust", knowledge=Knowledge(before=[(3, 5)]), max_work=40_000)
    assert "heuristic search" not in repr(model) + str(model.sensitivity(3, 5, [1]))
    with pytest.warns(jaxci.SearchLimitWarning, match="heuristic search"):
        assert "heuristic search" in str(model.confounding(3, 5))
        assert "heuristic search" in str(model.sensitivity(3, 5, [1, math.inf]))


def test_influence_with_a_dummy_for_one_unit():
    def model(data, *dummy):
        known = Knowledge(tiers=TIERS)
        return jaxci.fit(data, Robust(math.inf), covariates=dummy, knowledge=known)

    changes = model(CRIME.assign(ohio=1e-9 * (CRIME.index == "Ohio")), "ohio").influence(*PAIR)
    np.testing.assert_allclose(changes.loc["Ohio"], 0, atol=1e-9)
    assert np.isfinite(changes.to_numpy()).all()


def test_coverage_when_one_confounder_has_the_full_strength():
    """The truth then lies at the edge, so each side has its own 2.5% to miss."""
    covered = 0
    for seed in range(200):
        hidden, x, e = np.random.default_rng(seed).normal(size=(3, 400))
        data = np.column_stack([x + hidden, 0.5 * (x + hidden) + hidden + e])
        model = jaxci.fit(data, Robust(math.inf), knowledge=Knowledge(before=[(0, 1)]))
        covered += 0.5 in model.confounding(0, 1).region(1 / 2, 1 / 3)
    assert stats.binomtest(covered, 200, 0.975).pvalue > 0.01


def test_influence_by_row_and_by_cluster_is_that_of_refitting():
    changes = crime().influence(*PAIR)
    (ends,) = crime().region(*PAIR).intervals
    assert changes.high["District of Columbia"] < -ends[1] / 2
    for state in ("District of Columbia", "Hawaii", "Ohio"):
        (refitted,) = crime(CRIME.drop(index=state)).region(*PAIR).intervals
        np.testing.assert_allclose(changes.loc[state], np.subtract(refitted, ends), atol=1e-10)
    assert not crime().influence(*PAIR[::-1]).to_numpy().any()

    data = SURVEY.drop(columns="year")
    options = {"knowledge": CHAIN, "cluster": "school", "sample_weight": "w"}
    model = jaxci.fit(data, Robust(math.inf), **options)
    changes = model.influence("x", "y")
    assert sorted(changes.index) == sorted(set(data.school))
    refitted = jaxci.fit(data[data.school != "s3"], Robust(math.inf), **options).region("x", "y")
    expected = np.subtract(refitted.intervals, model.region("x", "y").intervals)[0]
    np.testing.assert_allclose(changes.loc["s3"], expected)


@pytest.mark.parametrize("cluster", [None, "school"])
def test_the_approximate_influence_is_near_that_of_refitting(cluster):
    data = reference.survey(2, groups=80, n=190)[["x", "y", "a", "b", *filter(None, [cluster])]]
    exact, rough = (
        jaxci.fit(
            data, Robust(math.inf), knowledge=CHAIN, cluster=cluster, max_work=work
        ).influence("x", "y")
        for work in (10**6, 800)
    )
    assert not np.allclose(exact, rough)
    assert np.linalg.norm(exact - rough) < 0.15 * np.linalg.norm(exact)


def test_names_stay_text_and_every_case_is_drawn():
    odd = "<b>$a$</b>"
    data = pd.DataFrame(
        jaxci.study.simulate(4, 500).data.to_numpy(), columns=["x", "y", odd, "<i>"]
    )
    known = Knowledge(before=[("<i>", "x"), ("x", "y")])
    model = jaxci.fit(data, Robust(math.inf), knowledge=known)
    for pair in [("x", "y"), ("y", "x"), ("x", odd), ("<i>", "y")]:
        for result in (model.adjustments(*pair), model.confounding(*pair)):
            assert "<b>" not in result._repr_html_() and "<i>" not in result._repr_html_()
            result.plot().figure.canvas.draw()
            pyplot.close("all")
    assert "&lt;b&gt;" in model.adjustments("x", "y")._repr_html_()
    ax = crime().confounding("single", "violent").plot()
    marks = {tuple(line.get_xydata()[0]) for line in ax.lines if line.get_gid() == "benchmark"}
    assert len(marks) == 2
    pyplot.close("all")
