"""The flags --condition and --intervened."""

import numpy as np
import pytest

import jaxci
from tests.inference.two_stage.evidence.reference import ON_X, UNBOUNDED, table

DATA = table({"push": {"x": 3}})
FLAGS = "--method", "robust", "--variance-ratio", "inf", "--cause", "x", "--effect", "y"


def saved(path, data=DATA, control="none", pushed="push"):
    data = data.assign(c=data["c"].map({"none": control, "push": pushed}))
    data.to_csv(path, index=False) if path.suffix == ".csv" else data.to_parquet(path)
    levels = "--intervened", f"{control}=", "--intervened", f"{pushed}=x"
    return path, *FLAGS, "--condition", "c", *levels


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize(
    "levels",
    [("None", "push"), (0, 1), (0, -1), (0.0, 2.5), ("01", "02"), ("a, b", "T=37"), (False, True)],
)
def test_the_command_agrees_with_fit(document, tmp_path, suffix, levels):
    found = document(*saved(tmp_path / f"data{suffix}", DATA, *levels), "--columns", "w", "v")
    expected = jaxci.fit(DATA, UNBOUNDED, **ON_X).region("x", "y")
    np.testing.assert_allclose(found["regions"][0]["intervals"], expected.intervals)
    assert found["condition"] == "c" and list(found["intervened"].values()) == [[], ["x"]]
    assert {"before": "x", "after": "y", "source": "experiments"} in found["precedence"]


def test_messages_name_the_flags(run, tmp_path):
    arguments = saved(tmp_path / "data.csv", table({"push": {"x": 3, "y": 4}}))
    status, out, err = run(*arguments)
    assert status == 0 and "targets in --intervened" in err and "left out" in out
    status, _, err = run(*arguments[:-2])
    assert status == 1 and "'push', which --intervened does not list" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--condition", "c", "--intervened", "none="], "needs --method two_stage"),
        ([*FLAGS, "--condition", "c"], "give both"),
        ([*FLAGS, "--intervened", "none="], "give both"),
        ([*FLAGS, "--condition", "c", "--intervened", "none"], "control= for none"),
        ([*FLAGS, "--condition", "c", "--intervened", "a=x", "--intervened", "a=y"], "'a' twice"),
        ([*FLAGS, "--condition", "c", "--intervened", "a=x", "--n", "9"], "table of rows"),
    ],
)
def test_usage_errors(run, path, flags, message):
    status, _, err = run(path, *flags)
    assert status == 2 and message in err
