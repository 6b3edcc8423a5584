PYTHON ?= python3
CORES ?= all
NEWEST_PYTHON ?= python3.13
VENV := .venv
VERSIONS := --constraint constraints.txt
BIN := $(VENV)/bin
READY := $(VENV)/installed

.PHONY: install reproduce test test-newest test-system bench lint

reproduce: $(READY)
	$(BIN)/python -m snakemake --cores $(CORES)

install: $(READY)

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The same tests with the newest release of everything that pyproject.toml allows.
test-newest:
	rm -f .venv-newest/installed
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEWEST_PYTHON) VERSIONS='--upgrade --upgrade-strategy eager'

test-system: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m system

bench: $(READY)
	$(BIN)/python -m pip install --quiet $(VERSIONS) --editable '.[bench]'
	$(BIN)/python -m benchmarks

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
