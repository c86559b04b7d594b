"""Gives columns of text their types. A column in doubt stays text, and fails only if used."""

import datetime
import re
from collections.abc import Collection, Hashable, Mapping
from itertools import compress

import numpy as np
import pandas as pd

from rrdph_jax.data.cells import UNCLEAR, UNREADABLE, Cells, fold, label_of
from rrdph_jax.data.columns import DECIMAL, DECIMAL_HINT, DELIMITER
from rrdph_jax.data.messages import COUNTED, labels_count_rows
from rrdph_jax.data.numerals import NO_NUMBER, is_number
from rrdph_jax.data.spellings import Spelling, keep_spellings

# A key of `DataFrame.attrs`: the names of columns whose text is never turned into numbers.
LABELS = "rrdph_labels"

# "None" is not here: in a column of text it is usually a category.
_GAPS_IN_FILES = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})
# A frame has its own way to mark a gap, so "NA" in one is meant as text.
_GAPS_IN_FRAMES = frozenset({""})
# Codes such as 007, and identifiers too long for a float, would not survive as numbers.
_CODE = re.compile(r"^(?:0[0-9]+|-?[0-9]{16,})$", re.MULTILINE)
_GLANCE = 100
_LARGEST_INTEGER = 1e15


def tidy_frame(frame: pd.DataFrame) -> None:
    """Give types to the frame's columns of text, in place."""
    texts = {}
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            try:
                blank = [category for category in dtype.categories if not label_of(category)]
            except UNREADABLE:
                continue
            if blank:
                frame.isetitem(position, frame.iloc[:, position].cat.remove_categories(blank))
        elif dtype.kind in "OSU":
            try:
                texts[position] = Cells.of(frame.iloc[:, position])
            except (TypeError, *UNREADABLE):
                continue  # Lists and the like are passed through.
    if texts:
        set_typed_columns(frame, texts, from_file=False)


def typed_alone(frame: pd.DataFrame, rows: np.ndarray, names: Collection[Hashable]) -> pd.DataFrame:
    """Some rows and columns, with the types that they would have had without the other rows."""
    part = frame.loc[rows, frame.columns.isin(names)].copy()
    if labels_count_rows(frame):
        part.attrs[COUNTED] = True
    tidy_frame(part)
    return part


def set_typed_columns(frame: pd.DataFrame, texts: Mapping[int, Cells], *, from_file: bool) -> None:
    """Put cells into the frame's columns at their positions, as numbers where they are numbers."""
    labels = set(map(fold, frame.attrs.get(LABELS, [])))
    numeric = {
        position: cells
        for position, cells in texts.items()
        if fold(frame.columns[position]) not in labels and _is_numeric(cells)
    }
    hint = _decimal_hint(frame, numeric.values())
    gaps = _GAPS_IN_FILES if from_file else _GAPS_IN_FRAMES
    spellings = {}
    for position, cells in texts.items():
        typed = _as_numbers(cells, frame.attrs.get(DECIMAL), hint) if position in numeric else None
        column, spelling = typed or (_as_text(cells, gaps), None)
        frame.isetitem(position, column.set_axis(frame.index))
        spellings[frame.columns[position]] = spelling
    frame.attrs[DECIMAL_HINT] = hint
    keep_spellings(frame, spellings)


def _decimal_hint(frame: pd.DataFrame, numeric: Collection[Cells]) -> str | None:
    """The decimal mark that the table as a whole suggests."""
    # A frame that was read from a file keeps what the file showed of its decimal mark.
    earlier = frame.attrs.get(DECIMAL_HINT)
    marks = {earlier, *(cells.readings.mark for cells in numeric)} - {None}
    delimiter = frame.attrs.get(DELIMITER)
    if delimiter == ",":
        # Where the comma is the decimal mark, spreadsheets separate fields with semicolons.
        marks.add(".")
    if len(marks) > 1 or (not marks and delimiter == ";"):
        return UNCLEAR
    return next(iter(marks), None)


def _is_numeric(cells: Cells) -> bool:
    glance = cells.distinct[:_GLANCE]
    if not all(is_number(cell) or str(cell).lower() in NO_NUMBER for cell in glance):
        return False
    readings = cells.readings
    return bool(readings.is_number.any() and (readings.is_number | readings.missing).all())


def _as_numbers(
    cells: Cells, decimal: str | None, hint: str | None
) -> tuple[pd.Series, Spelling | None] | None:
    """The column as numbers, with their spelling; or None if it has to stay text."""
    mark = cells.decimal_mark(decimal, hint)
    values = cells.readings.under(mark)
    missing = cells.readings.missing
    if mark is None or (np.isnan(values) & ~missing).any():
        return None
    whole = values == np.rint(values)
    if _CODE.search("\n".join(str(cells.distinct[i]) for i in np.flatnonzero(whole).tolist())):
        return None
    present = list(compress(cells.distinct, (~missing).tolist()))
    if _merges_labels(present, values[~missing]):
        gaps = {cells.distinct[i] for i in np.flatnonzero(missing)}
        return _as_text(cells, gaps), None
    if whole.all() and np.abs(values).max() < _LARGEST_INTEGER:
        values = values.astype(np.int64)
    texts = [cell for cell in present if isinstance(cell, str)]
    spelling = Spelling.of(texts, mark, cells.shown_mark(decimal, hint)) if texts else None
    return pd.Series(values[cells.codes]), spelling


def _merges_labels(cells: list, values: np.ndarray) -> bool:
    """Whether one number is written in two ways, such as 1.1 and 1.10, which may be two labels."""
    shared = np.flatnonzero(pd.Series(values).duplicated(keep=False))
    # Programs that round write both 0.00 and -0.00.
    labels = {(values[i], label_of(cells[i]).removeprefix("-")) for i in shared}
    return len(labels) > len(set(values[shared]))


def _as_text(cells: Cells, gaps: Collection[object]) -> pd.Series:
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
