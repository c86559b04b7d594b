"""Whether the default fit finds the best known optimum of each real data set, whatever its seed."""

import time

import pandas as pd

import inputs
import rrdph_jax as rr
from common import Run, launch, say

# The data, their event column, covariate, levels and rewards, and the best known log-likelihood.
CASES = {
    "Telco, linear": (inputs.telco, None, "long_contract", 5, "linear", -85735.884),
    "Telco, free": (inputs.telco, None, "long_contract", 5, "free", -83418.771),
    "Telco, censored, linear": (inputs.telco, "event", "long_contract", 5, "linear", -64092.531),
    "Telco, censored, free": (inputs.telco, "event", "long_contract", 5, "free", -63032.443),
    "Baseball, free": (inputs.baseball, "event", "bats_left", 4, "free", -28754.935),
    "Brecke, linear": (inputs.brecke, None, "actors", 5, "linear", -2581.584),
}


def main(run: Run) -> None:
    rows = {}
    for name in list(CASES)[: run.size(len(CASES), 1)]:
        load, event, covariate, n_states, rewards, best = CASES[name]
        data, model = (
            rr.read_observations(load(), event=event),
            rr.IEM(n_states, covariate, covariate, rewards),
        )
        for seed in range(run.size(5, 1)):
            began = time.perf_counter()
            fit = rr.fit(model, data, seed=seed, progress=False)
            rows[name, seed] = {
                "above_best_known": fit.log_likelihood - best,
                "converged": fit.converged,
                "starts": fit.optima.starts.sum(),
                "starts_at_best": fit.optima.starts[0],
                "evaluations": fit.n_evals,
                "seconds": time.perf_counter() - began,
            }
            say(f"{name}, seed {seed}: {fit.log_likelihood - best:+.3f}")
    run.table("optima", pd.DataFrame.from_dict(rows, orient="index").rename_axis(["case", "seed"]))


if __name__ == "__main__":
    launch(main)
