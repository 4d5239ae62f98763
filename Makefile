PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo world test examples examples-unoptimized examples-optimized lint benchmarks validation

demo: $(VENV)/.has-base
	$(BIN)/bayes-sf demo

world: $(VENV)/.has-nnpdf
	$(BIN)/bayes-sf sample models/world.toml --out results/world

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal

examples: examples-unoptimized examples-optimized

examples-unoptimized: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal -m 'compiles_much and thorough'

examples-optimized: $(VENV)/.has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m '(examples or thorough) and not compiles_much'

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/.has-dev
	$(BIN)/python -m benchmarks

validation: $(VENV)/.has-test
	$(BIN)/python -m validation --docs

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
