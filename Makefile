PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
USUAL := -m "not examples and not combinations"

.PHONY: demo test examples combinations check lint docs notebooks benchmark test-oldest test-newest test-jax

demo: .venv/.installed
	$(BIN)/activejax transport --config round-a-wall --out runs/demo --overwrite

test: .venv/.installed-test
	$(PYTEST) $(USUAL)

examples: .venv/.installed-test
	$(PYTEST) -m examples

combinations: .venv/.installed-test
	JAX_NUM_CPU_DEVICES=2 $(PYTEST) tests/combinations

check: lint
	$(PYTEST) -m quick

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

benchmark: .venv/.installed-benchmark
	$(BIN)/python -m benchmarks.speed

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

# The site shows the outputs that are stored in the notebooks. They run in a scratch folder, since some write files.
notebooks: .venv/.installed-docs
	mkdir -p runs/notebooks && cp notebooks/*.ipynb runs/notebooks
	PATH=$(CURDIR)/$(BIN):$$PATH $(BIN)/jupyter nbconvert --to notebook --execute --output-dir notebooks \
		--ExecutePreprocessor.record_timing=False runs/notebooks/*.ipynb

# Every dependency at its lower bound.
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	$(PYTHON) tests/lower_bounds.py > .venv/oldest/pins.txt
	.venv/oldest/bin/pip install --quiet --editable '.[test]' --constraint .venv/oldest/pins.txt
	$(subst $(BIN),.venv/oldest/bin,$(PYTEST)) $(USUAL)

# The newest JAX needs a newer Python.
NEWEST_PYTHON ?= python3.13
test-newest:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/pip install --quiet --upgrade --editable '.[test]' jax jaxlib
	$(subst $(BIN),.venv/newest/bin,$(PYTEST)) $(USUAL)

test-jax: test-oldest test-newest

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
