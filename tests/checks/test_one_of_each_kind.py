"""A call gives one warning of each kind, which lists its columns or pairs."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci import Robust


def messages(call, containing=""):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    assert all(one.filename == __file__ for one in caught)
    return [str(one.message) for one in caught if containing in str(one.message)]


def noise(n=600, columns="xy"):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(n, len(columns))), columns=[*columns])


def test_the_pairs_of_a_real_table_share_their_warnings():
    model = jaxci.fit(np.log(jaxci.datasets.sachs()), Robust(math.inf))
    together = messages(model.regions)
    assert len(together) == 2
    pairs = [(a, b) for a in model.variables for b in model.variables if a != b]
    warned_of = [pair for pair in pairs if messages(lambda pair=pair: model.region(*pair))]
    assert len(warned_of) > 5
    assert warned_of == [(a, b) for a, b in pairs if f"of {a!r} on {b!r}" in " ".join(together)]


def test_the_ratios_of_a_sensitivity_analysis_share_their_warnings():
    data = noise().assign(y=lambda t: t["y"] + t["x"] ** 2)
    model = jaxci.fit(data, Robust(math.inf), knowledge=jaxci.Knowledge(before=[("x", "y")]))
    assert len(messages(lambda: model.sensitivity("x", "y", [5, 10, math.inf]), "curved")) == 1


def test_the_columns_of_a_table_share_their_warnings():
    rng = np.random.default_rng(1)
    state, town = rng.integers(6, size=(2, 600))
    data = noise().assign(
        y=lambda t: t["y"] + state % 2 + town % 2,
        state=state,
        town=town,
        smokes=rng.choice(["no", "yes"], 600),
        drinks=rng.choice(["no", "yes"], 600),
        id=rng.permutation(600),
        subject=rng.permutation(600),
    )
    found = messages(lambda: jaxci.fit(data, Robust(math.inf), covariates=["state", "town"]))
    expected = [("smokes", "drinks"), ("id", "subject"), ("state", "town")]
    assert len(found) == len(expected)
    for message, names in zip(found, expected, strict=True):
        assert all(repr(name) in message for name in names)


def test_the_columns_of_a_file_share_their_warnings(tmp_path):
    table = noise(30, "abcdefghijklmn")
    table.loc[3] = -999
    table.to_csv(tmp_path / "codes.csv", index=False)
    (message,) = messages(lambda: jaxci.read_table(tmp_path / "codes.csv"))
    assert message.count("looks like a code") == 12 and "2 more such cases" in message
    assert message.count("na_values") == 1


def test_an_error_does_not_swallow_the_warnings_before_it():
    data = noise().assign(z=lambda t: t["x"], y=lambda t: t["y"].mask(t.index < 5))
    with pytest.warns(jaxci.DataWarning, match="Dropped 5"), pytest.raises(jaxci.DataError):
        jaxci.fit(data, missing="drop")
