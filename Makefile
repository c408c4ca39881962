PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Development and CI use these releases. The package itself accepts a range.
PINS := torch==2.13.0 hydra-core==1.3.8
EXTRA := dev
OLDEST_PYTHON ?= python3.10
NEWEST_PYTHON ?= python3.14
# The floors in pyproject.toml.
OLDEST := torch==2.8.0 numpy==2.0.2 scipy==1.13.1 casadi==3.7.2 llvmlite==0.45.0 cloudpickle==3.0.0
OLDEST += hydra-core==1.3.2
# Idle OpenMP threads must not spin on the other worker's core.
PYTEST = OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n 2 --dist worksteal
QUICK := compiler habits interface layout planning captured elastic releases

.PHONY: setup demo quick test crossing test-oldest test-newest lint bench

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PINS) --editable '.[$(EXTRA)]'
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

# Other backends' kernels would take most of the two minutes to compile.
quick: setup
	$(PYTEST) $(QUICK:%=tests/test_%.py) -k 'not (klu or splu or torch_compile or compositions)'

test: setup
	$(PYTEST)

crossing: setup
	$(PYTEST) tests/test_crossing.py --all-cells

test-oldest:
	$(MAKE) test PYTHON=$(OLDEST_PYTHON) VENV=.venv-oldest PINS='$(OLDEST)' EXTRA=test

test-newest:
	$(MAKE) test PYTHON=$(NEWEST_PYTHON) VENV=.venv-newest PINS= EXTRA=dev

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# qpth's metadata refuses NumPy 2, with which it works.
bench: setup
	$(BIN)/pip install --quiet $(PINS) --editable '.[bench]'
	$(BIN)/pip install --quiet --no-deps qpth
	$(BIN)/python benchmarks/run.py suite=games
	$(BIN)/python benchmarks/run.py suite=qps
