PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Development and CI use one build of PyTorch. The package itself accepts a range.
TORCH := torch==2.13.0

.PHONY: setup demo test lint bench

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet '$(TORCH)' --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

# Idle OpenMP threads must not spin on the other worker's core.
test: setup
	OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n 2 --dist worksteal

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# qpth's metadata refuses NumPy 2, with which it works.
bench: setup
	$(BIN)/pip install --quiet '$(TORCH)' --editable '.[bench]'
	$(BIN)/pip install --quiet --no-deps qpth
	$(BIN)/python benchmarks/run.py suite=games
	$(BIN)/python benchmarks/run.py suite=qps
