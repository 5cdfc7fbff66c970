"""The command that reruns the paper's study."""

import re
from pathlib import Path

import pytest
from matplotlib.image import imread

from benchmarks import page
from benchmarks.paper import published
from benchmarks.paper.__main__ import main
from jaxci import study

DOCS = Path(__file__).parents[2] / "docs"
TABLE = re.compile(r"<!-- table: (\S+) -->\n(.*?)<!-- end -->", re.DOTALL)


def quick(folder, *arguments):
    return main(["--quick", "--output", str(folder), "--cache", str(folder / "raw"), *arguments])


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    text = (DOCS / "study.md").read_text("utf-8")
    emptied = page.fill(text, {name: "" for name, _ in TABLE.findall(text)})
    (folder / "study.md").write_text(emptied, "utf-8")
    assert quick(folder) == 0
    return folder


def tables(folder):
    return dict(TABLE.findall((folder / "study.md").read_text("utf-8")))


@pytest.mark.slow
def test_the_quick_run_writes_every_table_and_figure_of_the_page(output):
    written, committed = tables(output), tables(DOCS)
    assert {name: text.count("|") for name, text in written.items()} == {
        name: text.count("|") for name, text in committed.items()
    }
    assert not any("nan" in text for text in written.values())
    assert re.findall(r"(\d+) of \d+ \|\n", written["overview"]) == ["0"] * 5  # failed regions

    linked = set(re.findall(r"figures/(study-\w+\.png)", (DOCS / "study.md").read_text("utf-8")))
    assert {path.name for path in (output / "figures").iterdir()} == linked
    assert {path.name for path in (DOCS / "figures").glob("study-*")} == linked
    assert all(imread(output / "figures" / name).std() > 0.01 for name in linked)


def test_the_sachs_counts_of_the_lrt(output):
    (row,) = (line for line in tables(output)["sachs"].splitlines() if line.startswith("| LRT"))
    cells = row.split(" | ")
    assert {cells[2], cells[3]} <= {"86", "87"}
    assert cells[5] == "76 (67)"
    assert row in tables(DOCS)["sachs"]


def test_only_resume_reuses_raw_results(output, monkeypatch, capsys):
    def interrupted(*arguments, **options):
        results = run(*arguments, **options)
        results.attrs["interrupted"] = True
        return results

    run, before = study.run, tables(output)
    monkeypatch.setattr(study, "run", interrupted)
    assert quick(output, "--only", "coverage", "--resume") == 0
    assert quick(output, "--only", "coverage") == 130
    assert "--resume" in capsys.readouterr().err
    assert tables(output) == before


def test_the_published_table_is_read_in_the_right_order():
    assert len(published.COVERAGE) == 3 * 36
    assert published.COVERAGE["bootstrap_gds", 100, True, 0.5, 0.05] == 0.70
    assert published.COVERAGE["bootstrap_gds", 1000, True, 0.9, 0.1] == 0.88
    assert published.COVERAGE["bootstrap_gds", 500, False, 0.9, 0.1] == 0.99


def test_a_table_without_a_place_is_an_error():
    with pytest.raises(ValueError, match="table: width"):
        page.fill("# A page\n", {"width": "text"})
