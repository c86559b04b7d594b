"""Trims the cells of a table, and gives its columns of text their types.

A column in doubt stays text, and fails only if it is used.
"""

import datetime
import json
import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import asdict, dataclass
from decimal import Decimal
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from rrdph_jax.data.messages import COUNTED, labels_count_rows, show
from rrdph_jax.data.numerals import NO_NUMBER, Readings, is_number, read_numbers

# The hint of a table whose columns disagree about the decimal mark, or may use either.
UNCLEAR = "unclear"
# Ends the text that stands in for a workbook's formula which has no result.
UNCALCULATED = " (never calculated)"
# What Arrow and pandas raise for cells that Python cannot hold, such as a date after the year 9999,
# a time in an unknown zone, or text that is not UTF-8.
UNREADABLE = (pyarrow.ArrowException, ValueError, OverflowError, KeyError, NotImplementedError)

_INVISIBLE = re.compile("[\x00\u200b\ufeff]|\x1b\\[[0-9;]*m")

_WHOLE = "(?:0|[1-9][0-9]*)"
_PLAIN = re.compile(rf"-?{_WHOLE}(?:[.,](?:[0-9]*[1-9]|0+))?|-?[0-9](?:[.,][0-9]+)?e[-+][0-9]+")
# Every line but those that hold a number in its shortest form.
_UNUSUAL = {
    mark: re.compile(rf"^(?!-?{_WHOLE}(?:[{mark}](?!0000)[0-9]*[1-9])?$).+", re.MULTILINE)
    for mark in ".,"
}

# Keys of `DataFrame.attrs`: the decimal mark that the user gave, the one that the table's other
# columns suggest, and the file's delimiter. Columns of text need them when they are used.
DECIMAL = "rrdph_decimal"
DECIMAL_HINT = "rrdph_decimal_hint"
DELIMITER = "rrdph_delimiter"
# A key of `DataFrame.attrs`: the names of columns whose text is never turned into numbers.
LABELS = "rrdph_labels"
# A key of `DataFrame.attrs`: the names of columns that are kept as they were written, "NA" too.
VERBATIM = "rrdph_verbatim"
# A key of `DataFrame.attrs`: each column's `Spelling`, as JSON.
_SPELLINGS = "rrdph_spellings"

# "None" is not here: in a column of text it is usually a category.
_GAPS_IN_FILES = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})
# A frame has its own way to mark a gap, so "NA" in one is meant as text.
_GAPS_IN_FRAMES = frozenset({""})
# Codes such as 007, and identifiers too long for a float, would not survive as numbers.
CODE = re.compile(r"^(?:0[0-9]+|-?[0-9]{16,})$", re.MULTILINE)
# Among codes such as EU and APAC, NA is one more.
_REGION = re.compile("[A-Z]{2,5}")
_GLANCE = 100
_LARGEST_INTEGER = 1e15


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


def level_key(cell: object) -> str:
    """What the cells of one category have in common. They may differ in letter case."""
    return label_of(cell).lower()


class DistinctCells:
    """A column as its distinct trimmed cells, so that each is read only once.

    Attributes:
        distinct: The cells. A missing one is "".
        codes: For each row, the position of its cell in `distinct`.
    """

    def __init__(self, distinct: list, codes: np.ndarray) -> None:
        self.distinct = distinct
        self.codes = codes

    @classmethod
    def of(cls, values: pd.Series | np.ndarray) -> "DistinctCells":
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

    def map(self, function: Callable[[Any], object], dtype: type = bool) -> np.ndarray:
        """A function of each row's cell, computed once for each distinct one."""
        return np.fromiter(map(function, self.distinct), dtype, len(self.distinct))[self.codes]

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


def is_plain(text: str) -> bool:
    """Whether text is a number as programs write one: 7, 0.5, 0,5 or 2.0, but not 007 or 1.10."""
    return _PLAIN.fullmatch(text) is not None


@dataclass(frozen=True)
class Spelling:
    """How the numbers of one column were written, each in only one way.

    Only a formula can tell whether 1.10 is an amount or a label, and it meets the table later. So
    the frame carries the spellings in its `attrs`, which follow it through any choice of rows. They
    are kept as one JSON string, which pandas copies at no cost and can write to Parquet.

    Attributes:
        mark: The decimal mark that they were read with.
        shown_mark: The mark that the table gave a sign of, if any.
        unusual: The cells that are not the shortest form of their number, one on each line.
    """

    mark: str
    shown_mark: str | None
    unusual: str

    @classmethod
    def kept_with(cls, values: pd.Series) -> "Spelling | None":
        """The spelling of a frame's column, if its numbers were read from text."""
        if values.dtype.kind not in "if":
            return None
        fields = json.loads(values.attrs.get(_SPELLINGS, "{}")).get(str(values.name))
        return None if fields is None else cls(**fields)

    def restore(self, numbers: DistinctCells) -> DistinctCells:
        """The text that the numbers were read from."""
        texts, values = self._unusual_cells()
        text_of = dict(zip(values.tolist(), texts, strict=True))
        restored = [
            text_of.get(number) or label_of(number).replace(".", self.mark)
            for number in numbers.distinct
        ]
        return DistinctCells(restored, numbers.codes)

    def is_plain_for(self, numbers: np.ndarray) -> bool:
        """Whether all of these numbers were written plainly."""
        texts, values = self._unusual_cells()
        return all(is_plain(texts[i]) for i in np.flatnonzero(np.isin(values, numbers)))

    def is_formatted(self, numbers: DistinctCells) -> bool:
        """Whether they are amounts in a format, such as $5 or 2.50 and 10.00, and not labels."""
        texts = [text for text in self.restore(numbers).distinct if text]
        decimals = {len(text.partition(self.mark)[2]) for text in texts}
        only_digits = all(text.replace(self.mark, "", 1).isdigit() for text in texts)
        return len(decimals) == 1 or not only_digits

    def _unusual_cells(self) -> tuple[list, np.ndarray]:
        texts: list = self.unusual.splitlines()
        return texts, read_numbers(texts).under(self.mark)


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
                texts[position] = DistinctCells.of(frame.iloc[:, position])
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


def set_typed_columns(
    frame: pd.DataFrame, texts: Mapping[int, DistinctCells], *, from_file: bool
) -> None:
    """Put cells into the frame's columns at their positions, as numbers where they are numbers."""
    verbatim = set(map(fold, frame.attrs.get(VERBATIM, [])))
    labels = verbatim | set(map(fold, frame.attrs.get(LABELS, [])))
    numeric = {
        position: cells
        for position, cells in texts.items()
        if fold(frame.columns[position]) not in labels and _is_numeric(cells)
    }
    hint = _decimal_hint(frame, numeric.values())
    spellings = json.loads(frame.attrs.get(_SPELLINGS, "{}"))
    for position, cells in texts.items():
        typed = _as_numbers(cells, frame.attrs.get(DECIMAL), hint) if position in numeric else None
        if fold(frame.columns[position]) in verbatim:
            typed = _as_written(cells, from_file), None
        gaps = _GAPS_IN_FRAMES if not from_file or _are_regions(cells) else _GAPS_IN_FILES
        column, spelling = typed or (_as_text(cells, gaps), None)
        frame.isetitem(position, column.set_axis(frame.index))
        spellings[str(frame.columns[position])] = spelling and asdict(spelling)
    frame.attrs[DECIMAL_HINT] = hint
    frame.attrs[_SPELLINGS] = json.dumps(spellings)


def _decimal_hint(frame: pd.DataFrame, numeric: Collection[DistinctCells]) -> str | None:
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


def _is_numeric(cells: DistinctCells) -> bool:
    glance = cells.distinct[:_GLANCE]
    if not all(is_number(cell) or str(cell).lower() in NO_NUMBER for cell in glance):
        return False
    readings = cells.readings
    return bool(readings.is_number.any() and (readings.is_number | readings.missing).all())


def _as_numbers(
    cells: DistinctCells, decimal: str | None, hint: str | None
) -> tuple[pd.Series, Spelling | None] | None:
    """The column as numbers, with their spelling; or None if it has to stay text."""
    mark = cells.decimal_mark(decimal, hint)
    values = cells.readings.under(mark)
    missing = cells.readings.missing
    if mark is None or (np.isnan(values) & ~missing).any():
        return None
    whole = values == np.rint(values)
    if CODE.search("\n".join(str(cells.distinct[i]) for i in np.flatnonzero(whole).tolist())):
        return None
    present = list(compress(cells.distinct, (~missing).tolist()))
    if _merges_labels(present, values[~missing]):
        gaps = {cells.distinct[i] for i in np.flatnonzero(missing)}
        return _as_text(cells, gaps), None
    if whole.all() and np.abs(values).max() < _LARGEST_INTEGER:
        values = values.astype(np.int64)
    texts = [cell for cell in present if isinstance(cell, str)]
    unusual = "\n".join(_UNUSUAL[mark].findall("\n".join(texts)))
    spelling = Spelling(mark, cells.shown_mark(decimal, hint), unusual) if texts else None
    return pd.Series(values[cells.codes]), spelling


def _merges_labels(cells: list, values: np.ndarray) -> bool:
    """Whether one number is written in two ways, such as 1.1 and 1.10, which may be two labels."""
    shared = np.flatnonzero(pd.Series(values).duplicated(keep=False))
    # Programs that round write both 0.00 and -0.00.
    labels = {(values[i], label_of(cells[i]).removeprefix("-")) for i in shared}
    return len(labels) > len(set(values[shared]))


def _are_regions(cells: DistinctCells) -> bool:
    if "NA" not in cells.distinct:
        return False
    others = set(map(str, cells.distinct)) - {"", "NA"}
    has_pair = any(len(x) == 2 for x in others - {"NO"})
    return has_pair and all(map(_REGION.fullmatch, others)) and not others & _GAPS_IN_FILES


def _as_written(cells: DistinctCells, from_file: bool) -> pd.Series:
    """The cells themselves. A file's become numbers only if those would be written alike."""
    column = pd.Series([None if cell == "" else cell for cell in cells.distinct])
    if from_file and all(isinstance(cell, str) and is_plain(cell) for cell in cells.distinct):
        numbers = pd.to_numeric(column, errors="coerce")
        column = numbers if list(map(str, numbers)) == cells.distinct else column
    return column.take(cells.codes).reset_index(drop=True)


def _as_text(cells: DistinctCells, gaps: Collection[object]) -> pd.Series:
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
