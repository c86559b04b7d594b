"""What ignoring late entry or a deadline does to the estimates, and what the exit side adds."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.common import Run, launch, say
from experiments.paper.regression import accuracy

MODEL = rr.IEM(3, law="poisson")
TRUTH = {"inertia": [0.8], "escalation": [0.3], "reward": [0.5, 1.0]}
DECLARED = {"late entry": "entry", "deadline": "deadline", "exit side": "exit"}


def collected(scheme: str, n_rows: int, seed: int) -> pd.DataFrame:
    """Subjects who are followed to their end, of whom the scheme then keeps some."""
    rng = np.random.default_rng(seed)
    table = rr.simulate(MODEL, TRUTH, 4 * n_rows, seed, exits=True)
    table["entry"] = rng.integers(0, 12, len(table))
    table["deadline"] = rng.integers(5, 30, len(table))
    kept = {"late entry": "time > entry", "deadline": "time <= deadline", "exit side": "time > 0"}
    return table.query(kept[scheme]).head(n_rows)


def main(run: Run) -> None:
    found = {}
    for scheme in list(DECLARED)[: run.size(3, 1)]:
        tables = [collected(scheme, 500, seed) for seed in range(run.size(200, 3))]
        column = DECLARED[scheme]
        for treatment, columns in {"ignored": {}, "declared": {column: column}}.items():
            say(f"{scheme}, {treatment}")
            datasets = [rr.read_observations(table, **columns) for table in tables]
            found[scheme, treatment] = accuracy(rr.fit_many(MODEL, datasets, starts=1), TRUTH)
    run.table("schemes", pd.concat(found, names=["scheme", "treatment"]))


if __name__ == "__main__":
    launch(main)
