"""The estimates as tables: `summary` and `levels`, and the parts that printouts and reports show.

A *predictor* is the logit or the log of a parameter. Intervals are formed on that scale.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from rrdph_jax.analysis import (
    Band,
    FitRecord,
    FittedModel,
    Function,
    PosteriorRecord,
    central_interval,
    check_level,
    may_have_no_mean,
    reward_predictors,
    shared_predictors,
    slopes,
    smooth_intervals,
    table_of_each,
)
from rrdph_jax.data import SCHEMES, listing
from rrdph_jax.inference import BOUNDARY, FIXED
from rrdph_jax.laws import Parameter
from rrdph_jax.models import EFFECTS, MOVES, Family, IEMFamily, Model, Specification
from rrdph_jax.results.text.wording import counted, number, p_value, state_word
from rrdph_jax.support import ParameterError, in_float64

# One row of covariates, or None for the subject whose reward effects' terms are all 0.
Subject: TypeAlias = pd.DataFrame | None

# Subjects differ little by a frailty whose standard deviation is below this.
SLIGHT_FRAILTY = 0.05
# A coefficient on the boundary is shown as infinite beyond this.
_FAR_OUT = 10.0
_SHOWN = ["estimate", "mean", "std_error", "sd", "lower", "upper", "p_value", "r_hat", "ess"]
_FORMATS = {"p_value": p_value, "ess": "{:,.0f}".format}


def parameter_index(family: Family) -> pd.MultiIndex:
    """The index of every table with a row for each parameter."""
    return pd.MultiIndex.from_tuples(family.labels, names=["block", "term"])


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


def summary(estimate: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """A row for each parameter that all groups have in common."""
    return every_parameter(estimate, level)[: estimate.family.n_common]


def every_parameter(estimate: FittedModel, level: float) -> pd.DataFrame:
    """A row for each parameter, with its estimate, its uncertainty and what it means by itself."""
    if isinstance(estimate, FitRecord):
        return _fit_summary(estimate, level)
    assert isinstance(estimate, PosteriorRecord)
    means = estimate.family.flatten(estimate.params)
    table = pd.DataFrame({"mean": means}, parameter_index(estimate.family))
    table["sd"] = estimate.pooled.std(0, ddof=1)
    table["lower"], table["upper"] = central_interval(estimate.pooled, level)
    table["r_hat"], table["ess"] = estimate.r_hat_and_ess
    return _with_probabilities(estimate, table, "mean")


def group_effects(estimate: FittedModel, level: float) -> pd.DataFrame:
    """See `Estimate.group_effects`."""
    family = estimate.family
    table = _of_groups(estimate, level)[len(family.groups) :]
    assert isinstance(family, IEMFamily)
    keys = [
        (*x, group) for x in family.groups for group in family.formulas[x.block].as_given(x.column)
    ]
    return table.set_axis(pd.MultiIndex.from_tuples(keys, names=["block", "column", "group"]))


def group_spreads(estimate: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """See `Estimate.group_spreads`. A spread's error is too skewed for a Wald interval."""
    terms = estimate.family.groups
    table = _of_groups(estimate, level)[: len(terms)]
    table = table.drop(columns=["lower", "upper"]) if isinstance(estimate, FitRecord) else table
    return table.set_axis(pd.MultiIndex.from_tuples(terms, names=["block", "column"]))


def _of_groups(estimate: FittedModel, level: float) -> pd.DataFrame:
    if not estimate.family.groups:
        raise ParameterError("This model has no group effects. Add (1 | column) to a formula.")
    table = every_parameter(estimate, level)[estimate.family.n_common :]
    table = table.rename(columns={"mean": "estimate", "sd": "std_error"})
    return table.filter(["estimate", "std_error", "lower", "upper", "r_hat", "ess", "note"])


def _fit_summary(fit: FitRecord, level: float) -> pd.DataFrame:
    width = check_level(level)
    values = fit.family.values(fit.theta, fit.held)
    errors = np.concatenate([block.ravel() for block in fit.std_errors.values()])
    table = pd.DataFrame({"estimate": values, "std_error": errors}, parameter_index(fit.family))
    if isinstance(fit.family, IEMFamily):
        table["lower"] = values - width * errors
        table["upper"] = values + width * errors
        table["z"] = values / errors
        table["p_value"] = 2 * ndtr(-np.abs(table.z))
        table = _with_probabilities(fit, table, "estimate")
    else:
        logits, *ends = _logit_band(values, errors, width)
        table["lower"], table["upper"] = expit(ends)
        paying = table.index.get_level_values("block") == "reward"
        table["mean_reward"] = _mean_rewards(fit, np.where(paying, logits, np.nan))
    notes = fit.notes
    return table.assign(note=[notes.get(label, "") for label in table.index])


def _with_probabilities(estimate: FittedModel, table: pd.DataFrame, centre: str) -> pd.DataFrame:
    """Add what each of an IEM's coefficients means by itself, where it does."""
    focuses = estimate.focuses
    each = [_with_meanings(x, table.copy(), centre) for x in focuses]
    for other in each[1:]:
        for name in other.columns.difference(table.columns, sort=False):
            each[0][name] = each[0][name].fillna(other[name]) if name in each[0] else other[name]
    return each[0]


def _with_meanings(estimate: FittedModel, table: pd.DataFrame, centre: str) -> pd.DataFrame:
    """Those of the chain and of the first reward."""
    family = estimate.family
    assert isinstance(family, IEMFamily)
    block, term = map(parameter_index(family).get_level_values, ("block", "term"))
    # A reward coefficient is a level's own predictor where no level adds up several.
    of_level = (block == "reward") & (family.model.reward_model != "linear")
    is_logit = (of_level & family.first.is_probability) | (
        block.isin(MOVES) & (term == "Intercept")
    )
    ends = {"": centre, "_lower": "lower", "_upper": "upper"}
    for suffix, column in ends.items():
        table["probability" + suffix] = np.where(is_logit, expit(table[column]), np.nan)
    predictors = np.where(of_level, table[centre], np.nan)
    with np.errstate(over="ignore"):
        table["mean_reward"] = _mean_rewards(estimate, predictors)
        for suffix, column in ends.items() if EFFECTS in family.terms else ():
            table["multiplier" + suffix] = np.where(block == EFFECTS, np.exp(table[column]), np.nan)
    return table


def _logit_band(probabilities: np.ndarray, errors: np.ndarray, width: float) -> Band:
    """The probabilities' logits, and `width` standard errors each way by the delta method."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logits = logit(probabilities)
        spread = width * (errors / (probabilities * (1 - probabilities)))
        return Band(logits, logits - spread, logits + spread)


def levels_of_each(estimate: FittedModel, level: float, at: Subject) -> pd.DataFrame:
    """`levels`, with columns for each reward."""
    return table_of_each(estimate, lambda x: levels(x, level, at), lambda x: "start" not in x)


@in_float64
def levels(estimate: FittedModel, level: float = 0.95, at: Subject = None) -> pd.DataFrame:
    """A row for each level, with the reward of one visit and the ends of its interval."""
    width = check_level(level)
    if not estimate.has_random_rewards:
        raise ParameterError(f"A {type(estimate.model).__name__} has no random rewards.")
    family = estimate.family
    if isinstance(family, IEMFamily):
        predictors = smooth_intervals(estimate, reward_predictors(family, at), level)
    else:
        assert isinstance(estimate, FitRecord)
        predictors = _logit_band(estimate.params["reward"], estimate.std_errors["reward"], width)
    bands = {}
    if family.layout.law.estimated[0].is_probability:
        bands["probability"] = _mapped(predictors, expit)
    bands["mean_reward"] = _mapped(predictors, lambda x: _mean_rewards(estimate, x))
    if isinstance(family, IEMFamily) and family.shared:
        bands["mean_reward"] = _mean_rewards_with_shared(estimate, family, level, at)
    if np.isfinite(estimate.tail_index):
        bands["scale"] = _mapped(predictors, lambda x: np.exp(x) * estimate.reward_unit)
    if isinstance(family, IEMFamily) and "initial" in family.terms:
        starts = smooth_intervals(estimate, _start_logits(family), level)
        bands["start_share"] = _mapped(starts, expit)
    suffixes = "", "_lower", "_upper"
    columns = {name + suffixes[k]: x for name, band in bands.items() for k, x in enumerate(band)}
    return pd.DataFrame(columns, pd.RangeIndex(1, estimate.model.n_states + 1, name="state"))


def _mean_rewards(estimate: FittedModel, predictors: np.ndarray) -> np.ndarray:
    """The mean reward of a visit to levels with these predictors, in the data's own unit."""
    layout = estimate.family.layout
    shared = (estimate.params[x.name] for x in layout.law.estimated[1:])
    with np.errstate(divide="ignore", over="ignore"):
        means = layout.law.at_predictors(predictors, *shared).mean()
        return (np.asarray(means) + layout.least) * estimate.reward_unit


def _mean_rewards_with_shared(
    estimate: FittedModel, family: IEMFamily, level: float, at: Subject
) -> Band:
    """The mean reward of a visit, allowing for the uncertainty in the law's shared parameters."""
    predictors, shared = reward_predictors(family, at), shared_predictors(family, at)

    def log_means(thetas: np.ndarray) -> np.ndarray:
        return family.layout.law.log_mean(predictors(thetas), *shared(thetas).T[..., None])

    means = _mapped(smooth_intervals(estimate, log_means, level), np.exp)
    if may_have_no_mean(estimate, level):
        means.upper[:] = np.inf
    return Band(*((x + family.layout.least) * estimate.reward_unit for x in means))


def level_notes(estimate: FittedModel, at: Subject = None) -> list[str]:
    """For each row of `levels`, why it has no interval, or "". A posterior's all have one."""
    if not isinstance(estimate, FitRecord):
        return [""] * estimate.model.n_states
    if isinstance(estimate.family, IEMFamily):
        return estimate.uncertainty.notes(slopes(estimate, reward_predictors(estimate.family, at)))
    return [estimate.notes.get(("reward", term), "") for term in estimate.family.terms["reward"]]


def level_doubt(estimate: FittedModel, at: Subject = None) -> str:
    """A sentence on the levels whose rewards were estimated but have no interval, or ""."""
    state = state_word(estimate.model)
    numbered = enumerate(level_notes(estimate, at), start=1)
    names = [f"{state} {j} ({note})" for j, note in numbered if note not in ("", FIXED)]
    of = estimate.family.naming(" {}")
    return f"The reward{of} has no interval at {listing(names)}." if names else ""


def start_table(estimate: FittedModel) -> pd.DataFrame:
    """The share that starts at each level, with its 95% interval or the reason why it has none."""
    assert isinstance(estimate.family, IEMFamily)
    table = _with_notes(estimate, _start_logits(estimate.family), expit, "share")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="level"))


def spread_table(estimate: FittedModel, at: Subject = None) -> pd.DataFrame:
    """The multipliers and the law's shared parameters, with intervals or why they have none."""
    family = estimate.family
    assert isinstance(family, IEMFamily)
    effects = [Parameter(f"multiplier of {term}") for term in family.terms.get(EFFECTS, ())]
    shown = [*effects, *family.shared]
    places, shared = list(family.places(EFFECTS)), shared_predictors(family, at)

    def meaning(predictors: np.ndarray) -> np.ndarray:
        return np.array([x.shown(value) for x, value in zip(shown, predictors, strict=True)])

    table = _with_notes(
        estimate, lambda x: np.hstack([x[:, places], shared(x)]), meaning, "estimate"
    )
    is_inverse = np.array([x.shown_power < 0 for x in shown], bool)
    table.loc[is_inverse & (table.note == BOUNDARY), "estimate"] = np.inf
    return table.set_axis(pd.Index([x.label or x.name for x in shown], name="quantity"))


@in_float64
def frailty_spread(estimate: FittedModel, at: Subject) -> float:
    """The standard deviation of the lasting factor by which subjects differ, whose mean is 1."""
    family, theta = estimate.family, estimate.theta[None]
    assert isinstance(family, IEMFamily)
    predictors = (
        reward_predictors(family, at)(theta)[0, 0],
        *shared_predictors(family, at)(theta)[0],
    )
    with np.errstate(all="ignore"):
        return float(np.sqrt(family.layout.law.at_predictors(*predictors).shared_variance()))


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


def _with_notes(estimate: FittedModel, of: Function, meaning: Function, name: str) -> pd.DataFrame:
    """`meaning(of(theta))` as the column `name`, with 95% intervals and why any is missing."""
    found = _mapped(smooth_intervals(estimate, of, 0.95), meaning)
    table = pd.DataFrame(dict(zip((name, "lower", "upper"), found, strict=True)))
    if not isinstance(estimate, FitRecord):
        return table.assign(note="")
    return table.assign(note=estimate.uncertainty.notes(slopes(estimate, of)))


def _start_logits(family: IEMFamily) -> Function:
    """The logit of starting at each level."""
    places = list(family.places("initial"))

    def logits(thetas: np.ndarray) -> np.ndarray:
        logs = np.pad(thetas[:, places], ((0, 0), (1, 0)))
        logs = logs - logs.real.max(1, keepdims=True)
        with np.errstate(divide="ignore"):
            return logs - np.log(np.exp(logs) @ (1 - np.eye(logs.shape[1])))

    return logits


def _mapped(band: Band, meaning: Function) -> Band:
    """The band's image under a function that rises or falls."""
    with np.errstate(over="ignore"):
        value, *ends = map(meaning, band)
    return Band(value, *np.sort(ends, axis=0))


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
