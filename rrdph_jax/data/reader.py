"""`read_observations`: from a table and the names of its columns to checked rows."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data.amounts import Paid, check_whole, read_weights, whole_if_possible
from rrdph_jax.data.columns import Column, fold, has_column
from rrdph_jax.data.dated_tables import calendar_of, in_steps, with_names
from rrdph_jax.data.files import read_rows
from rrdph_jax.data.histories import read_histories
from rrdph_jax.data.meanings import unless_readings
from rrdph_jax.data.messages import listing, show
from rrdph_jax.data.observations import Observations
from rrdph_jax.data.schemes import READERS, SCHEMES, check_agreement, read_events
from rrdph_jax.data.usable import leave_out
from rrdph_jax.support import DataError, ParameterError, option


class Usual(str):
    """The default of an argument that names a column, where None says that there is none."""


EVENT, WEIGHTS, SUBJECT = Usual("event"), Usual("weights"), Usual("")


def read_observations(
    source: object,
    time: str | None = "time",
    reward: str | Sequence[str] | None = "reward",
    event: str | bool | None = EVENT,
    weights: str | None = WEIGHTS,
    reward_unit: float | Mapping[str, float] | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    exit: str | None = None,
    entry: str | None = None,
    deadline: str | None = None,
    subject: str | None = SUBJECT,
    cumulative: bool | None = None,
    step: str | None = None,
    start: str | None = None,
    end: str | None = None,
    until: object = None,
    gaps: str | None = None,
    date_format: str | None = None,
) -> Observations:
    """Read and check a data set. One warning tells of the rows that are left out.

    Args:
        source: A path (delimited text, xlsx or Parquet), a pandas or polars frame, or a dict of
            arrays. All its columns, and a named index, are available as covariates.
        time: The column of times, in whole steps. None for MDPH data. With `subject` and `step`, it
            holds dates, periods or years.
        reward: The column of rewards, a list of columns for several, or None for times alone.
        event: The column that is true where the process ended. By default it is "event", if there
            is such a column. Without one, or for None, every row ended. A dated log needs a
            column, or None, or False if all are running.
        weights: The column of frequencies. By default it is "weights", if there is such a column.
        reward_unit: Rewards are divided by this and rounded, half to even. A dict gives a unit to
            each of the columns that it names.
        encoding: The encoding of a text file.
        delimiter: The character between the fields of a text file, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        sheet: The name of a workbook's sheet.
        exit: The column that says where each subject left: "top" (or true), "bottom", or empty.
        entry: The column of times that subjects had to exceed to be in the data, or 0.
        deadline: The column of times by which they had to end to be in the data; empty if none.
        subject: The column that says whose each row is. A row is then a *reading*: its time counts
            from the subject's start, and its reward and covariates are those of the steps since
            the subject's previous reading. None says that each row is a subject of its own, even
            if an identifier repeats.
        cumulative: Whether a reading's reward is the subject's total so far. It must be given if
            the readings hardly ever fall.
        step: For dates: "day", "week", "month", "quarter", "year", or a length such as "6h". The
            period that holds a subject's start is its step 1.
        start: The column of the dates on which subjects began. A log may do without.
        end: The column of the dates on which they ended. It is empty for one that is running.
        until: The date on which the records close. Only whole periods up to it count.
        gaps: What a period with no row means: "zero" for no pay, "unknown", or "included" in the
            next reading.
        date_format: How dates are written, such as "%d/%m/%Y", if they do not show it.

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
    several = isinstance(reward, list | tuple | pd.Index)
    reward_names: list[Any] = [] if reward is None else list(reward) if several else [reward]
    units = _units(reward_unit, reward_names)
    dates = {"step": step, "start": start, "end": end, "until": until, "gaps": gaps}
    identifiers = [] if subject is None or subject is SUBJECT else [subject]
    _check_readings(bool(identifiers), cumulative)
    formats = encoding, delimiter, decimal, sheet
    calendar = calendar_of(dates | {"date_format": date_format}, time, bool(identifiers))
    if calendar is not None:
        table = read_rows(source, *formats, [*calendar.columns, *reward_names], (), identifiers)
        calendar = with_names(calendar, table.frame, _dated_event(event, table.frame, end))
        others = {"subject": subject, "exit": exit, "entry": entry}
        source, calendar = in_steps(calendar, table, others, reward_names, bool(cumulative))
        is_open = calendar.event is not True or until is not None
        time, event = calendar.steps, calendar.ended if is_open else None
    declining: dict[str, Any] = {"event": event, "weights": weights, "subject": subject}
    usual = [x for x in (event, weights) if isinstance(x, Usual)]
    event, weights, subject = (None if isinstance(x, Usual) else x for x in declining.values())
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
    if reward_unit is not None and not reward_names:
        raise ParameterError(f"{option('reward_unit')} was given, but no reward column.")
    if time is None and isinstance(reward_unit, Mapping):
        raise ParameterError(f"Without a time column, {option('reward_unit')} must be one number.")

    frame, rows = read_rows(source, *formats, names, (), identifiers)
    spare = set(map(fold, frame.columns)) - set(map(fold, names))
    unnamed = [x for x in (WEIGHTS, EVENT)[: 1 + (time is not None)] if x in spare]
    roles |= {str(x): str(x) for x in usual if x in unnamed}
    names += [str(x) for x in usual if x in unnamed]
    found = {name: Column.of(frame, name, rows.describe) for name in names}
    if not len(frame):
        raise DataError("The table has no data rows.")
    column = {role: found[name] for role, name in roles.items() if name is not None}
    paying = [found[name] for name in reward_names]
    labels: dict[str, Any] = dict.fromkeys(["time", "reward", "event", "weights"])
    labels |= {role: own.name for role, own in column.items()}
    if paying:
        labels["reward"] = [own.name for own in paying] if several else paying[0].name
    by_label = {own.name: unit or 1.0 for own, unit in zip(paying, units, strict=True)}
    if time is not None and len(by_label) < len(paying):
        raise ParameterError(f"{option('reward')} names a column twice.")
    unknown = np.full((len(frame), len(paying)), np.nan) if several and paying else None
    has_own_units = several and isinstance(reward_unit, Mapping)
    blank = Observations(
        time=None,
        totals=unknown,
        has_reward=np.zeros(len(frame), dtype=bool),
        event=np.ones(len(frame), dtype=bool),
        weights=np.ones(len(frame)),
        covariates=frame,
        reward_unit=by_label if has_own_units else next(iter(by_label.values()), 1.0),
        columns=labels,
        zero_rows=None,
        source_positions=np.arange(len(frame)),
        source_rows=rows,
        cumulative=bool(cumulative),
        declined=tuple(str(x) for x in unnamed if declining[x] is None),
        calendar=calendar,
        several=unknown,
        units=None if unknown is None else by_label,
    )

    times = None if time is None else column["time"].times()
    paid = list(map(Paid.of, paying, units))
    if subject is not None:
        assert times is not None
        return read_histories(blank, column, times, paid, is_told=cumulative is not None)
    rewards = [own.counted(own.amounts) for own in paid]
    if time is None:
        # Only an MDPH can take these, and it counts.
        for own, values in zip(paying, rewards, strict=True):
            check_whole(own, values)
    subjects = _of_totals(blank, column, times, rewards, several)
    return unless_readings(subjects, is_told=declining["subject"] is None)


def _dated_event(event: Any, frame: pd.DataFrame, end: str | None) -> Any:
    """`Calendar.event`, from the option of that name."""
    if event is EVENT:
        return str(EVENT) if has_column(frame, EVENT) else None
    if event is None:
        return True if end is None else None
    return event


def _of_totals(
    blank: Observations,
    column: dict[str, Column],
    times: np.ndarray | None,
    rewards: list[np.ndarray],
    several: bool,
) -> Observations:
    """A subject for each of a table's rows. `column` is keyed by the roles."""
    events = read_events(column["event"]) if "event" in column else np.ones(len(blank))
    observed: dict[str, Any] = {x: READERS[x](column[x]) for x in SCHEMES if x in column}
    if times is None:
        # Without a time, a row has nothing to count through but all of its rewards.
        names = blank.columns["reward"] if several else [blank.columns["reward"]]
        gaps = dict(zip(names, map(np.isnan, rewards), strict=True))
    else:
        check_agreement(column, observed, times, events)
        observed["time"] = np.nan_to_num(times).astype(np.int64)
        gaps = {blank.calendar.start if blank.calendar else blank.columns["time"]: np.isnan(times)}
    if "event" in column:
        gaps[blank.columns["event"]] = np.isnan(events)
    if "weights" in column:
        observed["weights"] = read_weights(column["weights"])
    everything = replace(blank, event=events == 1, **observed)
    if rewards:
        paid = np.column_stack(rewards)
        everything = everything.with_totals(whole_if_possible(np.nan_to_num(paid)), ~np.isnan(paid))
    return leave_out(everything, gaps, np.zeros(len(blank), bool) if times is None else times == 0)


def _check_readings(has_subjects: bool, cumulative: object) -> None:
    if not isinstance(cumulative, bool | np.bool_ | None):
        raise ParameterError(f"cumulative must be True or False; got {cumulative!r}.")
    if cumulative and not has_subjects:
        raise ParameterError(f"{option('cumulative')} needs {option('subject')}.")


def as_observations(source: object, rewards: Sequence[str] = ()) -> Observations:
    """Observations as they are; any other source read with the default names, or these rewards."""
    if isinstance(source, Observations):
        return source
    return read_observations(source, reward=list(rewards) or "reward")


def _units(given: Any, names: list[Any]) -> list[float | None]:
    """The unit of each reward column, where it has one."""
    if not isinstance(given, Mapping):
        return [_check_reward_unit(given)] * len(names)
    folded = {fold(name): _check_reward_unit(unit) for name, unit in given.items()}
    if names and (strays := [x for x in given if fold(x) not in map(fold, names)]):
        raise ParameterError(
            f"{option('reward_unit')} names {listing(map(show, strays))}, but the reward columns "
            f"are {listing(map(show, names))}."
        )
    return [folded.get(fold(name)) for name in names]


def _check_reward_unit(unit: Any) -> float | None:
    if unit is None:
        return None
    is_number = isinstance(unit, Real) and not isinstance(unit, bool)
    if is_number and 0 < unit <= sys.float_info.max:
        return float(unit)
    raise ParameterError(f"{option('reward_unit')} must be a positive number, not {show(unit)}.")
