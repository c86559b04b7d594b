"""The regression IEM on the paper's simulation, with linear and with free rewards."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit
from scipy.stats import gaussian_kde

import rrdph_jax as rr
from experiments.common import Run, launch, panels, say
from experiments.paper import reported

LEVELS = np.arange(1, 5)
TRUE_LOGITS = np.polyval(reported.TRUTH["reward"][::-1], LEVELS)


def accuracy(batch: rr.Batch, truth: dict) -> pd.DataFrame:
    """Bias, spread and coverage. An estimate without an interval counts as not covering."""
    table = batch.summary()
    table["truth"] = np.tile(np.concatenate(list(truth.values())), len(batch))
    table["bias"] = table.estimate - table.truth
    table["coverage"] = table.truth.between(table.lower, table.upper)
    groups = table.groupby(["block", "term"], sort=False)
    means = groups[["truth", "bias", "std_error", "coverage"]].mean()
    return means.assign(sd=groups.estimate.std(), converged=batch.converged.mean())


def plot(batch: rr.Batch, kind: str) -> Figure:
    figure, axes = panels(2, 3, height=2.8)
    places = [(block, k) for block in ("inertia", "escalation") for k in (0, 1)]
    for ax, (block, k) in zip([*axes[:2], *axes[3:5]], places, strict=True):
        values = batch.params[block][:, k]
        grid = np.linspace(values.min() - values.std(), values.max() + values.std(), 200)
        ax.plot(grid, gaussian_kde(values)(grid))
        ax.axvline(reported.TRUTH[block][k], color="C3", lw=1)
        ax.set(xlabel=f"{block.capitalize()}: {('intercept', 'slope in x')[k]}", ylabel="Density")
        ax.locator_params(axis="x", nbins=5)
    axes[2].remove()
    axes[5].remove()
    ax = figure.add_subplot(axes[0].get_gridspec()[:, 2])
    # Many fits warn that a level has no interval, and the plot shows none.
    with warnings.catch_warnings(action="ignore", category=rr.FitWarning):
        ax.boxplot(np.array([fit.levels().probability for fit in batch]))
    ax.plot(LEVELS, expit(TRUE_LOGITS), color="C3", lw=1)
    ax.set(xlabel="Level", ylabel="Reward probability q")
    figure.suptitle(f"Estimates from {len(batch)} data sets, {kind} rewards. The truth is red.")
    return figure


def main(run: Run) -> None:
    datasets = [reported.replicate(seed, run.size(1000, 100)) for seed in range(run.size(200, 3))]
    say(f"linear rewards: {len(datasets)} data sets, each from one start chosen from its own rows")
    linear = rr.fit_many(reported.MODEL, datasets, starts=1)
    say("free rewards: each data set starts from its own linear fit")
    starts = [
        fit.params | {"reward": np.polyval(fit.params["reward"][::-1], LEVELS)} for fit in linear
    ]
    free = rr.fit_many(
        dataclasses.replace(reported.MODEL, reward_model="free"), datasets, init=starts
    )
    truths = {"linear": reported.TRUTH, "free": reported.TRUTH | {"reward": TRUE_LOGITS}}
    for (kind, truth), batch in zip(truths.items(), (linear, free), strict=True):
        run.table(f"regression_{kind}", accuracy(batch, truth))
        run.figure(f"regression_{kind}", plot(batch, kind))


if __name__ == "__main__":
    launch(main)
