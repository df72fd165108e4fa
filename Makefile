PYTHON ?= python3
BIN = .venv/bin
READY = .venv/ready
BENCHMARKS = cournot trade corners returns_to_scale startup estimation production factor_shares superstars

# Threads that compete for cores slow the tests, and make the benchmarks' small peers look slow.
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test lint docs benchmark stress replicate

demo: $(READY)
	$(BIN)/hfdsl solve oligopoly

test: $(READY)
	$(BIN)/python -m pytest -n 2 -rs

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(BIN)/mkdocs build --strict

# A missed target stops no later one.
benchmark: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || missed=1; done; test -z "$$missed"

stress: $(READY)
	$(BIN)/python benchmarks/convergence.py
	$(BIN)/python benchmarks/composition.py

replicate: $(READY)
	$(BIN)/python scripts/trade_tables.py
	$(BIN)/python scripts/selection_study.py sharp
	$(BIN)/python scripts/selection_study.py noisy
	$(BIN)/python scripts/factor_shares_study.py

docs/images/markups.png: $(READY) models/oligopoly.hfm
	$(BIN)/hfdsl solve oligopoly --out build/oligopoly --format png
	cp build/oligopoly/figures/markups.png $@

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
