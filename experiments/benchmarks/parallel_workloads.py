"""What the benchmark measures of the parallel schedule: its time on a CPU."""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.benchmarks.workloads import MONTHLY

LANES = 16


def parameter_sets(params: dict, count: int) -> dict[str, np.ndarray]:
    """So many sets near the given one."""
    shifts = np.linspace(-0.05, 0.05, count)[:, None]
    return {block: np.array(values) + shifts for block, values in params.items()}


def gradients(table: pd.DataFrame, params: dict, schedule: str) -> Callable:
    """Values and gradients of a 5-level IEM for several parameter sets, ready to call."""
    likelihood = rr.Likelihood(rr.IEM(5, "x", "x", "linear"), table, schedule=schedule)
    return partial(jax.jit(jax.vmap(jax.value_and_grad(likelihood))), parameter_sets(params, LANES))


def cohort(longest: int, seed: int, continuous: bool) -> tuple[pd.DataFrame, dict]:
    """500 subjects who end by the longest time. Their mean time is about a third of it."""
    params = MONTHLY | {"inertia": [np.log(longest / 20), 0.3]}
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000) if continuous else rng.integers(0, 2, 1000)
    table = rr.simulate(rr.IEM(5, "x", "x", "linear"), params, {"x": x}, seed)
    return table[table.time <= longest].head(500), params


def batches(longest: int) -> dict[str, dict[str, float]]:
    """The seconds of a batch on each schedule, after compiling, and their ratio."""

    def of_parameters(continuous: bool, schedule: str) -> Callable:
        table, params = cohort(longest, 0, continuous)
        return gradients(table, params, schedule)

    def of_data_sets(schedule: str) -> Callable:
        tables, params = zip(*(cohort(longest, seed, False) for seed in range(LANES)), strict=True)
        options = {"init": params[0], "max_iter": 6, "tol": 0, "schedule": schedule}
        model = rr.IEM(5, "x", "x", "linear")
        return lambda: rr.fit_many(model, tables, progress=False, **options).log_likelihood

    work = {
        "parameter sets, two chains": partial(of_parameters, False),
        "parameter sets, a chain a row": partial(of_parameters, True),
        "data sets, 6 iterations": of_data_sets,
    }
    return {name: _compare(make("serial"), make("parallel")) for name, make in work.items()}


def _compare(serial: Callable, parallel: Callable) -> dict[str, float]:
    one, other = jax.tree.leaves(serial())[0], jax.tree.leaves(parallel())[0]
    np.testing.assert_allclose(one, other, rtol=1e-7)
    rounds = np.array([[_seconds(serial), _seconds(parallel)] for _ in range(3)])
    seconds = np.median(rounds, axis=0)
    ratio = np.median(rounds[:, 1] / rounds[:, 0])
    return {"serial_seconds": seconds[0], "parallel_seconds": seconds[1], "ratio": ratio}


def _seconds(call: Callable) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began
