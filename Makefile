PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo setup test quick format lint wheel-check notebooks

demo: setup
	$(BIN)/torchtmle fit

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'torchtmle needs Python 3.11 or later')"
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

test: setup
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

quick: setup
	$(BIN)/python -m pytest -m "not slow" --numprocesses auto --maxprocesses 4

format: setup
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel-check: setup
	bash .ci/check-wheel

# Runs the notebooks at full size and stores their outputs.
notebooks: setup
	$(BIN)/python notebooks/execute.py
