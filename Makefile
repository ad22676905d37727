PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo run test test-more faults bench lint lock

demo: .venv/.runtime
	$(BIN)/botsvc demo

run: .venv/.runtime
	$(BIN)/botsvc serve

test: .venv/.dev
	$(BIN)/pytest -q -n 4 --dist worksteal

# The service's tests again on PostgreSQL, and the short fault campaigns.
test-more: .venv/.dev
	$(BIN)/pytest -q -n 4 --dist worksteal --database postgres tests/e2e tests/faults
	$(BIN)/pytest -q -m campaign tests/faults

faults: .venv/.dev
	$(BIN)/python -m tests.faults.campaign --database sqlite --alerts 5000 --kills 50 --seed 1
	$(BIN)/python -m tests.faults.campaign --database postgres --replicas 2 --alerts 5000 --kills 50 --seed 2

bench: .venv/.dev
	$(BIN)/python -m benchmarks

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs uv.
LOCK := uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate pyproject.toml
lock:
	$(LOCK) -o requirements/runtime.txt
	$(LOCK) --extra dev -o requirements/dev.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("botsvc needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.%: requirements/%.txt pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv. It takes about a minute, once."
	$(BIN)/pip install -q --disable-pip-version-check -r $<
	$(BIN)/pip install -q --disable-pip-version-check --no-deps -e .
	@touch $@
