"""A table with dates becomes one in steps, which is then read as any other.

Only whole periods count. Of one that `until` cuts short, the endings are known and the survivors
are not, so to count it would raise the hazard.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import Column, find_column, has_column
from rrdph_jax.data.dates import INSTANT, NO_DATE, PERIODS, Calendar, just_after
from rrdph_jax.data.files import Table
from rrdph_jax.data.histories import subject_labels
from rrdph_jax.data.messages import name_subjects, show
from rrdph_jax.data.schemes import read_entries, read_events
from rrdph_jax.support import (
    DataError,
    LimitError,
    ParameterError,
    Runs,
    declining,
    option,
    quietly,
    reading_option,
    warn,
)

_MOST_ROWS = 20_000_000


def calendar_of(options: Mapping[str, Any], time: Any, has_subjects: bool) -> Calendar | None:
    """From the options of `read_observations` that are about dates; None if none is given."""
    given = {name: value for name, value in options.items() if value is not None}
    if not given:
        return None
    if "step" not in given:
        raise ParameterError(
            f"{option(next(iter(given)))} needs {option('step')}, such as 'month' or 'day'."
        )
    if not has_subjects and not ({"start", "end"} <= set(given) and time == "time"):
        raise ParameterError(
            f"Dates take {option('start')} and {option('end')} in place of {option('time')}, for "
            f"a row for each subject. Or they take {option('subject')} and {option('time')}."
        )
    if not has_subjects and "gaps" in given:
        raise ParameterError(f"{option('gaps')} needs {option('subject')}.")
    step, until = str(given.pop("step")).strip(), given.pop("until", None)
    step = word if (word := step.lower().removesuffix("s")) in PERIODS else step
    calendar = Calendar(step, time=time if has_subjects else None, **given)
    return calendar if until is None else replace(calendar, closing=calendar.closing_at(until))


def with_names(calendar: Calendar, frame: pd.DataFrame, event: Any) -> Calendar:
    """With the source's events, and with names for the new columns that replace none of its own."""
    if event is None and calendar.end is None:
        raise DataError(
            "A dated log does not show who has ended. Name a column of events with the option "
            f"{reading_option('event')}, or one of dates with {option('end')}. Or give "
            f"{declining('event')} if all have ended, and {declining('event', False)} if all are "
            "running. Exits that nobody sees, as when a customer just stops buying, are not "
            "modelled."
        )
    unit = f"{calendar.step}s" if calendar.step in PERIODS else f"steps of {calendar.step}"
    steps, ended = (x + " (by the dates)" * (x in frame.columns) for x in (unit, "has ended"))
    return replace(calendar, event=event, steps=steps, ended=ended)


def in_steps(
    calendar: Calendar, table: Table, roles: Mapping[str, Any], rewards: Sequence, cumulative: bool
) -> tuple[Table, Calendar]:
    """The table with columns of times and events, and the calendar with what the table showed."""
    if not len(table.frame):
        raise DataError("The table has no data rows.")
    dated = _Dated(calendar, table, roles, rewards)
    found = dated.totals() if calendar.time is None else dated.histories(cumulative)
    return found, dated.calendar


class _Dated:
    """A table's dates. One that is missing is NaT, and its period NaN."""

    def __init__(
        self, calendar: Calendar, table: Table, roles: Mapping[str, Any], rewards: Sequence
    ) -> None:
        self.calendar, self.table = replace(calendar, remark=""), table
        self.roles = {
            k: x for k, x in roles.items() if x is not None and has_column(table.frame, x)
        }
        self.roles["subject"] = roles["subject"]
        self.paid = [self.column(x) for x in rewards if has_column(table.frame, x)]
        self._day_first = calendar.is_day_first
        self.start, self.end, self.date = map(
            self.read, (calendar.start, calendar.end, calendar.time)
        )
        self.closing = np.array([calendar.closing or "NaT"], "M8[us]")
        self.said = np.full(len(table.frame), np.nan if calendar.event is None else 0.0)
        if isinstance(calendar.event, bool):
            self.said += calendar.event
        elif calendar.event is not None:
            self.said = read_events(self.column(calendar.event))
        is_reversed = just_after(self.end) <= self.start
        self.refuse(calendar.end, is_reversed, f"is before the start in {show(calendar.start)}.")

    def column(self, name: Any) -> Column:
        return Column.of(self.table.frame, name, self.table.rows.describe)

    def read(self, name: Any) -> np.ndarray:
        if name is None:
            return np.full(len(self.table.frame), NO_DATE)
        dates, is_day_first = self.calendar.dates(self.column(name))
        if is_day_first is not None:
            self._day_first = is_day_first
        return dates

    def refuse(self, name: Any, bad: np.ndarray, problem: str, order: Any = np.s_[:]) -> None:
        """Refuse the cells under a mask, which is for the rows at the positions `order`."""
        if bad.any():
            rows = np.zeros(len(self.table.frame), bool)
            rows[order] = bad
            self.column(name).refuse(rows, problem)

    def totals(self) -> Table:
        """For a row for each subject. With events, a running one's end is its last sighting."""
        calendar, periods_of = self.calendar, self.calendar.periods_of
        has_end = ~np.isnat(self.end)
        event = 1.0 * has_end if calendar.event is None else self.said
        self.refuse(calendar.end, (event == 1) & ~has_end, "is empty, but the subject has ended.")
        self.refuse(
            calendar.start,
            self.start >= self.closing,
            f"is after the records close. Give a later date as {reading_option('until')}.",
        )
        closing = np.fmin(self.closing, np.where(event == 0, just_after(self.end), self.closing))
        self.refuse(
            calendar.end,
            (event == 0) & np.isnat(closing) & ~np.isnat(self.start),
            "is empty, so the subject is still running. Give the date on which the records close, "
            f"with the option {reading_option('until')}.",
        )
        whole, last = periods_of(closing) - 1, periods_of(self.end)
        is_undone = (event == 1) & (last > whole)
        event = np.where(is_undone, 0, event)
        time = np.where(event == 1, last, whole) - periods_of(self.start) + 1
        is_over = is_undone | (event == 0) & (periods_of(closing - 2 * INSTANT) > whole)
        if (is_over := is_over & (time >= 0)).any() and (self.paid or is_undone.any()):
            self._tell(
                f"The records of {self.table.rows.describe(is_over)} go on past their last whole "
                f"{self._unit}, so they count as running at its end."
                + f" Their totals cover more than that, and count as unknown. Totals as of the end "
                f"of a {self._unit} lose nothing." * bool(self.paid)
            )
            warn(self.calendar.remark)
        paid = {x.name: np.where(is_over, np.nan, x.numbers()) for x in self.paid if is_over.any()}
        latest = np.fmax.reduce(np.where(event == 0, whole, np.nan))
        return self._finished(self.table, time, event, is_undone, paid, latest)

    def histories(self, cumulative: bool) -> Table:
        """For a row for each reading. It gives one for each step that is to have a reading."""
        calendar, periods_of = self.calendar, self.calendar.periods_of
        if cumulative and calendar.gaps is not None:
            raise ParameterError(
                f"Running totals take no {option('gaps')}: they show what was paid."
            )
        order, runs, labels = self._in_order()
        period, owner = periods_of(self.date[order]), runs.owner
        begun = self._of_subjects(calendar.start, self.start, order, runs)
        begun = np.where(np.isnat(begun), self.date[order][runs.firsts], begun)
        before, (final, event) = periods_of(begun) - 1, self._endings(order, runs, period)
        self.refuse(calendar.time, period <= before[owner], "is before the subject's start.", order)
        self.refuse(calendar.time, period > final[owner], "is after the subject's end.", order)

        (whole,), is_running = periods_of(self.closing) - 1, event == 0
        reach = self._reach(np.fmax(final, period[runs.lasts]), is_running, whole)
        is_undone, time = final > whole, (reach - before).clip(0).astype(np.int64)
        step, entry = (period - before[owner]).astype(np.int64), np.zeros(len(runs), np.int64)
        if "entry" in self.roles:
            entry = runs.max(read_entries(self.column(self.roles["entry"]))[order])
        is_there = ~(begun >= self.closing) & ((time > entry) | (entry == 0))
        if not is_there.any():
            raise DataError(f"No subject has begun by {reading_option('until')}.")

        # A key is a subject and a step in one number.
        width = max(step.max(), time.max()) + 1
        keys, lasts = owner * width + step, (np.arange(len(runs)) * width + time)[is_there]
        is_new = np.diff(keys, prepend=-1) > 0
        wanted = keys[is_new & (step <= time[owner]) & is_there[owner]]
        if self.paid and not cumulative and calendar.gaps != "included":
            unseen = entry * (entry < step[runs.firsts])
            wanted = self._every_step(wanted, width, (time - unseen) * is_there, unseen, labels)
        wanted = np.sort(np.append(wanted, lasts), kind="stable")
        wanted = wanted[np.diff(wanted, prepend=-1) > 0]
        who, steps = np.divmod(wanted, width)
        at = np.maximum(np.searchsorted(keys, wanted, "right") - 1, runs.firsts[who])

        group, paid = np.cumsum(is_new) - 1, {}
        for column in self.paid:
            amounts = column.numbers()[order]
            own = amounts[at] if cumulative else np.bincount(group, amounts)[group[at]]
            nothing = 0.0 if calendar.gaps == "zero" else np.nan
            paid[column.name] = np.where(keys[at] == wanted, own, nothing)
        table = Table(self.table.frame.take(order[at]), self.table.rows.take(order[at]))
        event = np.where(is_undone, 0, event)
        latest = np.fmax.reduce(np.where(is_there & (event == 0), before + time, np.nan))
        return self._finished(table, steps, event[who], is_undone[who], paid, latest)

    def _reach(self, last: np.ndarray, is_running: np.ndarray, whole: float) -> np.ndarray:
        """The period up to which each subject counts, given its last and the last whole one."""
        if (last > whole).any():
            (named,) = self.calendar.named(np.array([whole]))
            self._tell(
                f"Readings after {named}, the last whole {self._unit} of the records, are ignored."
            )
        if self.calendar.gaps != "zero":
            return np.fmin(last, whole)
        if np.isnan(whole) and is_running.any():
            raise DataError(
                "A running subject paid nothing from its last row until the records close. "
                f"Give that date with the option {reading_option('until')}."
            )
        return np.where(is_running, whole, np.fmin(last, whole))

    def _in_order(self) -> tuple[np.ndarray, Runs, pd.Index]:
        """The rows by subject and date, whose they are, and the subjects' labels."""
        with quietly():
            owner, labels = subject_labels(self.column(self.roles["subject"]))
        lacks = np.bincount(owner, np.isnat(self.date)) > 0
        self.refuse(self.calendar.time, np.isnat(self.date) & lacks.all(), "is empty.")
        if lacks.any():
            name = show(self.calendar.time)
            warn(f"Left out {name_subjects(labels[lacks])}, with no date in column {name}.")
        order = np.lexsort((self.date.view(np.int64), owner))
        return order[~lacks[owner[order]]], Runs(np.bincount(owner)[~lacks]), labels[~lacks]

    def _of_subjects(self, name: Any, dates: np.ndarray, order: np.ndarray, runs: Runs) -> Any:
        """A date that each subject has on one or more of its rows, or on none."""
        if name is None:
            return np.full(len(runs), NO_DATE)
        own = runs.max(dates[order].view(np.int64)).view("M8[us]")
        problem = "differs from another row of the subject, which has one date."
        self.refuse(name, dates[order] < own[runs.owner], problem, order)
        return own

    def _endings(self, order: np.ndarray, runs: Runs, period: np.ndarray) -> tuple[Any, Any]:
        """The period of each subject's end, or NaN; and its event, which is NaN if missing."""
        calendar, said = self.calendar, self.said[order]
        dated = calendar.periods_of(self._of_subjects(calendar.end, self.end, order, runs))
        # An end is marked on the last row alone, or on all.
        marked = -runs.max(np.where(said == 1, -period, np.nan))
        marked = np.where(runs.any(said != 1), marked, period[runs.lasts])
        final = np.where(np.isnan(dated), marked, dated)
        is_denied, lasts = (said[runs.lasts] == 0) & ~np.isnan(dated), order[runs.lasts]
        problem = "says that the subject is running, but it has an end."
        self.refuse(calendar.event or calendar.end, is_denied & np.isnan(marked), problem, lasts)
        return final, np.where(np.isnan(final), said[runs.lasts] if calendar.end is None else 0, 1)

    def _every_step(
        self, seen: np.ndarray, width: int, counts: np.ndarray, after: np.ndarray, labels: pd.Index
    ) -> np.ndarray:
        """The keys of so many steps of each subject, of which some have been `seen`."""
        has_gap = np.bincount(seen // width, minlength=len(counts)) < counts
        if not has_gap.any():
            return seen
        if self.calendar.gaps is None:
            raise DataError(
                f"Column {show(self.calendar.time)}: some {self._unit} has no row for "
                f"{name_subjects(labels[has_gap])}. Say what that means with the option "
                f"{reading_option('gaps')}: 'zero' if nothing was paid, 'unknown' if it is not "
                "known what was, or 'included' if the next reading has it."
            )
        if counts.sum() > _MOST_ROWS:
            raise LimitError(
                f"With their gaps these subjects have {counts.sum():,} steps, and the limit is "
                f"{_MOST_ROWS:,}. Take a longer {option('step')}, and look for mistyped dates."
            )
        steps = Runs(counts)
        return steps.owner * width + after[steps.owner] + steps.place + 1

    @property
    def _unit(self) -> str:
        return self.calendar.step if self.calendar.step in PERIODS else "step"

    def _tell(self, remark: str) -> None:
        self.calendar = replace(self.calendar, remark=remark)

    def _finished(
        self,
        table: Table,
        time: np.ndarray,
        event: np.ndarray,
        is_undone: np.ndarray,
        paid: dict[Any, np.ndarray],
        latest: float,
    ) -> Table:
        """With these columns, and no exit for those whose end is undone."""
        frame, calendar = table.frame.copy(deep=False), self.calendar
        for name, values in (paid | {calendar.steps: time, calendar.ended: event}).items():
            frame[name] = values
        if "exit" in self.roles and is_undone.any():
            name = find_column(frame, self.roles["exit"])
            frame[name] = frame[name].astype(object).mask(is_undone)
        last = None if np.isnan(latest) else int(latest)
        self.calendar = replace(calendar, last=last, is_day_first=self._day_first)
        return Table(frame, table.rows)
