PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo docs test test-slow lint benchmarks compatibility

demo: .venv/plot.installed
	$(BIN)/python examples/demo.py out
	$(BIN)/amil reproduce --quick --out out

docs: .venv/docs.installed
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

test: .venv/test.installed
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: .venv/test.installed
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

BENCHMARKS := headline calls programs compilation eager device default features accuracy gradients scaling
benchmarks: .venv/benchmarks.installed
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit 1; done

# The oldest versions that the package allows, and the newest. It downloads several gigabytes.
OLDEST_PYTHON ?= python3.10
compatibility:
	$(OLDEST_PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt ".[test]"
	.venv-oldest/bin/pytest --numprocesses 2
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet ".[test]"
	.venv-newest/bin/pytest --numprocesses 2

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
