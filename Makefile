BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n 4 --dist worksteal
# The pinned aiogram allows nothing after 3.14. `make PYTHON=/path/to/python` chooses the interpreter.
PYTHONS := $(if $(PYTHON),"$(PYTHON)",python3 python3.14 python3.13 python3.12 python3.11 python)
FITS := -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 14))' >/dev/null 2>&1
NEEDS := botsvc needs Python 3.11 to 3.14
# Empty if .venv can be used. Its pip fails if it is half made, was moved, or has lost its Python.
NEW_VENV := $(shell $(BIN)/python $(FITS) && $(BIN)/pip --version >/dev/null 2>&1 || echo new-venv)

.PHONY: demo setup run install test test-more faults bench lint lock new-venv

demo: .venv/.runtime
	$(BIN)/botsvc demo

setup: .venv/.runtime
	$(BIN)/botsvc setup

run: .venv/.runtime
	$(BIN)/botsvc serve

# For a server. It undoes any `pip install .`, whose copy of the code would outlive an upgrade. It also compiles the
# code, since the service's user cannot write bytecode here.
install: .venv/.runtime
	$(BIN)/pip install -q --disable-pip-version-check --no-deps -e .
	$(BIN)/python -m compileall -q botsvc handlers migrations

test: .venv/.dev
	$(PYTEST) -m "not slow and not campaign"

# The slow tests and repeats (see tests/selection.py), the service's tests on PostgreSQL, and the short fault campaigns.
test-more: .venv/.dev
	$(PYTEST) -m "slow and not campaign"
	$(PYTEST) --database postgres tests/e2e tests/faults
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

new-venv:
	@problem="$(NEEDS), and $(if $(PYTHON),$(PYTHON) is not one,none is on PATH)."; \
	problem="$$problem Install one, or name it: make PYTHON=/path/to/python3.12"; \
	for python in $(PYTHONS); do \
		"$$python" $(FITS) || continue; \
		python=$$("$$python" -c 'import sys; print(sys._base_executable)'); \
		echo "Making .venv with $$python."; \
		rm -rf .venv; \
		"$$python" -m venv .venv && exit 0; \
		rm -rf .venv; \
		problem="$$python cannot make a virtual environment. On Debian or Ubuntu: apt install python3-venv"; \
	done; \
	echo "$$problem" >&2; exit 1

.venv/.%: requirements/%.txt pyproject.toml $(NEW_VENV)
	@echo "Installing into .venv. It takes about a minute, once."
	$(BIN)/pip install -q --disable-pip-version-check -r $<
	$(BIN)/pip install -q --disable-pip-version-check --no-deps -e .
	@touch $@
