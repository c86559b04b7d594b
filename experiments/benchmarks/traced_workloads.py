"""The benchmark's work for the model as pure functions."""

import time
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments import inputs
from experiments.benchmarks import sweep, workloads
from experiments.paper import reported


def study_program(rows: int, max_time: int) -> tuple[np.ndarray, Callable]:
    """The paper's regression study: its covariate, and the function of the replicates' keys."""
    x = np.random.default_rng(0).choice(reported.X_VALUES, rows)
    bound = reported.MODEL.bind({"x": x}, max_time)

    def replicate(key: jax.Array) -> tuple:
        outcomes = bound.sample(key, reported.TRUTH)
        found = bound.fit(reported.TRUTH, outcomes)
        return outcomes, found, bound.std_errors(found.params, outcomes)

    return x, jax.jit(jax.vmap(replicate))


def study(replicates: int, rows: int = 1000, max_time: int = 512) -> dict[str, float]:
    """The study as one program, beside a warm `fit_many` on the same draws."""
    x, program = study_program(rows, max_time)
    keys = jax.random.split(jax.random.key(0), replicates)
    unit = sweep.Sweep().seconds()
    compiling, compiled = _timed(lambda: program.lower(keys).compile())
    running, (outcomes, found, errors) = _timed(lambda: jax.device_get(compiled(keys)))

    tables = [
        pd.DataFrame(dict(zip(outcomes._fields, own, strict=True)))
        for own in zip(*outcomes, strict=True)
    ]
    datasets = [rr.read_observations(table.assign(x=x), event="event") for table in tables]

    def batch() -> tuple[dict, dict]:
        fits = rr.fit_many(reported.MODEL, datasets, init=reported.TRUTH, progress=False)
        return fits.params, fits.std_errors

    batch()
    batched, (estimates, expected) = _timed(batch)
    assert found.converged.all()
    return {
        "compiling, in sweeps": compiling / unit,
        "seconds a replicate": running / replicates,
        "time over fit_many's": running / batched,
        "largest difference, in standard errors": max(
            np.max(np.abs(found.params[block] - estimates[block]) / expected[block])
            for block in expected
        ),
        "largest relative difference of the errors": max(
            np.max(np.abs(errors[block] / expected[block] - 1)) for block in expected
        ),
    }


def _timed(call: Callable) -> tuple[float, object]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def offsets(rounds: int) -> dict[str, dict[str, float]]:
    """A value and gradient of the richer Telco model, with offsets in each formula."""
    table = inputs.telco()
    model = workloads.RICH_MODEL
    bound = model.bind(table, max_time=int(table.time.max()))
    outcomes = rr.Outcomes(*(table[name].to_numpy() for name in rr.Outcomes._fields))
    likelihood = rr.Likelihood(model, rr.read_observations(table, event="event"))
    noise = np.random.default_rng(0).normal(0, 0.01, (3, len(table)))
    given = dict(zip(("inertia", "escalation", "reward_effects"), noise, strict=True))
    arguments = jax.device_put(({x: np.array(own) for x, own in workloads.RICH.items()}, given))

    def ready(function: Callable) -> Callable:
        both = jax.jit(jax.value_and_grad(function, (0, 1)))
        assert np.isfinite(both(*arguments)[0])
        return lambda: jax.block_until_ready(both(*arguments))

    calls = {
        "BoundIEM.log_prob": ready(lambda params, x: bound.log_prob(params, outcomes, x).sum()),
        "Likelihood": ready(likelihood),
    }
    return workloads.time_calls(calls, rounds)
