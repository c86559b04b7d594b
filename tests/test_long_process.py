"""What a process that lives long, or forks, or runs threads, may rely on."""

import gc
import json
import multiprocessing
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import rrdph_jax as rr
from rrdph_jax.support import programs
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table

MAPS = Path("/proc/self/maps")
needs_linux = pytest.mark.skipif(not MAPS.exists(), reason="counts Linux's memory maps")


def count_maps():
    gc.collect()
    return len(MAPS.read_text().splitlines())


@needs_linux
@pytest.mark.slow
def test_a_program_that_is_dropped_frees_its_maps():
    store = programs._Store(3)
    cumulative = programs.Program(lambda x: jax.numpy.cumsum(jax.numpy.sin(x)), store=store)

    def maps_after(sizes):
        for size in sizes:
            np.testing.assert_allclose(np.asarray(cumulative(np.ones(size)))[-1], size * np.sin(1))
        return count_maps()

    before = maps_after(range(20, 26))
    assert maps_after(range(30, 60)) < before + 30
    assert len(store) == 3


MANY_SHAPES = """
import gc, json, resource
import numpy as np
import rrdph_jax as rr
from rrdph_jax.support import programs

# With small stores, few programs need be compiled to fill them.
programs.LARGE.size, programs.SMALL.size = 3, 8
rng = np.random.default_rng(0)
maps, peaks = [], []
for n in range(20, 320):
    time = rng.geometric(0.4, n).clip(max=20)
    table = {"time": time, "reward": rng.binomial(time, 0.4), "x": np.arange(n) % 2}
    fit = rr.fit(rr.IEM(2, "x", law="bernoulli"), table, starts=1, max_iter=2, tol=0)
    assert np.isfinite(fit.log_likelihood)
    if n % 10 == 0:
        gc.collect()
        maps.append(len(open("/proc/self/maps").readlines()))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print(json.dumps([maps, peaks]))
"""


@needs_linux
@pytest.mark.slow
def test_fits_of_300_shapes_take_bounded_memory_and_maps():
    maps, peaks = json.loads(subprocess.check_output([sys.executable, "-c", MANY_SHAPES]))
    assert max(maps[10:]) < max(maps[:10]) + 300
    assert peaks[-1] < 1.15 * peaks[10]


def in_a_worker(name):
    calls = {
        "fit": lambda: rr.fit(SMALL_MODEL, small_table()),
        "likelihood": lambda: rr.Likelihood(SMALL_MODEL, {"time": [1], "reward": [1], "x": [0]}),
        "simulate": lambda: rr.simulate(SMALL_MODEL, SMALL_TRUTH, {"x": [0, 1]}),
        "distribution": lambda: rr.DPH([1.0], [[0.5]]).log_prob(3),
    }
    return calls[name]()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="cannot fork")
@pytest.mark.parametrize("name", ["fit", "likelihood", "simulate", "distribution"])
def test_a_forked_worker_is_refused_at_once(small_fit, name):
    with warnings.catch_warnings(action="ignore"):
        pool = multiprocessing.get_context("fork").Pool(1)
    with pool, pytest.raises(rr.RRDPHError, match=r"'spawn'.*fit_many"):
        pool.apply_async(in_a_worker, (name,)).get(timeout=30)
