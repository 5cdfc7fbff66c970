"""How precedences and a sensitivity analysis are printed and plotted."""

import io
import itertools
import math
import sys

import matplotlib
import networkx as nx
import pytest
from matplotlib import pyplot

import jaxci
from jaxci.study import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def chain(**options):
    """a → <b> → c, with strong effects."""
    simulation = simulate(3, 3000, 1.0, density=1)
    names = dict(zip(simulation.order, ["a", "<b>", "c"], strict=True))
    return jaxci.fit(simulation.data.rename(columns=names), **options)


def test_precedences_name_their_source():
    precedence = chain(
        method="robust", knowledge=jaxci.Knowledge(before=[("a", "<b>")])
    ).precedence()
    assert precedence.to_frame().to_numpy().tolist() == [
        ["a", "<b>", "knowledge"],
        ["a", "c", "data"],
        ["<b>", "c", "data"],
    ]
    assert ("a", "c") in precedence and ("c", "a") not in precedence and len(precedence) == 3
    assert "The knowledge orders 1 of 3 pairs, and the data 2 more at 95%" in str(precedence)
    assert "&lt;b&gt;" in precedence._repr_html_() and "<b>" not in precedence._repr_html_()


def test_no_precedences_say_what_to_do():
    precedence = chain(method=jaxci.Robust(math.inf)).precedence()
    assert "Give tiers" in str(precedence) and precedence.to_frame().shape == (0, 3)
    assert [text.get_text().count(",") for text in precedence.plot().texts] == [2]


@pytest.mark.parametrize("seed", range(3))
def test_twenty_variables_are_drawn_without_overlaps(seed):
    data = simulate(20, 2000, density=0.2, graph="erdos_renyi", seed=seed).data
    precedence = jaxci.fit(data.add_prefix("protein_"), "robust").precedence()
    ax = precedence.plot()
    ax.figure.canvas.draw()
    boxes = [text for text in ax.texts if text.get_text()]
    extents = [box.get_bbox_patch().get_window_extent() for box in boxes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(extents, 2))
    box_of = {name: box for box in boxes for name in box.get_text().replace(",", " ").split()}
    assert len(box_of) == 20
    assert all(box_of[a].get_position()[1] < box_of[b].get_position()[1] for a, b in precedence)
    direct = nx.transitive_reduction(nx.DiGraph([(box_of[a], box_of[b]) for a, b in precedence]))
    heads = [
        arrow
        for arrow in ax.texts
        if not arrow.get_text() and arrow.arrowprops["arrowstyle"] != "-"
    ]
    assert len(heads) == direct.number_of_edges()


def test_sensitivity_shows_the_breakdown_ratio_and_each_region():
    sensitivity = jaxci.fit(jaxci.datasets.sachs(), covariates=["PKA"]).sensitivity("Erk", "Akt")
    frame = sensitivity.to_frame().set_index("variance_ratio")
    assert frame.index.tolist() == sorted(sensitivity.regions) and frame.rejected[1]
    plausible = frame[frame.index >= sensitivity.least_ratio]
    assert plausible.includes_zero.tolist() == (plausible.index >= sensitivity.breakdown).tolist()
    assert not plausible.includes_zero.all()
    for shown in (" ".join(str(sensitivity).split()), sensitivity._repr_html_()):
        assert "voids the guarantee" in shown and f"{sensitivity.breakdown:.4g}" in shown

    ax = sensitivity.plot()
    bars = [tuple(line.get_ydata()) for line in ax.lines if line.get_gid() == "interval"]
    assert bars == [region.intervals[0] for region in sensitivity.regions.values()]
    zeros = [line for line in ax.lines if line.get_gid() == "isolated zero"]
    assert len(zeros) == frame.includes_zero.sum()


@pytest.mark.parametrize("ratios", [[math.inf], 1, [3, 1.5, 3]])
def test_chosen_ratios(ratios):
    sensitivity = chain().sensitivity("a", "c", ratios)
    assert list(sensitivity.regions) == ([1] if ratios == 1 else sorted(set(ratios)))
    assert len(sensitivity.plot().get_xticks()) == len(sensitivity.regions)


def test_printing_on_windows(monkeypatch):
    model, stream = chain(), io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    print(model, model.precedence(), model.sensitivity("a", "c"), flush=True)
    assert b"a -> c" in stream.buffer.getvalue()
