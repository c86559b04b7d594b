import os
from pathlib import Path

import jax
import pytest

import rrdph_jax as rr
from rrdph_jax.inference import placement
from tests.examples import RICH_MODEL, SMALL_MODEL, rich_table, small_table


def pytest_configure(config):
    # Compiling takes most of the suite's time, so its workers and subprocesses share the results.
    cache = os.environ.setdefault(
        "JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".pytest_cache" / "jax")
    )
    jax.config.update("jax_compilation_cache_dir", cache)
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))
    # The tests' data are small, so optimising a program would take longer than running it.
    flags = "--xla_backend_optimization_level=0"
    if config.option.markexpr == "not slow":
        # The quick suite goes further. The slow one compiles its fits as a user's are compiled.
        flags += " --xla_cpu_use_fusion_emitters=false"
        placement._QUICK["xla_backend_optimization_level"] = 0
    os.environ.setdefault("XLA_FLAGS", flags)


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
