"""The work of `benchmark_gpu.py`, each job in a process of its own.

A job takes a schedule and a size, makes its data, and returns the call to time. That call checks
its result, and returns how much work it did.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import rrdph_jax as rr
from experiments.benchmarks import history_workloads, plain, workloads
from experiments.paper import reported
from rrdph_jax.laws.base import Recursion
from rrdph_jax.laws.registry import LAWS, law_class


class Size(NamedTuple):
    """How large the jobs are."""

    replicates: int = 2000
    rows_a_replicate: int = 1000
    max_time: int = 512
    rows: int = 100_000
    readings: int = 1_000_000
    customers: int = 7000
    starts: int | None = None
    chains: int = 64
    draws: int = 100


class Done(NamedTuple):
    """How much work a call did, and a remark on its result."""

    amount: float
    remark: str = ""


Call = Callable[[], Done]

SIZES = {
    "full": Size(),
    # A CPU takes replicates and chains in turn, so fewer of them show the same rate.
    "four cores": Size(replicates=100, chains=4),
    "small": Size(2, 200, 12, 200, 2000, 200, starts=1, chains=2, draws=10),
}
WITH_FRAILTY = rr.IEM(4, "x", "x", law="negative_binomial", frailty=True)
PAYMENTS = {"reward": [1.0, 3.0], "dispersion": [0.0], "frailty": [-2.0]}
STUDIES = {
    "paper": (reported.MODEL, reported.TRUTH, "mle"),
    "frailty": (WITH_FRAILTY, reported.TRUTH | PAYMENTS, "mle"),
    "em": (reported.MODEL, reported.TRUTH, "em"),
}
TELCO_MODEL = rr.IEM(5, "long_contract", "long_contract", "linear")


def device() -> dict[str, object]:
    """What JAX would run on, and the cases that are to be held to the CPU."""
    found = jax.devices()[0]
    name = f"{found.device_kind}, JAX {jax.__version__}"
    return {"is_card": found.platform != "cpu", "name": name, "cases": [*LAWS, "histories"]}


def difference(case: str, size: Size) -> float:
    """How far the default device's value and gradient are from the CPU's, in one case."""
    x = np.resize([0.0, 1.0], size.rows_a_replicate)
    if case == "histories":
        model, params = history_workloads.MODEL, history_workloads.TRUTH
        data = rr.read_observations(
            rr.simulate(model, params, {"x": x}, readings=1), subject="subject"
        )
    else:
        model, params = model_of(case)
        data = _drawn(model, params, {"x": x}, size.max_time, 1)[0]

    def numbers(schedule: str, where: jax.Device) -> np.ndarray:
        likelihood = rr.Likelihood(model, data, devices=[where], schedule=schedule)
        found = jax.jit(jax.value_and_grad(likelihood))(jax.device_put(params, where))
        return np.hstack(jax.tree.leaves(jax.device_get(found)))

    expected = numbers("serial", jax.devices("cpu")[0])
    found = numbers("parallel", jax.devices()[0])
    return float(np.max(np.abs(found - expected) / np.maximum(np.abs(expected), 1)))


def model_of(law: str) -> tuple[rr.IEM, dict[str, np.ndarray]]:
    """A model with 4 levels, and with frailty if the law has any; and its parameters."""
    has_frailty = law_class(law).recursion(on_a_line=True) is Recursion.LADDER
    model = rr.IEM(4, "x", "x", None if has_frailty else "linear", law, frailty=has_frailty)
    terms = model.bind({"x": [0.0, 1.0]}, 1, largest_total(model)).terms
    params = {block: np.zeros(len(own)) for block, own in terms.items()}
    params |= {"inertia": np.array([1.0, 0.5]), "reward": np.array([-0.5, 0.2])}
    return model, params | ({"frailty": np.array([-2.0])} if has_frailty else {})


def largest_total(model: rr.IEM) -> int | None:
    """The bound that a convolution needs."""
    return 255 if model.layout.recursion is Recursion.CONVOLUTION else None


def _drawn(
    model: rr.IEM, params: dict, covariates: dict, max_time: int, count: int
) -> list[rr.Observations]:
    """So many data sets, censored at `max_time`."""
    bound = model.bind(covariates, max_time, largest_total(model))
    drawn = jax.device_get(jax.vmap(lambda key: bound.sample(key, params))(_keys(count)))
    tables = (dict(zip(drawn._fields, own, strict=True)) for own in zip(*drawn, strict=True))
    return [rr.read_observations(table | covariates, event="event") for table in tables]


def _keys(count: int) -> jax.Array:
    return jax.random.split(jax.random.key(0), count)


def _design(size: Size) -> np.ndarray:
    return np.resize(np.array(reported.X_VALUES, float), size.rows_a_replicate)


def _covered(truth: dict, estimates: dict, errors: dict) -> Done:
    covers = np.hstack(
        [np.abs(estimates[x] - np.array(truth[x])) < 1.96 * errors[x] for x in truth]
    )
    assert covers.mean() > 0.5
    return Done(len(covers), f"intervals cover {covers.mean():.1%}")


def batch(study: str, schedule: str, size: Size) -> Call:
    """A study by `fit_many`, on data that are drawn beforehand."""
    model, truth, method = STUDIES[study]
    datasets = _drawn(model, truth, {"x": _design(size)}, size.max_time, size.replicates)

    def call() -> Done:
        fits = rr.fit_many(model, datasets, method, truth, progress=False, schedule=schedule)
        return _covered(truth, fits.params, fits.std_errors)

    return call


def traced(study: str, schedule: str, size: Size) -> Call:
    """A study as one program."""
    model, truth, method = STUDIES[study]
    bound = model.bind({"x": _design(size)}, size.max_time, schedule=schedule)

    def replicate(key: jax.Array) -> tuple[dict, dict]:
        outcomes = bound.sample(key, truth)
        found = bound.fit(truth, outcomes, method)
        return found.params, bound.std_errors(found.params, outcomes)

    program = jax.jit(jax.vmap(replicate))
    return lambda: _covered(truth, *jax.device_get(program(_keys(size.replicates))))


def plainly(schedule: str, size: Size) -> Call:
    """The paper's study by `plain.py`."""
    x, truth = _design(size), plain.TRUTH

    def replicate(key: jax.Array) -> tuple[dict, dict]:
        data = plain.sample(key, truth, x, size.max_time)
        estimates, errors, _ = plain.fit(truth, x, *data, size.max_time)
        return {"all": estimates}, {"all": errors}

    program = jax.jit(partial(jax.lax.map, replicate, batch_size=min(size.replicates, 200)))
    return lambda: _covered({"all": truth}, *jax.device_get(program(_keys(size.replicates))))


def continuous(schedule: str, size: Size) -> Call:
    """A value and gradient, with a chain for each row."""
    model, x = rr.IEM(5, "x", "x", "linear"), np.random.default_rng(0).normal(size=size.rows)
    (data,) = _drawn(model, workloads.MONTHLY, {"x": x}, size.max_time, 1)
    return _gradient(rr.Likelihood(model, data, schedule=schedule), workloads.MONTHLY, size.rows)


def readings(schedule: str, size: Size) -> Call:
    """A value and gradient of histories, with a chain for each subject."""
    model, truth = history_workloads.MODEL, history_workloads.TRUTH
    table = history_workloads.simulated_readings(size.readings)
    data = rr.read_observations(table, subject="subject")
    return _gradient(rr.Likelihood(model, data, schedule=schedule), truth, len(table))


def _gradient(likelihood: rr.Likelihood, params: dict, amount: int) -> Call:
    function = jax.jit(jax.value_and_grad(likelihood))
    params = jax.device_put({block: np.array(values) for block, values in params.items()})

    def call() -> Done:
        value, _ = jax.block_until_ready(function(params))
        assert np.isfinite(value)
        return Done(amount, f"log-likelihood {value:,.4f}")

    return call


def _customers(size: Size) -> rr.Observations:
    """Rows like Telco's: two contracts, up to 72 months, and totals in whole dollars."""
    contract = {"long_contract": np.resize([0, 1], size.customers)}
    return _drawn(TELCO_MODEL, workloads.CONTRACT, contract, min(size.max_time, 72), 1)[0]


def fit(schedule: str, size: Size) -> Call:
    """A default fit, with standard errors."""
    data = _customers(size)

    def call() -> Done:
        found = rr.fit(TELCO_MODEL, data, starts=size.starts, progress=False, schedule=schedule)
        assert found.std_errors
        return Done(1, f"log-likelihood {found.log_likelihood:,.4f}")

    return call


def nuts(schedule: str, size: Size) -> Call:
    """The effective draws of the worst coefficient, with the warm-up in their time."""
    data, counts = _customers(size), (size.chains, size.draws, size.draws)
    options = {"init": workloads.CONTRACT, "progress": False, "schedule": schedule}

    def call() -> Done:
        table = rr.sample_posterior(TELCO_MODEL, data, None, *counts, **options).summary()
        return Done(table.ess.min(), f"{size.chains} chains, largest R-hat {table.r_hat.max():.2f}")

    return call


def _tell(answer: object) -> None:
    print(json.dumps(answer), flush=True)


def _time(call: Call, at_least: float = 0.0) -> None:
    """Tell the median time of as many calls as take so many seconds."""
    times: list[float] = []
    while not times or sum(times) < at_least:
        began = time.perf_counter()
        done = call()
        times.append(time.perf_counter() - began)
    _tell({"seconds": np.median(times), **done._asdict()})


def main(job: str, *arguments: str) -> None:
    """A timed job tells of its first call, waits for a line, and tells of its warm calls."""
    # Short chains warn of themselves, and the remarks show as much.
    warnings.simplefilter("ignore", rr.FitWarning)
    found = globals()[job](*(SIZES.get(x, x) for x in arguments))
    if not callable(found):
        return _tell(found)
    _time(found)
    input()
    _time(found, at_least=0.5)


if __name__ == "__main__":
    main(*sys.argv[1:])
