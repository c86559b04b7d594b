"""An IEM's coefficients in the user's terms: mean rewards, shares, multipliers, the tail index."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from rrdph_jax.inference.mle.uncertainty import BOUNDARY
from rrdph_jax.laws.stepwise import StepLaw
from rrdph_jax.models.iem_family import EFFECTS, IEMFamily
from rrdph_jax.prediction.fitted import FitRecord, FittedModel
from rrdph_jax.prediction.heavy_tails import may_have_no_mean
from rrdph_jax.prediction.intervals import Band, slopes, smooth_intervals

# From rows of theta, which may be complex, to a row of values for each.
Function = Callable[[np.ndarray], np.ndarray]


def reward_predictors(family: IEMFamily) -> Function:
    """Each level's logit, or the log of its mean before frailty, where the effects are 0."""
    link = family.baseline()

    def predictors(thetas: np.ndarray) -> np.ndarray:
        linear = np.asarray(link.reward.slopes(thetas.T))[0].T
        if issubclass(family.layout.law, StepLaw):
            return linear
        # Far from the data, a baseline may be too large or small for exp.
        top = linear.real[:, : len(family.by_level["reward"].matrix)].max(1, keepdims=True)
        with np.errstate(over="ignore"):
            means = link.law_parameters(np.exp(linear - top))[0]
        return np.broadcast_to(np.log(means) + top, (len(thetas), family.layout.n_states))

    return predictors


def level_table(estimate: FittedModel, level: float) -> pd.DataFrame:
    """See `Fit.levels`."""
    family = estimate.family
    assert isinstance(family, IEMFamily)
    predictors = smooth_intervals(estimate, reward_predictors(family), level)
    if issubclass(family.layout.law, StepLaw):
        columns = step_columns(estimate, predictors)
    else:
        columns = {"mean_reward": _mapped(predictors, np.exp).times(np.array(estimate.reward_unit))}
    if np.isfinite(estimate.tail_index):
        columns = {"mean_reward": _with_frailty(estimate, level), "scale": columns["mean_reward"]}
    least = family.layout.least * estimate.reward_unit
    columns["mean_reward"] = Band(*(x + least for x in columns["mean_reward"]))
    if "initial" in family.terms:
        columns["start_share"] = _mapped(smooth_intervals(estimate, _starts(family), level), expit)
    return as_table(columns)


def step_columns(estimate: FittedModel, logits: Band) -> dict[str, Band]:
    """The probability and the mean reward of a visit, from a law of steps' logits."""
    means = _mapped(logits, lambda x: mean_rewards(estimate, x))
    return {"probability": _mapped(logits, expit), "mean_reward": means}


def mean_rewards(estimate: FittedModel, logits: np.ndarray) -> np.ndarray:
    """The mean reward of a visit under a law of steps, in the data's own unit."""
    with np.errstate(divide="ignore", over="ignore"):
        means = estimate.family.layout.law.at_predictor(logits).mean()
        return np.asarray(means) * estimate.reward_unit


def as_table(columns: dict[str, Band]) -> pd.DataFrame:
    """A row for each level, and three columns for each band."""
    suffixes = "", "_lower", "_upper"
    table = pd.DataFrame(
        {
            name + suffix: x
            for name, band in columns.items()
            for suffix, x in zip(suffixes, band, strict=True)
        }
    )
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="state"))


def level_notes(fit: FitRecord) -> list[str]:
    """For each level, why its reward has no interval, or ""."""
    assert isinstance(fit.family, IEMFamily)
    return fit.uncertainty.notes(slopes(fit, reward_predictors(fit.family)))


def start_table(estimate: FittedModel, level: float) -> pd.DataFrame:
    """The share that starts at each level, with its interval or the reason why it has none."""
    assert isinstance(estimate.family, IEMFamily)
    logits = _starts(estimate.family)
    table = _with_notes(estimate, logits, expit, level, "share")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="level"))


def spread_table(estimate: FittedModel, level: float) -> pd.DataFrame:
    """The same for the multipliers, the dispersion and the frailty. It may have no rows."""
    family = estimate.family
    assert isinstance(family, IEMFamily)
    names = [f"multiplier of {term}" for term in family.terms.get(EFFECTS, ())]
    signs = [1.0] * len(names)
    if "dispersion" in family.terms:
        names.append("dispersion")
        signs.append(1.0)
    if "frailty" in family.terms:
        names.append("tail index" if "dispersion" in family.terms else "shape of the frailty")
        signs.append(-1.0)
    places = list(family.places(EFFECTS, "dispersion", "frailty"))
    table = _with_notes(
        estimate, lambda thetas: thetas[:, places] * signs, np.exp, level, "estimate"
    )
    if "frailty" in family.terms and table.note.iloc[-1] == BOUNDARY:
        table.loc[table.index[-1], "estimate"] = np.inf
    return table.set_axis(pd.Index(names, name="quantity"))


def _with_notes(
    estimate: FittedModel, function: Function, meaning: Function, level: float, name: str
) -> pd.DataFrame:
    found = _mapped(smooth_intervals(estimate, function, level), meaning)
    table = pd.DataFrame(dict(zip((name, "lower", "upper"), found, strict=True)))
    if not isinstance(estimate, FitRecord):
        return table.assign(note="")
    return table.assign(note=estimate.uncertainty.notes(slopes(estimate, function)))


def _starts(family: IEMFamily) -> Function:
    """The logit of starting at each level."""
    places = list(family.places("initial"))

    def logits(thetas: np.ndarray) -> np.ndarray:
        logs = np.pad(thetas[:, places], ((0, 0), (1, 0)))
        logs = logs - logs.real.max(1, keepdims=True)
        with np.errstate(divide="ignore"):
            return logs - np.log(np.exp(logs) @ (1 - np.eye(logs.shape[1])))

    return logits


def _with_frailty(estimate: FittedModel, level: float) -> Band:
    """The levels' means over all subjects, which a power tail raises by h / (h - 1)."""
    family = estimate.family
    assert isinstance(family, IEMFamily)
    predictors = reward_predictors(family)

    def log_means(thetas: np.ndarray) -> np.ndarray:
        log_frailty = thetas[:, list(family.places("frailty"))]
        finite = log_frailty.real < 0
        raised = predictors(thetas) - np.log(1 - np.exp(np.where(finite, log_frailty, -1)))
        return np.where(finite, raised, np.inf)

    means = _mapped(smooth_intervals(estimate, log_means, level), np.exp)
    if may_have_no_mean(estimate, level):
        means.upper[:] = np.inf
    return means.times(np.array(estimate.reward_unit))


def _mapped(band: Band, meaning: Function) -> Band:
    """Through a function that rises or falls."""
    with np.errstate(over="ignore"):
        value, *ends = map(meaning, band)
    return Band(value, *np.sort(ends, axis=0))
