PYTHON ?= python3
BIN := .venv/bin
CHECK_PYTHON := $(PYTHON) -c "import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14) and 'torchtmle needs Python 3.11 to 3.13: set PYTHON')"
TEST_OPTIONS ?= --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo setup test validate test-oldest quick format lint wheel-check notebooks docs

demo: setup
	$(BIN)/torchtmle fit data=pbc 'data.covariates=[age,sex,edema,log_bili,albumin,protime]' \
		'+value_labels.treatment={0:Placebo,1:D-penicillamine}' '+value_labels.event={1:death,2:transplant}'

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(CHECK_PYTHON)
	$(PYTHON) -m venv .venv
	@# xgboost-cpu owns the same files as xgboost, so both must go before xgboost is installed.
	if $(BIN)/python -m pip show --quiet xgboost-cpu 2>/dev/null; then $(BIN)/python -m pip uninstall --yes xgboost-cpu xgboost; fi
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

test: setup
	$(BIN)/python -m pytest -m "not validation" $(TEST_OPTIONS)

# Runs the long checks that `make test` leaves out, such as Monte Carlo studies of bias and coverage.
validate: setup
	$(BIN)/python -m pytest -m validation $(TEST_OPTIONS)

# Runs the tests with every dependency at its lower bound. Those releases have wheels for Python 3.11.
test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/python -m pytest -m "not validation" $(TEST_OPTIONS)

.venv-oldest/.installed: pyproject.toml .ci/oldest.py
	$(CHECK_PYTHON)
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --constraint .venv-oldest/constraints.txt --editable ".[dev]"
	touch $@

quick: setup
	$(BIN)/python -m pytest -m "not slow and not validation" --numprocesses auto --maxprocesses 4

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

# Runs the notebooks at full size and stores their outputs, and redraws the tutorial's pictures.
notebooks: setup
	$(BIN)/python notebooks/execute.py
	$(BIN)/python docs/draw_pictures.py

# Builds the site in build/site. A warning, such as a broken link, is an error.
docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
