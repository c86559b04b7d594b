"""Dates as people write them, and the periods of a calendar that hold them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from rrdph_jax.data.cells import label_of
from rrdph_jax.data.columns import Column
from rrdph_jax.data.messages import listing, show
from rrdph_jax.data.numerals import NO_NUMBER
from rrdph_jax.support import ParameterError, option, reading_option

PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
GAPS = "zero", "unknown", "included"
INSTANT, NO_DATE = np.timedelta64(1, "us"), np.datetime64("NaT", "us")

_ZONE = r"(:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?) ?(?:Z|[A-Z]{3,4})? ?(?:[-+]\d\d(?::?\d\d)?)?$"
_DAY_AND_MONTH = r"^(\d\d?)([-./])(\d\d?)[-./](\d\d(?:\d\d)?)\b"
# Databases write the year 9999 for "not yet".
_NOT_YET = r"^9999|(?:[-/ ]|\.\d\d\.)9999\b"
# pandas would make up the year of anything else.
_HAS_A_YEAR = r"(?:^|\D)\d{4}(?:\D|$)|^\d\d?[-./ ]\w+[-./ ]\d\d\b"


@dataclass(frozen=True)
class Calendar:
    """How a table's dates become steps. The first attributes are options of `read_observations`.

    Attributes:
        event: The source's column; or else whether all have ended, if the caller said.
        closing: The first instant after `until`.
        is_day_first: What the table showed of dates such as 01/02/2026, for later ones.
        steps: The name of the column of times that is made.
        ended: The name of the column of events that is made.
        last: The number of the last whole period that the table tells of.
        remark: What the table had after that.
    """

    step: str
    start: Any = None
    end: Any = None
    time: Any = None
    event: Any = None
    gaps: str | None = None
    date_format: str | None = None
    closing: str | None = None
    is_day_first: bool | None = None
    steps: str = ""
    ended: str = ""
    last: int | None = None
    remark: str = ""

    def __post_init__(self) -> None:
        if self.step not in PERIODS and not self.length >= pd.Timedelta(seconds=1):
            raise ParameterError(
                f"{option('step')} must be one of {listing(map(show, PERIODS))}, or a fixed length "
                f"of a second or more, such as '6h'; got {show(self.step)}."
            )
        if self.gaps not in (None, *GAPS):
            known = listing(map(show, GAPS))
            raise ParameterError(f"{option('gaps')} must be one of {known}; got {show(self.gaps)}.")

    @property
    def length(self) -> Any:
        """That of a fixed step, or else NaT."""
        has_unit = re.fullmatch(r"[\d.]+ ?(s|sec\w*|min\w*|h|hours?|D|days?|W)", self.step)
        return pd.to_timedelta(self.step, errors="coerce") if has_unit else pd.NaT

    @property
    def clock(self) -> Any:
        """The column without which a table is not dated."""
        return self.start if self.time is None else self.time

    @property
    def columns(self) -> list[Any]:
        """All the source's columns that it reads."""
        named = self.start, self.end, self.time, self.event
        return [x for x in named if not isinstance(x, bool | None)]

    def periods_of(self, dates: np.ndarray) -> np.ndarray:
        """The number of each date's period, as a float. It is NaN for no date."""
        if self.step in PERIODS:
            numbers = pd.DatetimeIndex(dates).to_period(PERIODS[self.step]).asi8
        else:
            numbers = dates.astype(np.int64) // (self.length // INSTANT)
        return np.where(np.isnat(dates), np.nan, numbers)

    def named(self, periods: np.ndarray) -> pd.Index:
        """The periods of these numbers; or for a fixed step, their first instants."""
        if self.step in PERIODS:
            return pd.PeriodIndex.from_ordinals(periods.astype(np.int64), freq=PERIODS[self.step])
        return pd.DatetimeIndex(
            (periods.astype(np.int64) * (self.length // INSTANT)).view("M8[us]")
        )

    def closing_at(self, until: object) -> str:
        """`closing`. A day, a month, a quarter or a year counts whole."""
        text = label_of(until)
        if re.fullmatch(r"\d{4}(-(0[1-9]|1[012])|-?Q[1-4])?", text):
            return str((pd.Period(text) + 1).asfreq("D", "start"))
        (date,), _ = self.dates(Column(option("until"), pd.Series([text]), lambda _: "its value"))
        if np.isnat(date):
            raise ParameterError(f"{option('until')} must be a date; got {show(until)}.")
        is_instant = ":" in text and self.length < pd.Timedelta(days=1)
        return str(date + INSTANT if is_instant and "23:59" not in text else just_after(date))

    def dates(self, column: Column) -> tuple[np.ndarray, bool | None]:
        """The cells as the clock showed them, in any zone; and whether they have the day first."""
        if column.values.dtype.kind == "M" and not isinstance(column.values.dtype, pd.ArrowDtype):
            dates = column.values.dt.tz_localize(None).to_numpy("M8[us]", na_value=NO_DATE)
            return np.where(dates < np.datetime64("9999"), dates, NO_DATE), None
        cells = column.written
        text = pd.Series(list(map(_as_text, cells.distinct)), dtype="string[pyarrow]")
        is_empty = text.str.lower().isin([*NO_NUMBER, "nat"]) | text.str.contains(_NOT_YET)
        is_left, text = ~is_empty.to_numpy(bool), text.str.replace(_ZONE, r"\1", regex=True)
        dates, is_day_first = np.full(len(text), NO_DATE), None

        def read(chosen: np.ndarray, form: str | None) -> None:
            options = {"format": form, "dayfirst": bool(is_day_first), "errors": "coerce"}
            found = pd.to_datetime(text[chosen], utc=True, **options).dt.tz_localize(None)
            dates[chosen] = found.to_numpy("M8[us]")
            is_left[:] &= np.isnat(dates)

        def matching(pattern: str) -> np.ndarray:
            return is_left & text.str.contains(pattern).to_numpy(bool)

        if self.date_format is not None:
            read(is_left.copy(), re.sub(r" ?(%[zZ]|(?<!%)Z)$", "", self.date_format))
        years = matching(r"^\d{3,4}$") & (self.step == "year")
        dates[years] = (text[years].to_numpy(int) - 1970).astype("M8[Y]")
        is_left &= ~years
        read(matching(r"^\d{4}[-/.]\d|^\d{8}(?:T|$)"), "ISO8601")
        if self.date_format is None and (others := matching(_HAS_A_YEAR) & matching(r"\D")).any():
            is_day_first = self._is_day_first(column, text.where(others, ""))
            form = guess_datetime_format(text[others].iloc[0], bool(is_day_first))
            read(others, form or "mixed")
            read(others & is_left, "mixed")
        column.refuse(
            cells.rows(is_left),
            f"cannot be read as a date. Give its form with the option "
            f"{reading_option('date_format')}, such as '%d.%m.%Y'.",
        )
        return dates[cells.codes], is_day_first

    def _is_day_first(self, column: Column, text: pd.Series) -> bool | None:
        """What these distinct cells show. It is an error if that leaves one of them in doubt."""
        parts = text.str.extract(_DAY_AND_MONTH)
        one, other = (parts[k].astype(float).to_numpy(na_value=np.nan) for k in (0, 2))
        shown = [k == 0 for k, x in enumerate((one, other)) if np.any(x > 12)]
        found = shown[0] if len(shown) == 1 else None if shown else self.is_day_first
        may_be_year = ((parts[1] == "-") & (parts[3].str.len() == 2)).fillna(False).to_numpy(bool)
        in_doubt = (np.abs(one - other) > 0) if found is None else may_be_year & found
        column.refuse(
            column.written.rows(in_doubt),
            "is ambiguous: the column does not show which part is the day. Give the option "
            f"{reading_option('date_format')}, such as '%d/%m/%Y' or '%m/%d/%Y'.",
        )
        return found


def just_after(dates: np.ndarray) -> np.ndarray:
    """The first instant after each. One with no time of day, or in its last minute, is a day."""
    days = dates.astype("M8[D]")
    is_day = (dates == days) | (dates - days >= np.timedelta64(24 * 60 - 1, "m"))
    return np.where(is_day, days + np.timedelta64(1, "D"), dates + INSTANT)


def _as_text(cell: object) -> str:
    if isinstance(cell, str) and re.fullmatch(r"\d{4}-?Q[1-4]", cell):
        cell = pd.Period(cell)
    return str(cell.start_time) if isinstance(cell, pd.Period) else label_of(cell)
