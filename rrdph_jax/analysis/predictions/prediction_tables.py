"""Predictions for new and for running subjects, in the data's own units."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates import (
    FittedModel,
    RowChains,
    check_no_clock,
    covariates_of,
    expectations,
    models_rewards,
    require_time,
    running_rows,
    split_by_side,
    wants_exits,
    warn_of_impossible,
    written_out,
)
from rrdph_jax.analysis.intervals import (
    MOST_VALUES,
    Band,
    Quantity,
    band,
    band_with_rivals,
    may_have_no_mean,
    quantiles_with_rivals,
    why_no_mean,
)
from rrdph_jax.analysis.paths import so_far_of
from rrdph_jax.analysis.predictions.quantiles import reward_quantiles, time_quantiles
from rrdph_jax.core import Chain
from rrdph_jax.data import Observations, describe_frame_rows, find_column
from rrdph_jax.support import (
    DataError,
    FitWarning,
    LimitError,
    ParameterError,
    checked_count,
    in_float64,
    real_array,
    warn,
)

_EXPECTED = "expected_time", "expected_reward"
_EXITS = "bottom_probability", "top_probability"
_INCIDENCE = "bottom_incidence", "top_incidence"


@in_float64
def predict(
    estimate: FittedModel,
    rows: Any,
    quantiles: Sequence[float],
    level: float | None,
    exits: bool | None,
) -> pd.DataFrame:
    """See `Estimate.predict`."""
    shares = checked_shares(quantiles)
    frame, complete = _covariates(estimate, rows)
    frame, index, units = frame[complete], frame.index, _units(estimate)

    def expected(fit: FittedModel, level: float | None) -> Band:
        fitted = RowChains.of(fit, frame)
        of_chains = functools.partial(expectations.expected_from_start, least=fitted.layout.least)
        return band(fit, Quantity(fitted, of_chains), level).take(fitted.chain)

    def exit_shares(fit: FittedModel, level: float | None) -> Band:
        fitted = RowChains.of(fit, frame).by_side()
        return band(fit, Quantity(fitted, expectations.exit_shares, True), level).take(fitted.chain)

    def times_and_rewards(fit: FittedModel, shares: np.ndarray) -> np.ndarray:
        fitted = RowChains.of(fit, frame)
        chains = fitted.at(fit.theta)
        times = rewards = time_quantiles(chains, shares)
        if models_rewards(fit):
            rewards = reward_quantiles(fitted.layout, chains, shares)
        return np.array([times, rewards])[:, fitted.chain]

    found = band_with_rivals(estimate, level, expected).times(units)
    table = _table(found, _EXPECTED, frame.index, level)
    if level is not None and may_have_no_mean(estimate, level):
        table["expected_reward_upper"] = np.inf
    _warn_of_infinite(estimate, found)
    if wants_exits(estimate, exits):
        sides = _table(band_with_rivals(estimate, level, exit_shares), _EXITS, frame.index, level)
        table[sides.columns] = sides.to_numpy()
    if len(shares):
        times, rewards = quantiles_with_rivals(estimate, shares, times_and_rewards)
        if (lost := np.isnan(rewards) & ~np.isnan(times)).any():
            missed = ", ".join(map(str, shares[lost.any(0)]))
            warn(
                f"{lost.sum():,} of the reward's quantiles could not be computed to "
                f"0.2% of their tails, and are NaN: at {missed}."
            )
        for name, values, unit in zip(("time", "reward"), (times, rewards), units, strict=True):
            table[quantile_names(name, shares)] = values * unit
    return spread_over(table, np.flatnonzero(complete), index)


@in_float64
def predict_survival(
    estimate: FittedModel, rows: Any, times: Any, level: float | None, exits: bool
) -> pd.DataFrame:
    """See `Estimate.predict_survival`."""
    frame, complete = _covariates(estimate, rows)
    if times is None:
        chains = RowChains.of(estimate, frame[complete]).at(estimate.theta)
        longest = np.max(time_quantiles(chains, np.array([0.99])))
        times = np.linspace(0, min(longest, 1e15), int(min(longest, 500)) + 1).round()
    steps = np.unique(np.asarray(real_array(times, "times"), float))
    if not steps.size or not np.all((steps >= 0) & (steps <= 1e15) & (steps == steps.round())):
        raise ParameterError(f"times: expected whole numbers of steps from 0 up, got {times!r:.80}")
    steps = steps.astype(np.int64)
    if len(frame) * len(steps) > MOST_VALUES / 10:
        raise LimitError(f"{len(frame):,} curves of {len(steps):,} times are too many. Pass fewer.")

    def curves(chains: Chain) -> np.ndarray:
        return expectations.survival(chains, steps).reshape(-1, 1)

    def curves_by_side(by_side: Chain) -> np.ndarray:
        ended = expectations.incidence(by_side, steps).reshape(-1, 2)
        return np.hstack([curves(split_by_side(by_side)[0]), ended])

    def of_rows(fit: FittedModel, level: float | None) -> Band:
        fitted = RowChains.of(fit, frame[complete])
        quantity = Quantity(fitted, curves, is_probability=True)
        if exits:
            quantity = Quantity(fitted.by_side(), curves_by_side, is_probability=True)
        at = fitted.chain[:, None] * len(steps) + np.arange(len(steps))
        return band(fit, quantity, level).take(at.ravel())

    found = band_with_rivals(estimate, level, of_rows)
    names = "survival", *(_INCIDENCE if exits else ())
    index = pd.MultiIndex.from_product([frame.index.to_flat_index(), steps], names=["row", "time"])
    kept = np.flatnonzero(np.repeat(complete, len(steps)))
    return spread_over(_table(found, names, index[kept], level), kept, index)


@in_float64
def predict_remaining(
    estimate: FittedModel, data: Any, horizon: int | None, level: float | None
) -> pd.DataFrame:
    """See `Estimate.predict_remaining`."""
    steps = None if horizon is None else checked_count(horizon, "horizon", least=1)
    rows, index, places = running_rows(estimate, written_out(estimate, data), ["weights", "exit"])
    check_no_clock(estimate, rows)
    names = _EXPECTED if steps is None else (*_EXPECTED, "end_probability")
    is_probability = np.array([name not in _EXPECTED for name in names])
    is_reward = np.array([name == "expected_reward" for name in names])
    units = np.append(_units(estimate), 1)[: len(names)]

    def of_rows(fit: FittedModel, level: float | None) -> Band:
        fitted = RowChains.of_subjects(fit, rows)
        so_far = so_far_of(fitted, rows)

        def remaining(chains: Chain) -> np.ndarray:
            ahead = expectations.expected_totals(now := so_far.now(chains))
            if steps is not None:
                ahead = np.dstack([ahead, expectations.ending(now, steps)])
            found = so_far.expect(chains, ahead, np.zeros_like(ahead), is_reward)
            found[:, 1] += fitted.layout.least * found[:, 0]
            found[rows.event] = is_probability
            return np.where(is_probability, np.minimum(found, 1), found)

        return band(fit, Quantity(fitted, remaining, is_probability), level)

    found = band_with_rivals(estimate, level, of_rows).times(units)
    warn_of_impossible(rows, np.isnan(found.value[:, 0]))
    _warn_of_infinite(estimate, found)
    return spread_over(_table(found, names, rows.index, level), places, index)


def checked_shares(quantiles: Sequence[float]) -> np.ndarray:
    """A user's `quantiles`, as an array."""
    shares = np.atleast_1d(np.asarray(real_array(quantiles, "quantiles"), float))
    if shares.ndim != 1 or not np.all((shares > 0) & (shares < 1)):
        raise ParameterError(f"quantiles: expected numbers between 0 and 1, got {quantiles!r}")
    return shares


def quantile_names(name: str, shares: np.ndarray) -> list[str]:
    """Such as "time_q90". Each percent has 10 digits, or more if those do not tell them apart."""
    for digits in (10, 15, 17):
        labels = [f"{name}_q{100 * share:.{digits}g}" for share in shares]
        if len(set(labels)) == len(set(shares)):
            break
    return labels


def _warn_of_infinite(estimate: FittedModel, found: Band) -> None:
    if np.isinf(found.value[:, 1]).any() and _has_no_mean(estimate):
        warn(why_no_mean(estimate), FitWarning)


def _has_no_mean(estimate: FittedModel) -> bool:
    law, thetas = estimate.family.layout.law, estimate.averaged_over(sys.maxsize)
    each = (estimate.family.unflatten(estimate.family.values(x, estimate.held)) for x in thetas)
    return min(map(law.tail_index, each)) <= 1


def _covariates(estimate: FittedModel, rows: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of covariates, and which of its rows have all that the model uses."""
    require_time(estimate)
    variables = estimate.family.variables
    if rows is None and variables and estimate.data is None:
        raise DataError(f"Pass rows with the covariates {', '.join(variables)}.")
    if rows is None:
        rows = estimate.data if variables else 1
    rows = rows.first_covariates if isinstance(rows, Observations) else rows
    frame = covariates_of(estimate, rows, variables)
    used = frame[[find_column(frame, name) for name in variables]]
    complete = used.notna().all(axis=1).to_numpy()
    if not complete.any():
        raise DataError(f"No row has a value for each of {', '.join(variables)}.")
    if not complete.all():
        warn(f"No prediction for {describe_frame_rows(frame, ~complete)}: a covariate is missing.")
    return frame, complete


def _units(estimate: FittedModel) -> np.ndarray:
    return np.array([1.0, estimate.reward_unit if models_rewards(estimate) else np.nan])


def _table(found: Band, names: Sequence[str], index: pd.Index, level: float | None) -> pd.DataFrame:
    """The band as a table, with a warning if the data do not determine some of it."""
    if (~np.isfinite(found.upper) & np.isfinite(found.value)).any():
        warn(
            "Some predictions depend on a parameter that is on the boundary or not identified. "
            "They have no interval or no upper end, and the data say little about them.",
            FitWarning,
        )
    if level is None:
        return pd.DataFrame(found.value, index, list(names))
    columns = {
        name + suffix: values[:, k]
        for k, name in enumerate(names)
        for suffix, values in zip(("", "_lower", "_upper"), found, strict=True)
    }
    return pd.DataFrame(columns, index)


def spread_over(table: pd.DataFrame, places: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """A row for each of the input's, with NaN in those that have no result."""
    return table.set_axis(places).reindex(range(len(index))).set_axis(index)
