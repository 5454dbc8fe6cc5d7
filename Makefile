PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint pytest

demo: .venv/.installed
	$(BIN)/pfstream demo

test: .venv/.installed-dev
	@$(MAKE) --no-print-directory -j 2 lint pytest

# Four workers for two cores, because tests of servers spend much of their time waiting.
# A file stays on one worker, so that its tests share what they cache. tests/conftest.py orders the files.
pytest: .venv/.installed-dev
	@scripts/install-servers
	@# The tests start pfstream hundreds of times, which is slow without cached bytecode.
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder -ra

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pfstream needs Python 3.11 or later: name one with make PYTHON=...")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/.installed
