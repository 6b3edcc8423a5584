PYTHON ?= python3
CORES ?= all
NEWEST_PYTHON ?= python3.13
VENV := .venv
VERSIONS := --constraint constraints.txt
BIN := $(VENV)/bin
READY := $(VENV)/installed
# The tests start many processes, which would each compile the package where Python keeps no bytecode.
PYTEST := $(BIN)/python -m compileall -q rbexp && $(BIN)/python -m pytest -n 2

.PHONY: install reproduce test test-slow test-newest test-system bench pictures lint

reproduce: $(READY)
	$(BIN)/python -m snakemake --cores $(CORES)

install: $(READY)

test: $(READY)
	$(PYTEST) --dist worksteal -m 'not slow and not system'

test-slow: $(READY)
	$(PYTEST) --dist worksteal -m 'slow and not system'

# The quick tests with the newest release of everything that pyproject.toml allows.
test-newest:
	rm -f .venv-newest/installed
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEWEST_PYTHON) VERSIONS='--upgrade --upgrade-strategy eager'

test-system: $(READY)
	$(PYTEST) --dist loadgroup -m system

bench: $(READY)
	$(BIN)/python -m pip install --quiet $(VERSIONS) --editable '.[bench]'
	$(BIN)/python -m benchmarks

pictures: $(READY)
	$(BIN)/python docs/pictures.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy
	PATH="$(abspath $(BIN)):$$PATH" snakefmt --check Snakefile workflow

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rbexp needs Python 3.11 or later: make PYTHON=/path/to/python")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(VERSIONS) --editable '.[cluster,dev]'
	touch $@
