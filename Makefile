PYTHON ?= python3
BIN := .venv/bin

.PHONY: soak bench demo test lint clean

demo: .venv/installed
	$(BIN)/xcwado demo --once

test: lint
	$(BIN)/python -m twisted.trial $(or $(TESTS),tests)

bench: .venv/installed-dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

soak: .venv/installed-dev
	$(BIN)/python -m tests.soak $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The default editable mode would hide twisted/plugins from twistd.
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --config-settings editable_mode=compat -e

.venv/installed: setup.py
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("xcwado needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) '.[dev]'
	touch $@

clean:
	rm -rf .venv build dist _trial_temp* *.egg-info
