PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint wheel bench

demo: .venv/installed
	$(BIN)/python examples/heat_sink.py

test: .venv/installed lint
	$(BIN)/python -m compileall -q graphuq  # for the tests that start a process, where Python may not write bytecode
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel:
	PYTHON=$(PYTHON) bash scripts/check_wheel.sh

bench: .venv/bench-installed
	$(BIN)/python -m benchmarks.first_calls
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.structures
	$(BIN)/python -m benchmarks.store
	$(BIN)/python -m benchmarks.emulation
	$(BIN)/python -m benchmarks.sampling
	$(BIN)/python -m benchmarks.collocation
	$(BIN)/python -m benchmarks.regression
	$(BIN)/python -m benchmarks.derivatives
	$(BIN)/python -m benchmarks.ode
	$(BIN)/python -m benchmarks.reliability
	$(BIN)/python -m benchmarks.maths
	$(BIN)/python -m benchmarks.honesty
	$(BIN)/python -m benchmarks.automatic
	$(BIN)/python -m benchmarks.surrogate_tails 200 2
	$(BIN)/python -m benchmarks.estimators

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

.venv/bench-installed: .venv/installed
	$(BIN)/pip install --quiet --editable ".[bench]"
	touch $@
