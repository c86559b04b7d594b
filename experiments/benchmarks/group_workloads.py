"""The benchmark's work with group effects, each beside the same model without them."""

import time
from typing import Any

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.benchmarks.workloads import ready, time_calls

TRUTH = {
    "inertia": [0.5, 0.5],
    "escalation": [0.4],
    "reward": [0.0, 1.0],
    "reward_effects": [1.0],
    "dispersion": [-1.0],
    "spreads": [0.5, 0.3],
}


def model(has_groups: bool) -> rr.IEM:
    groups = " + (1 | region)" * has_groups
    return rr.IEM(3, f"plan{groups}", law="gamma", reward_effects=f"log(fee){groups}")


def table(n_groups: int, n_rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    rows = {"plan": rng.integers(0, 2, n_rows), "fee": rng.lognormal(3, 0.3, n_rows)}
    rows["region"] = rng.permutation(n_rows) % n_groups
    return rr.simulate(model(True), TRUTH, rows, max_time=48)


def estimate(method: str, has_groups: bool) -> dict[str, Any]:
    """The seconds of a process's first estimate with its table, and of its second."""
    rows, seconds = table(30, 2000), []
    for _ in range(2):
        began = time.perf_counter()
        found = getattr(rr, method)(model(has_groups), rows, progress=False)
        found.summary()
        seconds.append(time.perf_counter() - began)
    assert found.converged
    facts = {"first": seconds[0], "second": seconds[1]}
    if isinstance(found, rr.Fit):
        return facts | {"passes": found.n_evals}
    return facts | {"passes": int(found.n_steps.sum()), "least_ess": found.r_hat_and_ess[1].min()}


def gradients() -> dict[str, dict[str, float]]:
    """A value and gradient with 100 groups, and with ten times the groups and the rows."""
    calls = {}
    for n_groups in 100, 1000:
        effects = dict.fromkeys(["inertia|region", "reward_effects|region"], np.zeros(n_groups))
        likelihood = rr.Likelihood(model(True), table(n_groups, 20 * n_groups))
        calls[f"{n_groups:,} groups"] = ready(likelihood, TRUTH | effects)
    return time_calls(calls, 5)
