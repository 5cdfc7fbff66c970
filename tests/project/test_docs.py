"""The examples in the README and the docs run, and the pages agree with the package."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import jaxci

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(pycon|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = jaxci, jaxci.study, jaxci.targets, jaxci.datasets
    names = [name for module in modules for name in module.__all__]
    names += [name for name in vars(jaxci.Model) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


CORE = [
    thing
    for module in (jaxci, jaxci.study, jaxci.targets)
    for thing in (getattr(module, name) for name in module.__all__)
    if getattr(thing, "__module__", "").startswith(("jaxci.fits", "jaxci.study"))
]


@pytest.mark.parametrize("thing", CORE, ids=lambda thing: thing.__name__)
def test_help_on_the_core_is_complete_and_readable(thing):
    text = inspect.getdoc(thing)
    assert ">>>" in text and ("Attributes" in text or ("Parameters" in text and "Returns" in text))
    for parameter in inspect.signature(thing).parameters.values():
        assert re.search(rf"\b{parameter.name}\b", text), parameter.name
        assert len(str(parameter)) < 80
