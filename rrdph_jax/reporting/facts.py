"""The data and the estimation, as labelled facts."""

import functools

import numpy as np

from rrdph_jax.data.observations import Observations
from rrdph_jax.data.schemes import Side
from rrdph_jax.prediction.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.reporting.numbers import amount, counted


def data_facts(rows: Observations) -> dict[str, str]:
    """A summary of rows whose weights are all above 0."""
    facts = {"Rows used": f"{len(rows):,}"}
    if (rows.weights != 1).any():
        facts["Total weight"] = f"{rows.n_obs:,.10g}"
    if rows.time is not None:
        censored = rows.weights @ ~rows.event
        facts["Ended"] = f"{rows.weights @ rows.event:,.10g}"
        facts["Still running (censored)"] = f"{censored:,.10g} ({censored / rows.n_obs:.1%})"
        facts[f"Time: {rows.columns['time']}"] = _spread(rows.time, rows.weights)
    schemes = {
        "Left at the bottom": rows.sides == Side.BOTTOM,
        "Left at the top": rows.sides == Side.TOP,
        "Entered late": rows.window.entry > 0,
        "Had a deadline": np.isfinite(rows.window.deadline),
    }
    facts |= {name: f"{rows.weights @ own:,.10g}" for name, own in schemes.items() if own.any()}
    if rows.reward is None:
        return facts
    if (seen := rows.has_reward).any():
        names = rows.columns["reward"] if rows.has_several_rewards else [rows.columns["reward"]]
        totals = rows.reward.reshape(len(rows), -1)[seen] * rows.reward_unit
        for name, values in zip(names, totals.T, strict=True):
            facts[f"Reward: {name}"] = _spread(values, rows.weights[seen])
    if not seen.all():
        facts["Without a reward"] = f"{rows.weights @ ~seen:,.10g}, counted by time alone"
    return facts


def _spread(values: np.ndarray, weights: np.ndarray) -> str:
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    return (
        f"from {values.min():,.12g} to {values.max():,.12g}; median {median:,.12g}, "
        f"mean {amount(np.average(values, weights=weights))}"
    )


@functools.singledispatch
def estimation_facts(estimate: FittedModel) -> dict[str, str]:
    """How the estimates were found."""
    raise NotImplementedError(type(estimate))


@estimation_facts.register
def _of_fit(fit: FitRecord) -> dict[str, str]:
    starts = fit.optima.starts
    penalised = "penalised " if fit.penalty else ""
    return {
        "Method": f"{penalised}maximum likelihood, by {'EM' if fit.method == 'em' else 'L-BFGS'}",
        # The rest of the status names parameters, and the warnings do that.
        "Status": fit.status.partition(";")[0],
        "Log-likelihood": f"{fit.log_likelihood:,.2f}",
        "AIC, BIC": f"{fit.aic:,.2f}; {fit.bic:,.2f} ({counted(fit.n_params, 'parameter')})",
        "Starts that reached this optimum": f"{starts.iloc[0]} of {starts.sum()}",
    }


@estimation_facts.register
def _of_posterior(posterior: PosteriorRecord) -> dict[str, str]:
    chains, draws = posterior.diverging.shape
    return {
        "Method": f"Bayesian, {counted(chains, 'chain')} of {draws:,} draws",
        "Status": posterior.status,
        "Divergent draws": f"{posterior.divergences:,}",
        "Log-likelihood at the mean": f"{posterior.log_likelihood:,.2f}",
    }
