"""How often a range holds the truth where the delta method alone cannot be trusted.

The truth is the expected time and reward of a new subject in one group, and of a running one. Each
data set gets a default fit. `alone` is the coverage that the delta method has at the best optimum.
"""

import dataclasses
import warnings

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.common import Run, launch, say

ASKED = {"x": [1], "time": [1], "reward": [3], "event": [False]}
HORIZON = 30


@dataclasses.dataclass(frozen=True)
class Case:
    """Two equal groups of subjects, who are watched for so many steps."""

    model: rr.IEM
    truth: dict[str, list[float]]
    n: int
    watched: int

    def data(self, seed: int) -> pd.DataFrame:
        """The totals at the end of the watch."""
        steps = rr.simulate(self.model, self.truth, {"x": np.arange(self.n) % 2}, seed, readings=1)
        life = steps.groupby("subject").time.max()
        seen = steps[steps.time <= self.watched].groupby("subject")
        totals = seen.agg({"x": "first", "time": "max", "reward": "sum"})
        return totals.assign(event=life <= self.watched).reset_index(drop=True)


def _two_levels(inertia: list[float], escalation: float, means: list[float]) -> dict:
    return {"inertia": inertia, "escalation": [escalation], "reward": list(np.log(means))}


POISSON = rr.IEM(2, "x", law="poisson")
CASES = {
    "one clear optimum": Case(POISSON, _two_levels([0.5, 0.5], 0.5, [1, 6]), 600, 12),
    "rewards and their reverse": Case(POISSON, _two_levels([-0.3, 0.3], 3.5, [1, 5]), 120, 40),
    "a group's moves": Case(
        rr.IEM(3, "x", "x", "constant", "poisson"),
        {"inertia": [0.5, 1.5], "escalation": [0.5, 0.5], "reward": [1.0]},
        200,
        8,
    ),
    "no way down": Case(POISSON, _two_levels([0.5, 0.5], 4.0, [1, 6]), 60, 12),
    "a level that pays nothing": Case(POISSON, _two_levels([0.5, 0.5], 0.5, [4, 0.03]), 80, 12),
    "a group that hardly ends": Case(POISSON, _two_levels([0.0, 4.5], 0.5, [1, 4]), 60, 5),
}


def ranges(fit: rr.Fit, seed: int) -> pd.DataFrame:
    """A row for each quantity, with its value and its interval."""
    tables = {
        "new": fit.predict(ASKED),
        "running": fit.predict_remaining(ASKED),
        f"{HORIZON} steps": fit.forecast(ASKED, HORIZON, draws=0, seed=seed).total,
    }
    rows = {
        f"{who}, {name}": table.filter(like=f"expected_{name}").iloc[0].to_list()
        for who, table in tables.items()
        for name in ("time", "reward")
        if f"expected_{name}" in table
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "lower", "upper"])


def coverage(case: Case, n_sets: int) -> dict[str, float]:
    """The least coverage of any quantity, and how often each difficulty arose."""
    datasets = [case.data(seed) for seed in range(n_sets)]
    truth = ranges(rr.fit(case.model, datasets[0], fixed=case.truth), 0).value
    fits = rr.fit_many(case.model, datasets, progress=False)
    found = [ranges(fit, seed) for seed, fit in enumerate(fits)]
    alone = [ranges(_without_doubts(fit), seed) for seed, fit in enumerate(fits)]

    def least_coverage(tables: list[pd.DataFrame]) -> float:
        return np.mean([truth.between(x.lower, x.upper) for x in tables], axis=0).min()

    return {
        "coverage": least_coverage(found),
        "alone": least_coverage(alone),
        "with a rival": np.mean([bool(fit.rivals) for fit in fits]),
        "on the boundary": np.mean([bool(fit.boundary) for fit in fits]),
        "widened": np.mean([not np.allclose(a, b) for a, b in zip(found, alone, strict=True)]),
        "open": np.mean([np.isinf(x.upper).any() for x in found]),
        "NaN": np.mean([x.isna().any(axis=None) for x in found]),
    }


def _without_doubts(fit: rr.Fit) -> rr.Fit:
    alone = dataclasses.replace(fit, optima=fit.optima[:1])
    alone.walks = ()
    return alone


def main(run: Run) -> None:
    rows = {}
    with warnings.catch_warnings(action="ignore", category=rr.FitWarning):
        for name in list(CASES)[-run.size(len(CASES), 1) :]:
            rows[name] = coverage(CASES[name], run.size(300, 2))
            say(f"{name}: {rows[name]['coverage']:.1%}")
    run.table("range_coverage", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)
