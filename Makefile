# Each target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST_FLAGS ?= -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint docs notebooks benchmarks
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-jaxevop
	$(BIN)/jaxevop study cstr --campaigns 1000000 --cycles 40

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -m 'not slow and not compiler' $(PYTEST_FLAGS)

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -q -m 'slow and not compiler' $(PYTEST_FLAGS)
	$(BIN)/python -m pytest -q -m compiler $(PYTEST_FLAGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py $(NOTEBOOK_FLAGS)

benchmarks: $(VENV)/has-benchmarks
	$(BIN)/python -m benchmarks.engine

$(VENV)/has-jaxevop: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxevop needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-jaxevop
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
