"""The estimates in plain sentences. A number appears only where the data give it a meaning."""

import numpy as np

from rrdph_jax.data.messages import listing
from rrdph_jax.data.observations import Observations
from rrdph_jax.diagnostics.naming import state_word
from rrdph_jax.inference.mle.uncertainty import BOUNDARY, FIXED
from rrdph_jax.models.iem import IEMFamily
from rrdph_jax.prediction import outlook
from rrdph_jax.prediction.chains import Chains
from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.prediction.intervals import Quantity, band
from rrdph_jax.prediction.subjects import RowChains, has_rewards
from rrdph_jax.reporting import tables
from rrdph_jax.reporting.effects import CHOICES, Coefficient, block_sentences
from rrdph_jax.reporting.numbers import amount

# An interval whose ends differ by this factor does not even settle the order of magnitude.
_VAGUE = 1e3
# A mean below this many reward units is as good as nothing.
_NOTHING = 1e-4
# Enough of a posterior's draws to tell whether an interval is vague.
_DRAWS = 40


def plain_words(estimate: FittedModel, rows: Observations) -> list[str]:
    """The estimates as sentences, for rows whose weights are all above 0."""
    sentences = []
    if isinstance(estimate.family, IEMFamily):
        sentences += _moves(estimate, estimate.family, rows)
    if rows.time is not None:
        sentences.append(_expectations(estimate, rows))
    if has_rewards(estimate, rows):
        sentences.append(_rewards(estimate, rows.columns["reward"]))
    return sentences


def _moves(estimate: FittedModel, family: IEMFamily, rows: Observations) -> list[str]:
    sentences = [
        f"Each subject starts at level 1 of {family.model.n_states}, and ends on moving below the "
        "lowest level or above the highest. The levels are not observed."
    ]
    summary = tables.summary(estimate)
    for (block, choice), design in zip(CHOICES.items(), family.designs, strict=True):
        table = summary.loc[block]
        notes = table.get("note", [""] * len(table))
        columns = zip(estimate.params[block], table.lower, table.upper, notes, strict=True)
        sentences += block_sentences(choice, design, [Coefficient(*x) for x in columns], rows)
    return sentences


def _expectations(estimate: FittedModel, rows: Observations) -> str:
    fitted = RowChains.of(estimate, rows.covariates)
    shares = np.bincount(fitted.chain, rows.weights) / rows.n_obs

    def averages(chains: Chains) -> np.ndarray:
        return shares @ outlook.expected_from_start(chains)

    means, lower, upper = band(estimate, Quantity(fitted, averages, draws=_DRAWS), 0.95)
    if np.isnan(means[0]):
        return "Under the model, some subjects never end."
    units = {"time": 1, "reward": estimate.reward_unit}
    expected, unknown = [], []
    for k, role in enumerate(["time", "reward"] if has_rewards(estimate, rows) else ["time"]):
        if means[k] < _NOTHING:
            expected.append(f"{rows.columns[role]} to be 0")
        elif upper[k] <= _VAGUE * lower[k]:
            expected.append(f"{rows.columns[role]} to be {amount(means[k] * units[role])}")
        else:
            unknown.append(rows.columns[role])
    followed = "subjects like these, followed to their end"
    sentences = []
    if expected:
        sentences.append(f"For {followed}, the model expects {listing(expected)}.")
        if not rows.event.all():
            sentences.append("This reaches past what was observed.")
    if unknown:
        sentences.append(f"The data do not determine the mean {listing(unknown)} of {followed}.")
    return " ".join(sentences)


def _rewards(estimate: FittedModel, name: str) -> str:
    table = tables.levels(estimate).assign(note=tables.level_notes(estimate))
    means = []
    for number, row in table.iterrows():
        is_known = row.note in ("", FIXED, BOUNDARY)
        if is_known and row.mean_reward < _NOTHING * estimate.reward_unit:
            size = "next to nothing" if row.note == "" else "nothing"
        elif not is_known or row.mean_reward_upper > _VAGUE * row.mean_reward_lower:
            size = "an amount that the data do not determine"
        else:
            size = amount(row.mean_reward)
        means.append(f"{size} at {state_word(estimate.model)} {number}")
    return f"One step adds to {name}, on average, {listing(means, len(means))}."
