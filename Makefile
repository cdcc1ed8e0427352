PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --constraint constraints.txt
CPU_WHEELS = https://download.pytorch.org/whl/cpu
SUPPORTED = import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))

.PHONY: demo docs test lint wheel-test environment

demo: $(VENV)/.base
	$(BIN)/koetc train plant=pendulum dictionary=autoencoder hold=predictive objective=region deadband=auto

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict
	@echo "Open site/index.html. Its search needs a server: $(BIN)/mkdocs serve"

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-test: $(VENV)/.base
	.ci/wheel-test $(BIN)/python

# An environment that an unsupported Python left behind is made anew.
environment:
	@$(BIN)/python -c '$(SUPPORTED)' 2>/dev/null || $(PYTHON) -c '$(SUPPORTED)' || \
		{ echo "koetc_learn needs Python 3.11 to 3.13, and $(PYTHON) is not one. Try: make $(MAKECMDGOALS) PYTHON=python3.11"; exit 1; }
	@$(BIN)/python -c 'import pip; $(SUPPORTED)' 2>/dev/null || $(PYTHON) -m venv $(if $(wildcard $(VENV)/pyvenv.cfg),--clear) $(VENV)

$(VENV)/.torch: constraints.txt | environment
ifeq ($(TORCH),cpu)
	$(INSTALL) --no-deps --index-url $(CPU_WHEELS) torch
else
	@echo "On Linux, torch brings about 2.8 GB of CUDA packages. To do without: Ctrl-C, then make $(MAKECMDGOALS) TORCH=cpu"
endif
	touch $@

$(VENV)/.base: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.docs: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable ".[docs]"
	touch $@ $(VENV)/.base

$(VENV)/.dev: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable ".[dev,control,docs,gym,hdf5,joblib,onnx,parquet,submitit,tdms,tensorboard,xlsx]"
	touch $@ $(VENV)/.base $(VENV)/.docs
