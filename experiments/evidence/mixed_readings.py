"""Whether intervals cover when one table mixes totals, sparse readings and full histories."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.common import Run, launch, say

MOVES = {"inertia": [0.4, 0.6], "escalation": [0.7, -0.6]}
CASES = {
    "geometric": (
        rr.IEM(3, "x", "x", reward_effects="x"),
        MOVES | {"reward": [0.5, -0.7, -1.8], "reward_effects": [0.3]},
    ),
    "negative binomial with frailty": (
        rr.IEM(3, "x", "x", law="negative_binomial", reward_effects="z", frailty=True),
        MOVES
        | {"reward": [0.7, 3.0], "reward_effects": [0.3], "dispersion": [0.0], "frailty": [-2.5]},
    ),
}
WATCHED = 12


def mixed_table(model: rr.IEM, truth: dict, n_subjects: int, seed: int) -> rr.Observations:
    """A third each is read at every step, at every third, and once. For some, x changes."""
    rng = np.random.default_rng(seed)
    gap = np.resize([1, 3, WATCHED], n_subjects)
    x = rng.integers(0, 2, n_subjects)
    later = np.where(gap < WATCHED, rng.integers(0, 2, n_subjects), x)
    plan = {"id": np.arange(n_subjects).repeat(2), "time": np.tile([3, 4], n_subjects)}
    plan |= {"x": np.ravel([x, later], "F"), "z": rng.integers(0, 2, n_subjects).repeat(2)}
    steps = rr.simulate(
        model, truth, rr.read_observations(plan, reward=None, subject="id"), seed, readings=1
    )
    by, names = steps.groupby("subject"), list(model.rewards or ["reward"])
    steps = steps.assign(**by[names].cumsum(), event=steps.time == by.time.transform("max"))
    is_read = (steps.event | (steps.time % gap[steps.subject] == 0)) & (steps.time <= WATCHED)
    columns = {"reward": names if model.rewards else "reward", "event": "event"}
    return rr.read_observations(steps[is_read], **columns, subject="subject", cumulative=True)


def coverage(model: rr.IEM, truth: dict, datasets: list[rr.Observations]) -> pd.DataFrame:
    """How each parameter's estimates and 95% intervals do, in fits that start from the truth."""
    fits = rr.fit_many(model, datasets, init=truth, progress=False)
    errors = np.hstack([values - truth[x] for x, values in fits.params.items()])
    claimed = np.hstack(list(fits.std_errors.values()))
    columns = {
        "bias": errors.mean(0),
        "spread": errors.std(0, ddof=1),
        "std_error": claimed.mean(0),
        "coverage": np.mean(np.abs(errors) < 1.96 * claimed, axis=0),
    }
    return pd.DataFrame(columns, fits[0].summary().index)


def main(run: Run) -> None:
    tables = {}
    for name, (model, truth) in list(CASES.items())[: run.size(len(CASES), 1)]:
        say(name)
        datasets = [mixed_table(model, truth, 600, seed) for seed in range(run.size(400, 8))]
        tables[name] = coverage(model, truth, datasets)
    run.table("mixed_readings", pd.concat(tables, names=["law"]))


if __name__ == "__main__":
    launch(main)
