"""The command, as a user with a file meets it."""

import csv
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxci
from jaxci import cli
from jaxci.cli import arguments as parser
from jaxci.methods import METHODS
from tests.cli.chain import DATA, PAIR


@pytest.fixture
def pairs(document):
    return lambda *arguments: [(r["cause"], r["effect"]) for r in document(*arguments)["regions"]]


def test_one_pair(run, path):
    status, out, err = run(path, *PAIR)
    assert (status, err) == (0, "")
    assert out.splitlines()[0] == str(jaxci.fit(DATA).region("a", "c"))


@pytest.mark.parametrize("method", ["lrt", "slrt", "two_stage", "partial", "robust"])
def test_json_is_the_librarys_answer(run, path, method):
    _, out, _ = run(path, "--format", "json", "--method", method, "--alpha", "0.1")
    regions = jaxci.fit(DATA, method=method, alpha=0.1).regions().values()
    document = json.loads(out, parse_constant=pytest.fail)
    assert document["regions"] == [region.to_dict() for region in regions]


def test_csv(run, path):
    DATA.rename(columns={"a": "=1+1"}).to_csv(path, index=False)
    rows = list(csv.DictReader(io.StringIO(run(path, "--format", "csv")[1])))
    assert len(rows) == 6
    assert {row["cause"] for row in rows} == {"'=1+1", "b", "c"}


def test_choosing_pairs(pairs, path):
    assert pairs(path, "--cause", "b") == [("b", "a"), ("b", "c")]
    assert pairs(path, "--effect", "b") == [("a", "b"), ("c", "b")]
    assert pairs(path, "--cause", "b", "--covariate", "a") == [("b", "c")]
    assert pairs(path, "--columns", "c", "a") == [("c", "a"), ("a", "c")]
    assert pairs(path, "--columns", "b,c", "--covariate", "a") == [("b", "c"), ("c", "b")]


def test_a_file_without_a_header(pairs, path):
    DATA.to_csv(path, index=False, header=False)
    assert pairs(path, "--cause", "1", "--covariate", "0") == [(1, 2)]


def test_warnings_go_to_standard_error(run, path):
    clean = run(path, *PAIR)[1]
    DATA.to_csv(path)
    status, out, err = run(path, *PAIR)
    assert (status, out) == (0, clean)
    assert err.startswith("jaxci: warning: ") and "row numbers" in err


def test_a_remedy_is_spelled_as_an_option(run, path):
    DATA.mask(DATA.abs() < 0.01).to_csv(path, index=False)
    assert "--missing drop" in run(path)[2]
    assert "rows left out" in run(path, "--missing", "drop")[1]


def test_a_column_of_text(run, path):
    DATA.assign(site="north").to_csv(path, index=False)
    assert "'site'" in run(path)[2]
    assert run(path, "--columns", "a", "b")[0] == 0


def test_the_demo(run):
    status, out, err = run("--example", "sachs", "--covariate", "PKA")
    assert status == 0
    assert out.startswith("90 regions")
    assert "[1.286, 1.444]" in out
    assert "Equal error variances are rejected" in out
    assert "jaxci: warning: " in err


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ((), 2, "give a FILE"),
        (("--columns", "a", "b", "data.csv"), 2, "before --columns"),
        (("data.csv", "--example", "sachs"), 2, "takes no FILE"),
        (("data.csv", "--method", "best"), 2, "two_stage"),
        (("--example", "sachs", "--n", "9"), 2, "takes no --n"),
        (("data.csv", "--n", "9", "--method", "slrt"), 2, "--method slrt is for a table"),
        (("data.csv", "--variance-ratio", "2"), 2, "needs --method robust"),
        (("data.csv", "--sensitivity", "--cause", "a"), 2, "--cause and --effect"),
        (("data.csv", *PAIR, "--sensitivity", "--simultaneous"), 2, "for several"),
        (("data.csv", "--tier", "a,b"), 2, "repeat it"),
        (("data.csv", "--tier", "a,", "--tier", "b"), 2, "commas between"),
        (("data.csv", "--before", "a,b,c"), 2, "two different names"),
        (("data.csv", "--before", "a,b", "--method", "partial"), 2, "no knowledge"),
        (("data.csv", "--alpha", "0.1", "--alpha", "0.2"), 2, "--alpha takes one value"),
        (("data.csv", "--method", "lrt", "--method", "slrt"), 2, "--method takes one value"),
        (("data.csv", "--curved", "a"), 2, "--curved needs --method robust --variance-ratio inf"),
        (("data.csv", "--loss", "huber"), 2, "--loss needs --method robust"),
        (("data.csv", *PAIR, "--cause", "b", "--confounding"), 2, "once each"),
        (("data.csv", "--tier", "a", "b"), 2, "with commas"),
        (("data.csv", "--covariate", "a,b"), 1, "give each by itself"),
        (("data.csv", "--cluster", "a"), 2, "--cluster needs --method robust"),
        (("data.csv", "--sample-weight", "a", "--n", "9"), 2, "--sample-weight is for a table"),
        (("data.csv", *PAIR, "--adjustments"), 2, "--adjustments needs --method two_stage"),
        (("data.csv", "--confounding"), 2, "--confounding is for one pair"),
        (("data.csv", *PAIR, "--direct", "--through", "b"), 2, "one at a time"),
        (("data.csv", *PAIR, "--direct", "--confounding"), 2, "is for the total effect"),
        (("data.csv", *PAIR, "--direct", "--method", "partial"), 2, "--method partial lacks"),
        (("data.csv", *PAIR, "--through", "z"), 1, "Unknown column 'z'"),
        (("data.csv", "--method", "robust", "--variance-ratio", "0.5"), 1, "--variance-ratio bou"),
        (("data.csv", "--n", "200"), 1, "Leave out --n"),
        (("data.csv", "--before", "a,b", "--before", "b,a"), 1, "cycle"),
        (("data.csv", "--before", "a,b", "--covariate", "b"), 1, "'a' before 'b', but a covariate"),
        (("data.csv", "--tier", "aa", "--tier", "b"), 1, "Did you mean 'a'"),
        (("data.csv", "--knowledge", "data.csv"), 1, "Line 1 of the knowledge file"),
        (("absent.csv",), 1, "absent.csv: No such file"),
        ((".",), 1, "directory"),
        (("data.csv", "--cause", "aa"), 1, "Did you mean 'a'"),
        (("data.csv", "--cause", "a", "--effect", "a"), 1, "'a'"),
        (("data.csv", "--cause", "a", "--covariate", "a"), 1, "covariate"),
        (("data.csv", "--alpha", "5"), 1, "--alpha 0.05"),
        (("data.csv", "--plot", "data.csv"), 1, "overwrite"),
        (("data.csv", "--plot", "plot"), 1, ".png"),
        (("data.csv", "--plot", "absent/plot.png"), 1, "no folder"),
    ],
)
def test_bad_input_gets_one_line(run, path, monkeypatch, arguments, status, message):
    monkeypatch.chdir(path.parent)
    actual, out, err = run(*arguments)
    assert (actual, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("jaxci: error: ") and message in err


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_the_input_is_not_overwritten(run, path, link):
    before = path.read_bytes()
    link(path, path.with_suffix(".png"))
    assert run(path, "--plot", path.with_suffix(".png"))[0] == 1
    assert path.read_bytes() == before


@pytest.mark.parametrize("arguments", [PAIR, ()])
def test_plot(run, path, arguments):
    assert run(path, *arguments, "--plot", path.with_suffix(".png"))[0] == 0
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_help_and_version(run):
    assert run("--version") == (0, f"jaxci {jaxci.__version__}\n", "")
    assert "--covariate" in run("--help")[1]


def test_an_ascii_terminal(path, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", stream)
    assert cli.main([str(path), *PAIR]) == 0
    assert stream.buffer.getvalue().startswith(b"a -> c, 95% LRT: [")


def test_an_interrupt(run, path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxci, "fit", interrupt)
    assert run(path) == (130, "", "jaxci: interrupted\n")


def test_a_closed_pipe(path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxci", str(path), *PAIR]
    folder = Path(jaxci.__file__).parents[1]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, cwd=folder, check=False)
    os.close(writer)
    assert done.returncode == 141
    assert b"Error" not in done.stderr


def test_help_and_usage_errors_import_nothing_slow():
    code = """if True:
        import contextlib, io, sys, jaxci.cli
        for arguments in (["--help"], ["--version"], ["data.csv", "--variance-ratio", "2"]):
            with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
                jaxci.cli.main(arguments)
        print(sorted({"jax", "numpy", "pandas", "scipy"} & set(sys.modules)))
        import jaxci.cli.run
        print(sorted({"matplotlib", "openpyxl", "pyreadstat", "scipy.stats"} & set(sys.modules)))
    """
    folder = Path(jaxci.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=folder).split() == [b"[]"] * 2


def test_the_parser_knows_the_methods():
    assert sorted(parser.METHOD_NAMES) == sorted(METHODS)
    for method in METHODS:
        if method in parser.TWO_STAGE_METHODS:
            assert jaxci.fit(DATA, method).adjustments("c", "a").region.includes_zero
        else:
            with pytest.raises(ValueError, match="does not offer"):
                jaxci.fit(DATA, method).adjustments("c", "a")


def test_the_librarys_remedies_read_as_flags(run, path):
    (DATA * [1, 30, 1]).assign(sex=DATA["a"] > 0).to_csv(path, index=False)
    said = "".join(run(path, *PAIR)[1:] + run(path, *PAIR, "--method", "robust")[1:])
    assert "--method robust --variance-ratio inf" in said
    assert "--sensitivity" in said
    assert not re.search(r"model\.\w|jaxci\.\w|\w=\w|(use|try|to) method", said)
