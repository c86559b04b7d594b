"""Do intervals cover, does EM meet L-BFGS, and are residuals uniform, under each summed law?"""

import numpy as np
import pandas as pd
from scipy.stats import kstest

import rrdph_jax as rr
from experiments.common import Run, launch, say
from experiments.paper.regression import accuracy

LAWS = "poisson", "negative_binomial", "gamma"
TRUTH = {
    "inertia": [0.2, 0.6],
    "escalation": [0.5],
    "reward": [1.5, 4.0],
    "reward_effects": [0.4],
    "dispersion": [0.7],
    "frailty": [-2.3],
}


def study(law: str, n_datasets: int, n_rows: int) -> tuple[pd.DataFrame, dict[str, float]]:
    """Each coefficient's accuracy, and the checks of EM and of the residuals."""
    model = rr.IEM(3, "1 + x", law=law, reward_effects="z", frailty=True)
    truth = {block: x for block, x in TRUTH.items() if (block, law) != ("dispersion", "poisson")}
    rng = np.random.default_rng(0)
    covariates = {"x": np.arange(n_rows) % 2, "z": rng.normal(size=n_rows)}
    datasets = [rr.simulate(model, truth, covariates, seed) for seed in range(n_datasets)]
    say(f"{law}: {n_datasets} data sets, each from one start chosen from its own rows")
    batch = rr.fit_many(model, datasets, starts=1)
    some = batch[:10]
    by_em = rr.fit_many(model, datasets[:10], "em", starts=1)
    residuals = pd.concat([rr.quantile_residuals(fit, seed=k) for k, fit in enumerate(some)])
    checks = {
        "em_largest_fall": max(0.0, *(-np.diff(fit.trace).min() for fit in by_em)),
        "em_largest_gap": np.abs(by_em.log_likelihood - batch.log_likelihood[:10]).max(),
        **{f"{name}_p_value": kstest(x, "norm").pvalue for name, x in residuals.items()},
    }
    return accuracy(batch, truth), checks


def main(run: Run) -> None:
    laws = LAWS[-run.size(3, 1) :]
    tables, checks = zip(
        *(study(x, run.size(300, 2), run.size(600, 200)) for x in laws), strict=True
    )
    run.table("new_laws", pd.concat(tables, keys=laws, names=["law"]))
    run.table("new_laws_checks", pd.DataFrame(checks, laws))


if __name__ == "__main__":
    launch(main)
