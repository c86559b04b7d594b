"""The benchmark's work for histories. The comparison with a hidden Markov model needs dynamax."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import rrdph_jax as rr
from rrdph_jax import core

N_LEVELS = 5
TRUTH = {
    "inertia": np.array([1.5, 0.4]),
    "escalation": np.array([0.8, -0.3]),
    "reward": np.log([1.0, 3, 8, 20, 50]),
    "reward_effects": np.array([0.3]),
    "dispersion": np.array([0.0]),
}
MODEL = rr.IEM(N_LEVELS, "x", "x", "free", "negative_binomial", reward_effects="x")


def beside_dynamax(length: int = 40, n_subjects: int = 2500) -> dict[str, dict[str, float]]:
    """A value and gradient on sequences of one length, which dynamax needs no padding for."""
    from dynamax.hidden_markov_model import hmm_filter

    rows, rng = {}, np.random.default_rng(0)
    lasting = TRUTH | {"inertia": np.array([3.0, 0.4])}
    for name, x in {"two": rng.integers(0, 2, 9000), "own": rng.normal(size=9000)}.items():
        drawn = MODEL.bind({"x": x}, length, readings=1).sample(jax.random.key(0), lasting)
        kept = np.flatnonzero(~drawn.event)[:n_subjects]
        x, rewards = x[kept], np.asarray(drawn.reward)[kept]

        def filtered(params: dict, x: jax.Array, rewards: jax.Array) -> jax.Array:
            moves = (
                core.both(jax.nn.sigmoid(b[0] + b[1] * x))
                for b in (params["inertia"], params["escalation"])
            )
            chain = core.iem_chain(*moves, N_LEVELS)
            odds = jnp.exp(params["dispersion"] + params["reward_effects"] * x)
            size = jnp.exp(params["reward"] - params["dispersion"])
            emissions = jax.scipy.stats.nbinom.logpmf(rewards[:, None], size, 1 / (1 + odds))
            found = hmm_filter(chain.initial, chain.transition, emissions)
            return found.marginal_loglik + jnp.log(found.filtered_probs[-1] @ chain.closing(False))

        def theirs(params: dict, x: np.ndarray, rewards: np.ndarray) -> jax.Array:
            return jax.vmap(filtered, (None, 0, 0))(params, x, rewards).sum()

        subject, step = np.indices(rewards.shape).reshape(2, -1)
        table = {"id": subject, "time": step + 1, "reward": rewards.ravel(), "x": x[subject]}
        data = rr.read_observations(table | {"event": 0 * step}, event="event", subject="id")
        ours = jax.jit(jax.value_and_grad(rr.Likelihood(MODEL, data)))
        theirs = jax.jit(jax.value_and_grad(theirs))
        calls = [lambda f=ours: f(lasting), lambda f=theirs, a=(x, rewards): f(lasting, *a)]
        values = [float(call()[0]) for call in calls]
        np.testing.assert_allclose(*values, rtol=1e-9)
        seconds = np.median([[_seconds(call) for call in calls] for _ in range(9)], axis=0)
        rows[f"{name} chains"] = {
            "ours": seconds[0],
            "dynamax": seconds[1],
            "ratio": seconds[0] / seconds[1],
        }
    return rows


def _seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def simulated_readings(count: int) -> pd.DataFrame:
    """Whole histories with nearly so many readings, and a covariate for each subject."""
    x = np.random.default_rng(0).normal(size=count // 25)
    table = rr.simulate(MODEL, TRUTH, {"x": x}, readings=1)
    return table[table.subject < table.subject.iloc[count]]


def many_readings(count: int) -> dict[str, Any]:
    """A default fit of so many readings, with standard errors."""
    table = simulated_readings(count)
    fit = rr.fit(MODEL, rr.read_observations(table, subject="subject"), progress=False)
    worst = max(np.max(np.abs(fit.params[x] - TRUTH[x]) / fit.std_errors[x]) for x in TRUTH)
    remark = f"{len(table):,} readings, {fit.n_evals} passes, {worst:.1f} errors off at most"
    return {"log_likelihood": fit.log_likelihood, "remark": remark}
