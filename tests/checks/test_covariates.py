"""The warning about a numeric covariate that a straight line does not fit."""

import warnings

import numpy as np
import pandas as pd
import pytest

from jaxci import AssumptionWarning
from jaxci.checks.covariates import warn_about_codes
from jaxci.sample.building import from_table


def check(covariate, confounder, rng, weights=None):
    x, y = confounder + rng.normal(size=(2, len(covariate)))
    data = pd.DataFrame({"g": covariate, "x": x, "y": y})
    design = {} if weights is None else {"sample_weight": "w"}
    warn_about_codes(from_table(data.assign(w=weights) if design else data, ["g"], **design))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("step", [1, 0.1])
@pytest.mark.parametrize(("groups", "size"), [(3, 200), (51, 40), (121, 8), (3000, 2)])
def test_any_number_of_codes(groups, size, step, weighted):
    rng = np.random.default_rng(0)
    group = np.tile(np.arange(groups), size)
    means = rng.normal(size=groups) + (np.arange(groups) == 1)
    weights = rng.uniform(1, 3, len(group)) if weighted else None
    with pytest.warns(AssumptionWarning, match=f"'g' has {groups:,} values.*categorical="):
        check(group * step, means[group], rng, weights)


@pytest.mark.parametrize(
    "curve", [lambda age: ((age - 40) / 15) ** 2, lambda age: np.log(age - 19)]
)
def test_a_quantity_needs_a_curved_term(curve):
    rng = np.random.default_rng(0)
    age = rng.integers(20, 60, 2000)
    with pytest.warns(AssumptionWarning, match="curved term") as caught:
        check(age, curve(age), rng)
    assert "categor" not in str(caught[0].message)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("values", [4, 40, 400])
def test_a_straight_line_is_seldom_rejected(values, weighted):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(100):
            covariate = rng.integers(values, size=400)
            weights = rng.lognormal(0, 0.5, 400) if weighted else None
            check(covariate, covariate / values, rng, weights)
    assert len(caught) <= 2  # at the level 0.001, three have a probability of 0.00015
