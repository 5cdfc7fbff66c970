"""The notebooks run, and their stored output is current.

To refresh one: ``jupyter execute --inplace notebooks/NAME.ipynb``.
"""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def printed(notebook, stream):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == stream)


def results(notebook):
    shown = (output for output in outputs(notebook) if output.output_type == "execute_result")
    return [output.data["text/plain"] for output in shown]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_notebooks_are_found():
    assert NOTEBOOKS


@each_notebook
def test_stored_with_figures_and_without_local_paths(path):
    notebook = nbformat.read(path, as_version=4)
    assert count_figures(notebook)
    text = "\n".join([printed(notebook, "stdout"), printed(notebook, "stderr"), *results(notebook)])
    assert not re.search(r"[/\\]\w+[/\\]", text)


@each_notebook
@pytest.mark.slow
def test_runs_and_gives_the_stored_output(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    # With no folder of kernels to search, Jupyter falls back on this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    stored, fresh = nbformat.read(path, as_version=4), nbformat.read(path, as_version=4)
    NotebookClient(fresh, manager, timeout=600).execute(cleanup_kc=True, cwd=str(tmp_path))

    assert "Warning" not in printed(fresh, "stderr")
    assert printed(fresh, "stdout") == printed(stored, "stdout")
    assert results(fresh) == results(stored)
    assert count_figures(fresh) == count_figures(stored)
