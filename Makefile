PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint setup

demo: .venv/.planner
	$(BIN)/gpr2p evaluate GPR2P/NarrowCorridor-v0 --aggregator gpr2p --episodes 20 \
		--tensorboard-log runs/demo --plot runs/demo/decision.png --gif runs/demo/episode.gif

test: .venv/.dev
	$(BIN)/pytest -q $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: .venv/.dev

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.planner: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

# torch comes first, so that Stable-Baselines3 does not choose a build of several gigabytes.
.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt torch
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@ .venv/.planner
