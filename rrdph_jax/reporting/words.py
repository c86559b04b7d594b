"""The data and the estimates in plain sentences."""

import re

import numpy as np
import pandas as pd
from scipy.special import expit

from rrdph_jax.data.messages import listing
from rrdph_jax.data.observations import Observations
from rrdph_jax.inference.mle.uncertainty import FIXED
from rrdph_jax.models.iem import IEM
from rrdph_jax.prediction import forecasts
from rrdph_jax.prediction.fitted import FitRecord, FittedModel
from rrdph_jax.prediction.subjects import has_rewards
from rrdph_jax.reporting import tables

_MOVES = {
    "inertia": "stays at its level for another step",
    "escalation": "that leaves its level goes up rather than down",
}


def amount(value: float) -> str:
    """A number for a sentence: three digits, or all those before the point."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def data_facts(rows: Observations) -> dict[str, str]:
    """A summary of the rows."""
    facts, columns = {"Rows used": f"{len(rows):,}"}, rows.columns
    if (rows.weights != 1).any():
        facts["Total weight"] = f"{rows.n_obs:,.10g}"
    if rows.time is not None:
        censored = rows.weights @ ~rows.event
        facts["Ended"] = f"{rows.n_obs - censored:,.10g}"
        facts["Still running (censored)"] = f"{censored:,.10g} ({censored / rows.n_obs:.1%})"
        facts[f"Time: {columns['time']}"] = _spread(rows.time, rows.weights)
    if rows.reward is not None and (weights := rows.weights * rows.has_reward).any():
        names = columns["reward"] if rows.reward.ndim > 1 else [columns["reward"]]
        for name, values in zip(names, rows.reward.reshape(len(rows), -1).T, strict=True):
            facts[f"Reward: {name}"] = _spread(values * rows.reward_unit, weights)
    if rows.reward is not None and not rows.has_reward.all():
        facts["Rows without a reward"] = f"{np.sum(~rows.has_reward):,}, counted by time alone"
    return facts


def _spread(values: np.ndarray, weights: np.ndarray) -> str:
    values, weights = values[weights > 0], weights[weights > 0]
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    return (
        f"from {values.min():,.12g} to {values.max():,.12g}; median {median:,.12g}, "
        f"mean {amount(np.average(values, weights=weights))}"
    )


def fit_facts(estimate: FittedModel) -> dict[str, str]:
    """How the estimates were found."""
    if not isinstance(estimate, FitRecord):
        chains, draws = estimate.draws.shape[:2]
        return {
            "Method": f"Bayesian, {chains} chains of {draws:,} draws",
            "Status": estimate.status,
            "Divergent draws": f"{estimate.divergences:,}",
            "Log-likelihood at the mean": f"{estimate.log_likelihood:,.2f}",
        }
    starts = estimate.optima.starts
    return {
        "Method": f"maximum likelihood, by {'EM' if estimate.method == 'em' else 'L-BFGS'}",
        "Status": estimate.status,
        "Log-likelihood": f"{estimate.log_likelihood:,.2f}",
        "AIC, BIC": f"{estimate.aic:,.2f}; {estimate.bic:,.2f} ({estimate.n_params} parameters)",
        "Starts that reached this optimum": f"{starts.iloc[0]} of {starts.sum()}",
    }


def plain_words(estimate: FittedModel, rows: Observations) -> list[str]:
    """The estimates as sentences."""
    sentences, has_levels = [], "reward" in estimate.family.terms
    if isinstance(estimate.model, IEM):
        sentences.append(
            f"Each subject starts at level 1 of {estimate.model.n_states}, and ends on moving "
            "below the lowest level or above the highest. The levels are not observed."
        )
        table = tables.summary(estimate)
        sentences += [text for block in _MOVES for text in _effects(block, table.loc[block])]
    if rows.time is not None:
        sentences.append(_expectations(estimate, rows))
    if has_levels and rows.has_reward.any():
        means = [
            f"{amount(x)} at level {j}" for j, x in tables.levels(estimate).mean_reward.items()
        ]
        sentences.append(
            f"One step adds to {rows.columns['reward']}, on average, {listing(means, len(means))}."
        )
    return sentences


def _effects(block: str, table: pd.DataFrame) -> list[str]:
    sentences = []
    for term, row in table.iterrows():
        logits = np.array([row.iloc[0], row.lower, row.upper], float)
        if term == "Intercept":
            centre, low, high = (f"{x:.1%}" for x in expit(logits))
            start = "With every other term at 0, a" if len(table) > 1 else "A"
            text = f"{start} subject {_MOVES[block]} with probability {centre}"
        else:
            centre, low, high = map(amount, np.exp(np.minimum(logits, 700)))
            move = "staying at a level" if block == "inertia" else "going up rather than down"
            text = f"Where {_change(str(term))}, the odds of {move} are multiplied by {centre}"
        if not logits[2] > logits[1]:
            sentences.append(f"{text} ({row.get('note') or FIXED}).")
            continue
        unclear = term != "Intercept" and logits[1] < 0 < logits[2]
        doubt = " The data do not settle the direction of this effect." * bool(unclear)
        sentences.append(f"{text} (95% interval {low} to {high}).{doubt}")
    return sentences


def _change(term: str) -> str:
    """What a unit of a term means. A level's column is named as in plan[T.basic]."""
    if level := re.fullmatch(r"([^:\[]+)\[T\.([^\]]*)\]", term):
        return f"{level[1]} is {level[2]} and not its reference level"
    return f"{term} is higher by 1"


def _expectations(estimate: FittedModel, rows: Observations) -> str:
    expected = rows.weights @ forecasts.predict(estimate, rows, (), None).to_numpy() / rows.n_obs
    if np.isnan(expected[0]):
        return "Under the model, some subjects never end."
    text = f"{rows.columns['time']} to be {amount(expected[0])}"
    if has_rewards(estimate, rows):
        text += f" and {rows.columns['reward']} to be {amount(expected[1])}"
    beyond = " This reaches past what was observed." * (not rows.event.all())
    return f"For subjects like these, followed to their end, the model expects {text}.{beyond}"
