"""Checked outcomes with their covariates."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrdph_jax.data.amounts import Paid, read_weights, whole_if_possible
from rrdph_jax.data.cells import DECIMAL, DECIMAL_HINT, DELIMITER
from rrdph_jax.data.columns import Column, find_column, has_column
from rrdph_jax.data.dates import Calendar
from rrdph_jax.data.messages import RowNames, as_positions, listing, name_subjects, show
from rrdph_jax.data.schemes import SCHEMES, Side, Window
from rrdph_jax.support import DataError, ParameterError, Public, Runs, checked_count

_PER_ROW: tuple[str, ...] = ("time", "totals", "has_reward", "event", "weights", "source_positions")
_PER_ROW += ("several", *SCHEMES)


class Readings(NamedTuple):
    """The readings of some subjects, subject by subject and in the order of time.

    Attributes:
        runs: Which readings are whose.
        rows: A row for each. Its time and its reward are those of its own stretch.
        pooled: Where a running total follows unknown ones, what was paid since the last that is
            known. It is NaN elsewhere, and has a column for each reward.
    """

    runs: Runs
    rows: "Observations"
    pooled: np.ndarray

    @classmethod
    def of(cls, runs: Runs, rows: "Observations") -> "Readings":
        """Readings of which none is pooled."""
        return cls(runs, rows, np.full(rows.paid.shape, np.nan))

    def take(self, subjects: np.ndarray) -> "Readings":
        """Those of the subjects at these positions."""
        runs, chosen = self.runs.take(subjects)
        return Readings(runs, self.rows.take(chosen), self.pooled[chosen])


@dataclass(frozen=True, eq=False, repr=False)
class Observations(Public):
    """The rows of a data set, as `read_observations` returns them.

    A table that was read with `subject` has a row here for each subject, with its last time, its
    total and its last covariates. `stretches` then has a row for each reading.

    Attributes:
        time: Steps, int64 of shape (n,). None for MDPH data.
        has_reward: Whether the row's reward was seen, or all of its rewards.
        event: True where the process ended, false where the row is right-censored.
        weights: Frequencies, float64.
        covariates: All the source's columns, for these rows.
        reward_unit: The size of one count, in the source's unit; a dict if one was given.
        columns: The source's column for "time", "reward", "event" and "weights", or None.
            For a list of reward columns it is a list. It has "exit", "entry", "deadline" and
            "subject" too, if they were named.
        zero_rows: The rows with time 0, which only a model with an atom at zero can use.
        exit: 1 for the bottom, 2 for the top, and 0 if unknown. None without that column.
        entry: The time that each subject had to exceed, or 0. None without that column.
        deadline: The time by which each had to end, or infinity. None without that column.
        cumulative: Whether the source's rewards were running totals.

    Example:
        >>> rows = rr.read_observations({"time": [3, 12, 5], "reward": [40, 95, 0]})
        >>> rows.take(rows.time > 3).reward.tolist()
        [95, 0]
    """

    _public: ClassVar[str] = """
        time reward has_reward event weights covariates index n_obs reward_unit columns exit
        entry deadline cumulative zero_rows stretches take until with_weights
    """

    time: np.ndarray | None
    totals: np.ndarray | None  # `reward` with 0 in a row that lacks one, as the recursions take it
    has_reward: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    covariates: pd.DataFrame
    reward_unit: Any
    columns: dict[str, Any]
    zero_rows: "Observations | None"
    source_positions: np.ndarray  # each row's position in the source, from 0
    source_rows: RowNames  # the names of all the source's rows, for messages
    exit: np.ndarray | None = None
    entry: np.ndarray | None = None
    deadline: np.ndarray | None = None
    readings: Readings | None = None  # what `stretches` is made of, given a subject column
    cumulative: bool = False
    # Those of "event", "weights", "subject" and "cumulative" that the table suggested, and that the
    # caller turned down.
    declined: tuple[str, ...] = ()
    calendar: Calendar | None = None  # how the source's dates became steps
    # For a list of reward columns: what `paid` gives, and each column's unit in that order.
    several: np.ndarray | None = None
    units: dict[Any, float] | None = None

    @property
    def reward(self) -> np.ndarray | None:
        """Counts of `reward_unit`: shape (n,), or (n, k) for a list of columns; or None.

        They are int64, unless one is fractional or is missing, and so NaN.
        """
        if self.totals is None or self.has_reward.all():
            return self.totals
        return self.paid if self.has_several_rewards else self.paid[:, 0]

    @property
    def paid(self) -> np.ndarray:
        """The totals as floats, with a column for each reward, and NaN where one was not seen."""
        if self.several is not None:
            return self.several
        return np.where(self.has_reward, 0 if self.totals is None else self.totals, np.nan)[:, None]

    @property
    def seen(self) -> np.ndarray:
        """Whether each row has each reward."""
        return ~np.isnan(self.paid)

    def with_totals(self, totals: np.ndarray, seen: np.ndarray) -> "Observations":
        """With these totals, of which some were `seen`. Both have a column for each reward."""
        if self.several is None:
            return replace(self, totals=totals[:, 0] * seen[:, 0], has_reward=seen[:, 0])
        several = np.where(seen, totals, np.nan)
        has_reward = np.asarray(seen.all(1) if self.has_several_rewards else seen[:, 0])
        reward = whole_if_possible(np.where(has_reward[:, None], totals, 0))
        reward = reward if self.has_several_rewards else whole_if_possible(reward[:, 0])
        return replace(self, totals=reward, has_reward=has_reward, several=several)

    def with_rewards(self, names: Sequence[str]) -> "Observations":
        """With just these reward columns, in this order. One that was not read is all unknown."""
        known = self.units or {self.columns["reward"]: self.reward_unit}
        places = [_place_of(name, list(known)) for name in names]
        of_columns = [*known.values(), 1.0]
        units = {name: of_columns[k] for name, k in zip(names, places, strict=True)}
        return self._with_columns(places, units, list(names), units)

    def of_reward(self, place: int) -> "Observations":
        """The rows as if this were their one reward. In `paid`, the others follow it."""
        if self.units is None:
            return self
        names = list(self.units)
        places = [place, *(k for k in range(len(names)) if k != place)]
        units = {names[k]: self.units[names[k]] for k in places}
        return self._with_columns(places, units, names[place], units[names[place]])

    def without_others(self) -> "Observations":
        """With no more in `paid` than `reward` shows."""
        if self.units is None or self.has_several_rewards:
            return self
        name = self.columns["reward"]
        return self._with_columns([0], {name: self.reward_unit}, name, self.reward_unit)

    def _with_columns(
        self, places: list[int], units: dict[Any, float], column: Any, unit: Any
    ) -> "Observations":
        def chosen(paid: np.ndarray) -> np.ndarray:
            return np.column_stack([paid, np.full(len(paid), np.nan)])[:, places]

        def again(rows: Observations) -> Observations:
            return rows._with_columns(places, units, column, unit)

        paid, readings = chosen(self.paid), self.readings
        if readings is not None:
            readings = Readings(readings.runs, again(readings.rows), chosen(readings.pooled))
        rows = replace(
            self,
            totals=paid if isinstance(column, list) else paid[:, 0],
            several=paid,
            units=units,
            reward_unit=unit,
            columns=self.columns | {"reward": column},
            readings=readings,
            zero_rows=None if self.zero_rows is None else again(self.zero_rows),
        )
        return rows.with_totals(np.nan_to_num(paid), ~np.isnan(paid))

    @property
    def stretches(self) -> "Observations":
        """A row for each reading: its own steps, reward and covariates, and its subject's weight.

        A stretch that is not a subject's last counts as censored.
        """
        # Rows that kept themselves would stay in memory until the next collection of cycles.
        return self if self.readings is None else self._of_readings

    @cached_property
    def _of_readings(self) -> "Observations":
        assert self.readings is not None
        subject, is_last = self.runs.owner, self.runs.is_last
        return replace(
            self.readings.rows,
            event=self.event[subject] & is_last,
            weights=self.weights[subject],
            exit=None if self.exit is None else self.exit[subject] * is_last,
        )

    @property
    def runs(self) -> Runs:
        """Which of the `stretches` are each subject's."""
        return Runs(np.ones(len(self), int)) if self.readings is None else self.readings.runs

    @property
    def has_histories(self) -> bool:
        """Whether some subject has several readings."""
        return len(self.stretches) > len(self)

    @property
    def is_itemised(self) -> np.ndarray:
        """Which subjects are taken reading by reading, and not as a row of totals.

        Beside those with several readings, so are those for which that costs nothing more.
        """
        counts, time = self.runs.counts, np.asarray(self.time)
        if self.readings is None or not (self.has_histories or time.max(initial=0) == 1):
            return np.zeros(len(self), bool)
        is_quick = (time == 1) | (~self.seen.any(1) & (time > 0) & (time <= counts.max()))
        return (counts > 1) | is_quick

    @property
    def shows_rewards(self) -> bool:
        """Whether any reward was seen: a total, or that of a stretch."""
        return bool(self.stretches.seen[:, : None if self.has_several_rewards else 1].any())

    @property
    def sides(self) -> np.ndarray:
        """`exit`, with every side unknown if there is no such column."""
        return np.full(len(self), Side.UNKNOWN) if self.exit is None else self.exit

    @property
    def window(self) -> Window:
        """`entry` and `deadline`, with no condition if there is no such column."""
        return Window.of(len(self), self.entry, self.deadline)

    @property
    def index(self) -> pd.Index:
        """The rows' labels in the source. A file's data rows are labelled from 0.

        With a subject column, they are the subjects' labels.
        """
        return self.covariates.index

    @property
    def decimal_comma(self) -> str | None:
        """If the source had decimal commas, its delimiter or else ""; and None if it had not."""
        attrs = self.covariates.attrs
        has_commas = (attrs.get(DECIMAL) or attrs.get(DECIMAL_HINT)) == ","
        return attrs.get(DELIMITER) or "" if has_commas else None

    @property
    def has_several_rewards(self) -> bool:
        """Whether the rewards have a column for each of several totals."""
        return self.totals is not None and self.totals.ndim > 1

    @property
    def n_obs(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        parts = [self.counted(len(self))]
        if self.readings is not None:
            parts[0] += f" with {len(self.stretches):,} readings"
        for role, values in (("time", self.time), ("reward", self.totals)):
            if values is not None:
                seen = values[self.has_reward] if role == "reward" else values
                span = f" from {seen.min():,} to {seen.max():,}" if seen.size else ""
                parts.append(f"{role} {show(self.columns[role])}{span}")
        if isinstance(self.reward_unit, dict):
            parts[-1] += f" in units of {listing(f'{x:g}' for x in self.reward_unit.values())}"
        elif self.reward_unit != 1:
            parts[-1] += f" in units of {self.reward_unit:g}"
        if self.totals is not None and not self.has_reward.all():
            parts.append(f"{np.sum(~self.has_reward):,} without a reward")
        if not self.event.all():
            parts.append(f"{np.sum(~self.event):,} censored")
        schemes = self.sides > 0, self.window.entry > 0, np.isfinite(self.window.deadline)
        for what, rows in zip(("a known exit", "late entry", "a deadline"), schemes, strict=True):
            if rows.any():
                parts.append(f"{rows.sum():,} with {what}")
        if (self.weights != 1).any():
            parts.append(f"total weight {self.n_obs:,.10g}")
        return f"Observations({', '.join(parts)})"

    def take(self, positions: ArrayLike) -> "Observations":
        """The rows at the positions, which may repeat, or under a mask; without `zero_rows`."""
        chosen = as_positions(positions, len(self))
        arrays = {name: values[chosen] for name, values in self.arrays().items()}
        readings = None if self.readings is None else self.readings.take(chosen)
        covariates = self.covariates.take(chosen)
        return replace(self, **arrays, covariates=covariates, zero_rows=None, readings=readings)

    def until(self, step: int) -> "Observations":
        """The histories as they stood at this step: with no later reading, and no later ending.

        A subject that had no reading or had not entered by then is left out.
        """
        step = checked_count(step, "step", least=1)
        if self.readings is None:
            raise DataError("Totals do not show what was paid by a step. That takes readings.")
        if self.window.steps_left(step).any():
            raise DataError("Subjects with a later deadline are in the data because they ended.")
        runs, own, pooled = self.readings
        ends = runs.before(np.asarray(own.time)) + own.time
        time = runs.max(ends * (ends <= step))
        if not (is_there := time > self.window.entry).any():
            raise DataError(f"No subject has a reading by step {step:,}.")
        kept, then = (ends <= step) & is_there[runs.owner], self.take(is_there)
        runs, own, pooled = Runs(runs.sum(1 * kept)[is_there]), own.take(kept), pooled[kept]
        is_whole = time[is_there] == then.time
        then = replace(
            then,
            time=time[is_there],
            event=then.event & is_whole,
            exit=None if then.exit is None else then.exit * is_whole,
            covariates=own.covariates.take(runs.lasts).set_axis(then.index),
            readings=Readings(runs, own, pooled),
            calendar=None,
        )
        if own.totals is None:
            return then
        # A running total that is known makes up for the gaps before it.
        paid = np.where(own.seen, own.paid, pooled)
        seen = ~np.isnan(paid[runs.lasts]) if self.cumulative else ~runs.any(np.isnan(paid))
        return then.with_totals(runs.sum(np.nan_to_num(paid)).astype(own.totals.dtype), seen)

    def as_totals(self) -> "Observations":
        """The subjects as if each had been read only once, with its last covariates."""
        return replace(self, readings=None)

    def as_new(self) -> "Observations":
        """Subjects who have just begun, with the covariates that these began with."""
        zeros = np.zeros(len(self), int)
        return replace(
            self.as_totals(),
            time=zeros,
            totals=zeros,
            several=None if self.several is None else 0 * self.several,
            event=zeros > 0,
            covariates=self.first_covariates,
            exit=None,
            entry=None,
            deadline=None,
        )

    @property
    def first_covariates(self) -> pd.DataFrame:
        """Each subject's covariates at its first reading."""
        return self.stretches.covariates.take(self.runs.firsts).set_axis(self.index)

    def changes(self, name: Hashable) -> np.ndarray:
        """For each stretch, whether a covariate differs from that of the one before."""
        codes, _ = Column.of(self.stretches.covariates, name).groups()
        return (codes != np.roll(codes, 1)) & ~self.runs.is_first

    def last_running_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The time and the count of each subject's last known running total, or else 0 and 0."""
        own, runs, name = self.stretches, self.runs, self.columns["reward"]
        if not self.cumulative or self.readings is None or not has_column(own.covariates, name):
            return np.zeros(len(self), int), np.zeros(len(self))
        unit = None if self.reward_unit == 1 else self.reward_unit
        paid = Paid.of(Column.of(own.covariates, name), unit)
        totals, time = paid.counted(paid.amounts), np.asarray(own.time)
        ends = np.where(np.isnan(totals), 0, runs.before(time) + time)
        return runs.max(ends), runs.max(np.nan_to_num(totals))

    def check_covariates(self, names: Iterable[str]) -> None:
        """Refuse a column of the outcome among these."""
        outcomes = [self.columns.get(role) for role in ("time", "reward", "event", "exit")]
        for name in names:
            if find_column(self.covariates, name) in [*outcomes, *(self.units or ())]:
                raise ParameterError(f"{show(name)} is part of the outcome, so it is no covariate.")

    def with_weights(self, weights: ArrayLike) -> "Observations":
        """The same rows with other weights."""
        if np.shape(weights) != (len(self),):
            raise DataError(f"Expected {len(self)} weights, got shape {np.shape(weights)}.")
        column = Column("weights", pd.Series(np.asarray(weights)), self.describe_rows)
        return replace(self, weights=read_weights(column))

    def describe_rows(self, positions: ArrayLike) -> str:
        """Name rows for a message, counting the source's data rows from 1; or name subjects."""
        chosen = as_positions(positions, len(self))
        if self.readings is not None:
            return name_subjects(self.index[chosen])
        return self.source_rows.describe(self.source_positions[chosen])

    def counted(self, count: int) -> str:
        """So many of these rows, in words."""
        return f"{count:,} {'row' if self.readings is None else 'subject'}{'s' * (int(count) != 1)}"

    def arrays(self) -> dict[str, Any]:
        """The fields that have an entry for each row."""
        return {name: getattr(self, name) for name in _PER_ROW if getattr(self, name) is not None}


def _place_of(name: str, labels: list[Any]) -> int:
    """The position of the label that answers to a name, or -1."""
    try:
        return labels.index(find_column(pd.DataFrame(columns=labels), name))
    except DataError:
        return -1
