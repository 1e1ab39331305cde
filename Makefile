# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev
BIN := $(VENV)/bin

.PHONY: demo test lint cutest bench notebooks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/with-%
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

# make demo IMAGE=photo.jpg restores your own picture.
demo: $(VENV)/with-examples
	$(BIN)/python examples/denoise.py $(if $(IMAGE),"$(IMAGE)")

test: $(VENV)/with-$(EXTRAS)
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

cutest: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.cutest.run --jobs 2 $(ARGS)
	$(BIN)/python -m benchmarks.cutest.run --time $(ARGS)
	$(BIN)/python -m benchmarks.cutest.report

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

notebooks: $(VENV)/with-dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
