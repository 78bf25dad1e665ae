PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A second environment, with the lowest versions that pyproject.toml allows.
LOWEST ?= .venv-lowest

.PHONY: demo test quick lowest lowest-environment lint format

demo: $(VENV)/.installed
	test -f demo/config.yaml || $(BIN)/enkf example demo demo
	$(BIN)/enkf run demo/config.yaml

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n auto --dist worksteal

quick: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not slow"

lowest-environment: $(LOWEST)/.installed-lowest

lowest: lowest-environment
	$(LOWEST)/bin/python -m pytest -n auto --dist worksteal -m "not slow"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PATH="$(abspath $(BIN)):$$PATH" snakefmt --check Snakefile workflow

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	PATH="$(abspath $(BIN)):$$PATH" snakefmt Snakefile workflow
	$(BIN)/python -m enkf_tasks.config.schema > workflow/schemas/config.schema.json
	$(BIN)/python -m enkf_tasks.config.reference > docs/configuration.md

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed

$(LOWEST)/.installed-lowest: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/constraints.txt --editable '.[test]'
	@touch $@
