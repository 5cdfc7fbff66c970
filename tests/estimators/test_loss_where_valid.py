"""A loss gives way to least squares where a discrete variable could bias it, and says so."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxci
from jaxci import Knowledge, Robust
from jaxci.targets import DirectEffect, MediatedEffect

quiet = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
CHAIN = Knowledge(tiers=[["x"], ["m"], ["y"]])


def rare(rng, x):
    return rng.random(len(x)) < 0.04 + 0.02 * x


# How each mediator is drawn given a binary x, and the effect of x on its mean.
MEDIATORS = {
    "binary": (lambda rng, x: 1.0 * rare(rng, x), 0.02),
    "very rare": (lambda rng, x: 1.0 * (rng.random(len(x)) < 0.005 + 0.01 * x), 0.01),
    "mostly zero": (lambda rng, x: rare(rng, x) * rng.exponential(size=len(x)), 0.02),
    "binary with noise": (lambda rng, x: rare(rng, x) + 0.02 * rng.normal(size=len(x)), 0.02),
    "mostly zero with noise": (
        lambda rng, x: rare(rng, x) * rng.exponential(size=len(x)) + 0.01 * rng.normal(size=len(x)),
        0.02,
    ),
    "skewed count": (lambda rng, x: rng.negative_binomial(2, 2 / (32 + 10 * x)), 10),
}


def chain(mediator="binary", seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=1000)
    m = MEDIATORS[mediator][0](rng, x)
    return pd.DataFrame({"x": x, "m": m, "y": 20 * m + rng.normal(size=1000)})


def fit(data, knowledge=CHAIN, loss="huber", **options):
    with warnings.catch_warnings(action="ignore", category=jaxci.AssumptionWarning):
        return jaxci.fit(data, Robust(math.inf), knowledge=knowledge, loss=loss, **options)


@pytest.mark.parametrize("mediator", MEDIATORS)
def test_a_discrete_mediator_keeps_the_level(mediator):
    covered = 0
    for seed in range(60):
        with pytest.warns(jaxci.AssumptionWarning, match="loss is not used.*'x' on 'y'.*'m' is"):
            region = fit(chain(mediator, seed)).region("x", "y")
        covered += 20 * MEDIATORS[mediator][1] in region
    assert stats.binomtest(covered, 60, 0.95, alternative="less").pvalue > 0.01


@quiet
@pytest.mark.parametrize("design", ["plain", "category", "curved", "imputed", "two-way", "bounds"])
def test_the_region_is_that_of_least_squares(design):
    data, options, rng = chain(), {}, np.random.default_rng(1)
    if design == "category":
        data["m"] = np.where(data["m"], "ill", rng.choice(["well", "fit"], 1000))
    elif design == "curved":
        data["m"] = data["x"] + rng.normal(size=1000)
        data["y"], options = data["m"] ** 2 + rng.normal(size=1000), {"curved": ["m"]}
    elif design == "imputed":
        copies = [data.assign(k=k, y=data["y"] + k * (data.index < 50)) for k in (1, 2)]
        data, options = pd.concat(copies), {"imputation": "k"}
    elif design == "two-way":
        data["a"], data["b"] = rng.integers(20, size=(2, 1000))
        options = {"cluster": ["a", "b"]}
    elif design == "bounds":
        options = {"knowledge": Knowledge(tiers=CHAIN.tiers, bounds={("m", "y"): (0, 100)})}
    huber, plain = (fit(data, loss=loss, **options).region("x", "y") for loss in ("huber", None))
    np.testing.assert_allclose(huber.intervals, plain.intervals, rtol=1e-6)


@quiet
def test_only_the_sets_without_the_discrete_variable_lose_the_loss():
    known = Knowledge(before=[("x", "y")])
    huber, plain = (
        fit(chain(), known, loss).adjustments("x", "y").to_frame().set_index("adjusted_for")
        for loss in ("huber", None)
    )
    is_same = (huber["estimate"] - plain["estimate"]).abs() < 1e-12
    assert is_same.to_dict() == {(): True, ("m",): False}


@pytest.mark.parametrize("tiers", ["mxy", "xym"])
def test_a_discrete_variable_that_cannot_lie_between_costs_nothing(tiers):
    rng = np.random.default_rng(0)
    data = chain().assign(y=rng.standard_t(2, 1000))
    known = Knowledge(tiers=[[name] for name in tiers])
    huber, plain = (fit(data, known, loss).region("x", "y") for loss in ("huber", None))
    assert huber.width < 0.6 * plain.width


@pytest.mark.parametrize("draw", ["lognormal", "standard_cauchy", "normal"])
def test_a_long_tail_is_not_taken_for_a_discrete_mediator(draw):
    refused = 0
    for seed in range(100):
        errors = getattr(np.random.default_rng(seed), draw)(size=(500, 3))
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit(pd.DataFrame(errors, columns=[*"xmy"])).region("x", "y")
        refused += any("loss is not used" in str(one.message) for one in caught)
    assert refused <= 5


def test_a_target_is_warned_of_only_for_the_equations_that_it_reads():
    model = fit(chain())
    assert 0 in model.target_region(DirectEffect("x", "y"))
    for question in (
        lambda: model.target_region(MediatedEffect("x", "y", "m")),
        lambda: model.weights,
    ):
        with pytest.warns(jaxci.AssumptionWarning, match="not used for the direct effects on 'm',"):
            question()


@pytest.mark.parametrize("size", [20, 1000])
def test_a_rare_event_in_the_outcome_is_pointed_out(size):
    data = chain().assign(y=lambda rows: rows["y"] + (size - 20) * rows["m"] * (rows.index < 300))
    with pytest.warns(jaxci.AssumptionWarning, match="discounts a clump of outlying values of 'y'"):
        fit(data[["x", "y"]], Knowledge(before=[("x", "y")])).region("x", "y")


def test_a_binary_variable_does_not_fail_the_check_of_independent_errors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    m = 1.0 * (x + rng.normal(size=1000) > 0.5)
    assert fit({"x": x, "m": m, "y": m + rng.standard_t(3, 1000)}).check().pvalue > 0.001


@quiet
def test_a_loss_pools_a_regression_in_which_nothing_was_imputed():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=[*"xmy"])
    stack = pd.concat([data.assign(k=k, y=data["y"] + k * (data.index < 30)) for k in (1, 2)])
    pooled, single = fit(stack, imputation="k").region("x", "m"), fit(data).region("x", "m")
    np.testing.assert_allclose(pooled.intervals, single.intervals, rtol=1e-3)


def test_all_pairs_share_one_warning():
    with pytest.warns(jaxci.AssumptionWarning) as caught:
        fit(chain()).regions()
    (message,) = [str(one.message) for one in caught if "loss" in str(one.message)]
    assert "the effects of 'x' on 'm', of 'x' on 'y', since 'm' is discrete" in message
