"""Whether the default fit finds the best known optimum of each real data set, whatever its seed."""

import time
from functools import partial

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments import inputs
from experiments.common import Run, launch, say


def papers(n_states: int, moves: str, rewards: str) -> rr.IEM:
    """Geometric rewards."""
    return rr.IEM(n_states, moves, moves, rewards)


def richer(n_states: int, moves: str, law: str = "negative_binomial", **more: str) -> rr.IEM:
    """Additive means with frailty."""
    return rr.IEM(n_states, moves, moves, law=law, frailty=True, **more)


by_fee = partial(richer, reward_effects="log(fee)")


def telco_to(month: int) -> pd.DataFrame:
    """Telco if nobody had been watched for longer. Those who are cut lose their total."""
    table = inputs.telco()
    seen = table.time <= month
    cut = {"time": np.minimum(table.time, month), "reward": table.reward.where(seen)}
    return table.assign(**cut, event=table.event & seen)


def telco_histories() -> rr.Observations:
    """Every third customer, with a reading for each year, over which the total is spread."""
    table = inputs.telco()[::3].rename_axis("customer").reset_index()
    years = table.loc[table.index.repeat(-(-table.time // 12))]
    month = np.minimum(12 * (years.groupby("customer").cumcount() + 1), years.time)
    readings = years.assign(time=month, reward=(years.reward * month / years.time).round())
    return rr.read_observations(readings, subject="customer", cumulative=True)


ended, telco, baseball = inputs.telco_as_ended, inputs.telco, inputs.baseball
# The data, the model, and the best known log-likelihood.
CASES = {
    "Telco, linear": (ended, papers(5, "long_contract", "linear"), -85735.884),
    "Telco, free": (ended, papers(5, "long_contract", "free"), -83418.771),
    "Telco, censored, linear": (telco, papers(5, "long_contract", "linear"), -64092.531),
    "Telco, censored, free": (telco, papers(5, "long_contract", "free"), -63032.443),
    "Baseball, free": (baseball, papers(4, "bats_left", "free"), -28754.935),
    "Brecke, linear": (inputs.brecke, papers(5, "actors", "linear"), -2581.584),
    # In these the levels pay alike, and most lives are censored.
    "Telco, richer": (telco, by_fee(4, "long_contract"), -45425.35),
    "Telco, three contracts": (telco, by_fee(4, "contract"), -45328.10),
    "Telco, six levels": (telco, by_fee(6, "contract", "gamma"), -45896.66),
    "Telco, four ways to pay": (telco, by_fee(4, "payment"), -46392.95),
    "Telco, two factors": (telco, by_fee(4, "contract + internet", "gamma"), -45954.91),
    "Telco, along the fee": (telco, by_fee(3, "long_contract + monthly", "gamma"), -46033.69),
    "Telco, cut at 48 months": (partial(telco_to, 48), by_fee(4, "contract"), -30869.83),
    "Telco, yearly readings": (
        telco_histories,
        rr.IEM(4, "contract", "contract", "constant", "poisson", reward_effects="log(fee)"),
        -35303.99,
    ),
    "Baseball, along the age": (baseball, richer(4, "debut_age + bats_left"), -26156.01),
    "Brecke, richer": (inputs.brecke, richer(4, "actors"), -2364.06),
    "Readmissions, monthly": (
        partial(inputs.histories, "readmission_months.csv"),
        rr.IEM(3, "chemo + dukes", "chemo + dukes", law="poisson"),
        -2491.19,
    ),
}


def main(run: Run) -> None:
    rows = {}
    for name in list(CASES)[: run.size(len(CASES), 1)]:
        load, model, best = CASES[name]
        data = load()
        for seed in range(run.size(3, 1)):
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
