"""Simulation-based calibration: a truth from the prior has a uniform rank in its posterior."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpyro.distributions import Normal
from scipy.stats import chisquare

import rrdph_jax as rr
from experiments.common import Run, launch, panels, say

# Bernoulli rewards give the data sets few shapes, so that few programs are compiled.
MODEL = rr.IEM(2, law="bernoulli")
NAMES = "inertia", "escalation", "reward, level 1", "reward, level 2"
KEPT, BINS = 39, 8


class Prior(NamedTuple):
    """Normal priors on the four coefficients, and the size of a data set."""

    means: list[float]
    spreads: list[float]
    n_rows: int

    def truth_and_table(self, seed: int) -> tuple[np.ndarray, pd.DataFrame]:
        """Coefficients from the prior, and rows from them."""
        truth = np.random.default_rng(seed).normal(self.means, self.spreads)
        return truth, rr.simulate(MODEL, blocks(truth), self.n_rows, seed)

    def ranks(self, seed: int, thin: int) -> tuple[np.ndarray, bool]:
        """How many of KEPT nearly independent draws lie below each truth; and if modes compete."""
        truth, table = self.truth_and_table(seed)
        means, spreads = blocks(np.array(self.means)), blocks(np.array(self.spreads))
        priors = {block: Normal(means[block], spreads[block]) for block in means}
        options = {"chains": 1, "warmup": 100, "draws": KEPT * thin, "progress": False}
        posterior = rr.sample_posterior(MODEL, table, priors, seed=seed, **options)
        return (posterior.draws[0, ::thin] < truth).sum(0), posterior.modes.share[0] < 0.95


def blocks(values: np.ndarray) -> dict[str, np.ndarray]:
    """The coefficients on a last axis, as `params`."""
    return {"inertia": values[..., :1], "escalation": values[..., 1:2], "reward": values[..., 2:]}


PRIORS = {
    "one mode": Prior([0.0, 0.3, -0.5, 0.8], [0.4] * 4, 40),
    # Paths run straight through the levels, so the rewards and their reverse fit about as well.
    "two modes": Prior([-0.5, 4.0, 0.0, 0.0], [0.2, 0.5, 2.0, 2.0], 150),
}


def main(run: Run) -> None:
    count, tables = run.size(300, 1), {}
    figure, axes = panels(len(PRIORS), len(NAMES), height=2.6)
    for label, prior in list(PRIORS.items())[: run.size(2, 1)]:
        say(f"{count} posteriors with {label}")
        # One short chain cannot pass the usual diagnostics. The ranks are the test here.
        with warnings.catch_warnings(action="ignore", category=rr.FitWarning):
            found = [prior.ranks(seed, run.size(5, 1)) for seed in range(count)]
        ranks, competing = zip(*found, strict=True)
        bins = np.transpose(ranks) * BINS // (KEPT + 1)
        counts = np.array([np.bincount(x, minlength=BINS) for x in bins])
        tables[label] = pd.DataFrame(counts, NAMES).assign(
            p_value=chisquare(counts.T).pvalue, several_modes=np.mean(competing)
        )
        spread = 2 * np.sqrt(count * (BINS - 1)) / BINS
        for name, heights in zip(NAMES, counts, strict=True):
            ax = axes.pop(0)
            ax.axhspan(count / BINS - spread, count / BINS + spread, color="0.85")
            ax.stairs(heights, np.linspace(0, KEPT + 1, BINS + 1), lw=2)
            ax.set(title=name, xlabel="Rank of the truth", ylim=(0, None))
            ax.set_ylabel(f"Data sets, {label}")
    run.table("calibration", pd.concat(tables))
    figure.suptitle(
        f"Ranks in {count} posteriors. Uniform ranks fall in the grey band 95% of the time."
    )
    run.figure("calibration", figure)


if __name__ == "__main__":
    launch(main)
