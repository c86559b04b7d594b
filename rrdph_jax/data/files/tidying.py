"""Gives columns of text their types. A column in doubt stays text, and fails only if used."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import UNCLEAR, Cells
from rrdph_jax.data.numerals import NO_NUMBER, is_number

# "None" is not here: in a column of text it is usually a level.
_NO_TEXT = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})
# Codes such as 007, and identifiers too long for a float, would not survive as numbers.
_CODE = re.compile(r"^(?:0[0-9]+|-?[0-9]{16,})$", re.MULTILINE)
_GLANCE = 100


def tidy_columns(
    columns: Sequence[Cells],
    *,
    decimal: str | None,
    hint: str | None = None,
    delimiter: str | None = None,
    from_file: bool = False,
) -> tuple[list[pd.Series], str | None]:
    """The typed columns, and the decimal mark that the table as a whole suggests."""
    numeric = [_is_numeric(cells) for cells in columns]
    marks = {cells.readings.mark for cells, yes in zip(columns, numeric, strict=True) if yes}
    marks = (marks | {hint}) - {None}
    if delimiter == ",":
        # Where the comma is the decimal mark, spreadsheets separate fields with semicolons.
        marks.add(".")
    if len(marks) > 1 or (not marks and delimiter == ";"):
        marks = {UNCLEAR}
    hint = next(iter(marks), None)
    typed = []
    for cells, yes in zip(columns, numeric, strict=True):
        numbers = _as_numbers(cells, decimal, hint) if yes else None
        typed.append(_as_text(cells, from_file) if numbers is None else numbers)
    return typed, hint


def _is_numeric(cells: Cells) -> bool:
    glance = cells.distinct[:_GLANCE]
    if not all(is_number(cell) or str(cell).lower() in NO_NUMBER for cell in glance):
        return False
    readings = cells.readings
    return bool(readings.is_number.any() and (readings.is_number | readings.missing).all())


def _as_numbers(cells: Cells, decimal: str | None, hint: str | None) -> pd.Series | None:
    mark = cells.decimal_mark(decimal, hint)
    values = cells.readings.under(mark)
    if mark is None or (np.isnan(values) & ~cells.readings.missing).any():
        return None
    whole = values == np.rint(values)
    if _CODE.search("\n".join(str(cells.distinct[i]) for i in np.flatnonzero(whole).tolist())):
        return None
    if whole.all() and np.abs(values).max() < 1e15:
        values = values.astype(np.int64)
    return pd.Series(values[cells.codes])


def _as_text(cells: Cells, from_file: bool) -> pd.Series:
    # A frame has its own way to mark a gap, so "NA" in one is meant as text.
    gaps = _NO_TEXT if from_file else {""}
    distinct = [None if cell in gaps else cell for cell in cells.distinct]
    present = [cell for cell in distinct if cell is not None]
    if not present:
        return pd.Series(np.full(len(cells.codes), np.nan))
    if all(str(cell).lower() in ("true", "false") for cell in present):
        truths = [None if cell is None else str(cell).lower() == "true" for cell in distinct]
        column = pd.Series(truths, dtype="boolean" if None in truths else bool)
    elif all(isinstance(cell, str | datetime.datetime) for cell in present):
        column = pd.Series(distinct)
    else:
        column = pd.Series(distinct, dtype=object)
    return column.take(cells.codes).reset_index(drop=True)
