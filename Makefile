PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt
OUT ?= runs/demo

.PHONY: demo test lint bench gpu floors

demo: .venv/installed
	$(BIN)/torchdmd demo --out $(OUT)
	$(BIN)/torchdmd train --config configs/slow_manifold.yaml --trainer.max_epochs 3 --out $(OUT)/training
	@echo "Open $(OUT)/report.html. For the spectra, run: $(BIN)/tensorboard --logdir $(OUT)"

test: .venv/installed-dev
	$(BIN)/pytest -n 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A pinned OpenBLAS core type would slow the peers.
bench: .venv/installed-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m experiments.benchmark $(ARGS)

gpu: .venv/installed-dev .venv/installed-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m experiments.gpu $(ARGS)

# The tests, with the oldest release of each dependency that pyproject.toml allows.
floors: .venv-floors/installed
	.venv-floors/bin/pytest -n 2 $(ARGS)

.venv-floors/installed: pyproject.toml
	$(PYTHON) -m venv .venv-floors
	sed -nE 's/^    "([A-Za-z0-9-]+)(\[.*\])?>=([0-9.]+)",$$/\1==\3.*/p' $< > .venv-floors/floors.txt
	.venv-floors/bin/pip install --no-compile --constraint .venv-floors/floors.txt --editable ".[dev]"
	touch $@

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("torchdmd needs Python 3.11 or later: try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev .venv/installed-bench: .venv/installed-%: .venv/installed
	$(INSTALL) --editable ".[$*]"
	touch $@
