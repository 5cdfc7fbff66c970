"""With long names and many variables, nothing is cut off, and tables stay readable."""

import math

import matplotlib
import numpy as np
import pytest

import jaxci

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
NAMES = [f"self_reported_{k:02}_measure_at_the_baseline_visit" for k in range(22)]
DATA = jaxci.study.simulate(22, 600, 0.3, density=0.2, effect=True).data.set_axis(NAMES, axis=1)
PAIR = tuple(NAMES[:2])
PLOTS = {
    **dict.fromkeys(("adjustments", "confounding", "region", "sensitivity"), PAIR),
    **dict.fromkeys(("regions", "precedence", "check"), ()),
    "profile": (*PAIR, np.linspace(-1, 1, 9)),
}


@pytest.fixture(scope="module")
def model():
    known = jaxci.Knowledge(before=[PAIR])
    return jaxci.fit(DATA, jaxci.Robust(math.inf), covariates=NAMES[10:], knowledge=known)


@pytest.mark.parametrize("name", PLOTS)
def test_a_saved_figure_holds_all_that_is_drawn(model, name, tmp_path):
    figure = getattr(model, name)(*PLOTS[name]).plot().figure
    figure.savefig(tmp_path / "figure.png")
    drawn = figure.get_tightbbox()
    assert min(drawn.min) >= 0 and (drawn.max <= figure.get_size_inches()).all()


def test_the_table_of_sets_is_narrow(model):
    text = str(model.adjustments(*PAIR))
    assert max(map(len, text.splitlines()[1:])) <= 100 and "an x marks" in text
