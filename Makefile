PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
# These run a second time as compiled programs, with XLA's optimisations on, as users have them.
COMPILED := XLA_FLAGS= $(PYTEST) --compiled
MAIN_TESTS := $(addprefix tests/,test_solver.py test_restore.py)

# Without bytecode, every worker and subprocess would spend seconds on importing JAX.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint

demo: $(VENV)/.demo
	$(BIN)/python examples/neyman_pearson.py build/neyman_pearson.png

test: $(VENV)/.test
	$(PYTEST) -m "not slow"
	$(COMPILED) -m "not slow" $(MAIN_TESTS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow
	$(PYTEST) --compiled --no-repeats $(addprefix --ignore=,$(MAIN_TESTS))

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
