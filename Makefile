PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
NEWEST ?= .venv-newest
NO_TORCH ?= .venv-no-torch
SIDE_BY_SIDE := -n 2 --dist worksteal
NEWEST_PYTHON ?= $(shell $(PYTHON) scripts/newest_python.py .python-newest)

.PHONY: install demo test test-quick test-long test-oldest test-newest test-newest-no-torch lint

install: .venv/installed

demo: .venv/installed
	$(BIN)/scusum demo --out demo --overwrite

test: .venv/installed-dev
	$(BIN)/pytest $(SIDE_BY_SIDE) -m "not long and not alone"

test-quick: .venv/installed-dev
	$(BIN)/pytest $(SIDE_BY_SIDE) -m "not slow and not long and not alone"

test-long: .venv/installed-dev
	$(BIN)/pytest $(SIDE_BY_SIDE) -m "long"
	$(BIN)/pytest -m alone tests/monitor

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pytest $(SIDE_BY_SIDE) -m "not alone"
	$(OLDEST)/bin/pytest -m alone tests/monitor

# These two upgrade on every run, since a new release changes no file here.
test-newest: | $(NEWEST)/bin/pip
	$(NEWEST)/bin/python scripts/newest_versions.py
	$(NEWEST)/bin/pytest $(SIDE_BY_SIDE) -m "not alone"
	$(NEWEST)/bin/pytest -m alone tests/monitor

test-newest-no-torch: | $(NO_TORCH)/bin/pip
	$(NO_TORCH)/bin/python scripts/newest_versions.py --without-torch
	$(NO_TORCH)/bin/pytest $(SIDE_BY_SIDE) -m "not torch" tests/sources tests/notify tests/runs/test_trace.py

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable '.[dev]'
	touch $@ .venv/installed

$(OLDEST)/bin/pip:
	$(PYTHON) -m venv $(OLDEST)

$(OLDEST)/installed: pyproject.toml scripts/oldest_versions.py | $(OLDEST)/bin/pip
	$(OLDEST)/bin/python scripts/oldest_versions.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --constraint $(OLDEST)/constraints.txt --editable '.[dev]'
	touch $@

$(NEWEST)/bin/pip $(NO_TORCH)/bin/pip:
	"$(NEWEST_PYTHON)" -m venv $(@:/bin/pip=)
