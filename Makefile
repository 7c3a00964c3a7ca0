# Every target makes its own virtual environment. Variables can be set on the command line.
PYTHON ?= python3
VENV ?= .venv
# A folder with the public data files that some tests and studies use; see docs/development.md.
DATA ?= $(RPKRR_DATA)
SETUP ?=
ARGS ?=
# The last release, which `bench-release` builds from git.
RELEASE ?= f28cf84

BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
export RPKRR_DATA := $(DATA)

.PHONY: install demo test lint bench bench-save bench-check bench-release studies sanitize cross dist clean

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "pip>=25.1"
	$(BIN)/python -m pip install -q --no-compile --group build
	$(BIN)/python -m pip install -q --no-build-isolation -e . -Cbuild-dir=$(VENV)/build $(SETUP)
	touch $@

$(VENV)/.group-%: $(VENV)/.core
	$(BIN)/python -m pip install -q --no-compile --group $*
	touch $@

.PRECIOUS: $(VENV)/.group-%

install: $(VENV)/.core

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

# Many tests start a Python of their own, which would else compile pandas and the rest each time.
test: export PYTHONDONTWRITEBYTECODE :=
test: export PYTHONPYCACHEPREFIX := $(abspath $(VENV))/bytecode
# Idle BLAS threads would spin, on cores that the other tests need.
test: export OPENBLAS_THREAD_TIMEOUT := 4
test: $(VENV)/.group-test
	$(BIN)/python -c "import rpkrr; rpkrr.show_config()"
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# import-linter must find the source folder, which the editable install's loader would hide.
lint: $(VENV)/.group-test $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint rpkrr
	$(BIN)/mypy
	MESONPY_EDITABLE_SKIP=$(abspath $(VENV))/build $(BIN)/lint-imports --no-cache

bench: $(VENV)/.group-test $(VENV)/.group-bench
	$(BIN)/python -m pytest benchmarks $(ARGS)

bench-save:
	$(MAKE) bench ARGS="--save-baseline .benchmarks/baseline.json $(ARGS)"

bench-check:
	$(MAKE) bench ARGS="--check-baseline .benchmarks/baseline.json $(ARGS)"

build/release/%/.built: | $(VENV)/.core
	rm -rf $(@D)
	mkdir -p $(@D)/source
	git archive --output $(@D)/source.tar $*
	tar -xf $(@D)/source.tar -C $(@D)/source
	$(BIN)/python -m pip install -q --no-build-isolation --no-deps --target $(@D)/site $(@D)/source $(SETUP)
	touch $@

bench-release: $(VENV)/.group-test build/release/$(RELEASE)/.built
	$(BIN)/python benchmarks/release.py build/release/$(RELEASE)/site $(ARGS)

studies: $(VENV)/.group-test $(VENV)/.group-bench
	$(BIN)/python -m studies $(if $(DATA),--beijing $(DATA)/beijing_pm25.csv) $(ARGS)

sanitize: $(VENV)/.group-test
	tools/sanitize.sh $(ARGS)

cross: $(VENV)/.group-cross
	PYTHON=$(BIN)/python tools/cross-compile.sh

dist: $(VENV)/.group-release
	tools/check-dist.sh

clean:
	rm -rf $(VENV) build dist wheelhouse
