PYTHON ?= python3
BIN := .venv/bin
TASK := $(PYTHON) .ci/tasks.py
OUT ?= runs/demo
GPU_PYTHON ?= 3.12
CARRIED := jsonargparse docstring-parser typeshed-client pytorch-optimizer netCDF4 cftime \
	openpyxl et-xmlfile xarray charset-normalizer

.PHONY: demo test slow lint docs bench gpu wheels floors

demo test slow lint docs:
	$(TASK) $@ --out $(OUT)

# A pinned OpenBLAS core type would slow the peers.
bench:
	$(TASK) bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m experiments.benchmark $(ARGS)

# In $(PYTHON) as it is, with its own CUDA build of torch, and with any wheels that were carried.
gpu:
	if [ -d wheels ]; then \
		$(PYTHON) -m pip install -q --no-index --no-deps --upgrade --target build/gpu wheels/*.whl; \
	fi
	PYTHONPATH=build/gpu$${PYTHONPATH:+:$$PYTHONPATH} $(PYTHON) -m experiments.gpu $(PARTS) $(ARGS)

# What an offline machine with the usual scientific packages may lack.
wheels:
	$(PYTHON) -m pip download -q --no-deps --only-binary :all: --python-version $(GPU_PYTHON) \
		--constraint constraints.txt --dest $@ $(CARRIED)

# The tests, with the oldest release of each dependency that pyproject.toml allows.
floors: .venv-floors/installed
	.venv-floors/bin/pytest -n 2 $(ARGS)

.venv-floors/installed: pyproject.toml
	$(PYTHON) -m venv .venv-floors
	sed -nE 's/^    "([A-Za-z0-9-]+)(\[.*\])?>=([0-9.]+)",$$/\1==\3.*/p' $< > .venv-floors/floors.txt
	.venv-floors/bin/pip install --no-compile --constraint .venv-floors/floors.txt --editable ".[dev]"
	touch $@
