PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-quick test-manual test-newest test-minimums lint gpu paper notebooks

demo: $(VENV)/.installed
	$(BIN)/binarycal example putting --report putting.html

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not manual"

test-quick: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

# The notebooks, and the examples in the manual and the docstrings.
test-manual: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist load --maxschedchunk 1 -m manual

# The tests that lean most on the interfaces of JAX and its libraries, with the newest of those.
NEWEST_PYTHON ?= $(shell .ci/newest-python)
test-newest: $(VENV)-newest/.installed
	$(VENV)-newest/bin/python -c 'import jax, sys; print(sys.version, "JAX", jax.__version__)'
	$(VENV)-newest/bin/pytest -n 2 --dist loadfile -m newest

# The tests again, with each dependency at the least version that pyproject.toml allows.
test-minimums: $(VENV)/.installed-test
	$(BIN)/python -m venv --clear $(VENV)-minimums
	$(BIN)/python tests/minimums.py > $(VENV)-minimums/constraints.txt
	$(VENV)-minimums/bin/python -m pip install --quiet -e '.[test]' -c $(VENV)-minimums/constraints.txt
	$(VENV)-minimums/bin/pytest -n 2 --dist loadfile $(TESTS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The core's tests, a dozen fits beside the CPU's, and the speed tables, on JAX's default device.
gpu: $(VENV)/.installed-test
	$(BIN)/python benchmarks/gpu.py $(if $(SMALL),--small)

# The paper's tables and figures, into out/paper.
paper: $(VENV)/.installed-test
	$(BIN)/python benchmarks/paper.py

# Refresh the outputs that the notebooks are stored with.
notebooks: $(VENV)/.installed-test
	TQDM_DISABLE=1 PYTHONWARNINGS=ignore:IProgress PATH="$(abspath $(BIN)):$$PATH" \
		jupyter execute --inplace notebooks/*.ipynb

.PHONY: docs docs-outputs

# The manual as a site, into out/site. A warning, such as of a broken link, is an error.
docs: $(VENV)/.installed-docs
	rm -rf out/site out/sphinx
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir out/sphinx . out/site
	cp out/site/README.html out/site/index.html

# Refresh the outputs and pictures that the README and the tutorial show.
docs-outputs: $(VENV)/.installed
	$(BIN)/python tests/manual.py

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	touch $@ $(VENV)/.installed

$(VENV)-newest/.installed: pyproject.toml
	"$(NEWEST_PYTHON)" -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet -e '.[test]'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[test]'
	touch $@ $(VENV)/.installed
