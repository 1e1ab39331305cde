# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev
BIN := $(VENV)/bin
# The newest JAX needs a newer Python than the oldest that jaxcg supports.
NEWEST_PYTHON ?= $(lastword $(PYTHON) $(sort $(wildcard $(HOME)/.pyenv/versions/3.1[3-9]*/bin/python)))
NEWEST_VENV ?= .venv-newest
GPU_VENV ?= .venv-gpu
# Without cached bytecode, each of the tests' many processes spends seconds importing JAX.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint count time report gpu gpu-check notebooks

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
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile \
		--no-loadscope-reorder $(ARGS)

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The benchmarks run on the newest JAX alone.
count time report:
	$(MAKE) PYTHON=$(NEWEST_PYTHON) VENV=$(NEWEST_VENV) $(NEWEST_VENV)/with-bench
	$(NEWEST_VENV)/bin/python -m benchmarks $@ $(ARGS)

# Needs no GPU, but installs 4 GB of CUDA libraries.
gpu:
	$(MAKE) PYTHON=$(NEWEST_PYTHON) VENV=$(GPU_VENV) $(GPU_VENV)/with-cuda
	$(GPU_VENV)/bin/python -m benchmarks.gpu $(ARGS)

gpu-check:
	$(MAKE) PYTHON=$(NEWEST_PYTHON) VENV=$(GPU_VENV) $(GPU_VENV)/with-cuda,bench
	$(GPU_VENV)/bin/python -m benchmarks.gpu.check $(ARGS)

notebooks: $(VENV)/with-dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
	$(BIN)/python notebooks/tidy.py notebooks/*.ipynb
