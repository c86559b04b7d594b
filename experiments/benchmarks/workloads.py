"""The work that the benchmark times, each in a process of its own.

A warm workload returns calls to time. A cold one is timed from outside, as a whole process.
"""

import atexit
import dataclasses
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments import inputs
from experiments.benchmarks import sweep
from experiments.benchmarks.paper_e_step import expected_counts
from experiments.paper import reported

Calls = dict[str, Callable[[], Any]]

CONTRACT = {"inertia": [0.41, 1.85], "escalation": [0.65, 0.83], "reward": [-2.58, -0.53]}
MONTHLY = {"inertia": [0.9, 0.5], "escalation": [0.65, -0.1], "reward": [-2.6, -0.5]}
ACTORS = {"inertia": [-0.03, 0.31], "escalation": [0.02, 0.2], "reward": [-9.0, 1.0]}
RICH_MODEL = rr.IEM(
    4,
    "long_contract",
    "long_contract",
    law="negative_binomial",
    reward_effects="log(fee)",
    frailty=True,
)
RICH = {
    "inertia": [1.5, 2.0],
    "escalation": [0.8, 0.5],
    "reward": [0.0, 0.1],
    "reward_effects": [1.0],
    "dispersion": [-3.5],
    "frailty": [-7.0],
}


def gradient(table: pd.DataFrame, x: str, params: dict, law: str = "geometric") -> Callable:
    """The value and gradient of a 5-state IEM with linear rewards, ready to call."""
    model = rr.IEM(5, x, x, "linear", law)
    return ready(rr.Likelihood(model, table), params)


def ready(likelihood: rr.Likelihood, params: dict) -> Callable:
    """A likelihood's value and gradient, compiled and ready to call."""
    function = jax.jit(jax.value_and_grad(likelihood))
    params = jax.device_put({block: np.array(values) for block, values in params.items()})
    assert np.isfinite(function(params)[0])
    return lambda: jax.block_until_ready(function(params))


def telco() -> Calls:
    table = inputs.telco_as_ended()
    sample = table[::100]
    chain = sweep.INERTIA, sweep.ESCALATION, sweep.Q
    rows = sample.time.to_numpy(), sample.reward.to_numpy()
    intercepts = {block: CONTRACT[block][:1] for block in ("inertia", "escalation")}
    return {
        "Telco, two contract groups": gradient(table, "long_contract", CONTRACT),
        "Telco, 1,584 chains": gradient(table, "monthly", MONTHLY),
        "Telco, 1 row in 100": gradient(sample, "1", CONTRACT | intercepts),
        "the same by the paper's E-step, in NumPy": partial(expected_counts, *chain, *rows),
    }


def rich_telco() -> Calls:
    table = inputs.telco()
    shift = np.log(1e4)
    larger = RICH | {block: np.add(RICH[block], shift) for block in ("reward", "dispersion")}
    return {
        "Telco, the richer model": rich_gradient(table, RICH),
        "the same with totals x 10,000": rich_gradient(
            table.assign(reward=table.reward * 10**4), larger
        ),
    }


def rich_gradient(table: pd.DataFrame, params: dict) -> Callable:
    """The value and gradient of the richer model on Telco, ready to call."""
    data = rr.read_observations(table, event="event")
    return ready(rr.Likelihood(RICH_MODEL, data), params)


def ageing() -> Calls:
    """The richer model and one of free means, each without and with step() in both moves."""
    table, calls = inputs.telco(), {}
    free = dataclasses.replace(RICH_MODEL, reward_model="free", frailty=False)
    of_free = {x: RICH[x] for x in RICH if x != "frailty"} | {"reward": [0.0, 0.1, 0.2, 0.3]}
    steps = rr.simulate(free, of_free, table[["long_contract", "fee"]], readings=1, max_time=72)
    for name, model, params, data in (
        ("Telco", RICH_MODEL, RICH, rr.read_observations(table)),
        ("Readings", free, of_free, rr.read_observations(steps, subject="subject")),
    ):
        aged = dict.fromkeys(("inertia", "escalation"), "long_contract + log(step())")
        more = params | {x: [*params[x], 0.1] for x in aged}
        calls[f"{name}, constant moves"] = ready(rr.Likelihood(model, data), params)
        calls[f"{name}, with step()"] = ready(
            rr.Likelihood(dataclasses.replace(model, **aged), data), more
        )
    return calls


def two_rewards() -> Calls:
    """The richer model, alone and with a second reward of the same kind, on the same lives."""
    reward = rr.Reward.of(RICH_MODEL)
    model = rr.IEM(4, "long_contract", "long_contract", rewards={"reward": reward, "other": reward})
    params = {x: RICH[x] for x in ("inertia", "escalation")}
    params |= {f"{x}.{name}": RICH[x] for name in model.rewards for x in RICH if x not in params}
    table = inputs.telco()
    table["other"] = np.random.default_rng(0).poisson(table.reward)
    steps = rr.simulate(model, params, table[["long_contract", "fee"]][:2000], readings=1)
    steps = steps.assign(event=steps.groupby("subject").time.transform("max") <= 24)[
        steps.time <= 24
    ]
    calls = {}
    for name, rows, subject in ("Telco", table, None), ("Readings", steps, "subject"):
        for own, values, paid in (RICH_MODEL, RICH, "reward"), (model, params, ["reward", "other"]):
            data = rr.read_observations(rows, reward=paid, event="event", subject=subject)
            calls[f"{name}, {len(own.parts)} rewards"] = ready(rr.Likelihood(own, data), values)
    return calls


def dated_rows() -> Calls:
    """Reading a CSV file of a million subjects or readings, in steps and with dates."""
    rng, n, folder = np.random.default_rng(0), 1_000_000, Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)

    def days(months_back: np.ndarray, day: int) -> pd.Series:
        month = (np.datetime64("2026-06").astype(int) - months_back).astype("M8[M]")
        return pd.Series(month + rng.integers(day, day + 14, n).astype("m8[D]"))

    time, event = rng.integers(1, 60, n), rng.random(n) < 0.4
    paid = {"id": np.char.add("c", np.arange(n).astype(str)), "reward": rng.poisson(30 * time)}
    spans = {"start": days(time - 1, 0), "end": days(0 * time, 14).where(event)}
    step = np.arange(n) % 40 + 1
    log = {"id": paid["id"][np.arange(n) // 40], "reward": rng.poisson(30, n), "event": 0}
    dates = {"step": "month", "until": "2026-06-30"}
    tables = {
        "subjects, in steps": (paid | {"time": time, "event": event}, {}),
        "subjects, dated": (paid | spans, dates | {"start": "start", "end": "end"}),
        "readings, in steps": (log | {"time": step}, {"subject": "id"}),
        "readings, dated": (log | {"time": days(40 - step, 0)}, dates | {"subject": "id"}),
    }
    for name, (table, _) in tables.items():
        pd.DataFrame(table).to_csv(folder / name, index=False)
    return {x: partial(rr.read_observations, folder / x, **own) for x, (_, own) in tables.items()}


def brecke() -> Calls:
    table = inputs.brecke()
    larger = ACTORS | {"reward": np.subtract(ACTORS["reward"], [np.log(1000), 0])}
    return {
        "Brecke": gradient(table, "actors", ACTORS),
        "Brecke x 1,000": gradient(table.assign(reward=table.reward * 1000), "actors", larger),
    }


def rows(law: str) -> Calls:
    sizes = 10_000, 100_000
    params = MONTHLY if law == "geometric" else MONTHLY | {"reward": [-1.0, 0.4]}
    x = np.random.default_rng(0).normal(size=max(sizes))
    table = rr.simulate(rr.IEM(5, "x", "x", "linear", law), params, {"x": x})
    return {f"{n:,} chains, {law}": gradient(table[:n], "x", params, law) for n in sizes}


def time_calls(calls: Calls, rounds: int) -> dict[str, dict[str, float]]:
    """Medians of each call's time, and of its ratio to the sweeps that ran just before it."""
    unit, found = sweep.Sweep(), {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            before, times = unit.seconds(5), []
            while sum(times) < 0.3:
                began = time.perf_counter()
                call()
                times.append(time.perf_counter() - began)
            found[name].append((np.median(times), np.median(times) / before))
    return {
        name: dict(zip(("seconds", "sweeps"), np.median(pairs, 0), strict=True))
        for name, pairs in found.items()
    }


def warm(name: str, rounds: int) -> dict[str, dict[str, float]]:
    """The times of a warm workload's calls."""
    work = {
        "telco": telco,
        "rich telco": rich_telco,
        "ageing": ageing,
        "dated rows": dated_rows,
        "two rewards": two_rewards,
        "brecke": brecke,
        "geometric rows": partial(rows, "geometric"),
        "Bernoulli rows": partial(rows, "bernoulli"),
    }
    return time_calls(work[name](), rounds)


def _fit(model: rr.IEM, table: pd.DataFrame) -> dict[str, Any]:
    fit = rr.fit(model, table, progress=False)
    assert fit.converged
    assert fit.summary().std_error.notna().all()
    return {"log_likelihood": fit.log_likelihood, "remark": f"{fit.n_evals} passes"}


def simulation_fit() -> dict[str, Any]:
    return _fit(reported.MODEL, reported.replicate(0))


def million_rows() -> dict[str, Any]:
    """Subjects of 60 ages."""
    x = np.random.default_rng(0).integers(-30, 30, 1_000_000) / 20
    model = rr.IEM(5, "x", "x", "linear")
    return _fit(model, rr.simulate(model, MONTHLY, {"x": x}))


def replicates() -> dict[str, Any]:
    datasets = [reported.replicate(seed) for seed in range(200)]
    batch = rr.fit_many(reported.MODEL, datasets, starts=1, progress=False)
    estimates, errors = (np.hstack(list(x.values())) for x in (batch.params, batch.std_errors))
    cover = np.mean(np.abs(estimates - np.hstack(list(reported.TRUTH.values()))) < 1.96 * errors, 0)
    remark = f"{batch.converged.sum()} converged, coverage {cover.min():.1%} to {cover.max():.1%}"
    return {"log_likelihood": batch.log_likelihood.sum(), "remark": remark}


def posterior() -> dict[str, Any]:
    """The effective draws of the worst coefficient, over the whole call with its compiling."""
    began = time.perf_counter()
    model = rr.IEM(5, "long_contract", "long_contract", "linear")
    sample = rr.sample_posterior(model, inputs.telco_as_ended(), progress=False)
    seconds = time.perf_counter() - began
    assert sample.converged
    draws = sample.summary().ess.min()
    remark = f"{draws:,.0f} effective draws, {draws / seconds:.1f} a second"
    return {"log_likelihood": sample.log_likelihood, "remark": remark}


def rich_posterior() -> dict[str, Any]:
    """The default posterior of the richer Telco model, with its diagnostics."""
    data = rr.read_observations(inputs.telco(), event="event")
    with warnings.catch_warnings(action="ignore", category=rr.FitWarning):
        sample = rr.sample_posterior(RICH_MODEL, data, progress=False)
    table = sample.summary()
    remark = f"least ESS {table.ess.min():,.0f}, largest R-hat {table.r_hat.max():.3f}, "
    return {
        "log_likelihood": sample.log_likelihood,
        "remark": f"{remark}{sample.divergences} divergent",
    }


def save_rich_fit(path: str) -> dict[str, Any]:
    """Fit the richer Telco model, for `forecast` to load."""
    rr.fit(RICH_MODEL, rr.read_observations(inputs.telco(), event="event"), progress=False).save(
        path
    )
    return {}


def forecast(path: str, draws: int, copies: int) -> dict[str, Any]:
    """24 months of so many copies of Telco's running customers, each with slightly other fees."""
    running = inputs.telco().query("~event")
    rows = pd.concat([running.assign(fee=running.fee * (1 + k / 1e4)) for k in range(copies)])
    ahead = rr.load(path).forecast(rows, horizon=24, discount=0.008, draws=draws)
    return {"remark": f"{len(rows):,} subjects, {ahead.total.expected_reward.sum():,.0f} dollars"}


def first_gradient(n_rows: int) -> dict[str, float]:
    """The first value and gradient under additive means with a chain a row, and the second."""
    x, z = np.random.default_rng(0).normal(size=(2, n_rows))
    model = rr.IEM(4, "x", "x", law="negative_binomial", reward_effects="z", frailty=True)
    params = RICH | {"inertia": [1.0, 0.3], "escalation": [0.5, 0.3], "reward": [1.0, 3.0]}
    params |= {"dispersion": [0.0], "frailty": [-2.0]}
    table, unit = rr.simulate(model, params, {"x": x, "z": z}), sweep.Sweep().seconds()
    began = time.perf_counter()
    again = ready(rr.Likelihood(model, table), params)
    first = time.perf_counter()
    again()
    return {"first": (first - began) / unit, "second": (time.perf_counter() - first) / unit}
