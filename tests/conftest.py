import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import platformdirs
import pytest

import rrdph_jax as rr
from rrdph_jax.inference.likelihood.placement import Placement, known_options
from tests.support.examples import RICH_MODEL, SMALL_MODEL, rich_table, small_table

# Most data here are so small that optimising a program would take longer than running it. And each
# core has a worker already, so compiling in parts would only add work.
QUICK_TO_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# XLA reads its flags once, and dies of one that it does not know. So another process tries them.
PRINT_KNOWN_FLAGS = f"""
from rrdph_jax.inference.likelihood.placement import known_options
for name, value in known_options({QUICK_TO_COMPILE}).items():
    print(f"--{{name}}={{value}}".lower(), end=" ")
"""


def pytest_configure(config):
    # Compiling takes half of the suite's time, so workers, subprocesses and checkouts share it.
    kept = platformdirs.user_cache_dir("rrdph-jax-tests", False)
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", kept)
    jax.config.update("jax_compilation_cache_dir", cache)
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))
    if "XLA_FLAGS" not in os.environ:
        command = [sys.executable, "-c", PRINT_KNOWN_FLAGS]
        os.environ["XLA_FLAGS"] = subprocess.check_output(command, cwd=config.rootpath, text=True)
    # An idle thread of BLAS spins, on the core that the other worker needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    Placement.compiler_options = options_unless_tiny
    # Tracing makes millions of objects, which the collector would look through again and again.
    gc.set_threshold(1_000_000, 50, 100)


def options_unless_tiny(placement, seconds, usual=Placement.compiler_options):
    """Longer work is compiled as a user's is, whatever XLA_FLAGS says."""
    if seconds < 1:
        return usual(placement, seconds) | known_options({"xla_backend_optimization_level": 0})
    defaults = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}
    return known_options(defaults) | usual(placement, seconds)


@pytest.fixture(scope="session", autouse=True)
def compiler_goes_first():
    """XLA sets up a new compiler for each kernel that has to wait, at a fifth of the whole cost.

    None waits if its threads come before this one. On Linux, `nice` holds for one thread.
    """
    if sys.platform == "linux":
        # A program that no cache has starts those threads.
        jax.jit(lambda x: x + os.getpid())(0.0)
        os.nice(19)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("RRDPH_DATA_DIR")
    if not folder:
        pytest.skip("needs the real data sets: set RRDPH_DATA_DIR")
    return Path(folder)


@pytest.fixture(scope="session")
def small_data():
    return rr.read_observations(small_table(), event="event")


@pytest.fixture(scope="session")
def small_fit(small_data):
    return rr.fit(SMALL_MODEL, small_data, progress=False)


@pytest.fixture(scope="session")
def rich_data():
    return rr.read_observations(rich_table(), event="event")


@pytest.fixture(scope="session")
def rich_fit(rich_data):
    return rr.fit(RICH_MODEL, rich_data, starts=4, progress=False)
