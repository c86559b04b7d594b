"""The estimates in plain sentences. A number appears only where the data give it a meaning."""

import numpy as np
import pandas as pd

from rrdph_jax.analysis import (
    FittedModel,
    Quantity,
    RowChains,
    alike_levels,
    band,
    covariates_change,
    expectations,
    has_rewards,
    typical_subject,
)
from rrdph_jax.core import Chain
from rrdph_jax.data import Observations, listing
from rrdph_jax.inference import BOUNDARY, FIXED
from rrdph_jax.models import IEMFamily
from rrdph_jax.results.text import age_of, amount, level_tables, state_word

# An interval whose ends differ by this factor does not even settle the order of magnitude.
_VAGUE = 1e3
# A mean below this many reward units is as good as nothing.
_NOTHING = 1e-4
# Beyond the first a power tail shows in no data, and beyond the second it is as good as none.
_SLIGHT_TAIL, _NO_TAIL = 30, 1e3
# Enough of a posterior's draws to tell whether an interval is vague.
_DRAWS = 40


def plain_words(estimate: FittedModel, rows: Observations) -> list[str]:
    """The estimates as sentences, for rows whose weights are all above 0."""
    sentences = []
    if isinstance(estimate.family, IEMFamily):
        sentences += _moves(estimate, estimate.family)
    each = [(focus, rows.of_reward(k)) for k, focus in enumerate(estimate.focuses)]
    if rows.time is not None:
        sentences += dict.fromkeys(_expectations(*own) for own in each)
    for own in each:
        sentences += _of_rewards(*own) if has_rewards(*own) else []
    return sentences


def _of_rewards(estimate: FittedModel, rows: Observations) -> list[str]:
    name = rows.columns["reward"]
    family = estimate.family
    typical = typical_subject(estimate, rows)
    sentences = list(filter(None, [_rewards(estimate, name, typical), alike_levels(estimate)]))
    if not isinstance(family, IEMFamily):
        return sentences
    if least := family.layout.least * estimate.reward_unit:
        sentences.append(f"Every step adds at least {amount(least)}. Effects multiply the rest.")
    if family.model.frailty:
        sentences.append(_frailty(estimate, name, typical))
    return sentences


def _moves(estimate: FittedModel, family: IEMFamily) -> list[str]:
    d, time = family.model.n_states, estimate.columns["time"]
    start = f"at one of {d} levels" if "initial" in family.terms else f"at level 1 of {d}"
    sentences = [
        f"Each subject starts {start}, and ends on moving below the lowest level or above the "
        "highest. The levels are not observed."
    ] * (d > 1)
    if "initial" in family.terms:
        sentences.append(_starts(estimate))
    if family.layout.by_age:
        sentences.append(
            f"The chances of moving and of ending change with age. From "
            f"{age_of(family.last_step, time)} on they stay as they are then."
        )
    return sentences


def _starts(estimate: FittedModel) -> str:
    table = level_tables.start_table(estimate)
    if not table.note.isin(["", FIXED, BOUNDARY]).all():
        return "The data do not determine how many subjects start at each level."
    shares = [f"{share:.0%} at level {level}" for level, share in table.share.items()]
    return f"Subjects start {listing(shares, len(shares))}."


def _frailty(estimate: FittedModel, name: str, typical: pd.DataFrame) -> str:
    row = level_tables.spread_table(estimate).iloc[-1]
    spread = level_tables.frailty_spread(estimate, typical)
    is_slight = row.estimate > _NO_TAIL and spread < level_tables.SLIGHT_FRAILTY
    if is_slight or (row.note == BOUNDARY and not spread >= level_tables.SLIGHT_FRAILTY):
        return "The best fit has no frailty: the levels and the covariates explain enough."
    if row.note not in ("", FIXED, BOUNDARY):
        return f"The data do not determine how far subjects differ by frailty ({row.note})."
    if estimate.tail_index > _SLIGHT_TAIL:
        size = f"standard deviation of {spread:.0%}"
        return f"Subjects differ in their {name} by a lasting factor, which has a {size}."
    most = "no power tail" if row.upper > _NO_TAIL else amount(row.upper)
    doubt = row.note or f"95% interval {amount(row.lower)} to {most}"
    return (
        f"Subjects differ by a lasting factor, which gives {name} a power tail of index "
        f"{amount(row.estimate)} ({doubt}). At 2 or less it has no variance, and at 1 no mean."
    )


def _expectations(estimate: FittedModel, rows: Observations) -> str:
    if covariates_change(estimate, rows):
        return "Covariates change over these lives, so a whole life's means depend on how they do."
    fitted = RowChains.of(estimate, rows.covariates)
    shares = np.bincount(fitted.chain, rows.weights) / rows.n_obs

    def averages(chains: Chain) -> np.ndarray:
        return shares @ expectations.expected_from_start(chains, fitted.layout.least)

    means, lower, upper = band(estimate, Quantity(fitted, averages, draws=_DRAWS), 0.95)
    if np.isnan(means[0]):
        return "Under the model, some subjects never end."
    units = {"time": 1, "reward": estimate.reward_unit}
    expected, unknown = [], []
    for k, role in enumerate(["time", "reward"] if has_rewards(estimate, rows) else ["time"]):
        if np.isinf(means[k]):
            expected.append(f"{rows.columns[role]} to have no finite mean")
        elif means[k] < _NOTHING and estimate.family.layout.law.is_discrete:
            expected.append(f"{rows.columns[role]} to be 0")
        elif upper[k] <= _VAGUE * lower[k]:
            expected.append(f"{rows.columns[role]} to be {amount(means[k] * units[role])}")
        else:
            unknown.append(rows.columns[role])
    followed = "subjects like these, followed to their end"
    sentences = []
    if expected:
        sentences.append(f"For {followed}, the model expects {listing(expected)}.")
        if not rows.event.all() or rows.window.binds.any():
            sentences.append("This reaches past what was observed.")
    if unknown:
        sentences.append(f"The data do not determine the mean {listing(unknown)} of {followed}.")
    return " ".join(sentences)


def _rewards(estimate: FittedModel, name: str, typical: pd.DataFrame) -> str:
    table = level_tables.levels(estimate, at=typical).assign(
        note=level_tables.level_notes(estimate, typical)
    )
    has_mean = np.isfinite(table.mean_reward_upper.fillna(table.mean_reward)).all()
    column = "scale" if "scale" in table and not has_mean else "mean_reward"
    # Other means may be small only because of a covariate's origin, or of the unit.
    unit = estimate.reward_unit if "probability" in table else table[column].max()
    means = []
    for number, row in table.iterrows():
        value, lower, upper = (row[column + end] for end in ("", "_lower", "_upper"))
        is_known = row.note in ("", FIXED, BOUNDARY)
        if is_known and value < _NOTHING * unit:
            size = "next to nothing" if row.note == "" else "nothing"
        elif not is_known or upper > _VAGUE * lower:
            size = "an amount that the data do not determine"
        else:
            size = amount(value)
        means.append(f"{size} at {state_word(estimate.model)} {number}")
    how = "before frailty" if column == "scale" else "on average"
    has_effects = isinstance(estimate.family, IEMFamily) and estimate.family.has_effects
    start = "For a typical subject, one" if has_effects else "One"
    return f"{start} step adds to {name}, {how}, {listing(means, len(means))}."
