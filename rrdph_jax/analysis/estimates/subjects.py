"""The rows that an estimate is checked against, read as its own rows were."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates.fitted_model import FittedModel
from rrdph_jax.analysis.estimates.later_tables import (
    check_read_alike,
    read_later,
    table_for,
    units_of,
    written_out,
)
from rrdph_jax.data import (
    Column,
    Observations,
    Side,
    fold,
    listing,
    name_subjects,
    rows_for_model,
    show,
    subject_labels,
    with_known_values,
)
from rrdph_jax.models import (
    check_named_rewards,
    covariate_table,
    lacking_rewards,
    usable_rows,
    with_named_rewards,
    with_totals_checked,
)
from rrdph_jax.support import DataError, ParameterError, quietly, reading_option, warn

_MOST_SUBJECTS = 20_000
# A covariate is a clock if it moves at one rate over at least so many stretches.
_STEPS_OF_A_CLOCK = 10


def rows_of(estimate: FittedModel, data: Any, unneeded: Collection[str] = ()) -> Observations:
    """The usable rows of `data`, read as the estimate's own were; by default those themselves.

    A table may lack the columns whose roles are `unneeded`, such as "weights".
    """
    if data is None:
        if estimate.data is None:
            raise DataError("A loaded estimate does not hold its rows: pass them as data.")
        return estimate.data
    if isinstance(data, Observations):
        check_read_alike(estimate, data)
    else:
        data = read_later(estimate, data, unneeded)
    names = estimate.family.reward_names
    _warn_of_lacking(estimate, data)
    rows = with_named_rewards(estimate.family, data)
    for name, unit in units_of(estimate).items():
        own = rows.of_reward(names.index(name)) if names else rows
        if has_rewards(estimate, own) and own.reward_unit != unit:
            what = show(name) if names else "rewards"
            found = np.nan if isinstance(own.reward_unit, dict) else own.reward_unit
            raise DataError(
                f"The model counts {what} in units of {unit:g}, and these rows in units of "
                f"{found:g}. Read them with the model's reward_unit."
            )
    return usable_rows(estimate.family, rows)


def _warn_of_lacking(estimate: FittedModel, rows: Observations) -> None:
    """Of several rewards, rows may lack some, but not be read with other ones instead."""
    names = (estimate.whole or estimate).family.reward_names
    if not names or rows.totals is None or not (lacking := lacking_rewards(names, rows)):
        return
    if len(lacking) == len(names):
        check_named_rewards(names, rows)
    warn(f"There is no reward column {listing(map(show, lacking))}, so it counts as unknown.")


def covariates_of(
    estimate: FittedModel, source: Any, expect: Sequence[Hashable] = (), *by: Hashable
) -> pd.DataFrame:
    """A table of covariates from any source, with each category read as it was in training."""
    if isinstance(source, pd.Series):
        source = source.to_dict()
    if not isinstance(source, Observations | int | np.integer):
        source = table_for(estimate, source, expect, by)
    return covariate_table(source, expect)


def one_subject(estimate: FittedModel, row: Any) -> pd.DataFrame:
    """A table with one row of covariates, from any source. A model without any takes None."""
    if row is None and estimate.family.variables:
        raise DataError(f"Pass a row with the covariates {', '.join(estimate.family.variables)}.")
    is_empty = row is None or (isinstance(row, Mapping) and not row)
    frame = covariates_of(estimate, 1 if is_empty else row)
    if len(frame) != 1:
        raise DataError(f"Expected one row of covariates, got {len(frame)}.")
    return frame


def require_estimates(estimate: FittedModel) -> None:
    """Refuse a fit that failed."""
    if not np.isfinite(estimate.theta).all():
        raise ParameterError("This fit failed, so it has no estimates to use.")


def require_time(estimate: FittedModel) -> None:
    """Refuse an MDPH."""
    if estimate.columns["time"] is None:
        raise ParameterError("This needs a model of times, and an MDPH has none.")


def timed_rows(estimate: FittedModel, data: Any, unneeded: Collection[str] = ()) -> Observations:
    """The usable rows of `data`, which must have a time and at most one total."""
    require_time(estimate)
    return _timed(estimate, rows_of(estimate, data, unneeded))


def path_rows(estimate: FittedModel, data: Any) -> Observations:
    """The rows for a hidden path, which depends on no weight and no window."""
    return timed_rows(estimate, written_out(estimate, data), ["weights", *_windows(estimate)])


def _windows(estimate: FittedModel) -> list[str]:
    """The roles that only say who is in the data. An entry may also say where readings begin."""
    return ["deadline"] + ["entry"] * (estimate.cumulative or not estimate.has_subjects)


def _timed(estimate: FittedModel, rows: Observations) -> Observations:
    is_stray = rows.has_several_rewards and not estimate.family.reward_names
    if rows.time is None or (has_rewards(estimate, rows) and is_stray):
        raise DataError("This model needs a time column, and at most one reward column.")
    if estimate.has_random_rewards:
        return rows
    unseen = np.zeros(len(rows), bool)
    return dataclasses.replace(
        rows.as_totals(), totals=None, has_reward=unseen, several=None, units=None
    )


def running_rows(
    estimate: FittedModel, data: Any, unneeded: Collection[str] = (), by: Hashable | None = None
) -> tuple[Observations, pd.Index, np.ndarray]:
    """The usable rows, the labels of all that were given, and the places of the usable ones.

    Time 0 is a subject that has just begun. If neither the estimate's rows nor these have events,
    its own have ended, and any others are running unless they have an exit.
    """
    if data is None or isinstance(data, Observations):
        given = estimate.data if data is None else data
        rows = timed_rows(estimate, given)
        assert given is not None
        # Positions in the source may repeat, after `take`.
        kept = np.isin(given.source_positions, rows.source_positions)
        rows = rows.take(np.isin(rows.source_positions, given.source_positions))
        index = given.index
        places = np.flatnonzero(kept)
    else:
        require_time(estimate)
        expect = [*estimate.time_columns, *estimate.family.variables]
        frame = covariates_of(estimate, data, expect, by)
        with quietly():
            rows = read_later(estimate, frame, [*unneeded, *_windows(estimate)])
        rows = with_known_values(rows, estimate.family.variables)
        with quietly():
            rows = rows_for_model(rows, variables=estimate.family.variables, atom_at_zero=True)
        if rows.calendar is not None and rows.calendar.remark:
            warn(f"{rows.calendar.remark} For newer records, give {reading_option('until')} anew.")
        rows = with_named_rewards(estimate.family, rows)
        rows = with_totals_checked(estimate.family, _timed(estimate, rows))
        index, places = frame.index, rows.source_positions
        if rows.readings is not None:
            index = subject_labels(Column.of(frame, rows.columns["subject"]))[1]
            places = index.get_indexer(rows.index)
        if len(lacking := np.setdiff1d(np.arange(len(index)), places)):
            by_row = rows.readings is None
            names = rows.source_rows.describe(lacking) if by_row else name_subjects(index[lacking])
            warn(f"No prediction for {names}: the time, the event or a covariate is missing.")
    if rows.columns["event"] is None and data is not None and data is not estimate.data:
        rows = dataclasses.replace(rows, event=rows.sides != Side.UNKNOWN)
    return rows, index, places


def check_no_clock(
    estimate: FittedModel, rows: Observations, held: Collection[Hashable] = ()
) -> None:
    """Refuse to look ahead with a covariate that counts steps, unless it is `held` by request."""
    is_later = ~rows.runs.is_first
    steps = np.asarray(rows.stretches.time)[is_later]
    for name in (x for x in estimate.family.variables if fold(x) not in map(fold, held)):
        cells = Column.of(rows.stretches.covariates, name)
        is_clock = cells.name == rows.columns["time"]
        if cells.is_numeric and len(steps) >= _STEPS_OF_A_CLOCK and rows.runs.counts.max() > 2:
            rates = np.diff(cells.numbers())[is_later[1:]] / steps
            is_clock |= bool(rates[0]) and np.allclose(rates, rates[0], rtol=1e-3, atol=0)
        if is_clock:
            raise DataError(
                f"The covariate {show(name)} moves with the time, and a forecast would hold it "
                "still. Write step() in its place, beside its value at each subject's start."
            )


def models_rewards(estimate: FittedModel) -> bool:
    """Whether the model has random rewards, and its data had a column of them."""
    return estimate.has_random_rewards and estimate.columns["reward"] is not None


def wants_exits(estimate: FittedModel, asked: bool | None) -> bool:
    """Whether to report the exit side: as asked, or else if the estimate's own rows had one."""
    return "exit" in estimate.columns if asked is None else asked


def has_rewards(estimate: FittedModel, rows: Observations) -> bool:
    """Whether the model has random rewards, and some row shows one."""
    return estimate.has_random_rewards and rows.shows_rewards


def covariates_change(estimate: FittedModel, rows: Observations) -> bool:
    """Whether a covariate of the model changes within some subject."""
    return rows.has_histories and any(rows.changes(x).any() for x in estimate.family.variables)


def counting(rows: Observations) -> Observations:
    """The rows whose weight is not 0, which are all that a summary of them may see."""
    return rows.take(rows.weights > 0)


def evenly(weights: np.ndarray, count: int) -> np.ndarray:
    """So many positions, evenly spaced in cumulative weight."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


def one_row_each(rows: Observations) -> Observations:
    """Rows of weight 1 that stand for the weighted ones, so that each can have its own draw."""
    count = max(int(np.count_nonzero(rows.weights)), min(round(rows.n_obs), _MOST_SUBJECTS))
    return rows.take(evenly(rows.weights, count)).with_weights(np.ones(count))


def by_step(rows: Observations, row: np.ndarray, step: np.ndarray) -> pd.MultiIndex:
    """An index for these steps of the rows at these positions."""
    names = ["row" if rows.readings is None else "subject", "step"]
    return pd.MultiIndex.from_arrays([rows.index.to_flat_index()[row], step], names=names)


def warn_of_impossible(rows: Observations, failed: np.ndarray) -> None:
    """Name the rows whose results are NaN because of their own totals."""
    if failed.any():
        warn(
            f"No result for {rows.describe_rows(failed)}: under the model such totals are "
            "impossible, or too unlikely to compute."
        )
