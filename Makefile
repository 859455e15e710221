# Every target sets up its own environment in .venv, with the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo docs test test-fast test-slow test-lowest lint

demo: $(VENV)/.demo
	$(BIN)/python recipes/demo.py

# The site, in build/docs. Any warning is an error.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

test: $(VENV)/.test
	$(PYTEST)

# Without the tests that start processes, notebooks, browsers or peers, and others that take seconds.
test-fast: $(VENV)/.test
	$(PYTEST) -m "not slow and not heavy"

# The long studies.
test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -m slow

# The tests, in another environment with the lowest versions that pyproject.toml admits.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -nE 's/^    "([a-z0-9-]+)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > $(VENV)-lowest/lowest.txt
	$(VENV)-lowest/bin/python -m pip install --quiet --constraint $(VENV)-lowest/lowest.txt --editable ".[test]"
	$(MAKE) --old-file $(VENV)-lowest/.test test VENV=$(VENV)-lowest

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
