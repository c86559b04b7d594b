"""How often a forecast's range holds what a simulated portfolio then really pays.

Each subject is watched for 1 to 12 steps. A fit to those rows forecasts the discounted sum of the
running ones over the next 12. The lives are drawn here, step by step, without the library.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import rrdph_jax as rr
from experiments.common import Run, launch, say

WATCHED, HORIZON, DISCOUNT = 12, 12, 0.01
# The real sum is one of 40 or 240 values, so its rank among them tests both ranges exactly. With
# the more draws, a sample stands in for a large portfolio.
DRAWS = {300: 39, 5000: 239}
MOVES = {"inertia": [1.0, 0.6], "escalation": [0.5]}
MODELS = {
    "geometric": (rr.IEM(3, "x", reward_model="linear"), MOVES | {"reward": [0.0, -0.8]}),
    "negative binomial with frailty": (
        rr.IEM(3, "x", law="negative_binomial", frailty=True),
        MOVES | {"reward": [0.7, 2.5], "dispersion": [0.5], "frailty": [-2.5]},
    ),
}


def portfolio(name: str, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
    """The rows so far, and the discounted sum that follows."""
    model, truth = MODELS[name]
    x, cut = rng.integers(0, 2, n), rng.integers(1, WATCHED + 1, n)
    if model.frailty:
        phi, h = np.exp(truth["dispersion"]), np.exp(-np.array(truth["frailty"]))
        sizes = np.linspace(*np.exp(truth["reward"]), 3) / phi
        odds = np.outer(rng.gamma(h * phi, size=n) / rng.gamma(h, size=n), np.ones(3))
    else:
        sizes, odds = (
            np.ones(3),
            np.tile(np.exp(-np.polyval(truth["reward"][::-1], [1, 2, 3])), (n, 1)),
        )
    level, steps = np.zeros(n, int), np.arange(1, WATCHED + HORIZON + 1)
    paid = np.full((n, len(steps)), np.nan)
    for step in steps:
        alive = np.flatnonzero((level >= 0) & (level < 3))
        paid[alive, step - 1] = rng.poisson(
            rng.gamma(sizes[level[alive]]) * odds[alive, level[alive]]
        )
        moving = alive[rng.random(len(alive)) > expit(np.polyval(truth["inertia"][::-1], x[alive]))]
        level[moving] += np.where(rng.random(len(moving)) < expit(truth["escalation"][0]), 1, -1)
    life, from_now = np.isfinite(paid).sum(1), steps - cut[:, None]
    so_far = np.nansum(paid * (from_now <= 0), axis=1)
    weights = np.where((from_now > 0) & (from_now <= HORIZON), (1.0 + DISCOUNT) ** -from_now, 0)
    rows = pd.DataFrame(
        {"x": x, "time": np.minimum(life, cut), "reward": so_far, "event": life <= cut}
    )
    return rows, float(np.nansum(paid * weights))


def coverage(name: str, n: int, n_portfolios: int) -> dict[str, float]:
    """The shares of portfolios whose sum fell within each range, among those that had one."""
    model, truth = MODELS[name]
    made = [portfolio(name, n, np.random.default_rng([n, k])) for k in range(n_portfolios)]
    datasets = [rr.read_observations(rows, event="event") for rows, _ in made]
    ranks = []
    with warnings.catch_warnings(action="ignore", category=rr.FitWarning):
        fits = rr.fit_many(model, datasets, init=truth, progress=False)
        for seed, (fit, (_, real)) in enumerate(zip(fits, made, strict=True)):
            ahead = fit.forecast(horizon=HORIZON, discount=DISCOUNT, draws=DRAWS[n], seed=seed)
            if ahead.has_range.all():
                ranks.append((np.sum(ahead.draws.to_numpy() < real) + 0.5) / (DRAWS[n] + 1))
    away = np.abs(np.array(ranks) - 0.5)
    return {"with a range": len(ranks), "80%": np.mean(away < 0.4), "95%": np.mean(away < 0.475)}


def main(run: Run) -> None:
    rows = {}
    for name in list(MODELS)[-run.size(2, 1) :]:
        for n in list(DRAWS)[: run.size(2, 1)]:
            say(f"{name}, {n:,} rows")
            rows[name, n] = coverage(name, n, run.size(200, 20))
    run.table("forecast_coverage", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)
