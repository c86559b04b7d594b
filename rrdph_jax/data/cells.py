"""Cells as text: trimmed, named as labels, and listed once each."""

import re
import sys
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow

from rrdph_jax.data.messages import show
from rrdph_jax.data.numerals import Readings, read_numbers

# The hint of a table whose columns disagree about the decimal mark, or may use either.
UNCLEAR = "unclear"
# Ends the text that stands in for a workbook's formula which has no result.
UNCALCULATED = " (never calculated)"
# What Arrow and pandas raise for cells that Python cannot hold, such as a date after the year 9999,
# a time in an unknown zone, or text that is not UTF-8.
UNREADABLE = (pyarrow.ArrowException, ValueError, OverflowError, KeyError, NotImplementedError)

_INVISIBLE = re.compile("[\x00\u200b\ufeff]|\x1b\\[[0-9;]*m")


def why_unreadable(values: pd.Series, error: Exception) -> str:
    """The message for a column whose cells raised one of `UNREADABLE`."""
    return (
        f"Column {show(values.name)} has cells of type {values.dtype} that cannot be read "
        f"({error}). Store it as numbers or as UTF-8 text, or leave it out."
    )


def trim(text: str) -> str:
    """Remove stray spaces and invisible characters, and compose accents."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()


def fold(name: object) -> str:
    """A name without its letter case and spaces."""
    return "".join(trim(str(name)).casefold().split())


def label_of(cell: object) -> str:
    """A cell as the name of a category, so that 1, 1.0 and "1" are one category."""
    if isinstance(cell, str | bytes):
        return str(_tidied(cell))
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | int | np.integer):
        return str(int(float(cell))) if float(cell).is_integer() else str(cell)
    return str(cell)


class Cells:
    """A column as its distinct trimmed cells, so that each is read only once.

    Attributes:
        distinct: The cells. A missing one is "".
        codes: For each row, the position of its cell in `distinct`.
    """

    def __init__(self, distinct: list, codes: np.ndarray) -> None:
        self.distinct = distinct
        self.codes = codes

    @classmethod
    def of(cls, values: pd.Series | np.ndarray) -> "Cells":
        """List a column's cells. Raises TypeError or one of `UNREADABLE` if that cannot be done."""
        if isinstance(values, pd.Series) and values.dtype.kind == "f":
            # pandas cannot list floats of every width.
            values = values.to_numpy(dtype=float, na_value=np.nan)
        elif isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype):
            # From a Series, pandas makes an index, whose search for a type can overflow.
            values = values.to_numpy() if values.dtype.kind in "OS" else values
        codes, found = pd.factorize(values)
        distinct = found.tolist()
        if found.dtype.kind not in "biuf":
            distinct = _tidied_cells(distinct)
        if (codes < 0).any():
            codes = np.where(codes < 0, len(distinct), codes)
            distinct.append("")
        return cls(distinct, codes)

    @cached_property
    def readings(self) -> Readings:
        """The numbers that the distinct cells may be."""
        return read_numbers(self.distinct)

    def rows(self, flags: Iterable[object]) -> np.ndarray:
        """Spread a truth value for each distinct cell over the rows."""
        return np.fromiter(flags, dtype=bool, count=len(self.distinct))[self.codes]

    def shown_mark(self, given: str | None, hint: str | None) -> str | None:
        """The decimal mark that the user gave, or that the column or its table gives a sign of."""
        return given or self.readings.mark or (None if hint == UNCLEAR else hint)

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


def _tidied_cells(cells: list) -> list:
    try:
        joined = "".join(cells)
    except TypeError:
        return list(map(_tidied, cells))
    # One look at the whole column is much quicker than one at each cell.
    return list(map(str.strip if joined.isascii() and joined.isprintable() else trim, cells))


def _tidied(cell: object) -> object:
    if isinstance(cell, str):
        return trim(cell)
    if isinstance(cell, bytes):
        # HDF5 and FITS keep text as bytes.
        return trim(cell.decode("utf-8", "backslashreplace"))
    if isinstance(cell, int) and abs(cell) > sys.float_info.max:
        # Python refuses to print a very long integer, and pandas to look for its type.
        return Decimal(cell)
    return cell
