"""From a table with a row for each reading to its subjects, and the checks of their histories."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data.amounts import Paid, read_weights, whole_if_possible
from rrdph_jax.data.cells import level_key
from rrdph_jax.data.columns import Column
from rrdph_jax.data.meanings import check_times_from_start, unless_running_totals
from rrdph_jax.data.messages import name_subjects, show
from rrdph_jax.data.observations import Observations, Readings
from rrdph_jax.data.schemes import READERS, check_agreement, read_events
from rrdph_jax.data.usable import leave_out
from rrdph_jax.support import DataError, Runs, option, warn


def subject_labels(subject: Column) -> tuple[np.ndarray, pd.Index]:
    """Each row's subject, numbered in the order in which they appear, and the subjects' labels."""
    cells = subject.labels
    subject.refuse(cells.map(lambda cell: cell == ""), "is empty. Each row needs a subject.")
    of_cell, labels = pd.factorize(pd.Index(cells.distinct, tupleize_cols=False))
    owner, appearing = pd.factorize(of_cell[cells.codes])
    if (alike := labels.map(level_key).duplicated(keep=False)).any():
        warn(
            f"Column {show(subject.name)}: {name_subjects(labels[alike])} differ only in letter "
            "case, and count as separate subjects. If they are not, spell them alike."
        )
    return owner, labels[appearing].rename(subject.name)


class _Order:
    """A table's rows by subject and then by time. Subjects come as they first appear.

    Attributes:
        rows: The rows' positions in the source.
        runs: Which of those are whose.
        labels: The subjects' labels.
        lacks_a_time: For each subject. Its readings then have no order, and it is left out.
    """

    def __init__(self, subject: Column, times: np.ndarray) -> None:
        owner, self.labels = subject_labels(subject)
        self.rows = np.lexsort((times, owner))
        self.runs = Runs(np.bincount(owner))
        self.lacks_a_time = self.runs.any(np.isnan(times[self.rows]))

    def refuse(self, column: Column, bad: np.ndarray, problem: str) -> None:
        """Raise an error about the readings under a mask, which is in this order."""
        if (bad := bad & ~self.lacks_a_time[self.runs.owner]).any():
            where = np.isin(np.arange(len(column.values)), self.rows[bad])
            who = name_subjects(self.labels[self.runs.owner[bad]])
            raise DataError(
                f"Column {show(column.name)}, {who}, {column.describe_rows(where)}: {problem}"
            )

    def add_firsts(self, chosen: np.ndarray) -> np.ndarray:
        """Take the first row of the subjects under a mask twice. Gives the new rows' places."""
        self.rows = np.repeat(self.rows, 1 + (self.runs.is_first & chosen[self.runs.owner]))
        self.runs = Runs(self.runs.counts + chosen)
        return self.runs.firsts[chosen]

    def earlier(self, values: np.ndarray) -> np.ndarray:
        """For each reading, the value at the subject's one before; 0 for its first."""
        return np.where(self.runs.is_first, 0, np.roll(values, 1))

    def of_subjects(self, column: Column, values: np.ndarray) -> Column:
        """A column whose cells must agree within a subject, or be empty. It gets one for each."""
        values = values[self.rows]
        own = self.runs.max(values)
        differs = values < own[self.runs.owner]
        self.refuse(column, differs, "the rows differ, and a subject has one value.")
        return Column(column.name, pd.Series(own), self.describe)

    def at_last(self, column: Column) -> Column:
        """A column with the cell of each subject's last reading."""
        return Column(column.name, column.values.iloc[self.rows[self.runs.lasts]], self.describe)

    def describe(self, chosen: np.ndarray) -> str:
        """Name the subjects under a mask."""
        return name_subjects(self.labels[chosen])


def read_histories(
    blank: Observations,
    column: dict[str, Column],
    times: np.ndarray,
    paid: list[Paid],
    is_told: bool,
) -> Observations:
    """The subjects of a table of readings.

    Args:
        blank: The table's rows, with no outcome.
        column: The columns by their roles.
        times: Each row's time, or NaN.
        paid: The reward columns.
        is_told: Whether the caller has said if they hold running totals.
    """
    order = _Order(column["subject"], times)
    runs, time = order.runs, times[order.rows]
    repeated = (time == order.earlier(time)) & ~runs.is_first
    order.refuse(column["time"], repeated, "there are two readings at one time.")
    events = _events(order, column["event"]) if "event" in column else np.ones(len(runs))
    gaps = {column["time"].name: order.lacks_a_time}
    gaps |= {column["event"].name: np.isnan(events)} if "event" in column else {}

    observed = _observed(order, column, time[runs.lasts], events)
    first, added = time[runs.firsts], np.zeros(0, int)
    if paid and "entry" in observed and not blank.cumulative:
        # A reading at the entry, whose reward is unknown, stands for all that came before.
        is_cut = _begins_at_entry(runs, time, observed["entry"])
        added = order.add_firsts(is_cut)
        runs, time = order.runs, times[order.rows]
        time[added] = observed["entry"][is_cut]

    steps = np.nan_to_num(time - order.earlier(time)).astype(np.int64)
    rows = replace(blank.take(order.rows), time=steps)
    pooled = np.full((len(rows), max(len(paid), 1)), np.nan)
    if paid:
        own = np.column_stack([_in_order(order, time, x, added, blank.cumulative) for x in paid])
        totals = own[runs.lasts] if blank.cumulative else runs.sum(own)
        if blank.cumulative:
            own, pooled = _differences(order, [x.column for x in paid], own)
        counts, _ = whole_if_possible(np.nan_to_num([own, pooled]))
        rows = rows.with_totals(counts, ~np.isnan(own))

    # A reading at time 0 covers no step.
    kept = (time != 0) | runs.is_last
    everyone = replace(
        rows.take(runs.lasts),
        covariates=rows.covariates.take(runs.lasts).set_axis(order.labels),
        source_positions=-runs.max(-order.rows),
        readings=Readings(Runs(runs.sum(1 * kept)), rows.take(kept), pooled[kept]),
        **observed,
    )
    if paid:
        sums = np.nan_to_num(totals).astype(counts.dtype)
        everyone = everyone.with_totals(sums, ~np.isnan(totals))
    timed = ~order.lacks_a_time & (time[runs.lasts] > 0)
    if timed.any():
        check_times_from_start(everyone.take(timed), first[timed])
    if paid and not blank.cumulative:
        everyone = unless_running_totals(everyone, is_told)
    return leave_out(everyone, gaps, time[runs.lasts] == 0)


def _begins_at_entry(runs: Runs, time: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """Which late entrants' first readings cover only the steps since their entry.

    All do, unless the table is of totals or has readings from before an entry. In the last case,
    with a reading at each step, so does one whose readings begin just after its entry.
    """
    first, gaps = time[runs.firsts], np.diff(time)[~runs.is_last[:-1]]
    is_after = (entry > 0) & (first > entry) & bool(len(gaps))
    if not np.any((entry > 0) & (first <= entry)):
        return is_after
    return is_after & (first == entry + 1) & np.all(gaps == 1)


def _in_order(
    order: _Order, time: np.ndarray, paid: Paid, unknown: np.ndarray, cumulative: bool
) -> np.ndarray:
    """One reward at each reading, whose times these are. It is NaN at the places `unknown`."""
    own, is_before = paid.amounts[order.rows], (time == 0) & ~order.runs.is_last
    order.refuse(
        paid.column,
        is_before & (paid.counted(own) > 0),
        "something is paid at time 0. A subject's first step is time 1, so if the table "
        "counts from 0, add 1 to its times.",
    )
    own[unknown], own[is_before] = np.nan, 0
    if cumulative or paid.unit is None:
        return paid.counted(own)
    # Rounding the running total keeps a subject's sum, which rounding each reading would not.
    so_far = pd.Series(np.nan_to_num(own)).groupby(order.runs.owner).cumsum().to_numpy()
    counts = paid.counted(so_far)
    return np.where(np.isnan(own), np.nan, np.maximum(counts - order.earlier(counts), 0))


def _events(order: _Order, column: Column) -> np.ndarray:
    """Whether each subject ended, or NaN. That is on its last row, and perhaps on all."""
    events, runs = read_events(column)[order.rows], order.runs
    on_all = ~runs.any(events != 1)
    order.refuse(
        column,
        (events == 1) & ~runs.is_last & ~on_all[runs.owner],
        "a reading comes after the end. Mark an end on the last row alone, or on all the rows.",
    )
    return events[runs.lasts]


def _observed(
    order: _Order, column: dict[str, Column], time: np.ndarray, events: np.ndarray
) -> dict[str, Any]:
    """The fields of `Observations` that have one value a subject, but for the reward."""
    own = {"time": order.at_last(column["time"])}
    if "exit" in column:
        sides = READERS["exit"](column["exit"])[order.rows]
        differs = (sides > 0) & (sides != sides[order.runs.lasts][order.runs.owner])
        order.refuse(column["exit"], differs, "the exit is not that of the last reading.")
        own["exit"] = order.at_last(column["exit"])
    for role in ("entry", "deadline", "weights"):
        if role in column:
            values = column[role].amounts(may_be_infinite=role == "deadline")
            own[role] = order.of_subjects(column[role], values)
    observed = {role: read(own[role]) for role, read in READERS.items() if role in own}
    check_agreement(own, observed, time, events)
    if "weights" in own:
        observed["weights"] = read_weights(own["weights"])
    return observed | {"time": np.nan_to_num(time).astype(np.int64), "event": events == 1}


def _differences(
    order: _Order, columns: list[Column], totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From running totals, a column each: what each stretch paid, and `Readings.pooled`.

    Stretches can be pooled only for a subject who lacks all of its running totals or none.
    """
    owner = order.runs.owner

    def since_last_known(values: np.ndarray) -> np.ndarray:
        known = pd.Series(values).groupby(owner).ffill().fillna(0)
        return values - order.earlier(known.to_numpy())

    for column in columns:
        order.refuse(
            column,
            since_last_known(column.amounts()[order.rows]) < 0,
            "the running total falls. If each row has its own pay, leave out "
            f"{option('cumulative')}.",
        )
    paid = np.column_stack([since_last_known(x) for x in totals.T])
    follows_a_gap = np.column_stack([np.isnan(order.earlier(x)) for x in totals.T])
    is_seen = ~np.isnan(totals)
    is_uneven = order.runs.has_uneven_gaps(is_seen)
    if (lost := is_uneven & order.runs.any((follows_a_gap & is_seen).any(1))).any():
        warn(
            f"For {order.describe(lost)}, one running total is missing where another is known. So "
            "what was paid of it from the total before to the one after counts as unknown."
        )
    is_pooled = follows_a_gap & ~is_uneven[owner, None]
    return np.where(follows_a_gap, np.nan, paid), np.where(is_pooled, paid, np.nan)
