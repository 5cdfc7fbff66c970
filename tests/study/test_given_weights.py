"""Simulations and studies from a caller's own weight matrix."""

import numpy as np
import pandas as pd
import pytest

from jaxci import study

CHAIN = np.array([[0, 0, 0], [0, 0, 0.5], [0.8, 0, 0]])  # 0 → 2 → 1


def test_the_data_follow_the_given_model():
    drawn = study.simulate(3, 200_000, weights=pd.DataFrame(CHAIN, list("abc"), list("abc")))
    assert drawn.order == (0, 2, 1)
    np.testing.assert_array_equal(drawn.weights, CHAIN)
    errors = drawn.data.to_numpy() @ (np.eye(3) - CHAIN).T
    np.testing.assert_allclose(np.cov(errors.T), np.eye(3), atol=0.015)  # 4.7 standard errors


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"weights": CHAIN + np.eye(3, k=1)}, "cycle 0 → 2 → 1 → 0"),
        ({"weights": np.eye(3)}, "cycle 0 → 0"),
        ({"weights": CHAIN[:2]}, "square"),
        ({"weights": [[0, 0], [1]]}, "differ in length"),
        ({"weights": CHAIN * np.nan}, "NaN"),
        ({"weights": pd.DataFrame(CHAIN, list("abc"), list("cba"))}, "same labels"),
        ({"d": 4}, "d is 4"),
        ({"density": 0.9}, "density describes random weights"),
        ({"effect": False}, "have a directed path"),
    ],
)
def test_an_unusable_model_is_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        study.simulate(**{"d": 3, "n": 10, "weights": CHAIN} | wrong)


def test_a_study_runs_each_model_and_its_rows_give_the_data_back():
    def run(settings, **options):
        return study.run(settings, "naive", 2, progress=False, **options).drop(columns="seconds")

    results = run({"n": 50}, weights=[CHAIN, 2 * CHAIN])
    np.testing.assert_allclose(results["truth"], [0.4, 0.4, 1.6, 1.6])
    assert results["seed"].is_unique
    pd.testing.assert_frame_equal(run({"n": 50, "weights": CHAIN}), results[:2])
    row = results.iloc[-1]
    again = study.simulate(3, 50, weights=row["weights"], seed=row["seed"])
    assert study.naive_region(again.data, 0, 1, seed=row["seed"]).width == row["width"]

    mixed = run([{"n": 50, "weights": CHAIN}, {"d": 3, "n": 50}]).assign(seconds=0.0)
    assert study.summarize(mixed)["replications"].tolist() == [2, 2]
    with pytest.raises(ValueError, match="not both"):
        run({"n": 50, "weights": CHAIN}, weights=CHAIN)
