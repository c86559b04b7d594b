"""The parameters as tables: `summary`, and the effects and spreads of groups."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from rrdph_jax.analysis import (
    FitRecord,
    FittedModel,
    PosteriorRecord,
    central_interval,
    check_level,
)
from rrdph_jax.models import EFFECTS, MOVES, Family, IEMFamily
from rrdph_jax.results.text.level_tables import logit_band, mean_rewards
from rrdph_jax.support import ParameterError


def parameter_index(family: Family) -> pd.MultiIndex:
    """The index of every table with a row for each parameter."""
    return pd.MultiIndex.from_tuples(family.labels, names=["block", "term"])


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
        logits, *ends = logit_band(values, errors, width)
        table["lower"], table["upper"] = expit(ends)
        paying = table.index.get_level_values("block") == "reward"
        table["mean_reward"] = mean_rewards(fit, np.where(paying, logits, np.nan))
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
        table["mean_reward"] = mean_rewards(estimate, predictors)
        for suffix, column in ends.items() if EFFECTS in family.terms else ():
            table["multiplier" + suffix] = np.where(block == EFFECTS, np.exp(table[column]), np.nan)
    return table
