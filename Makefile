# Each target sets up .venv first. To choose the interpreter: make test PYTHON=python3.13
PYTHON ?= python3
BIN := .venv/bin
# ArviZ 1 needs Python 3.12 or later. pyenv hides a version unless it is asked for.
NEWER_PYTHON ?= $(shell PYENV_VERSION=3.13 python3.13 -c 'import sys; print(sys.executable)' 2>/dev/null)
QUICK_TESTS := -q -n 2 --dist loadfile -m "not slow"

.PHONY: demo test test-slow test-lengthy test-long test-wheel test-lowest test-arviz lint docs tutorial install experiments benchmark check-gpu

demo: install
	$(BIN)/rrdph demo

test: install
	$(BIN)/pytest $(QUICK_TESTS)

test-slow: install
	$(BIN)/pytest -q -n 2 -m "slow and not lengthy"

test-lengthy: install
	$(BIN)/pytest -q -n 2 -m lengthy

# Both of those at once, so that no core waits for the other's last test.
test-long: install
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-wheel: install
	.ci/check-wheel "$(CURDIR)/$(BIN)"

# Old libraries use what their own newer dependencies have deprecated, which is no fault of ours.
# These files lean most on other libraries. The rest spend minutes compiling the same primitives.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/rrdph demo --quiet
	.venv-lowest/bin/pytest $(QUICK_TESTS) -W ignore::DeprecationWarning \
		tests/data tests/models/test_setup.py tests/cli/test_cli.py tests/inference/test_bayes.py \
		tests/results/test_report.py tests/results/test_storage.py tests/test_docstrings.py tests/fitting/test_selection.py \
		tests/analysis/test_summed_prediction.py tests/fitting/test_schemes.py

test-arviz: install
	@if [ -n "$(NEWER_PYTHON)" ]; then \
		$(MAKE) .venv-newer/installed && \
		.venv-newer/bin/pytest -q $$(grep -ilr arviz tests --include='test_*.py') -k arviz; \
	else \
		echo "Skipped the tests with ArviZ 1: no python3.13. Name one with NEWER_PYTHON=..."; \
	fi

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site goes to site/. Any warning fails the build.
docs: .venv/docs-installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir .sphinx_cache docs site

tutorial: install
	MPLBACKEND=agg $(BIN)/python docs/tools/tutorial.py

experiments: install
	$(BIN)/python experiments/run_all.py

benchmark: install
	$(BIN)/python experiments/benchmark.py

# Compiles for a GPU, and needs none. To choose among the parts: make check-gpu PARTS="telco gamma"
check-gpu: .venv-cuda/installed
	JAX_PLATFORMS=cpu .venv-cuda/bin/python experiments/check_gpu.py $(PARTS)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed. Name one with PYTHON=...")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

.venv/docs-installed: .venv/installed
	$(BIN)/uv pip install --quiet --python .venv -c constraints.txt -e '.[docs]'
	touch $@

# Each dependency is at the lowest version that pyproject.toml allows. The test tools are not.
.venv-lowest/installed: .venv/installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip compile --quiet --python .venv-lowest --resolution lowest-direct pyproject.toml \
		--output-file .venv-lowest/versions.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest --compile-bytecode \
		-c .venv-lowest/versions.txt -e '.[dev]'
	touch $@

# NVIDIA's libraries take 4.7 GB.
.venv-cuda/installed: .venv/installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-cuda
	$(BIN)/uv pip install --quiet --python .venv-cuda -c constraints.txt -e '.[cuda]'
	touch $@

.venv-newer/installed: .venv/installed
	$(BIN)/uv venv --quiet --clear --no-project --python "$(NEWER_PYTHON)" .venv-newer
	$(BIN)/uv pip install --quiet --python .venv-newer -c constraints.txt -e '.[dev]'
	touch $@
