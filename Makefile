# Every target sets up its own environment in .venv, with the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-lowest lint

demo: $(VENV)/.demo
	$(BIN)/python recipes/demo.py

test: $(VENV)/.test
	$(PYTEST)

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
