"""An IEM as the observed site of a NumPyro model of one's own, with an inertia for each group."""

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro.distributions import HalfNormal, Normal
from numpyro.infer import MCMC, NUTS, init_to_median

import rrdph_jax as rr
from experiments.common import Run, launch, panels

N_GROUPS = 8


def model(group: np.ndarray, outcomes: np.ndarray) -> None:
    mean, spread = numpyro.sample("mean", Normal(0, 1)), numpyro.sample("spread", HalfNormal(1))
    with numpyro.plate("group", N_GROUPS):
        inertia = numpyro.sample("inertia", Normal(mean, spread))
    escalation = numpyro.sample("escalation", Normal(0, 1))
    law = rr.Bernoulli(logits=numpyro.sample("reward", Normal(0, 1.5).expand([2]).to_event(1)))
    subjects = rr.iem_distribution(inertia[group], escalation, law, logits=True)
    with numpyro.plate("subject", len(group)):
        numpyro.sample("outcomes", subjects.to_numpyro(), obs=outcomes)


def main(run: Run) -> None:
    truth = np.random.default_rng(0).normal(0.3, 0.6, N_GROUPS)
    group = np.repeat(np.arange(N_GROUPS), 60)
    subjects = rr.iem_distribution(truth[group], 0.5, rr.Bernoulli([0.2, 0.8]), logits=True)
    outcomes = np.column_stack(subjects.sample(jax.random.key(0)))

    kernel, count = (
        NUTS(lambda: model(group, outcomes), init_strategy=init_to_median),
        run.size(400, 5),
    )
    sampler = MCMC(kernel, num_warmup=count, num_samples=count, progress_bar=not run.quick)
    sampler.run(jax.random.key(1))
    lower, median, upper = np.quantile(
        sampler.get_samples()["inertia"], [0.025, 0.5, 0.975], axis=0
    )
    columns = {"truth": truth, "median": median, "lower": lower, "upper": upper}
    run.table("group_intercepts", pd.DataFrame(columns).rename_axis("group"))

    figure, (ax,) = panels(1, 1)
    ax.errorbar(
        truth, median, [median - lower, upper - median], fmt="o", label="median, 95% interval"
    )
    ax.axline((0, 0), slope=1, color="0.3", ls="--", label="equal")
    ax.set(title="Inertia of 8 groups of 60", xlabel="True logit", ylabel="Posterior logit")
    ax.legend()
    run.figure("group_intercepts", figure)


if __name__ == "__main__":
    launch(main)
