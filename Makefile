PYTHON ?= python3
BIN = .venv/bin
READY = .venv/ready

.PHONY: demo test lint benchmark

demo: $(READY)
	$(BIN)/hfdsl solve oligopoly

test: $(READY)
	$(BIN)/python -m pytest -n 2 -rs

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(READY)
	$(BIN)/python benchmarks/cournot.py

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
