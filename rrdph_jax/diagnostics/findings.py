"""What a report says in words: the data, the estimates, and reasons for caution. All plain text."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc, expit, ndtr

from rrdph_jax.data.messages import listing
from rrdph_jax.data.observations import Observations
from rrdph_jax.inference.mle.uncertainty import EXPLANATIONS, FIXED
from rrdph_jax.models.iem import IEM
from rrdph_jax.prediction.subjects import has_rewards
from rrdph_jax.results.fit import Fit

# A misfit is reported when chance would give it this rarely, and it is also large enough to matter.
_RARE = 1e-3
_LEAST_GAP = 0.04
_LEAST_FAR = 0.01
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


def fit_facts(estimate: Any) -> dict[str, str]:
    """How the estimates were found."""
    if not isinstance(estimate, Fit):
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


def plain_words(estimate: Any, rows: Observations) -> list[str]:
    """The estimates as sentences."""
    sentences, has_levels = [], "reward" in estimate.family.terms
    if isinstance(estimate.model, IEM):
        sentences.append(
            f"Each subject starts at level 1 of {estimate.model.n_states}, and ends on moving "
            "below the lowest level or above the highest. The levels are not observed."
        )
        table = estimate.summary()
        sentences += [text for block in _MOVES for text in _effects(block, table.loc[block])]
    if rows.time is not None:
        sentences.append(_expectations(estimate, rows))
    if has_levels and rows.has_reward.any():
        means = [f"{amount(x)} at level {j}" for j, x in estimate.levels().mean_reward.items()]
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


def _expectations(estimate: Any, rows: Observations) -> str:
    expected = rows.weights @ estimate.predict(rows, level=None).to_numpy() / rows.n_obs
    if np.isnan(expected[0]):
        return "Under the model, some subjects never end."
    text = f"{rows.columns['time']} to be {amount(expected[0])}"
    if has_rewards(estimate, rows):
        text += f" and {rows.columns['reward']} to be {amount(expected[1])}"
    beyond = " This reaches past what was observed." * (not rows.event.all())
    return f"For subjects like these, followed to their end, the model expects {text}.{beyond}"


def cautions(estimate: Any, rows: Observations) -> list[str]:
    """What the data's reading and the estimation give cause to doubt."""
    found = _unused_rows(rows)
    if not isinstance(estimate, Fit):
        unreliable = [f"The sample is {estimate.status}."] * (not estimate.converged)
        return found + unreliable + [c for c in estimate.cautions if estimate.status not in c]
    if not estimate.converged:
        found.append(f"The fit {estimate.status.split(';')[0]}. Do not rely on these estimates.")
    notes = estimate.notes
    for note in dict.fromkeys(notes.values()):
        names = [f"{block} [{term}]" for (block, term), x in notes.items() if x == note]
        if note != FIXED:
            found.append(f"{note[0].upper()}{note[1:]}: {listing(names, 8)}; {EXPLANATIONS[note]}.")
    best, tried = estimate.optima.starts.iloc[0], estimate.optima.starts.sum()
    if best < 3 and (best < tried or tried == 1):
        how = "Only one start was run" if tried == 1 else f"Only {best} of {tried} starts got here"
        found.append(f"{how}, so a better optimum may exist. Fit again with more starts.")
    return found


def _unused_rows(rows: Observations) -> list[str]:
    source, found = rows.source_rows, []
    unused = np.setdiff1d(np.arange(len(source.numbers)), rows.source_positions)
    zero = np.intersect1d(unused, [] if rows.zero_rows is None else rows.zero_rows.source_positions)
    reasons = {
        "Set aside, because the time is 0": zero.astype(int),
        "Left out, for a missing value or by selection": np.setdiff1d(unused, zero),
    }
    for reason, places in reasons.items():
        if len(places):
            count = f"{len(places):,} of {len(source.numbers):,} rows"
            found.append(f"{reason}: {count}, namely {source.describe(places)}.")
    return found


def misfits(residuals: pd.DataFrame, columns: dict[str, Any], n_obs: float) -> list[str]:
    """A statement for each outcome whose residuals are clearly not standard normal."""
    found = []
    for role in ("time", "reward"):
        values = np.sort(residuals[role].dropna())
        if not len(values):
            continue
        n = max(round(len(values) * min(n_obs / len(residuals), 1)), 1)
        middles = (np.arange(len(values)) + 0.5) / len(values)
        gap, far = np.abs(ndtr(values) - middles).max(), np.mean(np.abs(values) > 3)
        signs = []
        # The Dvoretzky-Kiefer-Wolfowitz bound.
        if gap > _LEAST_GAP and 2 * np.exp(-2 * n * gap**2) < _RARE:
            signs.append(f"their distribution is up to {gap * 100:.0f} percentage points off")
        if far > _LEAST_FAR and bdtrc(round(far * n) - 1, n, 2 * ndtr(-3)) < _RARE:
            signs.append(f"{far:.1%} of them lie beyond ±3, where 0.3% should")
        if signs:
            found.append(
                f"The model fits {columns[role]} badly. Its residuals should be standard normal, "
                f"but {', and '.join(signs)}. Intervals and predictions assume that the model is "
                "right, so they may mislead."
            )
    return found
