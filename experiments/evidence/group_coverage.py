"""Whether intervals cover under group effects: those of the coefficients, and of the effects."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.common import Run, launch, say

N_GROUPS = 30
MODEL = rr.IEM(2, "x + (1 | group)", law="poisson", reward_effects="x + (1 | group)")
COMMON = {"inertia": [0.5, 0.5], "escalation": [0.4], "reward": [0.5, 2.0], "reward_effects": [0.3]}
# The number of rows, and the spreads.
CASES = [(600, [0.5, 0.3]), (2000, [0.5, 0.3]), (600, [0.2, 0.05])]


def replicate(n_rows: int, spreads: list[float], seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A table whose groups are of unequal sizes, and each term's true effects."""
    rng = np.random.default_rng(seed)
    group = (N_GROUPS * np.linspace(0, 1, n_rows, endpoint=False) ** 1.5).astype(int)
    effects = np.array(spreads)[:, None] * rng.normal(size=(2, N_GROUPS))
    truth = COMMON | {"inertia|group": effects[0], "reward_effects|group": effects[1]}
    rows = {"x": np.arange(n_rows) % 2, "group": group}
    return rr.simulate(MODEL, truth, rows, seed, max_time=24), effects


def covers(table: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()


def study(n_rows: int, spreads: list[float], count: int) -> dict[str, float]:
    tables, effects = zip(*(replicate(n_rows, spreads, seed) for seed in range(count)), strict=True)
    fits = rr.fit_many(MODEL, tables, progress=False)
    common = np.mean([covers(fit.summary(), np.hstack(list(COMMON.values()))) for fit in fits], 0)
    of_effects = [
        covers(fit.group_effects(), x.ravel()) for fit, x in zip(fits, effects, strict=True)
    ]
    of_effects = np.reshape(of_effects, (count, 2, N_GROUPS)).mean((0, 2))
    found = fits.params["spreads"]
    return {
        "converged": fits.converged.mean(),
        "coefficients, least": common.min(),
        "coefficients, most": common.max(),
        "inertia's effects": of_effects[0],
        "reward's effects": of_effects[1],
        "inertia's spread": found[:, 0].mean(),
        "reward's spread": found[:, 1].mean(),
        "spreads of 0": np.mean(found == 0),
    }


def main(run: Run) -> None:
    rows = {}
    for n_rows, spreads in CASES[: run.size(len(CASES), 1)]:
        say(f"{n_rows:,} rows, with spreads {spreads}")
        rows[n_rows, *spreads] = study(n_rows, spreads, run.size(200, 3))
    table = pd.DataFrame.from_dict(rows, orient="index")
    run.table("group_coverage", table.rename_axis(["rows", "inertia", "reward"]))


if __name__ == "__main__":
    launch(main)
