"""Whether a model that was chosen from totals alone finds when each subject really paid.

The panels have the true reward of every step. `select_model` sees the totals of two thirds of the
subjects, and `reward_path` is scored on the others, given their totals.
"""

import warnings

import numpy as np
import pandas as pd

import inputs
import rrdph_jax as rr
from common import Run, launch, say

PANELS = {
    "ICU days": ("icu_days", ["age", "male"]),
    "Cricket balls": ("cricket_balls", ["opener", "second_innings"]),
    "Baseball seasons": ("mlb_seasons", ["debut_age", "bats_left", "pitcher"]),
    "Storm steps": ("storm_steps", ["start_latitude"]),
}
# Longer lives are censored here, and shorter ones than the second are not scored.
LONGEST, SHORTEST = 60, 4


def steps_and_totals(name: str, covariates: list[str]) -> tuple[pd.Series, pd.DataFrame]:
    """Each step's reward by (id, time), and a row for each id."""
    panel = pd.read_csv(inputs.find(f"panels/{name}.csv")).sort_values(["id", "time"])
    seen = panel[panel.time <= LONGEST]
    whole = panel.groupby("id").agg({"time": "max", "event": "max"})
    totals = seen.groupby("id").agg(
        {"time": "max", "reward": "sum"} | dict.fromkeys(covariates, "first")
    )
    totals["event"] = (whole.event == 1) & (whole.time <= LONGEST)
    return seen.set_index(["id", "time"]).reward, totals


def over_own_mean(rewards: pd.Series) -> pd.Series:
    """Each step's reward over the mean of its life."""
    return rewards / rewards.groupby(level=0).transform("mean")


def skill(guess: pd.Series, truth: pd.Series) -> float:
    """1 for the truth, and 0 for an even spread of each total over its life."""
    guess, truth = (over_own_mean(x).to_numpy() for x in (guess, truth))
    return 1 - np.sum((guess - truth) ** 2) / np.sum((1 - truth) ** 2)


def by_third(rewards: pd.Series) -> str:
    """The mean of `over_own_mean` in each third of life."""
    lives = rewards.groupby(level=0)
    third = (3 * (lives.cumcount() + 0.5) / lives.transform("size")).astype(int)
    return ", ".join(f"{x:.2f}" for x in over_own_mean(rewards).groupby(third).mean())


def main(run: Run) -> None:
    rows = {}
    for title, (name, covariates) in list(PANELS.items())[: run.size(len(PANELS), 1)]:
        say(title)
        truth, totals = steps_and_totals(name, covariates)
        held_out = totals.index.isin(
            np.random.default_rng(0).permutation(totals.index)[: len(totals) // 3]
        )
        data = rr.read_observations(totals[~held_out], event="event")
        scored = totals[held_out].query(f"time >= {SHORTEST} and reward > 0")
        with warnings.catch_warnings(record=True, action="always") as caught:
            if run.quick:
                fit = rr.fit(rr.IEM(3, law="bernoulli"), data, starts=4, progress=False)
            else:
                fit = rr.select_model(data, covariates, progress=False).best
            guess = fit.reward_path(scored)
        real = truth.loc[guess.index]
        rows[title] = {
            "scored": len(scored),
            "skill": skill(guess, real),
            "real thirds": by_third(real),
            "thirds from totals": by_third(guess),
            "rivals": len(fit.rivals),
            "warned": any("hidden path" in str(x.message) for x in caught),
        }
    run.table("hidden_paths", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)
