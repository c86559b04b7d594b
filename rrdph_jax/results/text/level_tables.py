"""What the estimates mean for each level: its reward, its share of the starts, and the spread.

A *predictor* is the logit or the log of a parameter. Intervals are formed on that scale.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from rrdph_jax.analysis import (
    Band,
    FitRecord,
    FittedModel,
    Function,
    check_level,
    may_have_no_mean,
    reward_predictors,
    shared_predictors,
    slopes,
    smooth_intervals,
    table_of_each,
)
from rrdph_jax.data import listing
from rrdph_jax.inference import BOUNDARY, FIXED
from rrdph_jax.laws import Parameter
from rrdph_jax.models import EFFECTS, IEMFamily
from rrdph_jax.results.text.wording import state_word
from rrdph_jax.support import ParameterError, in_float64

# One row of covariates, or None for the subject whose reward effects' terms are all 0.
Subject: TypeAlias = pd.DataFrame | None
# Subjects differ little by a frailty whose standard deviation is below this.
SLIGHT_FRAILTY = 0.05


def logit_band(probabilities: np.ndarray, errors: np.ndarray, width: float) -> Band:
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
        predictors = logit_band(estimate.params["reward"], estimate.std_errors["reward"], width)
    bands = {}
    if family.layout.law.estimated[0].is_probability:
        bands["probability"] = _mapped(predictors, expit)
    bands["mean_reward"] = _mapped(predictors, lambda x: mean_rewards(estimate, x))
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


def mean_rewards(estimate: FittedModel, predictors: np.ndarray) -> np.ndarray:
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
