"""Finds columns by name and reads their cells as numbers, events or labels."""

import re
import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from rrdph_jax.data.messages import listing, show, suggest
from rrdph_jax.data.numerals import NO_NUMBER, Readings, read_numbers
from rrdph_jax.errors import DataError

# Keys of `DataFrame.attrs`: the decimal mark that the user gave, and the one that the table's
# other columns suggest. Columns that were left as text need them when they are used.
DECIMAL = "rrdph_decimal"
DECIMAL_HINT = "rrdph_decimal_hint"
UNCLEAR = "unclear"

# From here on, float64 cannot tell neighbouring integers apart.
EXACT_LIMIT = 2**53

_INVISIBLE = re.compile("[\x00\u200b\ufeff]|\x1b\\[[0-9;]*m")
_TRUTH = {
    **dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["0", "0.0", "0,0", "false", "f", "no", "n"], 0.0),
}


def trim(text: str) -> str:
    """Remove stray spaces and invisible characters, and compose accents."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()


def fold(name: object) -> str:
    """A name without its letter case and spaces."""
    return "".join(trim(str(name)).casefold().split())


def find_column(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """The label of the column called `name`: exactly, or else apart from case and spaces."""
    labels = frame.columns.tolist()
    found = [label for label in labels if label == name]
    found = found or [label for label in labels if fold(label) == fold(name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(
            f"{len(found)} columns answer to the name {show(name)}: "
            f"{listing(map(show, found))}. Rename all but one."
        )
    known = f"The columns are {listing(map(show, labels), 25)}." if labels else "There are none."
    raise DataError(f"There is no column {show(name)}.{suggest(str(name), labels)} {known}")


def label_of(cell: object) -> str:
    """A cell as the name of a level, so that 1, 1.0 and "1" are one level."""
    if isinstance(cell, str):
        return trim(cell)
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | int | np.integer):
        return str(int(float(cell))) if float(cell).is_integer() else str(cell)
    return str(cell)


class Cells:
    """A column as its distinct trimmed cells, so that each is read only once."""

    def __init__(self, values: pd.Series | np.ndarray) -> None:
        codes, distinct = pd.factorize(values)
        self.distinct = [trim(c) if isinstance(c, str) else c for c in distinct.tolist()]
        if (codes < 0).any():
            codes = np.where(codes < 0, len(self.distinct), codes)
            self.distinct.append("")
        self.codes: np.ndarray = codes

    @cached_property
    def readings(self) -> Readings:
        return read_numbers(self.distinct)

    def decimal_mark(self, given: str | None, hint: str | None) -> str | None:
        """The mark to read the column with, or None if that would be a guess."""
        readings = self.readings
        if given or readings.mark:
            return given or readings.mark
        if not readings.ambiguous.any():
            return "."
        if hint:
            return None if hint == UNCLEAR else hint
        # With no sign of decimal commas, 1.234 is as programs write it. But no program that
        # writes 35 for a whole number keeps the zeros of 1.200.
        doubtful = [str(self.distinct[i]) for i in np.flatnonzero(readings.ambiguous)]
        whole = (readings.point == readings.comma) & (readings.point != 0)
        padded = whole.any() and any(cell.endswith("0") for cell in doubtful)
        return None if padded or any("," in cell for cell in doubtful) else "."


@dataclass(frozen=True, eq=False)
class Column:
    """A column in use. Whatever is wrong with a cell is an error that names its row."""

    name: Hashable
    values: pd.Series
    describe_rows: Callable[[np.ndarray], str]

    @classmethod
    def of(
        cls, frame: pd.DataFrame, name: Hashable, describe_rows: Callable[[np.ndarray], str]
    ) -> "Column":
        label = find_column(frame, name)
        return cls(label, frame[label], describe_rows)

    @cached_property
    def cells(self) -> Cells:
        try:
            return Cells(self.values)
        except (TypeError, NotImplementedError):
            raise DataError(
                f"Column {show(self.name)} holds lists or other objects, not single values."
            ) from None

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise a DataError about the rows under the mask, if there are any."""
        if bad.any():
            cell = self.values.iloc[int(np.argmax(bad))]
            subject = "the cell" if pd.isna(cell) or not label_of(cell) else show(cell)
            raise DataError(
                f"Column {show(self.name)}, {self.describe_rows(bad)}: {subject} {problem}"
            )

    def numbers(self, advice: str = "") -> np.ndarray:
        """The cells as float64, NaN where missing."""
        kind = self.values.dtype.kind
        if kind in "biuf":
            return self.values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if kind in "mM":
            raise DataError(
                f"Column {show(self.name)} holds dates or durations. Turn them into numbers "
                "first, such as a count of days or months."
            )
        cells, attrs = self.cells, self.values.attrs
        readings, codes = cells.readings, cells.codes
        unreadable = ~(readings.is_number | readings.missing)
        self.refuse(unreadable[codes], f"cannot be read as a number like the others.{advice}")
        mark = cells.decimal_mark(attrs.get(DECIMAL), attrs.get(DECIMAL_HINT))
        if mark is None:
            self.refuse(
                readings.ambiguous[codes],
                "is ambiguous: its mark may separate thousands or decimals. "
                "Give the decimal mark with the option decimal, as '.' or ','.",
            )
        values = readings.under(mark)
        self.refuse(
            (np.isnan(values) & ~readings.missing)[codes],
            f"is not a number with {mark!r} as the decimal mark. Write the whole column one "
            "way, or give its mark with the option decimal.",
        )
        return values[codes]

    def truths(self) -> np.ndarray:
        """Yes/no cells as 1 and 0, NaN where missing."""
        if self.values.dtype.kind in "biuf":
            values = self.numbers()
            bad = ~(np.isnan(values) | (values == 0) | (values == 1))
        else:
            words = [label_of(cell).lower() for cell in self.cells.distinct]
            values = np.array([_TRUTH.get(word, np.nan) for word in words])[self.cells.codes]
            missing = np.array([word in NO_NUMBER - {"none"} for word in words], dtype=bool)
            bad = np.isnan(values) & ~missing[self.cells.codes]
        self.refuse(bad, "is not one of 1/0, true/false and yes/no.")
        return values
