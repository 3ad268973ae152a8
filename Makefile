# Each target installs what it needs into a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-all lint docs bench gpu-check

demo: $(VENV)/has-demo
	$(BIN)/python examples/monotone_demo.py

test: $(VENV)/has-test
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/has-test
	$(PYTEST) $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks steps $(ARGS)

# This one installs nothing, so it uses the torch that $(PYTHON) has.
gpu-check:
	$(PYTHON) -m benchmarks.gpu.check

$(VENV)/has-%: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=21.3"
