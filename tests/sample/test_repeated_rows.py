"""Stacked imputations are recognised by their repeated rows, and other tables are not."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxci


def stack(n=2500, m=5, missing=0.15, decimals=9):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 3)).cumsum(axis=1), columns=[*"xyz"]).round(decimals)
    is_missing = rng.random((n, 3)) < [0, missing, missing]
    copies = [
        table.mask(is_missing, rng.permutation(table.to_numpy())).assign(draw=k, person=range(n))
        for k in range(m)
    ]
    return pd.concat(copies, ignore_index=True)


def said(data, method=None, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxci.fit(data, method or jaxci.Robust(math.inf), **options)
    return " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("n", "m", "missing"), [(2500, 5, 0.15), (100, 2, 0.15), (500, 20, 0.7), (300, 3, 0)]
)
def test_a_stack_is_recognised_in_any_order(n, m, missing):
    table = stack(n, m, missing)
    for rows in (table, table.sort_values("person"), table.sample(frac=1, random_state=0)):
        message = said(rows[[*"xyz"]])
        assert f"occur {m} times each" in message and "imputation=..." in message
        assert "do not look independent" not in message


def test_the_column_that_numbers_the_copies_is_named():
    table = stack(300)
    assert "pass imputation='draw'" in said(table)
    assert "pass imputation='draw'" in said(table.drop(columns="person"), "lrt")
    as_category = table.drop(columns="person").astype({"draw": "category"})
    assert "pass imputation='draw'" in said(as_category, covariates=["draw"])
    assert "stacked" not in said(table.drop(columns="person"), imputation="draw")


def test_a_stack_with_discrete_columns_the_original_or_clusters():
    assert "occur 10 times each" in said(stack(m=10, decimals=0)[[*"xyz"]].clip(-2, 2))
    table = stack(300).drop(columns="draw")
    assert "stacked" in said(table, cluster="person")
    table.loc[:299, "y"] = table["y"].mask(table.index % 5 == 0)
    assert "stacked" in said(table[[*"xyz"]], missing="drop")


def test_independent_discrete_rows_are_no_stack():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        n, steps = int(10 ** rng.uniform(2, 3.7)), 10 ** rng.uniform(0, 1.5)
        rows = np.round(steps * rng.normal(size=(n, 3)).cumsum(axis=1))
        rows = [rows, rows[np.lexsort(rows.T)], rows[rng.integers(n, size=n)]][seed % 3]
        assert "stacked" not in said(rows)


def test_replicates_and_matched_pairs_get_no_wrong_advice():
    rng = np.random.default_rng(0)
    factors = np.tile(
        list(itertools.product([1, 2, 5], *[[0, 10, 20, 50, 100]] * 2, [3, 7, 9])), (3, 1)
    )
    died = rng.random(len(factors)) < factors[:, 1] / 100
    assert "stacked" not in said(np.column_stack([factors, died]))
    pairs = {"age": rng.normal(size=300).repeat(2), "arm": [0, 1] * 300, "y": rng.random(600) < 0.2}
    assert "'arm'" not in said(pairs)


def test_a_trial_with_one_outcome_is_recognised():
    table = stack(300).assign(arm=lambda rows: rows["person"] % 2)
    assert "stacked" in said(table[["arm", "y"]])


def test_panels_are_no_stack():
    rng = np.random.default_rng(0)
    person = np.tile(np.arange(300), 4)
    panel = pd.DataFrame({"person": person, "age": rng.normal(size=300)[person]})
    assert "stacked" not in said(panel.assign(y=rng.normal(size=1200))[["age", "y"]])
    is_ill = rng.normal(size=300)[person] + 0.3 * rng.normal(size=1200) > 0
    assert "stacked" not in said(panel.assign(y=is_ill), cluster="person")
    by_town = panel.assign(town=person // 10, y=panel["age"] ** 3).drop(columns="person")
    assert "stacked" not in said(by_town, cluster="town")
