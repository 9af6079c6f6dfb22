PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest

.PHONY: install demo test test-oldest lint

install: .venv/installed

demo: .venv/installed
	$(BIN)/scusum demo --out demo --overwrite

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pytest -n 2 --dist worksteal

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
