"""Does select_model find the model that made the data, or one that predicts as well?"""

import dataclasses

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.common import Run, launch, say
from experiments.evidence.new_laws import TRUTH
from experiments.paper import reported
from rrdph_jax.results.text.tables import title

FRAIL = rr.IEM(3, "x", law="negative_binomial", reward_effects="z", frailty=True)


def covariates(values: tuple[int, ...], n_rows: int, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    return {"x": rng.choice(values, n_rows), "z": rng.integers(-1, 2, n_rows)}


def main(run: Run) -> None:
    truths = {
        "the paper's": (reported.MODEL, reported.TRUTH, reported.X_VALUES),
        "with frailty": (FRAIL, TRUTH, (0, 1)),
    }
    rows = {}
    for name in list(truths)[-run.size(2, 1) :]:
        say(name)
        model, truth, values = truths[name]
        sizes = run.size(1000, 200), run.size(5000, 200)
        kept, later = (
            rr.simulate(model, truth, covariates(values, n, seed), seed)
            for seed, n in enumerate(sizes)
        )
        choice = rr.select_model(kept, ["x", "z"], n_states=3 if run.quick else None)
        print(choice)
        gaps = choice.best.log_prob(later) - np.asarray(
            rr.Likelihood(model, later).pointwise(truth)
        )
        rows[name] = dataclasses.asdict(choice.best.model) | {
            "title": title(choice.best.model),
            "lead_over_the_truth": gaps.mean(),
            "std_error": gaps.sem(),
        }
    run.table("recovery", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)
