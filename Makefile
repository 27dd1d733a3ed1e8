PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := core storage protos daemon

.PHONY: run test lint types bench clean

run: $(VENV)/.installed
	$(BIN)/rankd serve --data .demo --sample

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2

lint: $(VENV)/.installed-lint types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow an editable install, so it is shown the packages through links.
types: $(VENV)/.installed-lint $(VENV)/.installed-test
	mkdir -p build/mypy/rankd
	for package in $(PACKAGES); do ln -sfn ../../../$$package build/mypy/rankd/$$package; done
	$(BIN)/mypy $(PACKAGES:%=-p rankd.%)

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(BENCH)

clean:
	rm -rf $(VENV) .demo build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
