PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)
COMPILED := $(shell find sparsegrid solvers -name '*.pyx' -o -name '*.pxd' -o -name '*.h')

.PHONY: run test test-cyipopt lint docs gallery build/typed install clean

run: install
	$(BIN)/mpiexec -n 2 $(BIN)/sparsegrid solve irbc --set countries=2 --set irreversible=true

# Tests run side by side, so a thread that has nothing to do must sleep. Many start Python, which is slow without bytecode.
test: install
	PYTHONDONTWRITEBYTECODE= OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# `test` uses the Ipopt inside CasADi. This builds cyipopt beside the environment, and tests the way through it.
test-cyipopt: install
	test -d build/cyipopt || bash tests/support/build_cyipopt.sh --target build/cyipopt
	PYTHONPATH=$(abspath build/cyipopt) $(BIN)/pytest -k ipopt

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter-out %.h,$(COMPILED))
	cd build/typed && PYTHONPATH=. $(abspath $(BIN))/lint-imports --config ../../pyproject.toml --no-cache
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../mypy -p sparsegrid

# The manual as a site: open build/site/index.html.
docs: install
	$(BIN)/mkdocs build

gallery: install
	PYTHONPATH=tests/support $(BIN)/python docs/site/draw_gallery.py

# Editors, checkers and MkDocs do not follow setup.py's folder mapping. These links give them the installed shape.
build/typed:
	rm -rf $@ && mkdir -p $@/sparsegrid
	for part in sparsegrid/* solvers models cli; do ln -s ../../../$$part $@/sparsegrid/; done

install: $(VENV)/installed build/typed

$(VENV)/installed: pyproject.toml setup.py $(COMPILED)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[laptop,dev,docs]"
	touch $@

clean:
	rm -rf build $(VENV) *.egg-info
	find sparsegrid solvers -name '*.so' -delete
