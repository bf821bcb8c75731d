PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test accuracy lint bench soak

# The demo needs only the package. The other targets also need the development tools.
$(VENV)/.package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "relaybeam needs Python 3.11 or later. Name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

demo: $(VENV)/.package
	$(BIN)/relaybeam run

test: $(VENV)/.tools
	$(BIN)/pytest -m 'not slow' --numprocesses 2

accuracy: $(VENV)/.tools
	$(BIN)/pytest -m slow --numprocesses 2

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.tools
	$(BIN)/python -m benchmarks

soak: $(VENV)/.tools
	$(BIN)/python -m benchmarks.soak
