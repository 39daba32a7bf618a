PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test test-bounds lint bench validate clean

demo: $(READY)
	$(BIN)/msengine demo --out demo

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

# Numba's cache does not tell checked code from unchecked.
test-bounds: $(READY)
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/checked $(BIN)/pytest -m hypothesis

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m bench

validate: $(READY)
	$(BIN)/python -m validation

clean:
	rm -rf .venv demo study dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -prune -exec rm -rf {} +

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
