"""study.run and study.summarize, in one process."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci import study

run = partial(study.run, progress=False)
SMALL = {"d": 3, "n": 60}


def untimed(results):
    return results.drop(columns="seconds").reset_index(drop=True)


def fails_on_odd_seeds(data, cause, effect, alpha, seed):
    if seed % 2:
        raise ArithmeticError("odd seed")
    return study.naive_region(data, cause, effect, alpha=alpha)


def test_each_row_can_be_reproduced_from_its_seed():
    methods = ["lrt", jaxci.SplitLRT(ratio=0.5), "two_stage", "partial", "bootstrap_gds", "naive"]
    results = run(SMALL | {"effect": [True, False]}, methods, replications=3, alpha=0.2)
    assert len(results) == 2 * 3 * 6
    assert results["error"].isna().all()
    assert (results["seconds"] > 0).all()
    assert results.attrs == {"interrupted": False}
    assert results["seed"].nunique() == 6
    for row, method in zip(results.itertuples(), itertools.cycle(methods)):
        simulation = study.simulate(3, 60, effect=row.effect, seed=row.seed)
        rival = {"bootstrap_gds": study.bootstrap_region, "naive": study.naive_region}
        if row.method in rival:
            region = rival[row.method](simulation.data, 0, 1, seed=row.seed, alpha=0.2)
        else:
            region = jaxci.confidence_region(simulation.data, 0, 1, method=method, alpha=0.2)
        assert row.method == region.method
        assert row.truth == simulation.total_effects[1, 0]
        assert (row.estimate, row.width, row.exact) == (region.estimate, region.width, region.exact)
        assert (row.covered, row.includes_zero) == (row.truth in region, 0 in region)


def test_lingam_runs_by_name():
    results = run(SMALL, "bootstrap_lingam", replications=1)
    data = study.simulate(3, 60, seed=results.seed[0]).data
    assert (
        results.width[0] == study.bootstrap_region(data, 0, 1, "lingam", seed=results.seed[0]).width
    )


def test_a_replication_ignores_the_rest_of_the_study():
    alone = run({"d": 3, "n": 80.0}, "naive", replications=4)
    among = run({"d": 3, "n": [60, 80]}, ["lrt", "naive"], replications=6)
    part = among[(among.n == 80) & (among.method == "naive") & (among.replication < 4)]
    pd.testing.assert_frame_equal(untimed(part), untimed(alone))
    assert not set(run({"d": 3, "n": 80}, "naive", 4, seed=1).seed) & set(alone.seed)


def test_grids_lists_and_tables_of_settings_agree():
    listed = [{"d": d, "n": n} for d in (4, 3) for n in (50, 40)]
    expected = untimed(run(listed, "naive", 2))
    assert expected[["d", "n"]].drop_duplicates().to_dict("records") == listed
    grid = {"d": np.array([4, 3]), "n": range(50, 30, -10), "effect": None}
    setting_columns = study.summarize(run(listed, "naive", 1)).loc[:, "d":"effect"]
    for settings in (grid, pd.DataFrame(listed), listed + listed, setting_columns):
        pd.testing.assert_frame_equal(untimed(run(settings, "naive", 2)), expected)


def test_no_method_can_change_the_data_of_another():
    def overwrites(data, cause, effect, alpha, seed):
        data.iloc[:, 0] = 1.0
        return study.naive_region(data, cause, effect)

    results = run(SMALL, {"first": "naive", "between": overwrites, "last": "naive"}, 3)
    assert list(results.width[::3]) == list(results.width[2::3])
    assert results.error[1::3].str.contains("Constant column").all()


def test_failures_are_kept_counted_and_reported(capsys):
    results = run(SMALL, [fails_on_odd_seeds, "naive"], replications=20)
    flaky, steady = (results[results.method == name] for name in ("fails_on_odd_seeds", "naive"))
    odd = (flaky.seed % 2 == 1).to_numpy()
    assert 0 < odd.sum() < 20
    assert (flaky.error[odd] == "ArithmeticError: odd seed").all()
    assert flaky.covered[odd].isna().all()
    assert f"{odd.sum()} of 40 regions failed" in capsys.readouterr().err

    summary = study.summarize(results)
    assert list(summary.replications) == [20, 20]
    assert list(summary.failures) == [odd.sum(), 0]
    assert summary.coverage[0] == pytest.approx(steady.covered[~odd].sum() / 20)
    assert summary.width[0] == pytest.approx(steady.width[~odd].mean())


def test_settings_that_always_fail_keep_their_rows():
    impossible = [{"d": 6, "n": 4}, {"d": 2, "n": 9, "density": 1e-12, "effect": True}]
    results = run(impossible, "lrt", replications=1)
    assert "Too few rows" in results.error[0]
    assert "Raise density" in results.error[1]
    summary = study.summarize(results)
    assert (list(summary.failures), list(summary.coverage)) == ([1, 1], [0, 0])
    assert summary.width.isna().all()


def test_an_assumption_warning_is_no_failure_and_the_filters_come_back():
    setting = {"d": 4, "n": 2000, "variance_spread": 1.9}
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        results = run(setting, "lrt", replications=20, executor=pool)
    assert results.error.isna().all()
    assert warnings.filters == before
    with pytest.warns(jaxci.AssumptionWarning):
        for seed in results.seed:
            jaxci.fit(study.simulate(**setting, seed=seed).data)


def test_the_summary_has_the_textbook_standard_errors(tmp_path):
    results = run({"d": 3, "n": 60, "beta": 0.3, "effect": [True, None]}, "naive", 40)
    summary = study.summarize(results)
    assert list(summary.effect.isna()) == [False, True]
    for cell, rows in zip(summary.itertuples(), (results[:40], results[40:]), strict=True):
        covered, zero = rows.covered.mean(), rows.includes_zero.mean()
        assert 0 < covered < 1
        assert (cell.coverage, cell.includes_zero, cell.exact) == pytest.approx((covered, zero, 1))
        assert cell.coverage_se == pytest.approx(np.sqrt(covered * (1 - covered) / 40))
        assert cell.includes_zero_se == pytest.approx(np.sqrt(zero * (1 - zero) / 40))
        assert cell.width_se == pytest.approx(np.std(rows.width, ddof=1) / np.sqrt(40))
    results.to_csv(tmp_path / "results.csv", index=False)
    reread = study.summarize(pd.read_csv(tmp_path / "results.csv"))
    pd.testing.assert_frame_equal(reread.loc[:, "replications":], summary.loc[:, "replications":])
    with pytest.raises(ValueError, match="lacks 'covered'"):
        study.summarize(summary)


@pytest.mark.parametrize("finished", [0, 6])
def test_an_interrupt_returns_what_is_finished(finished, capsys):
    calls = itertools.count()

    def interrupted(data, cause, effect, alpha, seed):
        if next(calls) == finished:
            raise KeyboardInterrupt
        return study.naive_region(data, cause, effect, seed=seed)

    settings = {"d": 3, "n": [50, 60]}
    results = run(settings, {"naive": interrupted}, replications=100)
    assert results.attrs["interrupted"]
    assert f"returning {finished} of 200" in capsys.readouterr().err
    expected = run(settings, "naive", replications=3)[:finished]
    pd.testing.assert_frame_equal(untimed(results), untimed(expected))
    assert study.summarize(results).replications.sum() == finished


def test_the_progress_bar_counts_replications(capsys):
    study.run(SMALL, "naive", replications=3)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"settings": []}, "no settings"),
        ({"settings": [(6, 100)]}, "A setting is a mapping"),
        ({"settings": {"d": 3}}, "needs 'd' and 'n'"),
        ({"settings": SMALL | {"densty": 0.5}}, "Did you mean 'density'"),
        ({"settings": SMALL | {"density": [0.5, 2]}}, "density must be between"),
        ({"methods": []}, "no methods"),
        ({"methods": ["bootstrap"]}, "Did you mean 'bootstrap_gds'"),
        ({"methods": [3]}, "Unknown method 3"),
        ({"methods": [jaxci.LRT]}, "Pass an instance"),
        ({"methods": ["slrt", jaxci.SplitLRT(ratio=0.5)]}, "Two methods are called 'slrt'"),
        ({"replications": 0}, "replications"),
        ({"seed": -1}, "seed"),
        ({"alpha": 5}, "alpha"),
        ({"executor": 4}, "get_executor"),
    ],
)
def test_a_bad_plan_is_refused_before_any_work(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(**{"settings": SMALL, "methods": "lrt"} | arguments)


def test_our_methods_cover_weak_effects_and_the_rivals_do_not():
    setting = {"d": 6, "n": 100, "beta": 0.05, "effect": True}
    methods = ["lrt", "slrt", "two_stage", "bootstrap_gds", "naive"]
    summary = study.summarize(run(setting, methods, replications=100)).set_index("method")
    assert not summary.failures.any()
    assert (summary.coverage[:3] >= 0.95).all()
    assert (summary.coverage[3:] + 3 * summary.coverage_se[3:] < 0.95).all()
    assert summary.width["two_stage"] < summary.width["lrt"] < summary.width["slrt"]
