# Each target makes the environment that it needs. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-core test-lowest lint study benchmark

demo: $(VENV)/.demo
	@$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

# The notebooks, and the longer comparisons and simulations.
test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# The JAX core alone. In a new environment this gets the newest JAX that the interpreter supports.
test-core: $(VENV)/.core
	$(BIN)/python -c 'import jax; print("JAX", jax.__version__)'
	$(BIN)/pytest -q -n 2 --dist loadfile tests/fits jaxci/fits

# Every feature under every method, the readers and the plots, with the lowest versions that
# pyproject.toml allows. Give it a new VENV. Old libraries use what newer ones have deprecated.
test-lowest: $(VENV)/.lowest
	$(BIN)/python -c 'import numpy; print("NumPy", numpy.__version__)'
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow" -W ignore::DeprecationWarning \
		tests/project/test_features.py tests/files tests/plots

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

study: $(VENV)/.dev
	$(BIN)/python -m benchmarks.paper --workers 2

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.robust.speed
	$(BIN)/python -m benchmarks.robust.sparse
	$(BIN)/python -m benchmarks.time_series.speed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("jaxci needs Python 3.11 or later: set PYTHON." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e . pytest pytest-xdist
	@touch $@

$(VENV)/.lowest: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q uv pytest pytest-xdist polars
	$(BIN)/uv pip install -q --python $(BIN)/python --resolution lowest-direct \
		-e '.[plot,excel,parquet,spss,dask]'
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	@touch $@ $(VENV)/.demo
