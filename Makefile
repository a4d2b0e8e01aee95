PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint format constraints

demo: $(VENV)/.product
	$(BIN)/haulplan demo

# Most of the slow tests wait for paced transfers, so more workers than cores pay off.
test: $(VENV)/.test
	$(BIN)/pytest --numprocesses 4 --dist loadfile $(PYTEST_FLAGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.lint
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear $(VENV)/pinning
	$(VENV)/pinning/bin/pip install --quiet '.[test,lint]'
	$(VENV)/pinning/bin/pip freeze --exclude haulplan > constraints.txt
	rm -r $(VENV)/pinning

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@
