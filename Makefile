# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev
BIN := $(VENV)/bin
# The newest JAX needs a newer Python than the oldest that jaxcg supports.
GPU_PYTHON ?= $(lastword $(PYTHON) $(sort $(wildcard $(HOME)/.pyenv/versions/3.1[3-9]*/bin/python)))
GPU_VENV ?= .venv-gpu

.PHONY: demo test lint cutest bench fits bounded verdicts compare headline gpu gpu-check notebooks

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

cutest: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.cutest.run --jobs 2 $(ARGS)
	$(BIN)/python -m benchmarks.cutest.run --time $(ARGS)
	$(BIN)/python -m benchmarks.cutest.report

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)
ifeq ($(ARGS),)
	$(BIN)/python -m benchmarks.fits time
	$(BIN)/python -m benchmarks.bounded time --redo
endif

fits: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.fits time --held-out $(ARGS)
	$(BIN)/python -m benchmarks.fits verdicts --held-out $(ARGS)

bounded: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.bounded $(ARGS)

verdicts: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.verdicts $(ARGS)

compare: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.compare $(ARGS)

headline: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.headline

# Needs no GPU, but installs 4 GB of CUDA libraries.
gpu:
	$(MAKE) PYTHON=$(GPU_PYTHON) VENV=$(GPU_VENV) $(GPU_VENV)/with-cuda
	$(GPU_VENV)/bin/python -m benchmarks.gpu $(ARGS)

gpu-check:
	$(MAKE) PYTHON=$(GPU_PYTHON) VENV=$(GPU_VENV) $(GPU_VENV)/with-cuda,bench
	$(GPU_VENV)/bin/python -m benchmarks.gpu.check $(ARGS)

notebooks: $(VENV)/with-dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
	$(BIN)/python notebooks/tidy.py notebooks/*.ipynb
