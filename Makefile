PYTHON ?= python3
BIN := .venv/bin
# The release of PyTorch that the tests are run against.
TORCH := torch==2.13.0

# Environments of their own: the lowest versions that we declare, and peers that cap versions.
LOWEST := .venv/lowest
BENCH := .venv/bench
# These need no peer, and between them they reach every dependency.
QUICK_TESTS := tests/arrays tests/tables tests/study tests/files tests/report tests/cli

.PHONY: demo test test-lowest test-install docs examples bench bench-quick

demo: .venv/core.stamp
	@$(BIN)/directdml demo

test: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist loadgroup

test-lowest: $(LOWEST)/stamp
	$(LOWEST)/bin/pytest -q -n 2 -k "not neural" $(QUICK_TESTS)

test-install: .venv/test.stamp
	$(BIN)/pytest -q -m install

docs: .venv/docs.stamp
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

# Runs the manual's examples, and writes their outputs and figures into its pages.
examples: .venv/test.stamp
	$(BIN)/python -m docs.examples $(PAGES)

bench: $(BENCH)/stamp
	$(BENCH)/bin/python -m benchmarks $(ARGS)

bench-quick: $(BENCH)/stamp
	$(BENCH)/bin/python -m benchmarks --quick $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(LOWEST)/stamp: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt --editable ".[test-quick]"
	@touch $@

.venv/docs.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	@touch $@

$(BENCH)/stamp: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(BENCH)
	$(BENCH)/bin/python -m pip install --quiet $(TORCH) --editable ".[bench]"
	@touch $@

.venv/test.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(TORCH) --editable ".[test]"
	@touch $@
