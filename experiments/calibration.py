"""Simulation-based calibration: a truth from the prior has a uniform rank in its posterior."""

import warnings

import numpy as np
import pandas as pd
from numpyro.distributions import Normal
from scipy.stats import chisquare

import rrdph_jax as rr
from common import Run, launch, panels, say

# Bernoulli rewards give the data sets few shapes, so that few programs are compiled.
MODEL = rr.IEM(2, law="bernoulli")
MEANS = {"inertia": np.array([0.0]), "escalation": np.array([0.3]), "reward": np.array([-0.5, 0.8])}
SD, KEPT, BINS = 0.4, 39, 8


def truth_and_table(seed: int) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """Coefficients from the prior, and 40 rows from them."""
    rng = np.random.default_rng(seed)
    truth = {block: rng.normal(mean, SD) for block, mean in MEANS.items()}
    return truth, rr.simulate(MODEL, truth, 40, seed)


def ranks(seed: int, thin: int) -> np.ndarray:
    """How many of KEPT nearly independent draws lie below each true coefficient."""
    truth, table = truth_and_table(seed)
    priors = {block: Normal(mean, SD) for block, mean in MEANS.items()}
    options = {"chains": 1, "warmup": 100, "draws": KEPT * thin, "init": MEANS, "progress": False}
    samples = rr.sample_posterior(MODEL, table, priors, seed=seed, **options).samples
    return np.concatenate([(samples[block][0, ::thin] < truth[block]).sum(0) for block in MEANS])


def main(run: Run) -> None:
    count, found = run.size(300, 1), []
    with warnings.catch_warnings():
        # One short chain cannot pass the usual diagnostics. The ranks are the test here.
        warnings.simplefilter("ignore", rr.FitWarning)
        for seed in range(count):
            if seed % 20 == 0:
                say(f"posterior {seed + 1} of {count}")
            found.append(ranks(seed, run.size(5, 1)))

    names = "inertia", "escalation", "reward, level 1", "reward, level 2"
    counts = np.array(
        [np.bincount(x * BINS // (KEPT + 1), minlength=BINS) for x in np.transpose(found)]
    )
    run.table("calibration", pd.DataFrame(counts, names).assign(p_value=chisquare(counts.T).pvalue))
    figure, axes = panels(1, 4, height=2.6)
    spread = 2 * np.sqrt(count * (BINS - 1)) / BINS
    for ax, name, heights in zip(axes, names, counts, strict=True):
        ax.axhspan(count / BINS - spread, count / BINS + spread, color="0.85")
        ax.stairs(heights, np.linspace(0, KEPT + 1, BINS + 1), lw=2)
        ax.set(title=name, xlabel="Rank of the truth", ylabel="Data sets", ylim=(0, None))
    figure.suptitle(
        f"Ranks in {count} posteriors. Uniform ranks fall in the grey band 95% of the time."
    )
    run.figure("calibration", figure)


if __name__ == "__main__":
    launch(main)
