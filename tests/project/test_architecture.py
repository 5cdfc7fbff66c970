"""Imports point one way, and no module reaches itself."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxci

ROOT = Path(jaxci.__file__).parents[1]
LAYERS = [
    {"__init__", "__main__", "cli", "study", "datasets", "targets"},
    {"fitting"},
    {"model"},
    {"results"},
    {"plots"},
    {"methods"},
    {"checks"},
    {"search"},
    {"batches"},
    {"fits"},
    {"sample"},
    {"files"},
    {"knowledge", "linalg", "names", "options", "text"},
    {"errors", "extras", "precision", "process", "progress", "_version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
# The same within the two largest packages. "" stands for the files beside the folders.
INNER_LAYERS = {
    "fits": [{""}, {"general"}, {"total_effect"}, {"targets"}, {"numerics"}],
    "search": [{"effects"}, {"orderings"}, {"adjustment"}, {""}],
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
    depths = {name: depth for depth, names in enumerate(INNER_LAYERS[package]) for name in names}
    inside = {
        module: depths["/".join(path.relative_to(ROOT / "jaxci" / package).parts[:-1])]
        for module, path in MODULES.items()
        if room(module) == package
    }
    assert [(a, b) for a in inside for b in GRAPH[a] & set(inside) if inside[b] < inside[a]] == []


def test_only_the_targets_name_jax_extend():
    users = {m for m in MODULES if any(name.startswith("jax.extend") for name in imported(m))}
    assert all(module.startswith("jaxci.fits.targets.") for module in users)


def test_no_module_reaches_itself():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


def test_each_package_has_a_folder_of_tests():
    packages = {path.parent.relative_to(ROOT / "jaxci") for path in MODULES.values()}
    assert {name for name in packages if not (ROOT / "tests" / name).is_dir()} == set()
