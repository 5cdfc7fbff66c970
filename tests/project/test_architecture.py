"""Imports point one way, and no module reaches itself."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

import jaxci
import jaxci.methods

ROOT = Path(jaxci.__file__).parents[1]
LAYERS = [
    {"__init__", "__main__", "cli", "study", "datasets", "targets"},
    {"fitting"},
    {"model"},
    {"results"},
    {"plots"},
    {"methods"},
    {"inference"},
    {"estimators"},
    {"checks"},
    {"orderings"},
    {"fits"},
    {"sample"},
    {"files"},
    {"knowledge", "linalg", "names", "options", "text"},
    {"errors", "extras", "precision", "process", "progress", "_version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
# The same within the two largest packages. "" stands for the files beside the folders.
INNER_LAYERS = {
    "fits": ["", "solver", "total_effect", "targets", "numerics"],
    "inference": ["sensitivity", "likelihood_ratio", "two_stage", "edge_knowledge", "targets", ""],
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxci").rglob("*.py")
}


def imported(module):
    """Yield what a module imports anywhere, in functions and for type checking too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                full = f"{node.module}.{alias.name}"
                yield full if full in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


GRAPH = {module: set(imported(module)) & set(MODULES) for module in MODULES}


def room(module):
    return [*module.split("."), "__init__"][1]


def test_imports_point_down():
    upward = [(a, b) for a in GRAPH for b in GRAPH[a] if DEPTH[room(b)] < DEPTH[room(a)]]
    assert upward == []


@pytest.mark.parametrize("package", INNER_LAYERS)
def test_imports_point_down_among_the_folders(package):
    inside = {
        module: INNER_LAYERS[package].index("".join(path.parent.relative_to(ROOT).parts[2:3]))
        for module, path in MODULES.items()
        if room(module) == package
    }
    assert [(a, b) for a in inside for b in GRAPH[a] & set(inside) if inside[b] < inside[a]] == []


def test_only_the_targets_name_jax_extend():
    users = {m for m in MODULES if any(name.startswith("jax.extend") for name in imported(m))}
    assert all(module.startswith("jaxci.fits.targets.") for module in users)


def test_no_module_reaches_itself():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


def test_every_module_is_imported_or_public():
    public = re.findall(r"^from (\.[\w.]+) import", (ROOT / "jaxci/__init__.pyi").read_text(), re.M)
    used = {f"jaxci{name}" for name in public}.union(*GRAPH.values())
    assert [m for m in MODULES if m not in used and not MODULES[m].name.startswith("__")] == []


def test_no_module_imports_a_private_name():
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxci"):
                assert not any(re.match("_[^_]", alias.name) for alias in node.names), module


def test_the_model_reads_no_private_name_of_another_object():
    nodes = ast.walk(ast.parse(MODULES["jaxci.model"].read_text("utf-8")))
    private = [n for n in nodes if isinstance(n, ast.Attribute) and re.fullmatch("_.*[^_]", n.attr)]
    assert private and {ast.unparse(node.value) for node in private} == {"self"}


def test_the_combiner_and_the_command_do_not_ask_for_a_class():
    methods = {method.__name__ for method in jaxci.methods.METHODS.values()}
    families = {
        node.name
        for module, path in MODULES.items()
        if room(module) == "orderings"
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    }
    for module in ("jaxci.inference.two_stage.combiner", "jaxci.cli.run", "jaxci.model"):
        asked = re.findall(r"isinstance\([^,]+, ([^)]+)\)", MODULES[module].read_text("utf-8"))
        assert not set(re.findall(r"\w+", " ".join(asked))) & (methods | families), module


def test_a_class_name_means_one_thing():
    trees = (ast.parse(path.read_text("utf-8")) for path in MODULES.values())
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
