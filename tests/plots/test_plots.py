"""Each plot draws what its result holds, on the caller's axes or on new ones."""

import itertools
import sys
from dataclasses import replace
from math import inf

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import jaxci
from jaxci import plot_forest
from jaxci.results.check import Check
from jaxci.results.profile import Profile, Surface
from jaxci.results.region import Region
from jaxci.results.regions import Regions

NAME = r"cost in $\oops^^ per $"  # as a formula, this would fail to render
TEST = {"cause": NAME, "effect": 1, "alpha": 0.05, "method": "lrt"}
REGION = Region(**TEST, intervals=((1.0, 2.0), (3.0, 4.0)), includes_zero=True, estimate=1.5)
PROFILE = Profile(
    **TEST,
    psi=np.array([2.0, 0.0, 1.0, 3.0, 4.0]),
    statistic=np.array([5.0, 2.0, 1.0, 500.0, inf]),
    pvalue=np.array([0.1, 0.3, 0.6, 0.0, 0.0]),
    exact=np.array([True, True, True, False, True]),
    ceiling=500.0,
    critical=6.0,
)
SURFACE = Surface(
    **TEST,
    psi=np.array([1.0, 2.0, 3.0]),
    orders=((NAME, 1, 2), (2, NAME, 1)),
    statistic=np.array([[1.0, 2.0, 9.0], [inf, 9.0, 5.0]]),
    critical=6.0,
)
CHECK = Check(statistic=9.0, pvalue=0.0, variances=pd.Series({NAME: 1.0, 1: 300.0}))
PLOTS = {
    "region": REGION.plot,
    "overview": Regions([REGION]).plot,
    "forest": lambda ax=None: Regions([REGION]).plot(ax, kind="forest"),
    "profile": PROFILE.plot,
    "surface": SURFACE.plot,
    "check": CHECK.plot,
}


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def drawn(ax, kind):
    return [list(line.get_xdata()) for line in ax.lines if line.get_gid() == kind]


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_uses_the_callers_axes(plot):
    _, ax = plt.subplots()
    assert plot(ax) is ax
    assert ax.has_data()
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_a_name_is_not_a_formula(plot):
    figure = plot().figure
    figure.canvas.draw()
    assert any(NAME.replace("$", r"\$") in text.get_text() for text in figure.findobj(Text))


def test_gaps_and_an_isolated_zero_are_marked():
    ax = REGION.plot()
    assert drawn(ax, "interval") == [[1, 2], [3, 4]]
    assert drawn(ax, "gap: ruled out") == [[0, 0.5, 1], [2, 2.5, 3]]
    assert drawn(ax, "isolated zero") == [[0]]
    assert not drawn(replace(REGION, intervals=((-1.0, 2.0),)).plot(), "isolated zero")


def test_an_unbounded_conservative_region_ends_in_arrows():
    ax = replace(REGION, intervals=((-inf, inf),), exact=False, gap=inf).plot()
    assert np.isfinite(drawn(ax, "conservative interval")).all()
    assert {"<", ">"} <= {line.get_marker() for line in ax.lines}


def test_forest_labels_rows_by_what_differs():
    first, second = replace(REGION, cause="a"), replace(REGION, cause="b")
    naive = replace(first, method="naive")
    assert rows(plot_forest(iter([first, second]))) == ["a → 1", "b → 1"]
    assert rows(plot_forest([first, naive])) == ["95% LRT", "95% naive"]
    assert rows(plot_forest({"men": first, "women": first})) == ["men", "women"]
    grouped = ["a → 1, 95% LRT", "a → 1, 95% naive", "b → 1, 95% LRT"]
    assert rows(plot_forest([first, second, naive])) == grouped


def test_overview_puts_each_sign_in_its_cell():
    shapes = [((), True), (((1, 2),), False), (((-2, -1),), False)]
    shapes += [(((-1, 1),), True), (((1, 2),), True), ((), True)]
    regions = Regions(
        replace(REGION, cause=cause, effect=effect, intervals=intervals, includes_zero=zero)
        for (cause, effect), (intervals, zero) in zip(
            itertools.permutations("abc", 2), shapes, strict=True
        )
    )
    cells = {text.get_position()[::-1]: text.get_text() for text in regions.plot().texts}
    assert cells == {(0, 1): "0", (0, 2): "+", (1, 0): "−", (1, 2): "±", (2, 0): "0/+", (2, 1): "0"}


@pytest.mark.parametrize("kind", ["overview", "forest"])
def test_ninety_pairs_with_long_names_stay_apart(kind):
    names = [f"The level of protein {k} in the second sample, in µg per litre" for k in range(10)]
    pairs = itertools.permutations(names, 2)
    ax = Regions(replace(REGION, cause=a, effect=b) for a, b in pairs).plot(kind=kind)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(set(rows(ax))) == (10 if kind == "overview" else 90)
    assert min(box.x0 for box in boxes) >= 0
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_a_gap_that_the_markers_hide_is_spelled_out():
    tiny = replace(REGION, cause="a", intervals=((0.005, 0.03),), estimate=0.0)
    assert [text.get_text() for text in plot_forest([REGION, tiny]).texts] == [
        "{0} ∪ [0.005000, 0.03000]"
    ]


@pytest.mark.parametrize("result", [REGION, PROFILE, SURFACE], ids=["region", "profile", "surface"])
def test_a_title_with_long_names_fits(result):
    cause, effect = (f"Systolic blood pressure at the {k} visit (mmHg)" for k in ("first", "last"))
    ax = replace(result, cause=cause, effect=effect).plot()
    ax.figure.draw_without_rendering()
    box = ax.title.get_window_extent()
    assert 0 <= box.x0 < box.x1 <= ax.figure.bbox.x1


@pytest.mark.parametrize(
    ("result", "axis"),
    [
        (replace(CHECK, variances=pd.Series([134.0, 7997.0])), "xaxis"),
        (replace(PROFILE, critical=18.3, statistic=np.array([5, 2, 0, 900, inf])), "yaxis"),
    ],
    ids=["check", "profile"],
)
def test_tick_labels_on_a_wide_range_stay_apart(result, axis):
    ax = result.plot()
    ax.figure.draw_without_rendering()
    labels = getattr(ax, axis).get_ticklabels(which="both")
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert len(boxes) > 1
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_profile_sets_zero_and_bounds_apart():
    ax = PROFILE.plot()
    assert drawn(ax, "statistic") == [[1, 2, 3, 4]]
    assert drawn(ax, "zero: not rejected") == [[0]]
    assert drawn(ax, "at least this") == [[3]]
    assert drawn(ax, "impossible") == [[4]]
    assert [6, 6] in [list(line.get_ydata()) for line in ax.lines]


def test_profile_without_one_critical_value_shows_pvalues():
    ax = replace(PROFILE, critical=np.nan).plot()
    assert ax.get_ylabel() == "p-value"
    assert drawn(ax, "at most this") == [[3]]


def test_surface_outlines_what_each_ordering_accepts():
    outlines = [each for each in SURFACE.plot().collections if each.get_gid() == "accepted"]
    spans = [tuple(each.get_paths()[0].get_extents().intervalx) for each in outlines]
    assert spans == [(0.5, 2.5), (2.5, 3.5)]


def test_refusals():
    with pytest.raises(ValueError, match="'overview' or 'forest'"):
        Regions([REGION]).plot(kind="pie")
    with pytest.raises(ValueError, match="no regions"):
        plot_forest([])
    with pytest.raises(TypeError, match="takes regions"):
        plot_forest([(1, 2)])
    with pytest.raises(ValueError, match="nothing to plot"):
        replace(SURFACE, orders=(), statistic=np.empty((0, 3))).plot()


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_names_the_missing_extra(plot, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        plot()


def test_a_forest_plot_names_a_reference_level_once():
    rng = np.random.default_rng(0)
    table = {
        "arm": rng.choice([*"ABCD"], 600),
        "x": rng.normal(size=600),
        "y": rng.normal(size=600),
    }
    model = jaxci.fit(table, jaxci.Robust(inf))
    ax = model.regions([("arm=B", "y"), ("arm=C", "y"), ("x", "y")]).plot(kind="forest")
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["arm=B → y", "arm=C → y", "x → y"]
    assert ax.get_xlabel() == "total effect against arm=A"
    # With two reference levels, each row must say which is its own.
    table["arm"] = pd.Categorical(table["arm"], [*"DABC"])
    other = jaxci.fit(table, jaxci.Robust(inf)).region("arm=B", "y")
    ax = plot_forest([model.region("arm=B", "y"), other])
    assert ["arm=D" in label.get_text() for label in ax.get_yticklabels()] == [False, True]


@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_a_confounding_plot_says_if_the_region_already_contains_zero(slope):
    known = jaxci.Knowledge(before=[(0, 1)])
    model = jaxci.fit_covariance([[1, slope], [slope, 1.05 + slope**2]], 1000, knowledge=known)
    title = " ".join(model.confounding(0, 1).plot().get_title().split())
    assert ("contains zero even without confounding" in title) == (slope == 0)
