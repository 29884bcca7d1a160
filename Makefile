PYTHON ?= python3
BIN := .venv/bin
TASK := $(PYTHON) .ci/tasks.py
OUT ?= runs/demo

.PHONY: demo test slow lint docs bench gpu floors

demo test slow lint docs:
	$(TASK) $@ --out $(OUT)

# A pinned OpenBLAS core type would slow the peers.
bench:
	$(TASK) bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m experiments.benchmark $(ARGS)

gpu:
	$(TASK) dev
	$(TASK) bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m experiments.gpu $(ARGS)

# The tests, with the oldest release of each dependency that pyproject.toml allows.
floors: .venv-floors/installed
	.venv-floors/bin/pytest -n 2 $(ARGS)

.venv-floors/installed: pyproject.toml
	$(PYTHON) -m venv .venv-floors
	sed -nE 's/^    "([A-Za-z0-9-]+)(\[.*\])?>=([0-9.]+)",$$/\1==\3.*/p' $< > .venv-floors/floors.txt
	.venv-floors/bin/pip install --no-compile --constraint .venv-floors/floors.txt --editable ".[dev]"
	touch $@
