"""Posteriors with two modes, beside figures from importance sampling, on both schedules."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import Normal

import rrdph_jax as rr
from experiments.common import Run, launch, say

MODEL = rr.IEM(2, law="poisson")
PRIORS = {"inertia": Normal(0, 1.5), "escalation": Normal(0, 1.5), "reward": Normal(1, 1.5)}
REFERENCE = Path(__file__).parents[2] / "tests" / "reference" / "modes.json"
CASES = json.loads(REFERENCE.read_text())["cases"]


def sampled(case: dict, schedule: str) -> rr.Posterior:
    """The default posterior."""
    rows = rr.read_observations(case["rows"], weights="count")
    return rr.sample_posterior(MODEL, rows, PRIORS, schedule=schedule, progress=False)


def figures(case: dict, posterior: rr.Posterior) -> dict[str, float]:
    """`rising` is the probability that the top level pays more."""
    summary = posterior.summary()
    return {
        "rising": np.mean(np.diff(posterior.samples["reward"]) > 0),
        "reference": case["rising"],
        "worst_mean_in_sds": np.max(np.abs(summary["mean"] - case["mean"]) / case["sd"]),
        "modes": len(posterior.modes),
        "r_hat": summary.r_hat.max(),
        "ess": summary.ess.min(),
    }


def main(run: Run) -> None:
    rows = {}
    for schedule in ("serial", "parallel")[: run.size(2, 1)]:
        for k, case in list(enumerate(CASES, 1))[-run.size(2, 1) :]:
            say(f"case {k}, {schedule}")
            rows[k, schedule] = figures(case, sampled(case, schedule))
    run.table("posterior_modes", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)
