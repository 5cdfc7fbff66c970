"""Regressions under a loss, against least squares, statsmodels and SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxci
from jaxci import Knowledge, Robust
from jaxci.study import simulate
from jaxci.targets import DirectEffect, MediatedEffect
from tests.inference.two_stage import reference

quiet = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
DATA = simulate(3, 300, density=1, effect=True, errors="lognormal").data
ONE_ORDER = Knowledge(orders=[[2, 0, 1]])
DESIGN = reference.columns(DATA, [2, 0])


def square(u):
    return u**2


def fitted(loss, data=DATA, **options):
    return jaxci.fit(data, Robust(math.inf), knowledge=ONE_ORDER, loss=loss, **options)


def huber_at(scale):
    model = sm.RLM(DATA[1].to_numpy(), DESIGN, sm.robust.norms.HuberT(1.345))
    return model.fit(start_scale=scale, update_scale=False, tol=1e-13, conv="coefs", maxiter=500)


def final_scale():
    previous, scale = (
        0,
        stats.median_abs_deviation(sm.OLS(DATA[1], DESIGN).fit().resid, scale="normal"),
    )
    while abs(scale - previous) > 0.01 * scale:
        previous, scale = scale, stats.median_abs_deviation(huber_at(scale).resid, scale="normal")
    return scale


@quiet
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"sample_weight": "w"},
        {"cluster": "school", "sample_weight": "w"},
        {"cluster": "school"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_squared_loss_is_least_squares(design):
    covariates = ["age", "school"] if list(design) == ["cluster"] else ["age"]
    data = reference.survey(0)[["x", "y", "a", "b", "age", *design.values()]]
    options = {"covariates": covariates, "knowledge": Knowledge(tiers=[["x"], ["b"], ["y"]])}
    models = [
        jaxci.fit(data, Robust(math.inf), loss=f, **options, **design) for f in (None, square)
    ]
    expected, actual = (model.adjustments("x", "y").to_frame().iloc[:, 1:] for model in models)
    np.testing.assert_allclose(actual, expected, rtol=1e-6)
    if len(design) != 1:
        expected, actual = (
            m.target_region(MediatedEffect("x", "y", ["b"])).intervals for m in models
        )
        np.testing.assert_allclose(actual, expected, rtol=1e-6)


@quiet
def test_huber_agrees_with_statsmodels():
    fit = huber_at(scale := final_scale())
    u = fit.resid / scale
    hessian = DESIGN.T * (np.abs(u) <= 1.345) @ DESIGN
    leverage = np.vecdot(DESIGN, np.linalg.pinv(DESIGN).T)
    scores = np.linalg.solve(hessian, DESIGN.T * np.clip(u, -1.345, 1.345) / np.sqrt(1 - leverage))
    dof = reference.own_error(DATA[1], DESIGN)[2]
    # The share of the residuals in the quadratic part is an estimate too.
    lost = 2 * (1 / np.mean(np.abs(u) <= 1.345) - 1) / 300
    margin = max(
        stats.t.isf(0.025, 1 / (1 / dof + lost)) * scale * np.linalg.norm(scores[-1]),
        stats.t.isf(0.025, 1 / (1 / 297 + lost)) * fit.bse[-1],
    )
    model = fitted("huber")
    expected = [fit.params[-1] + margin * np.array([-1, 1])]
    np.testing.assert_allclose(model.region(0, 1).intervals, expected, rtol=1e-6)
    np.testing.assert_allclose(model.target_region(DirectEffect(0, 1)).intervals, expected, 1e-6)
    assert model.weights.loc[1, 0] == pytest.approx(fit.params[-1]) and "huber" in repr(model)
    assert model.pvalue(0, 1, expected[0][1]) == pytest.approx(0.05, rel=1e-4)


@quiet
@pytest.mark.parametrize(
    "loss",
    [
        optax.log_cosh,
        lambda u: jnp.mean(jnp.log1p(u**2 / 4)),
        lambda u: -jnp.exp(-(u**2) / 9).sum(),
    ],
    ids=["log_cosh", "cauchy as a mean", "welsch as a sum"],
)
def test_any_loss_agrees_with_scipy(loss):
    scale = final_scale()
    with jax.enable_x64():
        total = jax.jit(
            jax.value_and_grad(lambda b: loss((DATA[1].values - DESIGN @ b) / scale).sum())
        )
        found = optimize.minimize(total, huber_at(scale).params, jac=True, tol=1e-11)
    assert fitted(loss).region(0, 1).estimate == pytest.approx(found.x[-1], rel=1e-6)


@quiet
def test_a_loss_that_reads_a_changed_setting_is_compiled_again():
    def loss(u):
        return optax.huber_loss(u, delta=delta)

    estimates = []
    for delta in (1.345, 1e3):  # noqa: B007
        estimates.append(fitted(loss).region(0, 1).estimate)
    assert estimates == pytest.approx([fitted(f).region(0, 1).estimate for f in ("huber", None)])


@quiet
def test_heavy_tails_give_a_narrow_region_that_covers():
    covered, ratios = 0, []
    for seed in range(60):
        drawn = simulate(4, 1000, effect=True, errors="lognormal", variance_ratio=9, seed=seed)
        region = jaxci.fit(drawn.data, "non_gaussian", loss="huber").region(0, 1)
        informed = jaxci.fit(drawn.data, "two_stage", knowledge=Knowledge(orders=[drawn.order]))
        covered += drawn.total_effects[1, 0] in region
        ratios.append(region.width / informed.region(0, 1).width)
    assert stats.binomtest(covered, 60, 0.95, alternative="less").pvalue > 0.01
    assert np.median(ratios) < 0.7


@quiet
def test_confounding_uses_least_squares_and_influence_the_loss():
    model = fitted("huber", DATA[:40])
    with pytest.warns(jaxci.AssumptionWarning, match="loss is not used for hidden confounders"):
        confounding = model.confounding(0, 1)
    assert str(confounding) == str(fitted(None, DATA[:40]).confounding(0, 1))
    without = fitted("huber", DATA[1:40]).region(0, 1).intervals[0]
    expected = np.subtract(without, model.region(0, 1).intervals[0])
    np.testing.assert_allclose(model.influence(0, 1).iloc[0], expected, atol=1e-7)


def test_dependent_errors_are_warned_of():
    data = simulate(3, 2000, density=1, errors="heteroscedastic").data
    known = Knowledge(orders=[simulate(3, 1, density=1).order])
    with pytest.warns(jaxci.AssumptionWarning, match="do not look independent.*Leave loss out"):
        model = jaxci.fit(data, Robust(math.inf), knowledge=known, loss="huber")
    assert model.check().pvalue < 0.001
    clean = simulate(4, 2000, errors="exponential").data
    assert jaxci.fit(clean, Robust(math.inf), loss="huber").check().pvalue > 0.001


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (jnp.abs, "no curvature"),
        (lambda u: jnp.maximum(0.3 * u, -0.7 * u) + u**2, "kink"),
        (jnp.log, "not finite"),
        (lambda u: jnp.abs(u) ** 1.5, "not finite"),
        (jnp.exp, "no minimum"),
        (lambda u: -(u**2), "no minimum"),
        (jnp.var, "each residual by itself"),
        (lambda u: np.square(u), "jax.numpy"),
        ("l1", "'huber'"),
    ],
)
def test_an_unsuitable_loss_is_refused(loss, message):
    with pytest.raises(ValueError, match=message):
        fitted(loss)


@quiet
def test_a_fit_that_fails_gives_no_region():
    data = DATA.copy()
    data.loc[0, 1] = 1e3
    with pytest.raises(jaxci.ConvergenceError, match="outliers included"):
        fitted(lambda u: u**2 + jnp.sqrt(400 - u**2), data).region(0, 1)
    x = np.repeat(np.linspace(-1, 1, 50), 2)
    y = x + np.tile([-0.3, 0.3], 50) * (np.arange(100) < 30)  # the other rows lie on the line
    with pytest.raises(jaxci.DataError, match="no robust scale"):
        jaxci.fit({"x": x, "y": y}, Robust(math.inf), loss="huber").region("x", "y")
    with pytest.raises(ValueError, match="center=True"):
        fitted("huber", center=False)


@quiet
@pytest.mark.parametrize("cluster", [None, "g"])
def test_a_binary_outcome_gets_least_squares(cluster):
    rng = np.random.default_rng(2)
    x = rng.uniform(-1, 1, 1000)
    m = 1.0 * (rng.random(1000) < 0.3 + 0.1 * x)
    data = {"x": x, "m": m, "y": m + rng.normal(size=1000)}
    data |= {"g": rng.integers(40, size=1000)} if cluster else {}
    options = {"knowledge": jaxci.Knowledge(tiers=[["x"], ["m"], ["y"]]), "cluster": cluster}
    plain, huber, squared = (
        jaxci.fit(data, jaxci.Robust(math.inf), loss=loss, **options)
        for loss in (None, "huber", jnp.square)
    )
    assert huber.region("x", "m") == plain.region("x", "m") and "'m' get least" in " ".join(
        repr(huber).split()
    )
    # The least squares equation and the M-estimate must list their units' scores in one order.
    through = jaxci.targets.MediatedEffect("x", "y", "m")
    found, expected = (one.target_region(through).intervals for one in (squared, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@quiet
@pytest.mark.parametrize(
    ("n", "count", "value"), [(2000, 4, 999), (2000, 40, 999), (200, 1, 1e7), (200, 3, -1e10)]
)
def test_gross_outliers_in_the_outcome_change_little(n, count, value):
    z, x, y = np.random.default_rng(0).normal(size=(3, n)).cumsum(axis=0)
    y[np.arange(count) * (n // count)] = value
    known = Knowledge(before=[("x", "y")])
    model = jaxci.fit(
        {"x": x, "y": y, "z": z}, Robust(math.inf), 0.05, ["z"], True, known, loss="huber"
    )
    low, high = sm.RLM(y, np.column_stack([x, z, np.ones(n)])).fit(conv="coefs").conf_int()[0]
    assert model.region("x", "y").intervals[0] == pytest.approx((low, high), abs=0.1 * (high - low))


@quiet
def test_a_scale_that_shrinks_to_zero_still_gives_a_region():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = 0.5 * x + rng.normal(size=300) * (rng.random(300) < 0.2)
    region = jaxci.fit({"x": x, "y": y}, Robust(math.inf), loss="huber").region("x", "y")
    assert 0.5 in region and 1e-8 < region.width < 0.02


@quiet
@pytest.mark.parametrize("seed", range(12))
def test_two_way_clusters_ignore_the_order_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(144), 12)
    x = rng.normal(size=144) + rng.normal(size=12)[firm]
    slope = 1 + 0.5 * rng.normal(size=12)[firm] + 0.5 * rng.normal(size=12)[year]
    y = slope * x + rng.standard_t(3, 144)
    data = pd.DataFrame({"x": x, "y": y, "firm": firm, "year": year})
    first, *others = (
        jaxci.fit(table, Robust(math.inf), cluster=["firm", "year"], loss="huber").region("x", "y")
        for table in (data, data[::-1], data.sample(frac=1, random_state=seed))
    )
    for other in others:
        np.testing.assert_allclose(other.intervals, first.intervals, rtol=1e-7)


def fits_under_a_nearly_absolute_loss(softness, tables):
    """Yield the models of independent tables, in each of which the effect of 0 on 1 is 0.5."""

    def nearly_absolute(u):
        return jnp.sqrt(u**2 + softness)

    known = Knowledge(before=[(0, 1)])
    for seed in range(tables):
        rows = np.random.default_rng(seed).normal(size=(200, 2)) @ [[1, 0.5], [0, 1]]
        yield jaxci.fit(rows, Robust(math.inf), knowledge=known, loss=nearly_absolute)


@quiet
@pytest.mark.parametrize(("softness", "tables", "min_answered"), [(1e-4, 200, 200), (1e-6, 90, 30)])
def test_a_nearly_absolute_loss_keeps_its_level(softness, tables, min_answered):
    """At a softness of 1e-6, about half of the tables are refused. The rest must be covered."""
    covered = []
    for model in fits_under_a_nearly_absolute_loss(softness, tables):
        try:
            covered.append(0.5 in model.region(0, 1))
        except ValueError as error:
            assert "hardly any curvature" in str(error)
    assert len(covered) >= min_answered
    assert covered.count(False) <= stats.binom.isf(0.01, len(covered), 0.05)


@quiet
def test_a_loss_that_is_curved_only_in_the_exactly_fitted_rows_is_refused():
    for model in fits_under_a_nearly_absolute_loss(1e-10, 20):
        with pytest.raises(ValueError, match=r"hardly any curvature.*'huber'"):
            model.region(0, 1)
