PYTHON ?= python3
VENV ?= .venv
CASES ?= 3000
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: train test fuzz lint install

train: $(READY)  ## Run the default job; ARGS="experiment=..." passes options.
	$(BIN)/python train.py $(ARGS)

test: $(READY)  ## Run the tests and the doctests on two one-thread workers.
	OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 $(ARGS)

fuzz: $(READY)  ## Try thousands of generated distributions and models; CASES=N sets how many.
	FUZZ_CASES=$(CASES) $(MAKE) test ARGS="tests/fuzz $(ARGS)"

lint: $(READY)  ## Check style, types and the direction of imports.
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(READY)

# torch goes in first and alone, so that no other package pulls in another build of it.
$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $$(grep '^torch==' constraints.txt)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
