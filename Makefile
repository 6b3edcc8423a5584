PYTHON ?= python3
CORES ?= all
BIN := .venv/bin
READY := .venv/installed

.PHONY: install reproduce test test-system bench lint

reproduce: $(READY)
	$(BIN)/python -m snakemake --cores $(CORES)

install: $(READY)

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-system: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m system

bench: $(READY)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy
	PATH="$(abspath $(BIN)):$$PATH" snakefmt --check Snakefile workflow

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rbexp needs Python 3.11 or later: make PYTHON=/path/to/python")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[cluster,dev]'
	touch $@
