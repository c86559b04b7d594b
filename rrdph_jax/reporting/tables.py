"""A fit as tables and as text."""

import functools
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from rrdph_jax.errors import ParameterError
from rrdph_jax.inference.mle.uncertainty import EXPLANATIONS
from rrdph_jax.models.family import Family
from rrdph_jax.models.iem import IEM, IEMFamily
from rrdph_jax.prediction.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.prediction.intervals import check_level as check_level


def parameter_index(family: Family) -> pd.MultiIndex:
    """The index of every table with a row for each parameter."""
    return pd.MultiIndex.from_tuples(family.labels, names=["block", "term"])


def title(model: Any) -> str:
    """The model in a few words."""
    states = f"{model.n_states} state{'s' * (model.n_states > 1)}"
    if isinstance(model, IEM):
        return f"IEM with {states} and {model.reward_model} {model.law} rewards"
    return f"{type(model).__name__} with {states}"


def mean_rewards(estimate: FittedModel, logits: np.ndarray) -> np.ndarray:
    """The mean reward of a visit at these logits, in the data's own unit."""
    with np.errstate(divide="ignore"):
        return estimate.family.layout.law.at_predictor(logits).mean() * estimate.reward_unit


def with_probabilities(estimate: FittedModel, table: pd.DataFrame, centre: str) -> pd.DataFrame:
    """Add the probability and the mean reward for each of an IEM's coefficients that is a logit."""
    blocks, terms = (table.index.get_level_values(k) for k in (0, 1))
    of_state = (blocks == "reward") & (estimate.model.reward_model != "linear")
    is_logit = of_state | ((blocks != "reward") & (terms == "Intercept"))
    for name, column in (("", centre), ("_lower", "lower"), ("_upper", "upper")):
        table["probability" + name] = np.where(is_logit, expit(table[column]), np.nan)
    table["mean_reward"] = mean_rewards(estimate, np.where(of_state, table[centre], np.nan))
    return table


@functools.singledispatch
def summary(estimate: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """See `Fit.summary` and `Posterior.summary`."""
    raise NotImplementedError(type(estimate))


@summary.register
def _posterior_summary(posterior: PosteriorRecord, level: float = 0.95) -> pd.DataFrame:
    lower, upper = _interval(posterior.pooled, level)
    r_hat, ess = posterior.r_hat_and_ess
    columns = {"mean": posterior.theta, "sd": posterior.pooled.std(0, ddof=1), "lower": lower}
    columns |= {"upper": upper, "r_hat": r_hat, "ess": ess}
    table = pd.DataFrame(columns, parameter_index(posterior.family))
    return with_probabilities(posterior, table, "mean")


def _interval(draws: np.ndarray, level: float) -> np.ndarray:
    check_level(level)
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


@summary.register
def _fit_summary(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    index, width = parameter_index(fit.family), check_level(level)
    values = fit.family.values(fit.theta, fit.held)
    errors = np.concatenate([block.ravel() for block in fit.std_errors.values()])
    table = pd.DataFrame({"estimate": values, "std_error": errors}, index)
    if isinstance(fit.family, IEMFamily):
        table["lower"], table["upper"] = values - width * errors, values + width * errors
        table["z"] = values / errors
        table["p_value"] = 2 * ndtr(-np.abs(table.z))
        table = with_probabilities(fit, table, "estimate")
    else:
        # Intervals are formed on the logit scale, so that they stay between 0 and 1.
        logits, spread = _logits(values, errors)
        table["lower"], table["upper"] = (
            expit(logits - width * spread),
            expit(logits + width * spread),
        )
        paying = index.get_level_values("block") == "reward"
        table["mean_reward"] = mean_rewards(fit, np.where(paying, logits, np.nan))
    notes = fit.notes
    return table.assign(note=[notes.get(label, "") for label in index])


def _logits(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return logit(values), errors / (values * (1 - values))


@functools.singledispatch
def levels(estimate: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """See `Fit.levels` and `Posterior.levels`."""
    raise NotImplementedError(type(estimate))


@levels.register
def _posterior_levels(posterior: PosteriorRecord, level: float = 0.95) -> pd.DataFrame:
    assert isinstance(posterior.family, IEMFamily)
    logits = (
        posterior.family.unflatten(posterior.pooled)["reward"] @ posterior.family.reward_design.T
    )
    return level_table(posterior, np.median(logits, 0), *_interval(logits, level))


@levels.register
def _fit_levels(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    family, width = fit.family, check_level(level)
    if "reward" not in family.terms:
        raise ParameterError(f"A {type(fit.model).__name__} has no random rewards.")
    if isinstance(family, IEMFamily):
        gradients = family.reward_design @ np.eye(len(fit.theta))[family.locate("reward", "")]
        logits, spread = gradients @ fit.theta, fit.uncertainty.std_errors(gradients)
    else:
        logits, spread = _logits(fit.params["reward"], fit.std_errors["reward"])
    return level_table(fit, logits, logits - width * spread, logits + width * spread)


def level_table(estimate: FittedModel, *logits: np.ndarray) -> pd.DataFrame:
    """The table of states, from their reward logits and the two ends of those logits' intervals."""
    columns: dict[str, np.ndarray] = {}
    for name, values in (
        ("probability", expit(logits)),
        ("mean_reward", mean_rewards(estimate, np.array(logits))),
    ):
        low, high = np.sort(values[1:], axis=0)
        columns |= {name: values[0], f"{name}_lower": low, f"{name}_upper": high}
    return pd.DataFrame(columns, pd.RangeIndex(1, len(logits[0]) + 1, name="state"))


def number(value: float) -> str:
    """A number with about four digits, or a blank."""
    if np.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e3:
        return f"{value:.4f}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.2e}"


def table_text(table: pd.DataFrame) -> str:
    """A table as aligned text, without its empty columns."""
    cells = table.map(lambda x: number(x) if isinstance(x, float) else x)
    text = cells.loc[:, (cells != "").any()].to_string()
    return "\n".join(line.rstrip() for line in text.splitlines())


def model_lines(estimate: FittedModel) -> list[str]:
    """The model and the data, as the first lines of a printout."""
    lines = [title(estimate.model)]
    if isinstance(model := estimate.model, IEM):
        lines += [f"  {b} ~ {getattr(model, b).lstrip('~ ')}" for b in ("inertia", "escalation")]
    unit = f", rewards counted in units of {estimate.reward_unit:g}" * (estimate.reward_unit != 1)
    return [*lines, f"{estimate.n_obs:,.10g} observations{unit}"]


def fit_text(fit: FitRecord) -> str:
    """See `print(fit)`."""
    found, tried = fit.optima.starts.head(1).sum(), fit.optima.starts.sum()
    lines = [
        *model_lines(fit),
        f"Log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, "
        f"{fit.n_params} parameters",
        textwrap.fill(f"{fit.method.upper()}: {fit.status}", 100),
    ]
    if not np.isfinite(fit.log_likelihood):
        return "\n".join(lines)
    if tried > 1:
        others = f"; the next is {fit.optima.gap.iloc[1]:.2f} lower" if len(fit.optima) > 1 else ""
        lines.append(f"{found} of {tried} starts reached this optimum{others}")
    table = summary(fit).rename(columns={"lower": "2.5%", "upper": "97.5%"})
    table = table.filter(["estimate", "std_error", "2.5%", "97.5%", "p_value", "note"])
    if "p_value" in table:
        table["p_value"] = [
            "<0.0001" if p < 1e-4 else "" if np.isnan(p) else f"{p:.4f}" for p in table.p_value
        ]
        lines += ["", "Coefficients, on the logit scale"]
    else:
        table = table[(table.estimate != 0) | (table.note != "fixed")]
        lines += ["", "Probabilities"]
    lines.append(table_text(table))
    reasons = dict.fromkeys(note for note in table.note if note)
    lines += [textwrap.fill(f"{note}: {EXPLANATIONS[note]}", 100) for note in reasons]
    if "reward" in fit.family.terms:
        lines += ["", *level_lines(levels(fit))]
    return "\n".join(lines)


def posterior_text(posterior: PosteriorRecord) -> str:
    """See `print(posterior)`."""
    table = summary(posterior).rename(columns={"lower": "2.5%", "upper": "97.5%"})
    table["ess"] = [f"{ess:,.0f}" for ess in table.ess]
    chains, draws = posterior.diverging.shape
    lines = [
        *model_lines(posterior),
        f"NUTS, {chains} chains of {draws:,} draws, {posterior.divergences} divergent: "
        + posterior.status,
        *(textwrap.fill(caution, 100) for caution in posterior.cautions),
        "",
        "Coefficients, on the logit scale",
        table_text(table[["mean", "sd", "2.5%", "97.5%", "r_hat", "ess"]]),
        "",
        *level_lines(levels(posterior)),
    ]
    return "\n".join(lines)


def level_lines(levels: pd.DataFrame) -> list[str]:
    """The table of states, as the last lines of a printout."""
    shown = levels.rename(columns={"mean_reward_lower": "2.5%", "mean_reward_upper": "97.5%"})
    return [
        "Reward of one visit",
        table_text(shown[["probability", "mean_reward", "2.5%", "97.5%"]]),
    ]
