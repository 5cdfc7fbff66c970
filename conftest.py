"""Settings for the tests and for the examples in the docstrings."""

import os
import shutil
import sys
import tempfile

import pytest


def pytest_configure(config):
    """Most of the time goes to compiling, so all the processes of one run share their programs."""
    if hasattr(config, "workerinput"):
        return
    folder = tempfile.mkdtemp(prefix="jaxci-tests-")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    # This spares the tests' own programs the optimiser. The library's calls keep their options.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
