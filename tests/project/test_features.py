"""The manual's table of methods and features is true, cell by cell.

Each feature has a check, which takes a method. For a "yes" in the table, the check must pass. For a
"no", it must raise the method's refusal, so each check starts by using its own feature.
"""

import functools
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxci
import jaxci.methods
from jaxci import Knowledge, Robust
from jaxci.targets import DirectEffect

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxci.AssumptionWarning", "ignore::jaxci.SearchLimitWarning"
)

PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text("utf-8")
N = 400
ALPHA = 0.05
ORDER = (2, 0, 1)
EFFECT = 1.0  # of 0 on 1 in STRONG
WEAK_EFFECT = 0.2
# Every method can tell the order from these data. Variable 2 confounds the effect of 0 on 1.
STRONG = jaxci.study.simulate(
    3, N, errors="uniform", weights=[[0, 0, 1.5], [EFFECT, 0, 1], [0, 0, 0]]
).data
# No method can tell it from these, which follow the chain 2 → 0 → 1.
WEAK = jaxci.study.simulate(3, N, weights=[[0, 0, 0.2], [WEAK_EFFECT, 0, 0], [0, 0, 0]]).data
DIRECT = DirectEffect(2, 1)  # in STRONG it is 1, and the total effect is 2.5
GROUPS = np.arange(N) // 4


@functools.cache
def strong(method):
    return jaxci.fit(STRONG, method)


@functools.cache
def weak(method):
    return jaxci.fit(WEAK, method)


def ends(region):
    """Return the lowest and the highest endpoint of a region's intervals."""
    return np.array([region.intervals[0][0], region.intervals[-1][1]])


def is_zero_alone(region):
    return region.includes_zero and not region.intervals


def assert_same(region, expected):
    np.testing.assert_allclose(region.intervals, expected.intervals, rtol=0, atol=1e-6)
    assert region.includes_zero == expected.includes_zero


def slopes(data, response, regressors, weights=1):
    """Return the slopes and the residuals of a least-squares regression with an intercept."""
    design = np.column_stack([np.ones(len(data)), data[list(regressors)]])
    coefficients = np.linalg.solve(design.T * weights @ design, design.T * weights @ data[response])
    return coefficients[1:], data[response] - design @ coefficients


def true_order_fit(model):
    """Return the least-squares weights in the true order, on the rows that the model tests."""
    data = STRONG[np.asarray(model.method.evaluate)] if model.method.name == "slrt" else STRONG
    weights = np.zeros((3, 3))
    weights[0, [2]] = slopes(data, 0, [2])[0]
    weights[1, [0, 2]] = slopes(data, 1, [0, 2])[0]
    return weights


def known_order(method):
    """Return knowledge of the true order, unless the method would refuse it."""
    return None if method == "partial" else Knowledge(orders=[ORDER])


def check_region(method):
    model = strong(method)
    region = model.region(0, 1)
    assert EFFECT in region and 0 not in region
    assert ends(region).mean() == approx(true_order_fit(model)[1, 0])
    assert is_zero_alone(model.region(1, 0))
    assert 0 in weak(method).region(0, 1)


def check_profile(method):
    psi = np.linspace(0, 2, 101)
    profile = strong(method).profile(0, 1, psi)
    region = strong(method).region(0, 1)
    assert (profile.pvalue >= ALPHA).tolist() == [value in region for value in psi]
    assert psi[profile.statistic.argmin()] == approx(region.estimate, abs=0.01)


def check_pvalue(method):
    model = strong(method)
    assert model.pvalue(1, 0) > ALPHA > model.pvalue(0, 1)
    assert [model.pvalue(0, 1, end) for end in ends(model.region(0, 1))] == approx([ALPHA] * 2)


def check_simultaneous(method):
    regions = strong(method).regions(simultaneous=True)
    for pair in [(2, 0), (2, 1), (0, 1)]:
        single = strong(method).region(*pair)
        if method == "slrt":  # which always tests all the weights at once
            assert_same(regions[pair], single)
        else:
            assert ends(regions[pair])[0] < ends(single)[0] < ends(single)[1]
            assert ends(single)[1] < ends(regions[pair])[1]


def check_check(method):
    check = strong(method).check()
    assert check.pvalue > ALPHA
    errors = slopes(STRONG, 1, [0, 2])[1]
    assert check.variances[1] == approx(errors.var(), rel=0.01)
    # Both assumptions fail if the last error is far larger, and depends on a parent.
    violating = STRONG.copy()
    violating[1] += 3 * STRONG[0].abs() * errors
    assert jaxci.fit(violating, method).check().pvalue < 0.001


def check_precedence(method):
    assert set(strong(method).precedence()) == {(2, 0), (2, 1), (0, 1)}
    assert not weak(method).precedence()


def check_sensitivity(method):
    regions = strong(method).sensitivity(0, 1, [1, math.inf]).regions
    for ratio, region in regions.items():
        assert_same(region, strong(Robust(ratio)).region(0, 1))
    assert 0 not in regions[1] and 0 in regions[math.inf]


def check_confounding(method):
    confounding = strong(method).confounding(0, 1)
    unconfounded = strong(Robust(math.inf)).region(0, 1)
    assert_same(confounding.region(0), unconfounded)
    assert confounding.region(0.1).width > unconfounded.width
    assert confounding.robustness_value == 0  # only knowledge can give the direction
    if method != "partial":
        known = Knowledge(orders=[ORDER])
        confounding = jaxci.fit(STRONG, method, knowledge=known).confounding(0, 1)
        value = confounding.robustness_value
        assert 0 not in confounding.region(0.99 * value) and 0 in confounding.region(1.01 * value)


def check_target_region(method):
    region = strong(method).target_region(DIRECT)
    assert 1 in region and 2.5 not in region and 0 not in region
    assert ends(region).mean() == approx(true_order_fit(strong(method))[1, 2])


def check_target_pvalue(method):
    model = strong(method)
    assert model.target_pvalue(DIRECT, 1) > ALPHA
    pvalues = [model.target_pvalue(DIRECT, end) for end in ends(model.target_region(DIRECT))]
    assert pvalues == approx([ALPHA] * 2, rel=1e-4)


def check_joint_region(method):
    model = strong(method)
    targets = DirectEffect(0, 1), DIRECT
    joint = model.joint_region(*targets)
    assert joint.estimate == approx(true_order_fit(model)[1, [0, 2]])
    assert (EFFECT, 2.5) not in joint
    # Each printed projection contains its target's own region, and is not much wider. Testing a
    # point inside the region would compile another solver, which takes several seconds.
    projections = np.array(re.findall(r"within +\[(.+), (.+)\]", str(joint)), float)
    for target, (low, high) in zip(targets, projections, strict=True):
        single = model.target_region(target)
        if method == "slrt":  # which always tests all the weights at once
            assert [low, high] == approx(ends(single), abs=5e-4)
        else:
            assert low < ends(single)[0] and ends(single)[1] < high < low + 1.5 * single.width


def assert_puts_1_last(model):
    """The knowledge rules out an effect of 1 on 0, which the weak data alone leave possible."""
    assert is_zero_alone(model.region(1, 0)) and weak(model.method.name).region(1, 0).intervals
    assert WEAK_EFFECT in model.region(0, 1)


def check_tiers(method):
    assert_puts_1_last(jaxci.fit(WEAK, method, knowledge=Knowledge(tiers=[[0], [1]])))


def check_forbidden(method):
    assert_puts_1_last(jaxci.fit(WEAK, method, knowledge=Knowledge(forbidden=[(1, 0), (1, 2)])))


def check_graphs(method):
    graphs = [[(2, 0), (0, 1)], [(0, 2), (0, 1)]]
    assert_puts_1_last(jaxci.fit(WEAK, method, knowledge=Knowledge(graphs=graphs)))


def check_bounds(method):
    # In the true order the total effect of 0 on 1 is the direct one, so the bound cuts its region.
    known = Knowledge(bounds={(0, 1): (0, EFFECT)})
    low, high = ends(jaxci.fit(STRONG, method, knowledge=known).region(0, 1))
    unbounded = strong(method).region(0, 1)
    assert high == approx(EFFECT) and high < ends(unbounded)[1]
    assert low == approx(ends(unbounded)[0], abs=0.1 * unbounded.width)


def check_order(method):
    assert strong(method).order == ORDER


def check_weights(method):
    np.testing.assert_allclose(strong(method).weights, true_order_fit(strong(method)), atol=1e-8)


def check_orders(method):
    assert strong(method).orders() == [ORDER]
    orders = weak(method).orders()
    assert ORDER in orders and len(set(orders)) == len(orders) > 1


def check_count_orders(method):
    assert strong(method).count_orders() == 1
    assert weak(method).count_orders() == len(weak(method).orders()) > 1


def check_adjustments(method):
    table = weak(method).adjustments(0, 1).to_frame()
    assert sorted(table["adjusted_for"]) == [(), (2,)]
    expected = [slopes(WEAK, 1, [0, *members])[0][0] for members in table["adjusted_for"]]
    assert table["estimate"].tolist() == approx(expected)
    assert [table["low"].min(), table["high"].max()] == approx(ends(weak(method).region(0, 1)))


def check_surface(method):
    psi = [0.1, 0.2, 0.3]
    surface = weak(method).surface(0, 1, psi)
    assert sorted(surface.orders) == [(0, 1, 2), (0, 2, 1), (2, 0, 1)]
    assert surface.statistic.min(axis=0) == approx(weak(method).profile(0, 1, psi).statistic)


def check_solver(method):
    assert_same(strong(method).region(0, 1, solver="path_sum"), strong(method).region(0, 1))


def check_influence(method):
    changes = strong(method).influence(0, 1)
    row = changes["high"].abs().idxmax()
    refitted = jaxci.fit(STRONG.drop(index=row), method).region(0, 1)
    expected = ends(refitted) - ends(strong(method).region(0, 1))
    # The LRT's changes are first-order approximations. The other methods refit the largest.
    assert changes.loc[row].tolist() == approx(expected, rel=0.1 if method == "lrt" else 1e-6)


def check_fit_covariance(method):
    region = jaxci.fit_covariance(STRONG.cov(), N, method).region(0, 1)
    # Without the rows, `robust` has only the classical standard errors, as `two_stage` does.
    assert_same(region, strong("two_stage" if method == "robust" else method).region(0, 1))


def repeated_rows():
    """Return four copies of each row. Taken as independent, they would halve a region's width."""
    return STRONG.loc[STRONG.index.repeat(4)].reset_index(names="copy_of")


def check_cluster(method):
    region = jaxci.fit(repeated_rows(), method, cluster="copy_of").region(0, 1)
    assert region.width == approx(strong(method).region(0, 1).width, rel=0.1)


def check_sample_weight(method):
    weights = 1 + GROUPS % 2
    region = jaxci.fit(STRONG.assign(w=weights), method, sample_weight="w").region(0, 1)
    assert region.estimate == approx(slopes(STRONG, 1, [0, 2], weights)[0][0])
    assert ends(region).mean() == approx(region.estimate)


def check_loss(method):
    data = STRONG.copy()
    data.loc[slopes(STRONG, 0, [2])[1].nlargest(4).index, 1] += 100
    region = jaxci.fit(data, method, loss="huber", knowledge=known_order(method)).region(0, 1)
    assert slopes(data, 1, [0, 2])[0][0] > EFFECT + 1  # the outliers ruin least squares
    assert EFFECT in region and region.width < 0.5


def assert_removes_bias(method, confounder, data, **options):
    """Add a confounder of 0 and 1 that a linear model misses, and that the options allow for."""
    data = data.copy()
    data[0] += confounder
    data[1] += (EFFECT + 2) * confounder
    known = None if method == "partial" else Knowledge(tiers=[data.columns[2:], [0], [1]])
    region = jaxci.fit(data, method, knowledge=known, **options).region(0, 1)
    assert EFFECT in region and slopes(data, 1, [0, 2])[0][0] not in region


def check_curved(method):
    assert_removes_bias(method, STRONG[2] ** 2, STRONG, curved=[2])


def check_categories(method):
    site = np.tile([*"abcd"], N // 4)
    assert_removes_bias(method, 3.0 * (site == "b"), STRONG.assign(site=site))


def check_imputation(method):
    # The effect is larger by 0.2 in the second data set. Rubin's rules average the estimates, and
    # add the variance between them.
    second = STRONG.copy()
    second[1] += 0.2 * STRONG[0]
    stacked = pd.concat([STRONG.assign(m=1), second.assign(m=2)])
    known = known_order(method)
    region = jaxci.fit(stacked, method, imputation="m", knowledge=known).region(0, 1)
    first = jaxci.fit(STRONG, method, knowledge=known).region(0, 1)
    assert region.estimate == approx(first.estimate + 0.1)
    assert region.width > first.width + 0.2


def check_two_way_clusters(method):
    # The batches separate the copies of a row, so only the second way of clustering joins them.
    data = repeated_rows().assign(batch=np.arange(4 * N) % 101)
    region = jaxci.fit(data, method, cluster=["batch", "copy_of"]).region(0, 1)
    assert region.width == approx(strong(method).region(0, 1).width, rel=0.1)


def check_condition(method):
    # The experiment raises variable 0 by 10, and variable 1 follows.
    moved = WEAK[:100] + np.array([10, 10 * WEAK_EFFECT, 0])
    data = pd.concat([WEAK.assign(c="none"), moved.assign(c="raised")])
    model = jaxci.fit(data, method, condition="c", intervened={"none": [], "raised": [0]})
    assert_puts_1_last(model)


def check_step_test(method):
    model = jaxci.fit(WEAK, method, step_test=lambda rows, before, k: float(k != 1 or 0 in before))
    assert_puts_1_last(model)


def check_lags(method):
    walks = STRONG.cumsum()
    past = walks.shift().add_prefix("past ")
    by_hand = jaxci.fit(walks.join(past)[1:], method, covariates=list(past))
    region = jaxci.fit(walks, method, lags=1).region(0, 1)
    assert_same(region, by_hand.region(0, 1))
    assert EFFECT in region and 0 not in region


def check_impulse_response(method):
    # In a random walk, a shock stays for ever.
    response = jaxci.fit(STRONG.cumsum(), method, lags=1).impulse_response(0, 1, 2)
    assert all(EFFECT in region and 0 not in region for region in response.values())


CHECKS = {
    name.removeprefix("check_"): check
    for name, check in list(globals().items())
    if name.startswith("check_")
}
# The table names these two in words, in its last row.
NOT_IN_BACKTICKS = ("categories", "two_way_clusters")


def cells():
    lines = re.search(r"^\| feature \|.*?\n\n", PAGE, re.DOTALL | re.MULTILINE)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:-1])
    for features, *claims in rows:
        for feature in re.findall(r"`(\w+)`", features):
            for method, claim in zip(header[1:], claims, strict=True):
                yield feature, method.strip("`"), claim


@pytest.mark.parametrize("feature", ["curved", "imputation", *NOT_IN_BACKTICKS])
def test_what_needs_an_infinite_ratio(feature):
    CHECKS[feature](Robust(math.inf))
    for method in jaxci.methods.METHODS:
        with pytest.raises(ValueError, match=r"Robust\(math.inf\)"):
            CHECKS[feature](method)


def test_the_table_has_every_method_and_feature():
    features = set(CHECKS) - set(NOT_IN_BACKTICKS)
    expected = {(feature, method) for feature in features for method in jaxci.methods.METHODS}
    assert {cell[:2] for cell in cells()} == expected


@pytest.mark.parametrize(("feature", "method", "claim"), list(cells()))
def test_each_cell(feature, method, claim):
    refusal = re.fullmatch(r"(?:no|at ρ = ∞) \((\d)\)", claim)
    if refusal:
        assert f"\n{refusal[1]}. " in PAGE, "A refusal needs its reason."
        with pytest.raises(ValueError, match=r"does not offer .*, since|needs the rows"):
            CHECKS[feature](method)
    else:
        assert claim == "yes"
        CHECKS[feature](method)
