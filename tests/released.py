"""What the library answers for one model of each kind. `reference/released.json` holds the answers
of release 59b4ede, and is never written again."""

import warnings

import jax
import numpy as np
import pandas as pd

import rrdph_jax as rr

MOVES = {"inertia": [0.3, 0.5], "escalation": [0.4]}
RICH = {"initial": "free", "move_model": "linear", "reward_effects": "z", "frailty": True}
OF_RICH = {"initial": [-0.5, -0.8], "inertia_levels": [0.2], "escalation_levels": [-0.3]}
OF_RICH |= {"reward_effects": [0.4], "frailty": [-2.5]}
# The model's options, and its parameters beside MOVES.
CASES = {
    "geometric": ({"reward_effects": "z"}, {"reward": [0, -2, -5], "reward_effects": [0.4]}),
    "bernoulli": ({"law": "bernoulli", "reward_model": "linear"}, {"reward": [-2, 1]}),
    "poisson": (
        {"law": "poisson", "frailty": True, "rungs": (0, 1, 3), "least_reward": 2},
        {"reward": [0.5, 3], "frailty": [-1.5]},
    ),
    "negative_binomial": (
        {"law": "negative_binomial", **RICH},
        {"reward": [1.5, 4], "dispersion": [0.7], **OF_RICH},
    ),
    "gamma": ({"law": "gamma"}, {"reward": [0.2, 2], "dispersion": [-0.5]}),
    "convolved": (
        {"law": "negative_binomial", "reward_model": "free"},
        {"reward": [0, 1.5, 0.5], "dispersion": [-0.5]},
    ),
}


def answers(case):
    """Arrays by name: draws, values, gradients and predictions at the truth, and then fits."""
    options, params = CASES[case]
    model = rr.IEM(3, "x", **options)
    params = {block: np.array(x, float) for block, x in (MOVES | params).items()}
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame({"x": rng.integers(0, 2, 300), "z": rng.integers(-1, 2, 300)})
    table = rr.simulate(model, params, covariates, seed=1)
    found = {"simulated": table[:20]}
    table = table[table.time <= 30].assign(event=lambda x: x.index % 4 > 0)
    data = rr.read_observations(
        table.assign(reward=table.reward.where(table.index % 9 > 0)), event="event"
    )
    few = data.take(np.arange(12))

    with warnings.catch_warnings(action="ignore"):
        value, gradient = jax.value_and_grad(rr.Likelihood(model, data))(params)
        found["value and gradient"] = np.hstack([value, *gradient.values()])
        held = rr.fit(model, data, init=params, max_iter=0)
        dist = held.distribution({"x": 1, "z": 1})
        found |= {
            "log_prob": held.log_prob()[:20],
            "predict": held.predict(few, level=None, exits=True),
            "quantiles": held.predict(few, quantiles=[0.2, 0.9], level=None),
            "survival": held.predict_survival(few, [1, 5], level=None),
            "remaining": held.predict_remaining(few, horizon=3, level=None),
            "path": held.state_probabilities(few),
            "exits": held.exit_probabilities(few),
            "residuals": rr.quantile_residuals(held, few),
            "moments": np.vstack([dist.mean(), dist.covariance()]),
            "joint": dist.log_prob(
                np.array([1, 4, 9]), np.array([2, 9, 20]) ** (case != "bernoulli")
            ),
            "sample": dist.sample(jax.random.key(2), 5),
            "sample_path": dist.sample_path(jax.random.key(3), max_time=8),
            "em": rr.fit(model, data, "em", params, accelerate=False, tol=0, max_iter=2).trace,
        }
        fit = rr.fit(model, data, starts=3, penalty=True, progress=False)
        found["fitted summary"] = fit.summary().drop(columns=["note", "p_value"])
        found["fitted levels"] = fit.levels()
        found["fitted intervals"] = fit.predict_remaining(few)
    return {name: np.asarray(x, float) for name, x in found.items()}
