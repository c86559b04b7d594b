"""How rows were observed: the side at which each left, and the window in which it had to end."""

import enum
from typing import NamedTuple

import numpy as np

from rrdph_jax.data.columns import Column, fold
from rrdph_jax.data.messages import show
from rrdph_jax.support import declining

SCHEMES = ("exit", "entry", "deadline")


class Side(enum.IntEnum):
    """Where a subject left an IEM."""

    UNKNOWN = 0
    BOTTOM = 1
    TOP = 2


class Window(NamedTuple):
    """Each subject is in the data only because entry < its time <= deadline.

    An entry of 0 and an infinite deadline are no conditions.
    """

    entry: np.ndarray
    deadline: np.ndarray

    @classmethod
    def of(cls, size: int, entry: np.ndarray | None, deadline: np.ndarray | None) -> "Window":
        """The window of so many rows. An entry or a deadline that is None is no condition."""
        return cls(
            np.zeros(size, np.int64) if entry is None else entry,
            np.full(size, np.inf) if deadline is None else deadline,
        )

    @property
    def binds(self) -> np.ndarray:
        """Whether each row has a condition."""
        return (self.entry > 0) | np.isfinite(self.deadline)

    def steps_left(self, time: np.ndarray | int) -> np.ndarray:
        """From this time to each deadline; 0 where there is none, or it has passed."""
        return np.where(np.isinf(self.deadline), 0, self.deadline - time).clip(0).astype(np.int64)


def read_events(column: Column) -> np.ndarray:
    """1 where a row ended, 0 where it is censored, and NaN where that is missing."""
    advice = f" If the column tells of no endings, give {declining('event')}."
    return column.truths(advice=advice if fold(column.name) == "event" else "")


def read_exits(column: Column) -> np.ndarray:
    """Each row's `Side`."""
    is_top = column.truths({"top": 1.0, "bottom": 0.0})
    return np.where(np.isnan(is_top), Side.UNKNOWN, Side.BOTTOM + is_top).astype(np.int64)


def read_entries(column: Column) -> np.ndarray:
    """Whole numbers of steps, with 0 where a cell is empty."""
    return np.nan_to_num(column.times()).astype(np.int64)


def read_deadlines(column: Column) -> np.ndarray:
    """Whole numbers of steps as floats, and infinite where a cell is empty."""
    return np.nan_to_num(column.times(may_be_infinite=True), nan=np.inf, posinf=np.inf)


READERS = {"exit": read_exits, "entry": read_entries, "deadline": read_deadlines}


def check_agreement(
    columns: dict[str, Column], values: dict[str, np.ndarray], time: np.ndarray, event: np.ndarray
) -> None:
    """Refuse a row whose columns contradict each other. Both dicts are keyed by the roles.

    `time` and `event` are NaN where they are missing.
    """
    own_time = f"the row's time in {show(columns['time'].name)}"
    if "entry" in values:
        columns["entry"].refuse(
            (values["entry"] > 0) & (time <= values["entry"]),
            f"is not below {own_time}. A subject is in the data because its time exceeds its "
            "entry, and both count from its start.",
        )
    if "deadline" in values:
        columns["deadline"].refuse(
            time > values["deadline"],
            f"is below {own_time}. A subject is in the data because it had ended by its deadline.",
        )
        columns["deadline"].refuse(
            (event == 0) & np.isfinite(values["deadline"]),
            "says that the subject had ended, but the row is censored. Leave that cell empty.",
        )
    if "exit" in values:
        columns["exit"].refuse(
            (event == 0) & (values["exit"] != Side.UNKNOWN),
            "says how the subject ended, but the row is censored. Leave that cell empty.",
        )
