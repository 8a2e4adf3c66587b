PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint benchmarks

demo: .venv/plot.installed
	$(BIN)/python examples/demo.py out
	$(BIN)/amil reproduce --quick --out out

test: .venv/test.installed
	$(BIN)/pytest --numprocesses 2

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: .venv/benchmarks.installed
	for name in headline default gradients suite accuracy scaling; do $(BIN)/python benchmarks/$$name.py || exit 1; done

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
