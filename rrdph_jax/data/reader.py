"""`read_observations`: from a table and the names of its columns to checked rows."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import EXACT_LIMIT, Column
from rrdph_jax.data.files.tables import read_rows
from rrdph_jax.data.histories import read_histories, whole_if_possible
from rrdph_jax.data.identifiers import warn_of_identifier
from rrdph_jax.data.messages import show
from rrdph_jax.data.observations import Observations, check_whole, leave_out, read_weights
from rrdph_jax.data.schemes import READERS, SCHEMES, check_agreement
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.options import option, reading_option


def read_observations(
    source: object,
    time: str | None = "time",
    reward: str | Sequence[str] | None = "reward",
    event: str | None = None,
    weights: str | None = None,
    reward_unit: float | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    exit: str | None = None,
    entry: str | None = None,
    deadline: str | None = None,
    subject: str | None = None,
    cumulative: bool = False,
) -> Observations:
    """Read and check a data set. One warning tells of the rows that are left out.

    Args:
        source: A path (delimited text, xlsx or Parquet), a pandas or polars frame, or a dict of
            arrays. All its columns are available as covariates.
        time: The column of times, in whole steps. None for MDPH data.
        reward: The column of rewards, a list of columns for MDPH data, or None for times alone.
        event: The column that is true where the process ended. Without it, every row ended.
        weights: The column of frequencies.
        reward_unit: Rewards are divided by this and rounded, half to even.
        encoding: The encoding of a text file.
        delimiter: The character between the fields of a text file, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        sheet: The name of a workbook's sheet.
        exit: The column that says where each subject left: "top" (or true), "bottom", or empty.
        entry: The column of times that subjects had to exceed to be in the data, or 0.
        deadline: The column of times by which they had to end to be in the data; empty if none.
        subject: The column that says whose each row is. A row is then a *reading*: its time counts
            from the subject's start, and its reward and covariates are those of the steps since
            the subject's previous reading.
        cumulative: Whether a reading's reward is the subject's total so far.

    Returns:
        The checked rows.

    Raises:
        DataError: The source, a column or a cell cannot be used. The message names it.
        ParameterError: An option is not valid.

    Example:
        >>> read_observations({"time": [3, 12], "reward": [40, 95]})
        Observations(2 rows, time 'time' from 3 to 12, reward 'reward' from 40 to 95)
        >>> bills = {"id": ["a", "b", "a"], "time": [1, 4, 3], "reward": [9, 30, 20]}
        >>> read_observations(bills, subject="id").stretches.time.tolist()
        [1, 2, 4]
    """
    unit = _check_reward_unit(reward_unit)
    several = isinstance(reward, list | tuple | pd.Index)
    reward_names: list[Any] = [] if reward is None else list(reward) if several else [reward]
    optional = zip((*SCHEMES, "subject"), (exit, entry, deadline, subject), strict=True)
    further = {role: name for role, name in optional if name is not None}
    roles = {"time": time, "event": event, "weights": weights} | further
    names = [x for x in (time, *reward_names, event, weights, *further.values()) if x is not None]
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise ParameterError("time, reward, event and the like take names of columns, not values.")
    if time is None and further:
        raise ParameterError(f"{option(next(iter(further)))} needs a time column.")
    if time is None and not reward_names:
        raise ParameterError("Name a time column, a reward column, or both.")
    if unit is not None and not reward_names:
        raise ParameterError(f"{option('reward_unit')} was given, but no reward column.")
    _check_readings(subject, cumulative, several)

    frame, rows = read_rows(source, encoding, delimiter, decimal, sheet, names)
    found = {name: Column.of(frame, name, rows.describe) for name in names}
    if not len(frame):
        raise DataError("The table has no data rows.")
    column = {role: found[name] for role, name in roles.items() if name is not None}
    paying = [found[name] for name in reward_names]
    labels: dict[str, Any] = dict.fromkeys(["time", "reward", "event", "weights"])
    labels |= {role: own.name for role, own in column.items()}
    if paying:
        labels["reward"] = [own.name for own in paying] if several else paying[0].name
    blank = Observations(
        time=None,
        reward=None,
        has_reward=np.zeros(len(frame), dtype=bool),
        event=np.ones(len(frame), dtype=bool),
        weights=np.ones(len(frame)),
        covariates=frame,
        reward_unit=unit or 1.0,
        columns=labels,
        zero_rows=None,
        source_positions=np.arange(len(frame)),
        source_rows=rows,
        cumulative=bool(cumulative),
    )

    times = None if time is None else column["time"].times()
    rewards = [_read_rewards(own, unit) for own in paying]
    if several or time is None:
        # Only an MDPH can take these, and it counts.
        for own, values in zip(paying, rewards, strict=True):
            check_whole(own, values)
    if subject is None:
        return _of_totals(blank, column, times, rewards, several)
    assert times is not None
    return read_histories(blank, column, times, *zip(paying, rewards, strict=True))


def _of_totals(
    blank: Observations,
    column: dict[str, Column],
    times: np.ndarray | None,
    rewards: list[np.ndarray],
    several: bool,
) -> Observations:
    """A subject for each of a table's rows. `column` is keyed by the roles."""
    events = column["event"].truths() if "event" in column else np.ones(len(blank))
    observed: dict[str, Any] = {x: READERS[x](column[x]) for x in SCHEMES if x in column}
    if times is None:
        # Without a time, a row has nothing to count through but all of its rewards.
        names = blank.columns["reward"] if several else [blank.columns["reward"]]
        gaps = dict(zip(names, map(np.isnan, rewards), strict=True))
    else:
        check_agreement(column, observed, times, events)
        observed["time"] = np.nan_to_num(times).astype(np.int64)
        gaps = {blank.columns["time"]: np.isnan(times)}
    if "event" in column:
        gaps[blank.columns["event"]] = np.isnan(events)
    if "weights" in column:
        observed["weights"] = read_weights(column["weights"])
    if rewards:
        observed["has_reward"] = seen = ~np.isnan(np.sum(rewards, axis=0))
        counts = whole_if_possible(np.where(seen[:, None], np.column_stack(rewards), 0))
        observed["reward"] = counts if several else counts[:, 0]
    everything = replace(blank, event=events == 1, **observed)
    rows = leave_out(everything, gaps, np.zeros(len(blank), bool) if times is None else times == 0)
    warn_of_identifier(rows)
    return rows


def _check_readings(subject: str | None, cumulative: object, several: bool) -> None:
    if not isinstance(cumulative, bool | np.bool_):
        raise ParameterError(f"cumulative must be True or False; got {cumulative!r}.")
    if cumulative and subject is None:
        raise ParameterError(f"{option('cumulative')} needs {option('subject')}.")
    if several and subject is not None:
        raise ParameterError(f"{option('subject')} takes one reward column, not a list.")


def as_observations(source: object) -> Observations:
    """Observations as they are; any other source read with the default column names."""
    return source if isinstance(source, Observations) else read_observations(source)


def _check_reward_unit(unit: Any) -> float | None:
    if unit is None:
        return None
    is_number = isinstance(unit, Real) and not isinstance(unit, bool)
    if is_number and 0 < unit <= sys.float_info.max:
        return float(unit)
    raise ParameterError(f"{option('reward_unit')} must be a positive number, not {show(unit)}.")


def _read_rewards(column: Column, unit: float | None) -> np.ndarray:
    """The totals, with NaN where missing. Given a unit, they are whole numbers of it."""
    rewards = column.amounts()
    column.refuse(
        rewards >= EXACT_LIMIT * (unit or 1.0),
        f"is too large to count exactly: the limit is {EXACT_LIMIT:.0e} units. Divide the column "
        "by a power of ten. Under any law but gamma, a larger value of the option "
        f"{reading_option('reward_unit')} does that too.",
    )
    if unit is None:
        return rewards
    # Ties go to the even count. 0.35 / 0.1 is one, but comes out an ulp short of 3.5.
    ratios = rewards / unit
    halves = np.floor(ratios) + 0.5
    slack = 0.0 if unit == 1 else np.minimum(2 * np.spacing(ratios), 1e-3)
    return np.rint(np.where(np.abs(ratios - halves) <= slack, halves, ratios))
