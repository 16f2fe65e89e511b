# Every target does its own set-up. Pass options through ARGS: make bench ARGS="--cases probe"
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt
CORE := setup.py $(wildcard torch_aihs/kernels/csrc/*)

.PHONY: demo test test-slow sanitize lint bench reproduce notebooks

demo: .venv/demo.installed
	$(BIN)/python -m torch_aihs demo $(ARGS)

# The workers share the cores, so their idle threads must sleep and not spin.
test: .venv/dev.installed
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 $(ARGS)

test-slow: .venv/dev.installed
	$(BIN)/python -m pytest -m slow $(ARGS)

sanitize: .venv/dev.installed
	$(BIN)/python -m tests.sanitize

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks $(ARGS)

reproduce: .venv/demo.installed
	$(BIN)/python -m torch_aihs reproduce $(ARGS)

notebooks: .venv/dev.installed
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace --timeout=-1 notebooks/*.ipynb

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml constraints.txt $(CORE) | $(BIN)/pip
	@echo "Installing and compiling, which takes a few minutes the first time"
	$(INSTALL) --editable '.[$*]'
	@touch $@
