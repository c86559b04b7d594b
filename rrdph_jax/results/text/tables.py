"""The model's title and its tables, as printouts and reports show them."""

import numpy as np
import pandas as pd

from rrdph_jax.analysis import (
    FitRecord,
    FittedModel,
    PosteriorRecord,
)
from rrdph_jax.data import SCHEMES, listing
from rrdph_jax.inference import BOUNDARY, FIXED
from rrdph_jax.models import IEMFamily, Model, Specification
from rrdph_jax.results.text.coefficients import group_spreads, summary
from rrdph_jax.results.text.level_tables import (
    SLIGHT_FRAILTY,
    Subject,
    frailty_spread,
    level_notes,
    levels,
    spread_table,
    start_table,
)
from rrdph_jax.results.text.wording import counted, number, p_value, state_word

# A coefficient on the boundary is shown as infinite beyond this.
_FAR_OUT = 10.0
_SHOWN = ["estimate", "mean", "std_error", "sd", "lower", "upper", "p_value", "r_hat", "ess"]
_FORMATS = {"p_value": p_value, "ess": "{:,.0f}".format}


def title(model: Model) -> str:
    """The model in a few words.

    >>> title(rr.IEM(3))
    'IEM with 3 levels and free geometric rewards'
    >>> title(rr.IEM(3, law="gamma", frailty=True, initial="free"))
    'IEM with 3 levels, additive gamma rewards, frailty and a free start'
    """
    parts = [counted(model.n_states, state_word(model))]
    if isinstance(model, Specification):
        extras = {}
        for name, own in zip(model.reward_names or ["rewards"], model.parts.values(), strict=True):
            parts.append(f"{own.reward_model} {own.law_name.replace('_', ' ')} {name}")
            of = f" of {name}" * bool(model.reward_names)
            extras[f"at least {own.least_reward}{of} a visit"] = own.least_reward > 0
            extras[f"frailty{of}"] = own.frailty
        extras = {
            f"rungs {'-'.join(map(str, model.rungs or ()))}": model.rungs is not None,
            **extras,
            "a free start": model.initial == "free",
            f"{model.move_model} moves": model.move_model != "constant",
        }
        parts += [name for name, present in extras.items() if present]
    return f"{type(model).__name__} with {listing(parts, len(parts))}"


def model_lines(estimate: FittedModel) -> list[str]:
    """The model and the data, as the first lines of a printout."""
    lines = [title(estimate.model)]
    if isinstance(family := estimate.family, IEMFamily):
        for block, design in family.formulas.items():
            lines.append(f"  {block} ~ {design.formula.lstrip('~ ')}")
    size = counted(estimate.n_obs, "observation")
    if estimate.has_subjects:
        size = f"{counted(estimate.n_obs, 'subject')} by {estimate.columns['subject']}"
    for focus in estimate.focuses:
        if focus.reward_unit != 1:
            name = focus.family.naming("{}") or "rewards"
            size += f", {name} counted in units of {focus.reward_unit:g}"
    if schemes := [f"{x} from {estimate.columns[x]}" for x in SCHEMES if x in estimate.columns]:
        size += f", with {listing(schemes)}"
    if isinstance(estimate, FitRecord) and estimate.penalty:
        size += f", penalised by a normal prior of standard deviation {estimate.penalty:g}"
    return [*lines, size]


def _shown_spread(estimate: FittedModel, at: Subject) -> pd.DataFrame:
    """`spread_table`, with words in place of the numbers that are as good as on the boundary."""
    assert isinstance(estimate.family, IEMFamily)
    table, shared = spread_table(estimate, at).astype(object), estimate.family.shared
    for k, parameter in enumerate(shared, start=len(table) - len(shared)):
        words = [parameter.in_words(x) for x in table.iloc[k, :3]]
        # A vast index still lets subjects differ, where their counts are as tight as Poisson's.
        if parameter.shown_power < 0 and words[0] and frailty_spread(estimate, at) > SLIGHT_FRAILTY:
            words = [text and "no power tail" for text in words]
        numbers = [np.nan] * 3 if words[0] and words[1] == words[2] else table.iloc[k, :3]
        words[1:] = ["", ""] if words[1] == words[2] else words[1:]
        table.iloc[k, :3] = [text or x for text, x in zip(words, numbers, strict=True)]
    return table


def shown_tables(
    estimate: FittedModel, step: str, typical: Subject = None
) -> dict[str, pd.DataFrame]:
    """The tables of a printout or a report by their headings, the summary first.

    `step` is the headings' word for a visit. Rewards are those of the `typical` subject, if given.
    """
    family = estimate.family
    table = _formatted(summary(estimate))
    if not isinstance(family, IEMFamily):
        shown = {"Probabilities": table[(table.estimate != 0) | (table.note != FIXED)]}
        if estimate.has_random_rewards:
            shown[f"Reward of one {step}"] = _shown_levels(estimate, None)
        return shown
    if "note" in table:
        # How far out such a coefficient lies tells only where the optimiser stopped.
        is_out = (table.note == BOUNDARY) & (table.estimate.abs() > _FAR_OUT)
        endless = np.where(table.estimate > 0, "+inf", "-inf")
        table["estimate"] = table.estimate.astype(object).mask(is_out, endless)
    only_logits = all(x.is_probability for own in family.layout.parts for x in own.law.estimated)
    shown = {f"Coefficients, on the logit {'scale' if only_logits else 'and log scales'}": table}
    if family.groups:
        shown["Standard deviations between groups"] = _formatted(group_spreads(estimate))
    if isinstance(estimate, PosteriorRecord) and estimate.has_several_modes:
        modes = estimate.modes.rename(index=lambda k: f"mode {k + 1}")
        modes = modes.drop(columns=family.names[family.n_common + len(family.groups) :])
        shown[f"The posterior has {len(modes)} modes, and the other tables cover them all"] = (
            modes.T
        )
    where = "where the reward effects' terms are 0" if typical is None else "for a typical subject"
    focuses = estimate.focuses
    for focus, own in zip(focuses, family.focuses, strict=True):
        heading = f"Reward{own.naming(' {}')} of one {step}"
        shown[heading + f", {where}" * own.has_effects] = _shown_levels(focus, typical)
    if "initial" in family.terms:
        shown["Where subjects start"] = start_table(estimate)
    for focus in focuses:
        if len(spread := _shown_spread(focus, typical)):
            what = focus.family.naming("{} differs") or "rewards differ"
            shown[f"How {what} between subjects"] = spread
    return shown


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.filter([*_SHOWN, "note"])
    return shown.assign(**{x: shown[x].map(write) for x, write in _FORMATS.items() if x in shown})


def _shown_levels(estimate: FittedModel, at: Subject) -> pd.DataFrame:
    """The part of `levels` that printouts and reports show, with the notes."""
    ends = {"mean_reward_lower": "lower", "mean_reward_upper": "upper"}
    table = levels(estimate, at=at).filter(["probability", "scale", "mean_reward", *ends])
    table = table.rename(columns=ends).assign(note=level_notes(estimate, at))
    return table.rename_axis(state_word(estimate.model))


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its numbers and its intervals' headings written out, and no empty column."""
    written = table.map(lambda x: number(x) if isinstance(x, float) else x)
    return written.loc[:, (written != "").any()].rename(columns={"lower": "2.5%", "upper": "97.5%"})


def table_text(table: pd.DataFrame) -> str:
    """A table as aligned text."""
    return "\n".join(line.rstrip() for line in cells(table).to_string().splitlines())
