PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
# These run with XLA's optimisations on, as users have them.
MAIN_TESTS := tests/prox_linear/test_exact.py tests/test_solver.py

.PHONY: demo test test-slow lint

demo: $(VENV)/.demo
	$(BIN)/python examples/neyman_pearson.py build/neyman_pearson.png

test: $(VENV)/.test
	XLA_FLAGS= $(PYTEST) -m "not slow" $(MAIN_TESTS)
	$(PYTEST) -m "not slow" $(addprefix --ignore=,$(MAIN_TESTS))

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
