"""The estimates as tables."""

import functools

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from rrdph_jax.data.messages import listing
from rrdph_jax.diagnostics.naming import state_word
from rrdph_jax.errors import ParameterError
from rrdph_jax.float64 import in_float64
from rrdph_jax.inference.mle.uncertainty import FIXED
from rrdph_jax.models.family import Family
from rrdph_jax.models.iem import IEM, IEMFamily
from rrdph_jax.models.setup import Model
from rrdph_jax.prediction.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.prediction.intervals import central_interval
from rrdph_jax.prediction.intervals import check_level as check_level
from rrdph_jax.reporting.numbers import counted, number, p_value

_SHOWN = ["estimate", "mean", "std_error", "sd", "lower", "upper", "p_value", "r_hat", "ess"]
_FORMATS = {"p_value": p_value, "ess": "{:,.0f}".format}


def parameter_index(family: Family) -> pd.MultiIndex:
    """The index of every table with a row for each parameter."""
    return pd.MultiIndex.from_tuples(family.labels, names=["block", "term"])


def title(model: Model) -> str:
    """The model in a few words.

    >>> title(IEM(3))
    'IEM with 3 levels and free geometric rewards'
    """
    text = f"{type(model).__name__} with {counted(model.n_states, state_word(model))}"
    if isinstance(model, IEM):
        text += f" and {model.reward_model} {model.law.replace('_', ' ')} rewards"
    return text


def model_lines(estimate: FittedModel) -> list[str]:
    """The model and the data, as the first lines of a printout."""
    lines = [title(estimate.model)]
    if isinstance(family := estimate.family, IEMFamily):
        for block, design in zip(family.terms, family.designs, strict=False):
            lines.append(f"  {block} ~ {design.formula.lstrip('~ ')}")
    size = counted(estimate.n_obs, "observation")
    if estimate.reward_unit != 1:
        size += f", rewards counted in units of {estimate.reward_unit:g}"
    return [*lines, size]


@functools.singledispatch
@in_float64
def summary(estimate: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """See `Fit.summary` and `Posterior.summary`."""
    raise NotImplementedError(type(estimate))


@summary.register
def _posterior_summary(posterior: PosteriorRecord, level: float = 0.95) -> pd.DataFrame:
    table = pd.DataFrame({"mean": posterior.theta}, parameter_index(posterior.family))
    table["sd"] = posterior.pooled.std(0, ddof=1)
    table["lower"], table["upper"] = central_interval(posterior.pooled, level)
    table["r_hat"], table["ess"] = posterior.r_hat_and_ess
    return _with_probabilities(posterior, table, "mean")


@summary.register
def _fit_summary(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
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
        # Intervals are formed on the logit scale, so that they stay between 0 and 1.
        logits, logit_errors = _logits(values, errors)
        table["lower"] = expit(logits - width * logit_errors)
        table["upper"] = expit(logits + width * logit_errors)
        paying = table.index.get_level_values("block") == "reward"
        table["mean_reward"] = _mean_rewards(fit, np.where(paying, logits, np.nan))
    notes = fit.notes
    return table.assign(note=[notes.get(label, "") for label in table.index])


def _with_probabilities(estimate: FittedModel, table: pd.DataFrame, centre: str) -> pd.DataFrame:
    """Add the probability and the mean reward for each of an IEM's coefficients that is a logit."""
    # A reward coefficient is a level's own predictor where no level adds up several.
    gradients = _reward_gradients(estimate.family)
    of_level = gradients.any(0) & (np.count_nonzero(gradients, axis=1) == 1).all()
    is_intercept = table.index.get_level_values("term") == "Intercept"
    is_logit = of_level | (is_intercept & ~gradients.any(0))
    for suffix, column in (("", centre), ("_lower", "lower"), ("_upper", "upper")):
        table["probability" + suffix] = np.where(is_logit, expit(table[column]), np.nan)
    table["mean_reward"] = _mean_rewards(estimate, np.where(of_level, table[centre], np.nan))
    return table


def _reward_gradients(family: Family) -> np.ndarray:
    """The matrix that takes an IEM's coefficients to each level's reward predictor."""
    assert isinstance(family, IEMFamily)
    return family.reward_design @ np.eye(len(family.labels))[family.locate("reward", "")]


def _mean_rewards(estimate: FittedModel, predictors: np.ndarray) -> np.ndarray:
    """The mean reward of a visit at these predictors, in the data's own unit."""
    with np.errstate(divide="ignore", over="ignore"):
        means = estimate.family.layout.law.at_predictor(predictors).mean()
        return np.asarray(means) * estimate.reward_unit


def _logits(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return logit(values), errors / (values * (1 - values))


@functools.singledispatch
@in_float64
def levels(estimate: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """See `Fit.levels` and `Posterior.levels`."""
    raise NotImplementedError(type(estimate))


@levels.register
def _posterior_levels(posterior: PosteriorRecord, level: float = 0.95) -> pd.DataFrame:
    predictors = posterior.pooled @ _reward_gradients(posterior.family).T
    return _level_table(posterior, np.median(predictors, 0), central_interval(predictors, level))


@levels.register
def _fit_levels(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    width = check_level(level)
    if not fit.has_random_rewards:
        raise ParameterError(f"A {type(fit.model).__name__} has no random rewards.")
    if isinstance(fit.family, IEMFamily):
        gradients = _reward_gradients(fit.family)
        predictors = gradients @ fit.theta
        errors = fit.uncertainty.std_errors(gradients)
    else:
        predictors, errors = _logits(fit.params["reward"], fit.std_errors["reward"])
    return _level_table(fit, predictors, predictors + np.outer([-width, width], errors))


def _level_table(estimate: FittedModel, predictors: np.ndarray, ends: np.ndarray) -> pd.DataFrame:
    """The table of levels, from their reward predictors and the two ends of the intervals."""
    table = pd.DataFrame(index=pd.RangeIndex(1, len(predictors) + 1, name="state"))
    meanings = {"probability": expit, "mean_reward": functools.partial(_mean_rewards, estimate)}
    for name, meaning in meanings.items():
        table[name] = meaning(predictors)
        table[f"{name}_lower"], table[f"{name}_upper"] = np.sort(meaning(ends), axis=0)
    return table


@functools.singledispatch
def level_notes(estimate: FittedModel) -> list[str]:
    """For each row of `levels`, why it has no interval, or "". A posterior's all have one."""
    return [""] * estimate.model.n_states


@level_notes.register
def _fit_level_notes(fit: FitRecord) -> list[str]:
    if isinstance(fit.family, IEMFamily):
        return fit.uncertainty.notes(_reward_gradients(fit.family))
    return [fit.notes.get(("reward", term), "") for term in fit.family.terms["reward"]]


def level_doubt(estimate: FittedModel) -> str:
    """A sentence on the levels whose rewards were estimated but have no interval, or ""."""
    state = state_word(estimate.model)
    numbered = enumerate(level_notes(estimate), start=1)
    names = [f"{state} {j} ({note})" for j, note in numbered if note not in ("", FIXED)]
    return f"The reward has no interval at {listing(names)}." if names else ""


def shown_summary(estimate: FittedModel) -> tuple[str, pd.DataFrame]:
    """The heading, and the part of the summary that printouts and reports show."""
    table = summary(estimate).filter([*_SHOWN, "note"])
    for name in table.columns.intersection(list(_FORMATS)):
        table[name] = table[name].map(_FORMATS[name])
    if isinstance(estimate.family, IEMFamily):
        return "Coefficients, on the logit scale", table
    return "Probabilities", table[(table.estimate != 0) | (table.note != FIXED)]


def shown_levels(estimate: FittedModel) -> pd.DataFrame:
    """The part of `levels` that printouts and reports show, with the notes."""
    ends = {"mean_reward_lower": "lower", "mean_reward_upper": "upper"}
    table = levels(estimate).filter(["probability", "mean_reward", *ends]).rename(columns=ends)
    return table.assign(note=level_notes(estimate)).rename_axis(state_word(estimate.model))


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its numbers written out, and without its empty columns."""
    written = table.map(lambda x: number(x) if isinstance(x, float) else x)
    return written.loc[:, (written != "").any()]


def table_text(table: pd.DataFrame) -> str:
    """A table as aligned text."""
    return "\n".join(line.rstrip() for line in cells(table).to_string().splitlines())
