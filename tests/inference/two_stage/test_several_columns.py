"""Categories and curved variables beside targets, constraints, knowledge and the checks."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci import Knowledge, Robust
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect
from tests.inference.two_stage.test_real_tables import confounded, fit, quiet, said

TIERS = [["z"], ["x"], ["y"]]
CURVED = confounded(0).drop(columns="other")
X_ON_Y = TotalEffect("x", "y")


def trial(seed=0, n=600):
    """The arm mediates the effect of x, through its last level."""
    x, u, e = np.random.default_rng(seed).normal(size=(3, n))
    arm = np.array([*"ABC"])[np.digitize(x + u, [-0.5, 0.5])]
    return pd.DataFrame({"x": x, "arm": arm, "y": 0.5 * x + 3 * (arm == "C") + e})


@quiet
def test_only_a_total_effect_does_without_its_causes_spline():
    model = fit(CURVED, Knowledge(tiers=TIERS), curved="z")
    assert 0.5 in model.target_region(DirectEffect("x", "y"))
    total = model.target_region(TotalEffect("z", "y"))
    assert total.estimate == pytest.approx(np.polyfit(CURVED.z, CURVED.y, 1)[0])
    for target in (
        DirectEffect("z", "y"),
        MediatedEffect("z", "y", "x"),
        X_ON_Y - TotalEffect("z", "y"),
    ):
        with pytest.raises(ValueError, match="weight of 'z'"):
            model.target_region(target)
    with pytest.raises(ValueError, match="weight of 'z'"):
        model.joint_region(X_ON_Y, TotalEffect("z", "y"))


@quiet
def test_naming_a_level_does_not_make_its_category_a_mediator():
    model = fit(trial(), Knowledge(tiers=[["x"], ["arm"], ["y"]]))
    with pytest.raises(ValueError, match="weight of 'arm'"):
        model.joint_region(X_ON_Y, TotalEffect("arm=B", "y"))
    assert (0.5, 3) in model.joint_region(DirectEffect("x", "y"), TotalEffect("arm=C", "y"))


@pytest.mark.parametrize("bounds", [None, {("x", "y"): (0, math.inf)}])
def test_targets_and_bounded_regions_are_warned_of_a_curve(bounds):
    model = fit(CURVED, Knowledge(before=[("x", "y")], bounds=bounds), covariates=["z"])
    for call in (lambda: model.region("x", "y"), lambda: model.target_region(2 * X_ON_Y)):
        assert said(call).count("does not adjust for 'z'") == 1


def test_a_curve_between_the_mediator_and_the_outcome_is_warned_of():
    data = confounded(1).rename(columns={"x": "m", "other": "x"})
    data = data.assign(m=data.m + 3 * data.x, y=data.y + 1.5 * data.x)
    model = fit(data, Knowledge(tiers=[["x"], ["m"], ["y"]]), covariates=["z"])
    assert "does not adjust for 'z'" in said(lambda: model.target_region(DirectEffect("x", "y")))


@pytest.mark.parametrize("curve", [lambda z: 2.0 * (z > 0), lambda z: np.sin(3 * z)])
@pytest.mark.parametrize("covariates", [["z", "other"], ["other"]])
def test_a_spline_that_is_too_stiff_is_warned_of(curve, covariates):
    known = Knowledge(tiers=TIERS[len(covariates) - 1 :])
    model = fit(confounded(0, curve=curve), known, covariates=covariates, curved="z")
    assert "too stiff to adjust for 'z':" in said(lambda: model.region("x", "y"))


@quiet
def test_bounds_beside_several_columns():
    def bounded(edge, tiers=TIERS):
        return fit(CURVED, Knowledge(tiers=tiers, bounds={edge: (0, 0.5)}), curved="z")

    assert bounded(("x", "y")).region("x", "y").intervals[0][1] == pytest.approx(0.5)
    with pytest.raises(ValueError, match="'z' is a category or curved"):
        bounded(("z", "y"))
    with pytest.warns(jaxci.SearchLimitWarning) as caught:
        found = bounded(("x", "y"), TIERS[1:]).region("x", "y")
    assert "leaves the constraints out" in str(caught[0].message) and not found.exact
    assert found.intervals == fit(CURVED, curved="z").region("x", "y").intervals


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: fit(t, Knowledge(forbidden=[("arm=B", "y")])), "one level of a category"),
        (lambda t: fit(t, Knowledge(bounds={("x", "arm"): (0, 1)})), "no single weight"),
        (lambda t: fit(t.assign(arm=t.arm == "C")).region("arm=C", "y"), "Use 'arm' in place of"),
        (
            lambda t: fit(t).target_region(TotalEffect("arm=C", "y") - TotalEffect("arm=B", "y")),
            "To compare two levels",
        ),
        (lambda t: fit(t, center=False), "needs an intercept"),
        (lambda t: fit(t.assign(arm=t.arm.mask(t.index < 9, " "))), "9 in 'arm'"),
        (lambda t: fit(pd.concat({1: t, 2: t}, names=[".imp"])), "stacked imputations"),
        (
            lambda t: fit(
                pd.concat([t.assign(k=1), t.assign(k=2, arm=t.arm.mask(t.index < 2, "D"))]),
                imputation="k",
            ),
            "'D' of 'arm' occurs in only some",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(trial())


def test_a_file_sorted_by_a_category_is_not_warned_of():
    data = trial().sort_values("arm", ascending=False, kind="stable")
    assert "from one row to the next" not in said(lambda: fit(data))


@pytest.mark.parametrize("binary", [False, True])
def test_a_file_sorted_by_the_outcome_of_a_category_is_not_warned_of(binary):
    for seed in range(10):
        data = trial(seed, 2000).sort_values("y")
        data = data.assign(arm=data.arm == "C") if binary else data
        assert "independent" not in said(lambda data=data: fit(data))


@quiet
@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["AA", "Aa", "aa", "B", "C"]])
def test_levels_that_differ_only_in_case_are_all_adjusted_for(levels):
    rng = np.random.default_rng(0)
    codes = rng.integers(len(levels), size=500)
    x = codes + rng.normal(size=500)
    data = {"z": np.array(levels)[codes], "x": x, "y": 0.5 * x + codes + rng.normal(size=500)}
    with pytest.warns(jaxci.DataWarning, match="kept apart: 'AA', 'Aa', 'aa'"):
        model = fit(data, Knowledge(tiers=TIERS))
    expected = fit(data, covariates=["z"]).region("x", "y")
    np.testing.assert_allclose(model.region("x", "y").intervals, expected.intervals)


@quiet
def test_every_result_names_the_reference_level():
    data = trial()
    model = fit(data, Knowledge(tiers=[["x"], ["arm"], ["y"]]))
    direct = DirectEffect("arm=C", "y")
    results = [
        model.region("arm=C", "y").to_dict(),
        model.regions(),
        model.profile("arm=C", "y", [3.0]).target,
        model.adjustments("arm=C", "y"),
        model.confounding("arm=C", "y"),
        model.target_region(direct),
        model.target_region(2 * direct),
    ]
    assert all("against arm=A" in str(result) for result in results)
    assert "against" not in str(model.region("x", "y"))
    without_a = fit(
        data.assign(w=data.arm != "A", arm=data.arm.mask(data.x > 2, "D")), sample_weight="w"
    )
    assert "against arm=B" in str(without_a.region("arm=C", "y"))
    reordered = data.astype({"arm": pd.CategoricalDtype([*"BAC"])})
    assert "against arm=B" in str(fit(reordered).region("arm=C", "y"))


@quiet
def test_a_level_of_one_row_has_little_influence_on_other_causes():
    data = trial()
    data.loc[5, "arm"] = "D"
    changes = fit(data, Knowledge(tiers=[["arm"], ["x"], ["y"]])).influence("x", "y")
    assert changes.loc[5].abs().max() < 0.001


def test_a_cause_that_is_outlying_only_given_its_adjustment_set():
    z, u, e = np.random.default_rng(0).normal(size=(3, 500))
    x = 10 * z + u + 100 * (np.arange(500) == 7)
    model = fit(pd.DataFrame({"z": z, "x": x, "y": x + 10 * z + e}), Knowledge(tiers=TIERS))
    assert "the row 7" in said(lambda: model.region("x", "y"))


@quiet
def test_the_check_does_not_blame_a_method_that_assumes_no_equal_variances():
    assert "do not rest on that assumption" in str(fit(CURVED).check())
    assert "do not rest on" not in str(jaxci.fit(CURVED, Robust()).check())


@quiet
def test_exports_say_what_the_estimate_adjusts_for():
    model = fit(confounded(0, curve=abs), covariates=["other"])
    slopes = model.adjustments("x", "y").to_frame()["estimate"]
    row = model.regions([("x", "y")]).to_frame().iloc[0]
    for found in (row, model.region("x", "y").to_dict()):
        assert found["estimate_adjusted_for"] == ["other"]
        assert found["estimate_range"] == pytest.approx([slopes.min(), slopes.max()])


def warnings_of_fit(data, tiers, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxci.fit(data, jaxci.Robust(math.inf), knowledge=Knowledge(tiers=tiers), **options)
    return [str(one.message) for one in caught]


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}], ids=str)
def test_the_checks_of_the_residuals_see_every_column(options):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        arm, z, error = rng.integers(4, size=400), rng.uniform(-2, 2, 400), rng.normal(size=400)
        arm = np.sort(arm) if seed % 2 else arm
        trial = {"arm": pd.Categorical(arm), "y": arm + error}
        assert warnings_of_fit(trial, [["arm"], ["y"]], **options) == []
        curve = {"z": z, "y": z + z**2 + error}
        assert warnings_of_fit(curve, [["z"], ["y"]], curved="z", **options) == []


@pytest.mark.parametrize("noisy", range(4))
def test_any_arm_with_a_larger_spread_is_noticed(noisy):
    rng = np.random.default_rng(0)
    arm = rng.integers(4, size=400)
    trial = {"arm": pd.Categorical(arm), "y": rng.normal(size=400) * np.where(arm == noisy, 4, 1)}
    (message,) = warnings_of_fit(trial, [["arm"], ["y"]])
    assert "'y' are heteroscedastic" in message
