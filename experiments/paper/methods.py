"""Plain EM, accelerated EM, L-BFGS and NUTS from the same starts, on simulations and on Telco."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import rrdph_jax as rr
from experiments import inputs
from experiments.common import Run, launch, panels, say
from experiments.paper import reported

# NUTS first climbs from its start to a mode, and samples around that.
METHODS = {
    "plain EM": partial(rr.fit, method="em", accelerate=False, max_iter=2000, tol=1e-6),
    "accelerated EM": partial(rr.fit, method="em", max_iter=2000, tol=1e-6),
    "L-BFGS": partial(rr.fit, method="mle", max_iter=2000, tol=1e-6),
    "NUTS": partial(rr.sample_posterior, chains=2, warmup=50, draws=150),
}
BRIEF = {name: {"max_iter": 3} for name in METHODS} | {"NUTS": {"warmup": 4, "draws": 6}}


def random_start(table: pd.DataFrame, rng: np.random.Generator) -> dict:
    """A start that knows only the mean reward of a step."""
    usual = np.log(table.time.sum() / table.reward.sum())
    slope = rng.normal(0, 0.5)
    moves = {block: [rng.normal(0.5, 0.5), 0.0] for block in ("inertia", "escalation")}
    return moves | {"reward": [usual - 2 * slope, slope]}


def race(
    run: Run, model: rr.IEM, table: pd.DataFrame, start: dict, best: float, truth: dict
) -> list:
    """A record for each method. Errors and coverage are against `truth`."""
    records, target = [], np.concatenate(list(truth.values()))
    for name, method in METHODS.items():
        call = partial(method, model, table, init=start, progress=False)
        call(**BRIEF[name])  # compiles
        began = time.perf_counter()
        result = call(**BRIEF[name]) if run.quick else call()
        seconds, summary, sampled = time.perf_counter() - began, result.summary(), name == "NUTS"
        records.append(
            {
                "method": name,
                "seconds": seconds,
                "evaluations": result.n_steps.sum() if sampled else result.n_evals,
                "reached_best": result.log_likelihood > best - 0.5,
                "squared_error": np.mean((summary.iloc[:, 0] - target) ** 2),
                "coverage": np.mean((summary.lower < target) & (target < summary.upper)),
                "gaps": best - np.atleast_1d(result.log_likelihood if sampled else result.trace),
            }
        )
    return records


def tabulate(records: pd.DataFrame) -> pd.DataFrame:
    """Medians over all starts; error and coverage over those that reached the best optimum."""
    every, good = (
        x.groupby("method", sort=False) for x in (records, records.query("reached_best"))
    )
    return (
        every[["seconds", "evaluations"]]
        .median()
        .assign(
            reached_best=every.reached_best.mean(),
            rms_error=good.squared_error.mean() ** 0.5,
            coverage=good.coverage.mean(),
        )
    )


def plot(records: pd.DataFrame, ax: Axes, title: str) -> None:
    for colour, (name, runs) in enumerate(records.groupby("method", sort=False)):
        for seconds, gaps in zip(runs.seconds, runs.gaps, strict=True):
            # A run's iterations take about equally long.
            times = seconds * np.arange(1, len(gaps) + 1) / len(gaps)
            style = f"C{colour}{'x' if name == 'NUTS' else '-'}"
            (line,) = ax.loglog(times, np.maximum(gaps, 1e-3), style, lw=1, alpha=0.6)
        line.set_label("NUTS, at its mean" if name == "NUTS" else name)
    ax.set(
        title=title, xlabel="Seconds, after compiling", ylabel="Log-likelihood short of the best"
    )


def main(run: Run) -> None:
    rng, telco = np.random.default_rng(0), inputs.telco_as_ended()[:: run.size(1, 40)]
    model, starts = rr.IEM(5, "long_contract", "long_contract", "linear"), 1 if run.quick else None
    best = rr.fit(model, telco, starts=starts)
    studies = {"simulation": [], "telco": []}
    with warnings.catch_warnings():
        # Runs that stop short are part of what is measured.
        warnings.simplefilter("ignore", rr.FitWarning)
        for k in range(count := run.size(20, 1)):
            say(f"simulation: data set {k + 1} of {count}")
            table = reported.replicate(k, run.size(1000, 100))
            top = rr.fit(reported.MODEL, table, init=reported.TRUTH).log_likelihood
            studies["simulation"] += race(
                run, reported.MODEL, table, random_start(table, rng), top, reported.TRUTH
            )
        for k in range(count := run.size(10, 1)):
            say(f"Telco: start {k + 1} of {count}")
            start = random_start(telco, rng)
            studies["telco"] += race(run, model, telco, start, best.log_likelihood, best.params)

    frames = {name: pd.DataFrame(records) for name, records in studies.items()}
    table = pd.concat({name: tabulate(records) for name, records in frames.items()})
    # Telco has no truth to cover. Its error is the distance from the best fit.
    table.loc["telco", "coverage"] = np.nan
    run.table("methods", table)
    figure, axes = panels(1, 2, height=3.8)
    plot(frames["simulation"], axes[0], "Simulation: a line for each data set")
    plot(frames["telco"], axes[1], "Telco, linear rewards: a line for each start")
    axes[0].legend(fontsize="small", loc="lower left")
    run.figure("methods", figure)


if __name__ == "__main__":
    launch(main)
