PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint chaos bench docs test-tools

demo: $(VENV)/.installed
	@$(BIN)/relay demo

# Most tests wait on sockets and processes, so there are more workers than cores.
test: $(VENV)/.installed-dev test-tools
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

chaos: $(VENV)/.installed-dev test-tools
	RELAY_CHAOS_KILLS=$${RELAY_CHAOS_KILLS:-200} $(BIN)/pytest -q -s tests/end_to_end/test_chaos.py

bench: $(VENV)/.installed-dev test-tools
	$(BIN)/python -m bench $(ARGS)

docs: $(VENV)/.installed-dev
	$(BIN)/python docs/generate_tables.py

test-tools:
	@tests/install-tools

# Debian's Python comes without ensurepip until python3-venv is installed.
$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("relay needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(BIN); exit 1; }

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.installed
