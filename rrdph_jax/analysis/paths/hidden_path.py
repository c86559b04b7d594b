"""Where a subject was at each step, what each step paid, and where it left."""

import functools
import logging
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates import (
    FittedModel,
    RowChains,
    by_step,
    chains_of_stretches,
    counted_rewards,
    evenly,
    expectations,
    models_rewards,
    path_rows,
    split_by_side,
    takes_passes,
    warn_if_not_identified,
    warn_of_impossible,
)
from rrdph_jax.analysis.intervals import answers_of_rivals, other_fits
from rrdph_jax.analysis.paths.by_inversion import given_times
from rrdph_jax.analysis.paths.from_readings import Visits, smooth
from rrdph_jax.analysis.paths.from_totals import GivenTime
from rrdph_jax.analysis.paths.last_state import so_far_of
from rrdph_jax.analysis.paths.viterbi import likeliest_paths
from rrdph_jax.data import Observations, Side
from rrdph_jax.fast import MAX_BYTES, Rows
from rrdph_jax.models import IEMFamily
from rrdph_jax.support import (
    FitWarning,
    LimitError,
    ParameterError,
    Runs,
    first_of_each,
    in_float64,
    label,
    quietly,
    warn,
)

FROM_TOTALS = (
    "Totals do not show when a subject paid, so this path rests on the model's structure. A model "
    "that predicts totals well can be wrong about it."
)
_ROWS_COMPARED = 100
# A step's interval has the central 95% of its levels' probability. A rival that agreed would put
# at most 5% outside it, and one that puts this share there differs.
_TAIL, _DIFFERENT = 0.025, 0.1


@in_float64
def state_probabilities(estimate: FittedModel, data: Any) -> pd.DataFrame:
    """See `Estimate.state_probabilities`."""
    rows, d = started_rows(estimate, data), estimate.family.layout.n_states
    paths = visit_states(estimate, rows)
    columns = [f"state {j + 1}" for j in range(d)]
    table = pd.DataFrame(np.concatenate([np.zeros((0, d)), *paths]), _steps(rows), columns)
    table.attrs |= _what_paths_rest_on(estimate, rows)
    return table


@in_float64
def most_likely_path(estimate: FittedModel, data: Any) -> pd.Series:
    """See `Estimate.most_likely_path`."""
    rows = started_rows(estimate, data)
    paths = likeliest_paths(estimate.family.layout, rows, *chains_of_stretches(estimate, rows))
    warn_of_impossible(rows, np.array([np.isnan(path).any() for path in paths], bool))
    levels = np.concatenate([[], *paths]) + 1
    series = pd.Series(levels if np.isnan(levels).any() else levels.astype(int), _steps(rows))
    series.attrs |= _what_paths_rest_on(estimate, rows)
    return series.rename("state")


@in_float64
def reward_path(estimate: FittedModel, data: Any) -> pd.Series:
    """See `Estimate.reward_path`."""
    if not models_rewards(estimate):
        raise ParameterError("This model has no random rewards, so it has no path of them.")
    rows = started_rows(estimate, data)
    values = np.concatenate([[], *visit_rewards(estimate, rows)]) * estimate.reward_unit
    series = pd.Series(values, _steps(rows), name="expected_reward")
    series.attrs |= _what_paths_rest_on(estimate, rows)
    return series


def visit_states(estimate: FittedModel, rows: Observations) -> list[np.ndarray]:
    """For each row, the probability of each state at each visit."""
    return _of_each_row(estimate, rows, GivenTime.paths, lambda visits: visits.levels)


def visit_rewards(estimate: FittedModel, rows: Observations) -> list[np.ndarray]:
    """For each row, the expected reward of each visit, in the model's unit."""
    return _of_each_row(estimate, rows, GivenTime.rewards, lambda visits: visits.rewards)


def _of_each_row(
    estimate: FittedModel,
    rows: Observations,
    of_totals: Callable[..., list[np.ndarray]],
    of_readings: Callable[[Visits], list[np.ndarray]],
) -> list[np.ndarray]:
    """Each row's path, from its totals or from its readings. No time may be 0."""
    is_itemised = takes_passes(estimate.family.layout, rows)

    def at_one_point(fit: FittedModel) -> list[np.ndarray]:
        paths = _from_totals(fit, rows.take(~is_itemised), of_totals)
        if not is_itemised.any():
            return paths
        own = rows.take(is_itemised)
        paths += of_readings(smooth(fit.family.layout, own, *chains_of_stretches(fit, own)))
        return [paths[i] for i in np.argsort(np.argsort(is_itemised, kind="stable"))]

    of_modes = ([share * x for x in at_one_point(fit)] for share, fit in estimate.mode_means)
    paths = [functools.reduce(np.add, each) for each in zip(*of_modes, strict=True)]
    warn_of_impossible(rows, np.array([np.isnan(path).any() for path in paths], bool))
    return paths


def _from_totals(
    estimate: FittedModel, rows: Observations, compute: Callable[..., list[np.ndarray]]
) -> list[np.ndarray]:
    """Each row's path, computed once for rows that are alike."""
    if not len(rows):
        return []
    layout, time = estimate.family.layout, np.asarray(rows.time)
    reward, seen = counted_rewards(layout, rows)
    chains, chain = chains_of_stretches(estimate, rows)
    place = label(*Rows(chain, time, reward, rows.event), seen)
    first = first_of_each(place)
    given = given_times(layout, chains.take(chain[first]), time[first], rows.event[first])
    paths = compute(given, reward[first], seen[first])
    return [paths[i] for i in place]


def started_rows(estimate: FittedModel, data: Any) -> Observations:
    """The rows that have a path, with a warning for those whose chain is not identified."""
    rows = path_rows(estimate, data)
    rows = rows.take(np.asarray(rows.time) > 0)
    if (size := 8.0 * np.asarray(rows.time).sum() * estimate.family.layout.n_states) > MAX_BYTES:
        raise LimitError(f"These paths would take {size / 1e9:.1f} GB. Pass fewer rows at a time.")
    own = rows.stretches
    warn_if_not_identified(estimate, own.covariates, own.seen, sides=False)
    return rows


def _steps(rows: Observations) -> pd.MultiIndex:
    lives = Runs(np.asarray(rows.time))
    return by_step(rows, lives.owner, lives.place + 1)


def _what_paths_rest_on(estimate: FittedModel, rows: Observations) -> dict[Hashable, str]:
    """Warn if rivals tell another story. Log the note on paths from totals, and give it."""
    if doubt := doubt_of_paths(estimate, rows):
        warn(doubt, FitWarning)
    if rows.has_histories:
        return {}
    _log_once(FROM_TOTALS)
    return {"note": FROM_TOTALS}


@functools.cache
def _log_once(note: str) -> None:
    # It holds for every call, so as a warning it would only teach users to turn warnings off.
    logging.getLogger("rrdph_jax").warning(note)


def doubt_of_paths(estimate: FittedModel, rows: Observations) -> str:
    """A statement on how far the rivals' paths are from the estimate's, if that is far; or ""."""
    rows = rows.take(np.asarray(rows.time) > 0)
    if not len(rows) or not estimate.rivals:
        return ""
    if len(rows) > _ROWS_COMPARED:
        rows = rows.take(evenly(np.ones(len(rows)), _ROWS_COMPARED))
    d = estimate.family.layout.n_states

    def levels(fit: FittedModel) -> np.ndarray:
        """Each level counts as the estimate's that is as high, from the bottom to the top."""
        paths = np.concatenate(visit_states(fit, rows))
        if not isinstance(fit.family, IEMFamily):
            means = RowChains.of(fit, rows.covariates).at(fit.theta).law.mean()[0]
            paths = paths[:, np.argsort(means, kind="stable")]
        heights = np.linspace(0, d - 1, paths.shape[1])[:, None]
        return np.nan_to_num(paths) @ np.maximum(1 - np.abs(heights - np.arange(d)), 0)

    with quietly():
        own = levels(estimate)
    others = answers_of_rivals(estimate.rivals, lambda rival: levels(rival.fit))
    below = np.cumsum(own, axis=1)
    is_outside = (below < _TAIL) | (below - own > 1 - _TAIL)
    if max((np.mean((x * is_outside).sum(1)) for x in others), default=0) <= _DIFFERENT:
        return ""
    agreed = sorted(np.mean(x.argmax(1) == own.argmax(1)) for x in others)
    span = " to ".join(dict.fromkeys(f"{x:.0%}" for x in (agreed[0], agreed[-1])))
    return (
        f"The data do not settle the hidden path. By {other_fits(len(others))}, the likeliest "
        f"level is the same as here at {span} of the steps."
    )


@in_float64
def exit_probabilities(estimate: FittedModel, data: Any) -> pd.DataFrame:
    """See `Estimate.exit_probabilities`."""
    rows = path_rows(estimate, data)
    fitted = RowChains.of_subjects(estimate, rows)
    warn_if_not_identified(estimate, rows.covariates, rows.seen, rows.sides == Side.UNKNOWN)
    so_far = so_far_of(fitted, rows)

    def at(theta: np.ndarray) -> np.ndarray:
        chains, way, _ = split_by_side(fitted.by_side().at(theta))
        now, way = so_far.now(chains), so_far.now(way)
        share = way.exit / np.maximum(now.exit, 1e-300)
        ahead = expectations.ending(now, way=way)
        return so_far.expect(chains, ahead[..., None], share[..., None])[:, 0]

    bottom = np.minimum(sum(share * at(fit.theta) for share, fit in estimate.mode_means), 1)
    warn_of_impossible(rows, np.isnan(bottom) & (rows.sides == Side.UNKNOWN))
    bottom = np.where(rows.sides == Side.UNKNOWN, bottom, rows.sides == Side.BOTTOM)
    return pd.DataFrame({"bottom": bottom, "top": 1 - bottom}, rows.index)
