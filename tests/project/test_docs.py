"""The examples in the README and the docs run, and the pages agree with the package."""

import doctest
import inspect
import json
import re
import runpy
import warnings
from pathlib import Path

import jax
import matplotlib
import pytest
from matplotlib import pyplot

import jaxci
from jaxci.cli import cache
from jaxci.results.adjustments import Adjustments
from jaxci.results.confounding import Confounding
from jaxci.results.impulse_response import ImpulseResponse
from jaxci.results.joint import JointRegion
from jaxci.results.precedence import Precedence
from jaxci.results.sensitivity import Sensitivity

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BLOCK = re.compile(r"^```(pycon|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]


@pytest.fixture
def restored_cache():
    """One example points JAX's cache at the working folder, where later tests must not write."""
    options = ["jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"]
    before = {option: jax.config.values[option] for option in options}
    yield
    cache._configure(before)


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys, restored_cache):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    names, report = {}, []
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":  # a script, whose comments after print give its output
            exec(code, names)
            printed = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
            assert capsys.readouterr().out.splitlines() == printed
        else:
            test = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            runner.run(test, out=report.append, clear_globs=False)
            names = test.globs
    pyplot.close("all")
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    if page in NOTEBOOKS:
        cells = json.loads(text)["cells"]
        text = "".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_table_is_empty(page):
    text = page.read_text("utf-8")
    for name, body in re.findall(r"<!-- table: (\S+) -->\n(.*?)<!-- end -->", text, re.DOTALL):
        assert re.search(r"\d", body), name
    assert not re.search(r"^\|---.*\n(?!\|)", text, re.MULTILINE)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = jaxci, jaxci.study, jaxci.targets, jaxci.datasets
    names = [name for module in modules for name in module.__all__]
    names += [name for name in vars(jaxci.Model) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def public_callables():
    """Yield the public functions and classes, and the methods of `Model` and of its results."""
    results = [Adjustments, Confounding, ImpulseResponse, JointRegion, Precedence, Sensitivity]
    for module in (jaxci, jaxci.study, jaxci.targets, jaxci.datasets):
        for thing in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(inspect.unwrap(thing)):
                yield thing
            elif inspect.isclass(thing) and not issubclass(thing, Exception):
                results.append(thing)
                yield thing
    for owner in results:
        members = (member for name, member in vars(owner).items() if not name.startswith("_"))
        yield from filter(inspect.isfunction, members)


@pytest.mark.parametrize("thing", list(public_callables()), ids=lambda thing: thing.__qualname__)
def test_help_is_complete_and_readable(thing):
    text = inspect.getdoc(thing)
    assert ">>>" in text
    if not inspect.isclass(thing):
        assert "Returns\n---" in text
        for parameter in inspect.signature(thing).parameters.values():
            assert parameter.name == "self" or re.search(rf"\b{parameter.name}\b", text), parameter
            assert len(str(parameter)) < 120


def test_the_files_that_pages_name_exist():
    for page in PAGES:
        for name in re.findall(r"`([a-z_]+/[\w/]*(?:\.py)?)`", page.read_text("utf-8")):
            assert (ROOT / name).exists() or (ROOT / "jaxci" / name).exists(), (page.name, name)


def test_the_demo_tells_its_story_on_one_screen(capsys):
    with warnings.catch_warnings():
        runpy.run_path(str(ROOT / "examples" / "demo.py"))
    out = capsys.readouterr().out
    assert len(out.splitlines()) <= 45 and "[0.4022, 0.6379]" in out and "assumed zero" in out
