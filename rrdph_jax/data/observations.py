"""Checked outcomes with their covariates, and the rules for which rows count."""

import sys
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrdph_jax.data.cells import typed_alone
from rrdph_jax.data.columns import EXACT_LIMIT, Column, find_column
from rrdph_jax.data.files.tables import read_rows
from rrdph_jax.data.messages import RowNames, as_positions, listing, show, warn
from rrdph_jax.data.schemes import READERS, SCHEMES, Side, Window, check_agreement
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.options import option, reading_option, setting

_PER_ROW = ("time", "reward", "has_reward", "event", "weights", "source_positions", *SCHEMES)


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The rows of a data set, as `read_observations` returns them.

    Attributes:
        time: Steps, int64 of shape (n,). None for MDPH data.
        reward: Counts of `reward_unit`, int64 of shape (n,), or (n, k) for a list of columns;
            0 where missing. None for times alone. It is float64 if some total is fractional, which
            only the gamma law takes.
        has_reward: Whether the row's reward was seen.
        event: True where the process ended, false where the row is right-censored.
        weights: Frequencies, float64.
        covariates: All the source's columns, for these rows.
        reward_unit: The size of one count, in the source's unit.
        columns: The source's column for "time", "reward", "event" and "weights", or None.
            For a list of reward columns it is a list. It has "exit", "entry" and "deadline" too,
            if they were named.
        zero_rows: The rows with time 0, which only a model with an atom at zero can use.
        source_positions: Each row's position in the source, from 0.
        source_rows: The names of all the source's rows, for messages.
        exit: 1 for the bottom, 2 for the top, and 0 if unknown. None without that column.
        entry: The time that each subject had to exceed, or 0. None without that column.
        deadline: The time by which each had to end, or infinity. None without that column.

    Example:
        >>> rows = rr.read_observations({"time": [3, 12, 5], "reward": [40, 95, 0]})
        >>> rows.take(rows.time > 3).reward.tolist()
        [95, 0]
    """

    time: np.ndarray | None
    reward: np.ndarray | None
    has_reward: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    covariates: pd.DataFrame
    reward_unit: float
    columns: dict[str, Any]
    zero_rows: "Observations | None"
    source_positions: np.ndarray
    source_rows: RowNames
    exit: np.ndarray | None = None
    entry: np.ndarray | None = None
    deadline: np.ndarray | None = None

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
        """The rows' labels in the source. A file's data rows are labelled from 0."""
        return self.covariates.index

    @property
    def has_several_rewards(self) -> bool:
        """Whether the rewards have a column for each of several totals."""
        return self.reward is not None and self.reward.ndim > 1

    @property
    def n_obs(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        parts = [_count_rows(len(self))]
        for role, values in (("time", self.time), ("reward", self.reward)):
            if values is not None:
                seen = values[self.has_reward] if role == "reward" else values
                span = f" from {seen.min():,} to {seen.max():,}" if seen.size else ""
                parts.append(f"{role} {show(self.columns[role])}{span}")
        if self.reward_unit != 1:
            parts[-1] += f" in units of {self.reward_unit:g}"
        if self.reward is not None and not self.has_reward.all():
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
        arrays = {name: values[chosen] for name, values in self._arrays().items()}
        return replace(self, **arrays, covariates=self.covariates.take(chosen), zero_rows=None)

    def with_weights(self, weights: ArrayLike) -> "Observations":
        """The same rows with other weights."""
        if np.shape(weights) != (len(self),):
            raise DataError(f"Expected {len(self)} weights, got shape {np.shape(weights)}.")
        column = Column("weights", pd.Series(np.asarray(weights)), self.describe_rows)
        return replace(self, weights=_read_weights(column))

    def with_whole_rewards(self) -> "Observations":
        """The same rows for a law of counts, which refuses a fractional total."""
        if self.reward is None or self.reward.dtype.kind != "f":
            return self
        suits_gamma = not self._zero_totals()[self.weights > 0].any()
        other_way = f" Or take them as they are, with {_law('gamma')}." if suits_gamma else ""
        _check_whole(self._reward_column(), self.reward, other_way)
        return replace(self, reward=self.reward.astype(np.int64))

    def with_real_rewards(self) -> "Observations":
        """The same rows for the gamma law, which refuses a total of 0."""
        if self.reward is None or self.has_several_rewards:
            return self
        if self.reward_unit != 1:
            raise DataError(
                f"The gamma law takes totals as they are. Leave out {option('reward_unit')}. For "
                "another unit, divide the column itself."
            )
        zero = self._zero_totals()
        self._reward_column().refuse(
            zero & (self.weights > 0),
            f"is 0, which a gamma total never is. Use {_law('negative_binomial')}, with the "
            f"option {reading_option('reward_unit')} if the totals are fractional.",
        )
        return replace(self, reward=self.reward.astype(float), has_reward=self.has_reward & ~zero)

    def _zero_totals(self) -> np.ndarray:
        return self.has_reward & (self.reward == 0) & (np.asarray(self.time, float) > 0)

    def _reward_column(self) -> Column:
        return Column(self.columns["reward"], pd.Series(self.reward), self.describe_rows)

    def describe_rows(self, positions: ArrayLike) -> str:
        """Name rows for a message, counting the source's data rows from 1."""
        return self.source_rows.describe(self.source_positions[as_positions(positions, len(self))])

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PER_ROW if getattr(self, name) is not None}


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

    Returns:
        The checked rows.

    Raises:
        DataError: The source, a column or a cell cannot be used. The message names it.
        ParameterError: An option is not valid.

    Example:
        >>> read_observations({"time": [3, 12], "reward": [40, 95]})
        Observations(2 rows, time 'time' from 3 to 12, reward 'reward' from 40 to 95)
    """
    unit = _check_reward_unit(reward_unit)
    several = isinstance(reward, list | tuple | pd.Index)
    reward_names: list[Any] = [] if reward is None else list(reward) if several else [reward]
    named = zip(SCHEMES, (exit, entry, deadline), strict=True)
    schemes = {role: name for role, name in named if name is not None}
    names = [x for x in (time, *reward_names, event, weights, *schemes.values()) if x is not None]
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise ParameterError("time, reward, event and the like take names of columns, not values.")
    if time is None and schemes:
        raise ParameterError(f"{option(next(iter(schemes)))} needs a time column.")
    if time is None and not reward_names:
        raise ParameterError("Name a time column, a reward column, or both.")
    if unit is not None and not reward_names:
        raise ParameterError(f"{option('reward_unit')} was given, but no reward column.")
    frame, rows = read_rows(source, encoding, delimiter, decimal, sheet, names)
    column: dict[Any, Column] = {name: Column.of(frame, name, rows.describe) for name in names}
    size = len(frame)
    if not size:
        raise DataError("The table has no data rows.")

    times = None if time is None else column[time].times()
    rewards = [_read_rewards(column[name], unit) for name in reward_names]
    if several or time is None:
        # Only an MDPH can take these, and it counts.
        for name, values in zip(reward_names, rewards, strict=True):
            _check_whole(column[name], values)
    events = np.ones(size) if event is None else column[event].truths()
    observed = {role: READERS[role](column[name]) for role, name in schemes.items()}
    if times is not None:
        by_role = {role: column[name] for role, name in (schemes | {"time": time}).items()}
        check_agreement(by_role, observed, times, events)
    has_reward = np.zeros(size, dtype=bool)
    counts = None
    if rewards:
        has_reward = ~np.isnan(np.sum(rewards, axis=0))
        counts = np.where(has_reward[:, None], np.column_stack(rewards), 0)
        counts = counts if np.any(counts % 1) else counts.astype(np.int64)
    labels: dict[Any, Any] = {None: None} | {name: column[name].name for name in names}
    everything = Observations(
        time=None if times is None else np.nan_to_num(times).astype(np.int64),
        reward=counts if several or counts is None else counts[:, 0],
        has_reward=has_reward,
        event=events == 1,
        weights=np.ones(size) if weights is None else _read_weights(column[weights]),
        covariates=frame,
        reward_unit=unit or 1.0,
        columns={
            "time": labels[time],
            "reward": [labels[name] for name in reward_names] if several else labels[reward],
            "event": labels[event],
            "weights": labels[weights],
            **{role: labels[name] for role, name in schemes.items()},
        },
        zero_rows=None,
        source_positions=np.arange(size),
        source_rows=rows,
        **observed,
    )

    # Without a time, a row has nothing to count through but all of its rewards.
    needed = dict(zip(reward_names, rewards, strict=True)) if times is None else {time: times}
    gaps = {labels[name]: np.isnan(values) for name, values in needed.items()}
    if event is not None:
        gaps[labels[event]] = np.isnan(events)
    return _leave_out(everything, gaps, np.zeros(size, dtype=bool) if times is None else times == 0)


def as_observations(source: object) -> Observations:
    """Observations as they are; any other source read with the default column names."""
    return source if isinstance(source, Observations) else read_observations(source)


def rows_for_model(
    data: Observations, *, variables: Iterable[str] = (), atom_at_zero: bool = False
) -> Observations:
    """The rows that a model can use, given its covariates and whether time 0 is possible."""
    if atom_at_zero and data.zero_rows is not None:
        data = _with_zero_rows(data, data.zero_rows)
    if not len(data):
        raise DataError("No row is left: every time is 0, and the model has no atom at zero.")
    labels = [find_column(data.covariates, name) for name in variables]
    gaps = {label: _gaps(data, label) for label in labels}
    data = _leave_out(data, gaps, np.zeros(len(data), dtype=bool))
    if not data.weights.any():
        raise DataError("No row is left: every weight is 0.")
    return data


def _gaps(data: Observations, label: Hashable) -> np.ndarray:
    """The rows that have no value in a column."""
    gaps = data.covariates[label].isna().to_numpy(copy=True)
    counted = data.weights > 0
    if not counted.all():
        # Among numbers "None" is a gap, even if a word in a row of weight 0 kept the column text.
        gaps[counted] = typed_alone(data.covariates, counted, [label])[label].isna()
    return gaps


def _leave_out(
    data: Observations, gaps: dict[Hashable, np.ndarray], zero: np.ndarray
) -> Observations:
    """Drop the rows with a gap and set aside those with time 0, under one warning."""
    dropped = np.zeros(len(data), dtype=bool)
    reasons = []
    for label, gap in gaps.items():
        if (new := gap & ~dropped).any():
            reasons.append(
                f"{_count_rows(new.sum())} with no value in column {show(label)}: "
                f"{data.describe_rows(new)}"
            )
            dropped |= new
    if dropped.all():
        raise DataError(f"No row is left after leaving out {listing(reasons, len(reasons))}.")
    zero = zero & ~dropped
    sentences = [f"Left out {reason}." for reason in reasons]
    if zero.any():
        sentences.append(
            f"Set aside {_count_rows(zero.sum())} with time 0 in column "
            f"{show(data.columns['time'])}: {data.describe_rows(zero)}. "
            "Such rows are left out unless the model has an atom at zero."
        )
    if not sentences:
        return data
    warn(" ".join(sentences))
    zero_rows = data.take(zero) if zero.any() else data.zero_rows
    return replace(data.take(~(dropped | zero)), zero_rows=zero_rows)


def _with_zero_rows(data: Observations, zero_rows: Observations) -> Observations:
    extra = zero_rows._arrays()
    arrays: dict[str, Any] = {
        name: np.concatenate([values, extra[name]]) for name, values in data._arrays().items()
    }
    frames = [part.covariates for part in (data, zero_rows) if len(part)]
    joined = replace(data, **arrays, covariates=pd.concat(frames))
    return joined.take(np.argsort(joined.source_positions, kind="stable"))


def _law(name: str) -> str:
    """The option that asks for a law, as `fit` spells it and as `select_model` does."""
    return f"{setting('law', name)} (to select a model, {setting('laws', name)})"


def _count_rows(count: int) -> str:
    return f"{count:,} row{'s' * (int(count) != 1)}"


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


def _check_whole(column: Column, rewards: np.ndarray, other_way: str = "") -> None:
    """Refuse fractional totals, for a model that counts."""
    column.refuse(
        rewards % 1 > 0,
        "is not a whole number. Rewards are counts: give the option "
        f"{reading_option('reward_unit')}, such as 1 or 0.01, to round them to multiples of it."
        f"{other_way}",
    )


def _read_weights(column: Column) -> np.ndarray:
    weights = column.amounts()
    column.refuse(np.isnan(weights), "is missing. Every row needs a weight, even if it is 0.")
    column.refuse(weights >= EXACT_LIMIT, "is too large for a weight.")
    return weights
