# Every target does its own set-up, in .venv. It needs Python 3.10+ and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
SOURCES := pyproject.toml setup.py plugin/csrc/build.py $(shell find plugin -name '*.[ch]')
.PHONY: demo test certify bench lint setup clean

demo: $(VENV)/.demo
	$(BIN)/coopmsr demo

# The tests start hundreds of interpreters, which may be set not to write bytecode themselves.
test: setup
	$(BIN)/python -m compileall -q --invalidation-mode checked-hash plugin adapters
	$(BIN)/python -m coopmsr_cli._demo.programs
	$(BIN)/python -m pytest -n 4 --dist loadfile --no-loadscope-reorder

certify: setup
	$(BIN)/python -m pytest -m certify -n auto

bench: setup
	$(BIN)/python -m benchmarks.speed $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# An editable install also compiles the kernel, so a change to the C sources repeats it.
$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: $(SOURCES) | $(BIN)/python
	$(PIP) install --editable '.[$*]'
	touch $@ $(VENV)/.demo

clean:
	rm -rf $(VENV) build dist plugin/coopmsr/*.so plugin/*.egg-info *.egg-info
