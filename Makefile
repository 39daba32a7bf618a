PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
LOWEST ?= .venv/lowest

.PHONY: demo docs docs-outputs docs-figure test test-slow test-bounds test-lowest lint bench validate clean

demo: $(READY)
	$(BIN)/msengine demo --out demo

docs: $(READY)
	$(BIN)/python -m docs.tools.site

# Writes what the examples print into the pages. PAGES="docs/data.md" narrows the run.
docs-outputs: $(READY)
	$(BIN)/python -m docs.tools.examples $(PAGES)

docs-figure: $(READY)
	$(BIN)/python -m docs.tools.front_figure

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m slow

# Numba's cache does not tell checked code from unchecked.
test-bounds: $(READY)
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/checked $(BIN)/pytest -m hypothesis

# Each dependency at the lowest version that pyproject.toml allows. Those have wheels for Python 3.11.
test-lowest: $(LOWEST)/ready
	NUMBA_CACHE_DIR=$(LOWEST)/kernels $(LOWEST)/bin/python -m pytest $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m bench

validate: $(READY)
	$(BIN)/python -m validation

clean:
	rm -rf .venv build demo study dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -prune -exec rm -rf {} +

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(LOWEST)/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct \
		--requirements pyproject.toml --extra dev --editable .
	touch $@
