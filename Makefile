# Each target sets up .venv if it is missing, and leaves an existing one as it is.
PYTHON ?= python3
BIN := .venv/bin
TOOLS := $(BIN)/pytest $(BIN)/ruff $(BIN)/mypy

.PHONY: run test lint install
.NOTPARALLEL:

run: | $(BIN)/tse
	$(BIN)/tse track

test: | $(TOOLS) $(BIN)/tse
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: | $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy tse_jax

# Run this again after a change to the kernel or to the dependencies.
install: | $(BIN)/pip
	$(BIN)/pip install -e '.[dev]'

$(TOOLS): | $(BIN)/pip
	test -x $@ || $(BIN)/pip install -e '.[dev]'

$(BIN)/tse: | $(BIN)/pip
	test -x $@ || $(BIN)/pip install -e .

$(BIN)/pip:
	$(PYTHON) -m venv .venv
