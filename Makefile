PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: help quickstart test test-slow lint

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-20s %s\n", $$1, $$2}' Makefile

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

quickstart: $(INSTALLED) ## Train a small model with ADana (about two minutes on two cores)
	$(BIN)/python -m lit_adana fit --config configs/quickstart.yaml

lint: $(INSTALLED) ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint ## Lint, then run the tests (under ten minutes on two cores)
	$(BIN)/pytest -q -n 2

test-slow: $(INSTALLED) ## Run the long checks: kills, packaging, memory, every figure
	$(BIN)/pytest -q -m slow
