"""How often `check` finds a misfit: in the model that drew the data, and in one that lacks a part.

Each data set has a covariate x of two values and a number z, and is censored at 24 steps.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.common import Run, launch, say


class Kind(NamedTuple):
    """A model with its parameters, a wrong model, and the steps between any readings."""

    right: rr.IEM
    truth: dict[str, list[float]]
    wrong: rr.IEM
    readings: int | None = None


MOVES = {"inertia": [1.5, 0.6], "escalation": [0.8]}
PAY = {"reward": [0.7, 2.5], "reward_effects": [0.4]}
LUMPY = MOVES | PAY | {"dispersion": [1.5]}
COUNTS = {"law": "negative_binomial", "reward_effects": "z"}
AMOUNTS = {"law": "gamma", "reward_effects": "z"}
KINDS = {
    "gamma with step(); without it": Kind(
        rr.IEM(2, "x + step()", **AMOUNTS),
        PAY | {"inertia": [3.0, 0.6, -0.2], "escalation": [0.0], "dispersion": [0.0]},
        rr.IEM(2, "x", **AMOUNTS),
    ),
    "geometric; without x in the moves": Kind(
        rr.IEM(3, "x", reward_model="linear"),
        MOVES | {"reward": [0.0, -0.8]},
        rr.IEM(3, reward_model="linear", reward_effects="x"),
    ),
    "negative binomial with frailty; Poisson": Kind(
        rr.IEM(3, "x", frailty=True, **COUNTS),
        LUMPY | {"frailty": [-1.0]},
        rr.IEM(3, "x", law="poisson", reward_effects="z"),
    ),
    "histories, negative binomial; one Poisson level": Kind(
        rr.IEM(2, "x", **COUNTS),
        LUMPY,
        rr.IEM(1, "x", law="poisson", reward_model="constant", reward_effects="z"),
        readings=1,
    ),
}


def data_set(kind: Kind, n: int, seed: int) -> rr.Observations:
    rng = np.random.default_rng([n, seed])
    frame = pd.DataFrame({"x": rng.integers(0, 2, n), "z": rng.normal(size=n).round(1)})
    table = rr.simulate(kind.right, kind.truth, frame, seed, readings=kind.readings, max_time=24)
    return rr.read_observations(table, subject="subject" if kind.readings else None)


def share_flagged(fits: rr.Batch) -> float:
    return float(np.mean([bool(fit.check().misfits) for fit in fits]))


def main(run: Run) -> None:
    rows = {}
    with warnings.catch_warnings(action="ignore", category=rr.FitWarning):
        for name, kind in list(KINDS.items())[: run.size(len(KINDS), 1)]:
            for n in (200, 2000)[-run.size(2, 1) :]:
                say(f"{name}, {n:,} subjects")
                data = [data_set(kind, n, seed) for seed in range(run.size(200, 4))]
                right = rr.fit_many(kind.right, data, init=kind.truth, progress=False)
                wrong = rr.fit_many(kind.wrong, data[:40], starts=2, progress=False)
                rows[name, n] = {"right": share_flagged(right), "wrong": share_flagged(wrong)}
    run.table("false_alarms", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)
