PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo world test examples examples-unoptimized examples-optimized lint benchmarks validation docs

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

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . results/docs
	cp results/docs/README.html results/docs/index.html
	@echo "The manual is results/docs/index.html"

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
