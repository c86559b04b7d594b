# Each target sets up .venv first. To choose the interpreter: make test PYTHON=python3.13
PYTHON ?= python3
BIN := .venv/bin
# The lowest versions have wheels only for the oldest Python. pyenv hides one unless it is asked for.
OLDEST_PYTHON ?= $(shell PYENV_VERSION=3.11 python3.11 -c 'import sys; print(sys.executable)')
# With an NVIDIA card, JAX needs its plugin. To install nothing: make benchmark-gpu GPU_PYTHON=python3
GPU_VENV := $(if $(shell command -v nvidia-smi),.venv-cuda,.venv)
WORKERS ?= 2
QUICK_TESTS := -q -n $(WORKERS) --dist loadfile -m "not slow"

.PHONY: demo test test-slow test-lengthy test-long test-wheel test-lowest test-lowest-docs lint docs tutorial install experiments benchmark benchmark-gpu check-gpu

demo: install
	$(BIN)/rrdph demo

test: install
	$(BIN)/pytest $(QUICK_TESTS)

test-slow: install
	$(BIN)/pytest -q -n $(WORKERS) -m "slow and not lengthy"

test-lengthy: install
	$(BIN)/pytest -q -n $(WORKERS) -m lengthy

# Both of those at once, so that no core waits for the other's last test.
test-long: install
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal -m slow

test-wheel: install
	.ci/check-wheel "$(CURDIR)/$(BIN)"

# Old libraries use what their own newer dependencies have deprecated, which is no fault of ours.
# These files lean most on other libraries. The rest spend minutes compiling the same primitives.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/rrdph demo --quiet
	.venv-lowest/bin/pytest $(QUICK_TESTS) -W ignore::DeprecationWarning \
		tests/data tests/models/test_setup.py tests/cli/test_cli.py tests/inference/bayes/test_bayes.py \
		tests/results/test_report.py tests/results/test_storage.py tests/test_docstrings.py tests/fitting/test_selection.py \
		tests/analysis/test_summed_prediction.py tests/fitting/test_schemes.py

# Every example of the manual, on the lowest versions.
test-lowest-docs: .venv-lowest/installed
	.venv-lowest/bin/pytest -q -n $(WORKERS) -W ignore::DeprecationWarning tests/test_docs.py

lint: .venv-types/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --python-executable .venv-types/bin/python

# The site goes to site/. Any warning fails the build.
docs: .venv/docs-installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir .sphinx_cache docs site

tutorial: install
	MPLBACKEND=agg $(BIN)/python docs/tools/tutorial.py

experiments: install
	$(BIN)/python -m experiments.run_all

benchmark: install
	$(BIN)/python -m experiments.benchmarks.benchmark

# To choose among the parts: make benchmark-gpu PARTS="check study"
benchmark-gpu: $(if $(GPU_PYTHON),,$(GPU_VENV)/installed)
	$(or $(GPU_PYTHON),$(GPU_VENV)/bin/python) -m experiments.benchmarks.benchmark_gpu $(PARTS)

# Compiles for a GPU, and needs none. To choose among the parts: make check-gpu PARTS="telco gamma"
check-gpu: .venv-cuda/installed
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m experiments.benchmarks.check_gpu $(PARTS)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed. Name one with PYTHON=...")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt uv
	$(BIN)/uv pip install --quiet --python .venv --compile-bytecode -c constraints.txt -e '.[dev]'
	touch $@

.venv/docs-installed: .venv/installed
	$(BIN)/uv pip install --quiet --python .venv -c constraints.txt -e '.[docs]'
	touch $@

# Each dependency is at the lowest version that pyproject.toml allows. The test tools are not.
.venv-lowest/installed: .venv/installed
	$(BIN)/uv venv --quiet --clear --no-project --python "$(OLDEST_PYTHON)" .venv-lowest
	$(BIN)/uv pip compile --quiet --python .venv-lowest --resolution lowest-direct pyproject.toml \
		--output-file .venv-lowest/versions.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest --compile-bytecode \
		-c .venv-lowest/versions.txt -e '.[dev]'
	touch $@

# On the many overloads in NumPy 2.6's stubs, mypy does not finish. So it sees an earlier NumPy.
.venv-types/installed: .venv/installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-types
	sed 's/^numpy==.*/numpy==2.4.6/' constraints.txt > .venv-types/versions.txt
	$(BIN)/uv pip install --quiet --python .venv-types -c .venv-types/versions.txt -r pyproject.toml
	touch $@

# NVIDIA's libraries take 4.7 GB. The plugin may be a release behind JAX, so JAX is not pinned.
.venv-cuda/installed: .venv/installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-cuda
	grep -v -e '^jax==' -e '^jaxlib==' constraints.txt > .venv-cuda/versions.txt
	$(BIN)/uv pip install --quiet --python .venv-cuda -c .venv-cuda/versions.txt -e '.[cuda]'
	touch $@
