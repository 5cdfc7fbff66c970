"""Curves, categories, imputations, two-way clusters and benchmarks, against plain regressions."""

import itertools
import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.imputation.bayes_mi import MI

import jaxci
from jaxci import Knowledge, Robust
from jaxci.study import simulate
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect
from tests.inference.two_stage import reference

quiet = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
X_FIRST = Knowledge(before=[("x", "y")])


def fit(data, knowledge=X_FIRST, **options):
    return jaxci.fit(data, Robust(math.inf), knowledge=knowledge, **options)


def assert_level(covered):
    assert stats.binomtest(sum(covered), len(covered), 0.95, alternative="less").pvalue > 0.01


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(one.message) for one in caught)


def confounded(seed, n=2000, curve=np.square):
    z, u, e, other = np.random.default_rng(seed).normal(size=(4, n))
    x = curve(z) + u
    return pd.DataFrame({"x": x, "y": 0.5 * x + curve(z) + e, "z": z, "other": other})


@pytest.mark.parametrize("covariates", [["z", "other"], ["other"], []])
@pytest.mark.parametrize("n", [300, 20_000])
def test_a_curved_confounder_is_named_with_its_remedy(covariates, n):
    data = confounded(0, n)
    message = said(lambda: fit(data, covariates=covariates).region("x", "y"))
    assert "does not adjust for 'z':" in message and "curved=['z']" in message
    if "z" in covariates:
        assert said(lambda: fit(data, covariates=covariates, curved="z").region("x", "y")) == ""


@pytest.mark.parametrize("open_variable", [False, True])
def test_many_slight_curves_are_named_together(open_variable):
    rng = np.random.default_rng(0)
    z = pd.DataFrame(rng.normal(size=(2000, 20))).add_prefix("z")
    u, e, other = rng.normal(size=(3, 2000))
    bend = 0.07 * (z**2).sum(axis=1)
    data = z.assign(x=bend + u, y=0.5 * (bend + u) + bend + e)
    data = data.assign(other=other) if open_variable else data
    message = said(lambda: fit(data, covariates=list(z)).region("x", "y"))
    named = [name for name in z if repr(name) in message]
    assert 0.5 in fit(data, covariates=list(z), curved=named).region("x", "y")


def test_a_strong_curve_is_found_in_few_rows():
    messages = [
        said(lambda s=seed: fit(confounded(s, 75), covariates=["z", "other"]).region("x", "y"))
        for seed in range(40)
    ]
    assert sum("does not adjust for 'z'" in one for one in messages) >= 35


@quiet
@pytest.mark.parametrize("curve", [np.square, np.abs, np.exp, lambda z: np.sin(2 * z)])
def test_a_spline_restores_the_coverage(curve):
    tables = (confounded(seed, curve=curve) for seed in range(100))
    assert_level([0.5 in fit(t, covariates=["z"], curved=["z"]).region("x", "y") for t in tables])


@pytest.mark.parametrize("errors", ["gaussian", "exponential", "lognormal", "t5"])
def test_linear_tables_are_seldom_warned_of(errors):
    def message(seed):
        data = simulate(5, [100, 2000][seed % 2], 0.8, effect=True, errors=errors, seed=seed).data
        return said(lambda: fit(data, Knowledge(before=[(0, 1)])).region(0, 1))

    alarms = sum(
        "straight line" in one or "average slope" in one for one in map(message, range(60))
    )
    assert alarms <= stats.binom.isf(0.01, 60, 0.01)


def test_a_curve_that_is_significant_but_moves_nothing_is_not_warned_of():
    z, x, e = np.random.default_rng(0).normal(size=(3, 50_000))
    data = {"x": x + z, "y": x + z**2 + e, "z": z}
    assert said(lambda: fit(data, covariates=["z"]).region("x", "y")) == ""


def test_a_curved_effect_is_an_average_slope():
    x, e = np.random.default_rng(0).normal(size=(2, 1000))
    with pytest.warns(jaxci.AssumptionWarning, match="average slope"):
        fit({"x": x, "y": x + 0.5 * x**2 + e}).region("x", "y")


@quiet
def test_a_curved_variable_moves_as_one_and_enters_as_itself_in_its_own_pair():
    data = confounded(1, 500)
    model = fit(data, curved=["z", "x", "y"])
    sets = model.adjustments("x", "y").to_frame().set_index("adjusted_for")
    assert sorted(sets.index) == [(), ("other",), ("z",), ("z", "other")]
    z = data["z"]
    spline = data.assign(a=z**2, b=z**3, c=np.maximum(z - z.median(), 0) ** 3)
    expected = reference.interval(data["y"], reference.columns(spline, [*"zabc", "x"]))
    np.testing.assert_allclose(sets.loc[[("z",)], ["low", "high"]], [expected])
    known = Knowledge(tiers=[["z"], ["x"], ["y"], ["other"]])
    for curved, target in ((["z", "y"], DirectEffect), (["z", "x"], TotalEffect)):
        found = fit(data, known, curved=curved).target_region(target("x", "y"))
        np.testing.assert_allclose(found.intervals, [expected], rtol=1e-6)
    with pytest.raises(ValueError, match=r"weight of 'z'.*curved"):
        fit(data, curved="z").target_region(MediatedEffect("x", "y", ["z"]))


def trial(seed=0, n=400):
    rng = np.random.default_rng(seed)
    arm, site = rng.integers(3, size=n), rng.integers(4, size=n)
    x = rng.normal(size=n) + site % 2
    y = np.array([0, 1, -0.5])[arm] + 0.5 * x + (site == 1) + rng.normal(size=n)
    return pd.DataFrame(
        {"arm": np.array([*"ABC"])[arm], "x": x, "site": np.array([*"pqrs"])[site], "y": y}
    )


@quiet
def test_a_category_as_the_cause_and_as_an_open_variable():
    data = trial().assign(w=np.random.default_rng(1).uniform(0.5, 2, 400))
    model = fit(data, Knowledge(tiers=[["arm", "x", "site"], ["y"]]), sample_weight="w")
    assert model.variables == ("arm", "x", "site", "y") and "arm, against A" in repr(model)
    coded = data.assign(B=data["arm"] == "B", C=data["arm"] == "C")
    for level, other in ("BC", "CB"):
        table = model.adjustments(f"arm={level}", "y").to_frame()
        assert sorted(table["adjusted_for"]) == [(), ("site",), ("x",), ("x", "site")]
        for row in table.itertuples():
            numbers = ["x"] * ("x" in row.adjusted_for)
            design = reference.columns(
                coded, [*numbers, other, level], ["site"] * ("site" in row.adjusted_for)
            )
            expected = reference.interval(data["y"], design, weights=data["w"].to_numpy())
            np.testing.assert_allclose([row.low, row.high], expected)
        region = model.region(f"arm={level}", "y")
        assert region.cause == f"arm={level}" and region.estimate == pytest.approx(
            table["estimate"][table["adjusted_for"] == ()].item()
        )
        assert model.pvalue(region.cause, "y", region.intervals[0][0]) == pytest.approx(0.05)
    design = reference.columns(coded, ["x", "B", "C"], ["site"])
    expected = reference.interval(data["y"], design, weights=data["w"].to_numpy())
    direct = model.target_region(DirectEffect("arm=C", "y"))
    np.testing.assert_allclose(direct.intervals, [expected], rtol=1e-6)
    assert len(model.regions()) == 2 * 2 + 3 * 2 + 2 and ("site", "y") in model.precedence()
    assert len(model.influence("arm=C", "y")) == 400


@pytest.mark.filterwarnings("ignore::jaxci.SearchLimitWarning", "ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("cause", ["arm=C", "x"])
def test_the_search_of_too_many_sets_keeps_columns_together(cause):
    data = trial().join(pd.DataFrame(np.random.default_rng(2).standard_t(3, (400, 5))))
    options = {"knowledge": Knowledge(before=[("arm", "y")]), "curved": ["x", "y", 0]}
    listed = fit(data, **options).adjustments(cause, "y")
    searched = fit(data, **options, max_work=20_000).adjustments(cause, "y")
    assert listed.complete and not searched.complete
    ((low, high),), ((least, most),) = searched.region.intervals, listed.region.intervals
    assert low <= least + 1e-9 and most - 1e-9 <= high
    both = searched.to_frame().merge(listed.to_frame(), on="adjusted_for")
    assert len(both) == len(searched.to_frame())
    np.testing.assert_allclose(both["high_x"], both["high_y"])


@quiet
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.region("arm", "y"), "against 'A': use 'arm=B', 'arm=C'"),
        (lambda m: m.region("arm=A", "y"), "Unknown level.*'arm=B', 'arm=C'"),
        (lambda m: m.region("x", "arm"), "cannot be an effect"),
        (lambda m: m.region("arm=B", "arm=C"), "must differ"),
        (lambda m: m.sensitivity("x", "y"), "cannot be bounded"),
        (lambda m: m.joint_region(*(DirectEffect(f"arm={k}", "y") for k in "BC")), "one level"),
        (lambda m: fit(trial().assign(who=[f"p{k}" for k in range(400)])), "'who'.*identifier"),
        (lambda m: fit(trial().rename(columns={"site": "subject_id"})), "identifier"),
        (lambda m: fit(trial().assign(dose=["1", "2", "3", "?"] * 100)), "numbers as text"),
        (lambda m: fit(trial().assign(wave="one")), "Constant column: 'wave'"),
        (lambda m: fit(trial(), curved=["arm"]), "needs no curve"),
        (lambda m: fit(trial().assign(b=[0, 1] * 200), curved=["b"]), "two values"),
        (lambda m: jaxci.fit(trial(), "robust"), r"'arm'.*Robust\(math.inf\)"),
    ],
)
def test_what_a_category_cannot_do(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit(trial()))


def imputed(seed, m=5, n=200):
    """Return a table whose z is missing at random given y, and proper imputations of it."""
    rng = np.random.default_rng(seed)
    z, x, y = rng.normal(size=(3, n))
    x += z
    y += 0.5 * x + z
    lost = rng.random(n) < np.where(y > 0, 0.6, 0.1)
    design = np.column_stack([np.ones(n), x, y])
    inverse = np.linalg.inv(design[~lost].T @ design[~lost])
    slopes = inverse @ design[~lost].T @ z[~lost]
    copies = [np.where(lost, np.nan, z)]
    for _ in range(m):
        variance = np.square(z - design @ slopes)[~lost].sum() / rng.chisquare((~lost).sum() - 3)
        drawn = design @ rng.multivariate_normal(slopes, variance * inverse)
        copies.append(np.where(lost, drawn + variance**0.5 * rng.normal(size=n), z))
    frames = [
        pd.DataFrame({".imp": k, ".id": range(n), "x": x, "y": y, "z": one})
        for k, one in enumerate(copies)
    ]
    return pd.concat(frames, ignore_index=True)


ORDERED = Knowledge(tiers=[["z"], ["x"], ["y"]])


@quiet
def test_pooling_agrees_with_statsmodels():
    stacked = imputed(0)
    copies = [copy for number, copy in stacked.groupby(".imp") if number]

    class Imputer:
        def __init__(self):
            self.copies = itertools.cycle(copies)

        def update(self):
            self.data = next(self.copies)

    intervals = []
    own = np.mean([reference.own_error(c["y"], reference.columns(c, "zx"))[2] for c in copies])
    for kind, complete in (("nonrobust", 197), ("HC2", own)):
        arguments = {"model_args_fn": lambda c: (c["y"].to_numpy(), reference.columns(c, "zx"))}
        pooled = MI(
            Imputer(),
            sm.OLS,
            **arguments,
            fit_kwds=lambda _, k=kind: {"cov_type": k},
            burn=0,
            nrep=5,
            skip=0,
        ).fit()
        share = pooled.fmi[-1]
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        margin = stats.t.isf(0.025, 1 / (share**2 / 4 + 1 / observed)) * pooled.bse[-1]
        intervals.append(pooled.params[-1] + np.array([-margin, margin]))
    expected = [(np.min(intervals), np.max(intervals))]
    model = fit(stacked.sample(frac=1, random_state=0), ORDERED, imputation=".imp")
    np.testing.assert_allclose(model.region("x", "y").intervals, expected)
    np.testing.assert_allclose(model.target_region(DirectEffect("x", "y")).intervals, expected)
    assert model.n == 200 and model.region("x", "y").estimate == pytest.approx(pooled.params[-1])


@quiet
def test_imputations_cover_under_missing_at_random():
    models = (fit(imputed(seed), ORDERED, imputation=".imp") for seed in range(200))
    assert_level([0.5 in model.region("x", "y") for model in models])


@quiet
@pytest.mark.parametrize("names", [("_mi_m", "_mi_id"), ("Imputation_", None), ("copy", None)])
def test_the_layouts_of_other_programs(names):
    stacked = imputed(1, m=3, n=30)
    expected = fit(stacked, imputation=".imp")
    number, row = names
    data = stacked.rename(columns={".imp": number, ".id": row or ".id"})
    data = data.assign(_mi_miss=np.nan) if row else data.drop(columns=".id")
    if number == "copy":  # counted from 0, without the original
        data = data[data[number] > 0].assign(copy=lambda one: one["copy"] - 1)
    else:
        with pytest.raises(jaxci.DataError, match=f"far too narrow.*imputation='{number}'"):
            jaxci.fit(data, missing="drop")
    assert fit(data, imputation=number).region("x", "y") == expected.region("x", "y")
    if row:
        without = fit(stacked[stacked[".id"] != 7], imputation=".imp").region("x", "y").intervals
        change = np.subtract(without, expected.region("x", "y").intervals)
        np.testing.assert_allclose(expected.influence("x", "y").loc[[7]], change, atol=1e-9)


@quiet
def test_a_complete_imputation_is_kept_whatever_its_label():
    stacked = imputed(1, m=3, n=30)
    completed = stacked[stacked[".imp"] > 0]
    labelled = completed.assign(**{".imp": completed[".imp"].astype(str).replace("3", "last")})
    found, expected = (fit(one, imputation=".imp").region("x", "y") for one in (labelled, stacked))
    assert found == expected


@quiet
@pytest.mark.parametrize("visits", [1, 4])
def test_the_row_identifier_can_hold_the_clusters(visits):
    stacked = imputed(1, m=3, n=120)
    stacked["subject"] = stacked[".id"] // visits
    expected = fit(stacked, imputation=".imp", cluster="subject").region("x", "y")
    table = stacked.assign(**{".id": stacked.pop("subject")}).sample(frac=1, random_state=0)
    model = fit(table.set_index([".imp", ".id"]), imputation=".imp", cluster=".id")
    np.testing.assert_allclose(model.region("x", "y").intervals, expected.intervals)
    assert (
        model.variables == fit(table, imputation=".imp").variables and ".id" not in model.variables
    )


@quiet
@pytest.mark.parametrize(
    "labels",
    [
        {0: "Données d'origine"},
        {0: "元のデータ"},
        {0: "Dati originali", 1: "prima", 2: "seconda", 3: "terza"},
    ],
    ids=["French", "Japanese", "all labelled"],
)
def test_the_original_of_spss_is_recognised_in_any_language(labels, tmp_path):
    import pyreadstat

    stacked = imputed(1, m=3, n=30)
    table = stacked.drop(columns=".id").rename(columns={".imp": "Imputation_"})
    path = tmp_path / "imputed.sav"
    pyreadstat.write_sav(table, str(path), variable_value_labels={"Imputation_": labels})
    found = fit(jaxci.read_table(path), imputation="Imputation_").region("x", "y")
    assert found == fit(stacked, imputation=".imp").region("x", "y")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t[t[".imp"] < 2], "at least two"),
        (lambda t: t.drop(index=70), "complete copy"),
        (lambda t: t[(t[".imp"] == 0) | (t[".id"] < 9)], "mi convert flong"),
        (lambda t: t.assign(**{".id": t[".id"].mask(t.index == 70, 0)}), "exactly once"),
        (lambda t: t.assign(z=t["z"].mask(t.index == 70)), "missing values"),
    ],
)
def test_a_broken_stack_is_refused(spoil, message):
    with pytest.raises(jaxci.DataError, match=message):
        fit(spoil(imputed(1, m=3, n=30)), imputation=".imp")


def test_dropping_rows_names_the_columns_that_cost_most():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 7)), columns=[*"xyabcde"])
    for name, count in {"a": 2, "b": 150, "c": 90, "d": 5, "e": 1}.items():
        data.loc[: count - 1, name] = np.nan
    with pytest.warns(jaxci.DataWarning, match=r"in 'b' \(150\), 'c' \(90\), 'd' \(5\), 'a'"):
        fit(data, missing="drop")


def test_dropping_rows_gives_no_advice_to_do_without_the_effect():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 10)), columns=[*"yxabcdefgh"])
    for k in range(10):
        data.iloc[10 * k : 10 * k + 10 - k, k] = np.nan
    message = said(lambda: fit(data, missing="drop"))
    assert "The most are missing in 'y' (10), 'x' (9)" in message and "without" not in message
    assert "'f' (3), and fewer in 2 other columns" in message


def panel(seed, firms=20, years=14):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    x, y = rng.normal(size=(2, firms))[:, firm] + rng.normal(size=(2, years))[:, year]
    x, y = x + rng.normal(size=len(x)), y + rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": y + 0.3 * x, "firm": firm, "year": year})


@quiet
@pytest.mark.parametrize("seed", range(3))
def test_two_way_clusters_by_refitting(seed):
    data = panel(seed).sample(400, replace=True, random_state=seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, 400)
    y, design = data["y"], reference.columns(data, ["x"])
    ways = data["firm"], data["year"], data["firm"] * 100 + data["year"]
    (slope, _, _), errors, dof = np.transpose(
        [reference.own_error(y, design, way, weights) for way in ways]
    )
    margin = stats.t.isf(0.025, min(dof[:2])) * max(np.sqrt(errors**2 @ [1, 1, -1]), *errors[:2])
    for cluster in (["firm", "year"], ("year", "firm")):
        model = fit(data.assign(w=weights), cluster=cluster, sample_weight="w")
        np.testing.assert_allclose(
            model.region("x", "y").intervals, [(slope - margin, slope + margin)]
        )
    direct = model.target_region(DirectEffect("x", "y"))
    np.testing.assert_allclose(direct.intervals, model.region("x", "y").intervals, rtol=1e-6)
    assert "20 in firm" in repr(model) and "14 in year" in repr(model)


@quiet
def test_two_way_clusters_cover():
    assert_level(
        [0.3 in fit(panel(s), cluster=["firm", "year"]).region("x", "y") for s in range(150)]
    )
    with pytest.raises(ValueError, match="two different"):
        fit(panel(0), cluster=["firm", "year", "x"])


@quiet
def test_everything_at_once():
    base = trial(n=280).join(panel(0)[["firm", "year"]]).assign(w=np.linspace(1, 2, 280))
    base["age"] = np.random.default_rng(3).normal(size=280) + base["x"]
    stacked = pd.concat([base.assign(m=k) for k in (1, 2, 3)])
    known = Knowledge(tiers=[["site"], ["arm"], ["y"]])
    options = {
        "covariates": ["age"],
        "curved": ["age", "x"],
        "cluster": ["firm", "year"],
        "sample_weight": "w",
    }
    single, pooled = fit(base, known, **options), fit(stacked, known, imputation="m", **options)
    # Copies that are all alike change only the degrees of freedom.
    first, second = (model.adjustments("arm=C", "y").to_frame() for model in (single, pooled))
    np.testing.assert_allclose(first["estimate"], second["estimate"])
    assert (first["high"] < second["high"]).all() and (second["high"] < first["high"] + 0.05).all()
    first, second = (model.confounding("arm=C", "y") for model in (single, pooled))
    assert first.benchmarks.index.tolist() == ["age", "site"]
    pd.testing.assert_frame_equal(first.benchmarks, second.benchmarks)
    assert second.benchmark(["age", "site"], 2).width > first.benchmark("site").width


@quiet
@pytest.mark.parametrize("times", [0.5, 1, 3])
def test_a_benchmark_of_several_columns(times):
    rng = np.random.default_rng(0)
    age, other, x, y = rng.normal(size=(4, 500))
    age += 5
    data = pd.DataFrame(
        {"x": x + 0.2 * age, "y": y + x + 0.3 * age, "age": age, "age2": age**2, "other": other}
    )

    def partial(outcome, rest):
        small, large = (
            sm.OLS(data[outcome], reference.columns(data, [*rest, *more])).fit()
            for more in ([], ["age", "age2"])
        )
        return 1 - large.ssr / small.ssr

    # Cinelli and Hazlett's bounds, as their paper states them.
    p, q = partial("x", ["other"]), partial("y", ["other", "x"])
    induced = times * p**2 / ((1 - times * p) * (1 - p))
    eta = (times**0.5 + induced**0.5) / (1 - induced) ** 0.5
    confounding = fit(data, covariates=["age", "age2", "other"]).confounding("x", "y")
    expected = confounding.region(times * p / (1 - p), eta**2 * q / (1 - q))
    np.testing.assert_allclose(
        confounding.benchmark(["age", "age2"], times=times).intervals, expected.intervals
    )
    assert confounding.benchmark("age") == confounding.region(*confounding.benchmarks.loc["age"])
    assert confounding.benchmark(["age", "age2"], times=1000).width == math.inf
    for columns, multiple, message in ((["y"], 1, "Here those are 'age'"), (["age"], -1, "times")):
        with pytest.raises(ValueError, match=message):
            confounding.benchmark(columns, multiple)


@quiet
def test_the_estimate_is_shown_with_what_it_adjusts_for():
    model = fit(confounded(0, curve=np.negative))
    region, table = model.region("x", "y"), model.adjustments("x", "y").to_frame()
    span = f"{table['estimate'].min():.4f} to {table['estimate'].max():#.4g}"
    shown = region._repr_html_(), str(model.regions([("x", "y")])), str(model.adjustments("x", "y"))
    assert all("nothing" in one and span in " ".join(one.split()) for one in shown)


def test_one_outlying_value_of_the_cause_is_named():
    data = confounded(0, 300, np.negative).set_axis(map("r{}".format, range(300)))
    data.loc["r17", "x"] = 999
    assert re.search("of 'x'.*: the row 'r17'", said(lambda: fit(data).region("x", "y")))
