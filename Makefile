PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --dist worksteal

.PHONY: demo test test-long check bench docs clean

demo: $(VENV)/.core
	@mkdir -p out
	$(BIN)/schisto solve huffman
	$(BIN)/schisto run huffman --scenario all -o out/huffman.csv --plot out/huffman.png
	$(BIN)/schisto run huffman --scenario all --at 20
	$(BIN)/schisto sensitivity huffman --scenario treatment --of infected --at 20
	@echo "The plot is out/huffman.png"

test: $(VENV)/.test
	$(PYTEST)

test-long: $(VENV)/.test
	$(PYTEST) -m long

check: $(VENV)/.check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ROWS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

clean:
	rm -rf $(VENV) out site build *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# The package with all its extras, and the dependency group of that name. heyoka's source needs C++ libraries.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[all]" --group $* --only-binary heyoka
	@touch $@
