"""NUTS on Telco with linear rewards: its diagnostics, its cost, and its distance from the MLE."""

import pandas as pd

import rrdph_jax as rr
from experiments import inputs
from experiments.common import Run, launch


def main(run: Run) -> None:
    table, model = (
        inputs.telco_as_ended()[:: run.size(1, 40)],
        rr.IEM(5, "long_contract", "long_contract", "linear"),
    )
    fit = rr.fit(model, table, starts=1 if run.quick else None)
    brief = {"init": fit.params, "warmup": 4, "draws": 6} if run.quick else {}
    posterior = rr.sample_posterior(model, table, **brief)
    mle, bayes = fit.summary(), posterior.summary()
    columns = {
        "mle": mle.estimate,
        "posterior_mean": bayes["mean"],
        "difference_in_errors": (bayes["mean"] - mle.estimate) / mle.std_error,
        "r_hat": bayes.r_hat,
        "ess": bayes.ess,
        "gradients_per_effective_draw": posterior.n_steps.sum() / bayes.ess,
        "divergences": posterior.divergences,
    }
    run.table("telco_posterior", pd.DataFrame(columns))


if __name__ == "__main__":
    launch(main)
