"""What a second reward gains on real data, and whether the intervals of two rewards cover.

`select_model` sees two thirds of the subjects. It searches for each reward alone, and then for both
on one chain. To run a part, set RRDPH_PARTS to "coverage" or the first word of a data set's name.
"""

import os
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments import inputs
from experiments.common import Run, launch, say
from experiments.comparisons import backtest
from experiments.comparisons.histories import as_certain
from experiments.comparisons.real_data import DATA_SETS
from experiments.evidence.mixed_readings import MOVES, coverage, mixed_table
from rrdph_jax.results.text.tables import title

BOTH = ["reward", "reward2"]
PANELS = "Cricket balls", "Storm steps", "Baseball seasons"
REWARDS = {
    "a": rr.Reward("negative_binomial", reward_effects="z", frailty=True),
    "b": rr.Reward("poisson", reward_effects="x"),
}
TRUTH = MOVES | {
    "reward.a": [0.7, 3.0],
    "reward_effects.a": [0.3],
    "dispersion.a": [0.0],
    "frailty.a": [-2.5],
    "reward.b": [-1.0, 0.7],
    "reward_effects.b": [-0.4],
}


def read(table: pd.DataFrame, reward: str | list[str], subject: str = "id") -> rr.Observations:
    """A table of readings, or of totals if each subject has one row."""
    return rr.read_observations(table, reward=reward, event="event", subject=subject)


def innings() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The runs and boundaries of each innings, split as in the comparison with regressions."""
    boundaries = pd.read_csv(inputs.find("cricket_innings.csv")).total2
    kept, held_out = DATA_SETS["Cricket innings"].split()
    return tuple(x.assign(id=x.index, reward2=boundaries) for x in (kept, held_out))


def lead(joint: rr.Fit, first: rr.Fit, second: rr.Fit, held_out: pd.DataFrame) -> pd.Series:
    """Each subject's log-probability under the joint fit, less that under the separate ones.

    The time must count once, so the second fit gives its reward's probability given the time.
    """
    separate = first.log_prob(read(held_out, "reward")) + second.log_prob(read(held_out, "reward2"))
    time_alone = second.log_prob(read(held_out.assign(reward2=np.nan), "reward2"))
    return joint.log_prob(read(held_out, BOTH)) - (separate - time_alone)


def forecasts(joint: rr.Fit, first: rr.Fit, held_out: pd.DataFrame) -> dict[str, float]:
    """The deviances of the joint fit's forecasts of the first reward, over its own fit's."""
    origins = backtest.origins(held_out)
    pasts = backtest.pasts(held_out, origins)

    def deviances(fit: rr.Fit, reward: str | list[str], pay: str) -> pd.DataFrame:
        ahead = fit.forecast(read(pasts, reward, "origin"), backtest.HORIZON, draws=0).subjects
        return backtest.deviances(
            origins, *ahead.loc[origins.index, ["end_probability", pay]].T.values
        )

    both = deviances(joint, BOTH, "expected_reward.reward")
    share, error = backtest.ratio(both, deviances(first, "reward", "expected_reward"), origins)
    return {**share, **error.add_suffix(" SE")}


def gain(
    run: Run, train: pd.DataFrame, held_out: pd.DataFrame, covariates: list[str]
) -> dict[str, Any]:
    """One row of the table. Forecasts need readings."""
    narrow = {"n_states": 2, "laws": "poisson"} if run.quick else {}
    began = time.perf_counter()
    choice = rr.select_model(read(train, BOTH), [] if run.quick else covariates, **narrow)
    seconds = time.perf_counter() - began
    print(choice, flush=True)
    joint, first, second = (as_certain(x.best) for x in (choice, *choice.alone.values()))
    leads = lead(joint, first, second, held_out)
    row = {"lead": leads.mean(), "lead SE": leads.sem(), "held out": len(leads), "seconds": seconds}
    row |= {"joint": title(joint.model), "first": title(first.model), "second": title(second.model)}
    return row | (forecasts(joint, first, held_out) if held_out.id.duplicated().any() else {})


def main(run: Run) -> None:
    parts = os.environ.get("RRDPH_PARTS", "").split()
    if not run.quick and (not parts or "coverage" in parts):
        model = rr.IEM(3, "x", "x", rewards=REWARDS)
        tables = [mixed_table(model, TRUTH, 600, seed) for seed in range(200)]
        run.table("several_coverage", coverage(model, TRUTH, tables))
    rows = {}
    for name in ("Innings of cricket", *PANELS)[: run.size(4, 1)]:
        if parts and name.split()[0] not in parts:
            continue
        say(name)
        source = backtest.PANELS.get(name, DATA_SETS["Cricket innings"])
        split = source.split("reward2") if name in PANELS else innings()
        with warnings.catch_warnings(action="ignore"):
            rows[name] = gain(run, *split, source.covariates)
        run.table("several_rewards", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)
