"""Finds columns by name and reads their cells as numbers, times, events or labels."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, partial

import numpy as np
import pandas as pd

from rrdph_jax.data.cells import (
    DECIMAL,
    DECIMAL_HINT,
    DELIMITER,
    UNCALCULATED,
    UNREADABLE,
    DistinctCells,
    Spelling,
    fold,
    is_plain,
    label_of,
    level_key,
    why_unreadable,
)
from rrdph_jax.data.messages import describe_frame_rows, listing, show, suggest
from rrdph_jax.data.numerals import FULL, NO_NUMBER, WIDTHS, float_bits, number_in, shortest
from rrdph_jax.support import DataError, option, reading_option

# From here on, float64 cannot tell neighbouring integers apart.
EXACT_LIMIT = 2**53

_YES_NO = ("yes", "no", "true", "false")
_TRUTH = {
    **dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["0", "0.0", "0,0", "false", "f", "no", "n"], 0.0),
}


class Kind(StrEnum):
    """What the cells of a column are."""

    NUMBERS = "numbers"  # stored as numbers or in a format ($5, 2.50), so no spelling is special
    TRUTHS = "truths"  # true and false
    PLAIN = "plain"  # text with numbers as programs write them: 1, 2.0, 0.5
    SPELT = "spelt"  # text with numbers, some written in a way of their own: 1.9, 1.10
    TEXT = "text"  # anything else: words, codes such as 007, or both 1.1 and 1.10


@dataclass(frozen=True)
class Convention:
    """How one column was written.

    Attributes:
        kind: What its cells were.
        mark: Its decimal mark, if it was text and its table gave a sign of one.
        delimiter: The delimiter of its file, if it came from delimited text.
        bits: The width of its floats.
    """

    kind: Kind
    mark: str | None = None
    delimiter: str | None = None
    bits: int = FULL

    def __post_init__(self) -> None:
        if self.mark not in (None, ".", ",") or self.bits not in WIDTHS:
            raise ValueError("a column has an unknown decimal mark or width")

    def mark_in(self, delimiter: str | None) -> str | None:
        """The decimal mark to expect of a frame, or of a file with this delimiter."""
        if self.mark is not None and delimiter in (None, self.delimiter):
            return self.mark
        return "." if delimiter == "," else None


class CellError(DataError):
    """Some rows hold a value that cannot be used. `rows` is the mask of those rows."""

    def __init__(self, message: str, rows: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.rows = rows


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether some column answers to this name. If several do, `find_column` refuses it."""
    with contextlib.suppress(DataError):
        find_column(frame, name)
        return True
    return fold(name) in map(fold, frame.columns)


def find_column(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """The label of the column called `name`: exactly, or else apart from case and spaces.

    Failing that, it may be another spelling in Unicode, such as an accent in two characters.
    """
    labels = frame.columns.tolist()
    found = [label for label in labels if label == name]
    found = found or [label for label in labels if fold(label) == fold(name)]
    found = found or [label for label in labels if _normalised(label) == _normalised(name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(
            f"{len(found)} columns answer to the name {show(name)}: "
            f"{listing(map(show, found))}. Rename all but one."
        )
    known = f"The columns are {listing(map(show, labels), 25)}." if labels else "There are none."
    raise DataError(f"There is no column {show(name)}.{suggest(str(name), labels)} {known}")


def _normalised(name: Hashable) -> str:
    return fold(unicodedata.normalize("NFKC", str(name)))


@dataclass(frozen=True, eq=False)
class Column:
    """A column in use. Whatever is wrong with a cell is an error that names its row.

    Attributes:
        name: The column's label.
        values: Its cells.
        describe_rows: Names the rows under a mask.
        trained: How the column was written when a formula learnt from it, if one did.
    """

    name: Hashable
    values: pd.Series
    describe_rows: Callable[[np.ndarray], str]
    trained: Convention | None = None

    @classmethod
    def of(
        cls, frame: pd.DataFrame, name: Hashable, describe_rows: Callable | None = None
    ) -> "Column":
        """The frame's column that answers to the name. By default the frame names the rows."""
        label = find_column(frame, name)
        return cls(label, frame[label], describe_rows or partial(describe_frame_rows, frame))

    @property
    def is_numeric(self) -> bool:
        """Whether the column is stored as numbers, or as true and false."""
        return self.values.dtype.kind in "biuf"

    @cached_property
    def bits(self) -> int:
        """The width of the column's floats, or of those in training if they were narrower."""
        own = float_bits(self.values)
        return self.trained.bits if own == FULL and self.trained else own

    @cached_property
    def cells(self) -> DistinctCells:
        """The cells as they name categories: numbers if they are plainly so, and else text."""
        return self.written if self._spelling and self.kind is Kind.SPELT else self._stored

    @cached_property
    def written(self) -> DistinctCells:
        """The cells as the source had them, before any text became numbers."""
        return self._spelling.restore(self._stored) if self._spelling else self._stored

    @cached_property
    def kind(self) -> Kind:
        """What the cells are."""
        if self._spelling:
            if self._spelling.is_plain_for(self.values.to_numpy(dtype=float, na_value=np.nan)):
                return Kind.PLAIN
            return Kind.NUMBERS if self._spelling.is_formatted(self._stored) else Kind.SPELT
        if self.is_numeric:
            return Kind.TRUTHS if self.values.dtype.kind == "b" else Kind.NUMBERS
        cells = self._stored
        if not cells.readings.is_number.all():
            return Kind.TEXT
        if not any(isinstance(cell, str) for cell in cells.distinct):
            return Kind.NUMBERS
        plain = all(is_plain(label_of(cell)) for cell in cells.distinct)
        distinct = len(set(cells.readings.under(self._shown_mark()))) == len(cells.distinct)
        return Kind.PLAIN if plain and distinct else Kind.TEXT

    @property
    def labels(self) -> DistinctCells:
        """The cells as they name subjects or groups: as written, unless as plain numbers."""
        return self._stored if self.kind is Kind.PLAIN else self.written

    def groups(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, list]:
        """Each row's group, or -1 if its cell is empty; and the groups' labels, in their order.

        Cells that differ only in letter case are one group, under the commonest spelling.
        """
        cells = self.labels
        if self.values.dtype.kind not in "OSU":
            codes, values = pd.factorize(self.values, sort=True)
            if cells is self._stored:
                return codes, values.tolist()
            cell_of = dict(zip(codes.tolist(), cells.codes.tolist(), strict=True))
            return codes, [cells.distinct[cell_of[k]] for k in range(len(values))]
        counts = np.bincount(cells.codes, weights, len(cells.distinct))
        usual: dict[str, object] = {}
        for k in sorted(
            range(len(counts)), key=lambda k: (-counts[k], label_of(cells.distinct[k]))
        ):
            usual.setdefault(level_key(cells.distinct[k]), cells.distinct[k])
        usual.pop("", None)
        labels = sorted(usual.values(), key=self._rank)
        place = {level_key(cell): k for k, cell in enumerate(labels)}
        return cells.map(lambda cell: place.get(level_key(cell), -1), int), labels

    def _rank(self, cell: object) -> tuple[int, str]:
        """A categorical has an order of its own. "no" comes before "yes" in any letter case."""
        if isinstance(self.values.dtype, pd.CategoricalDtype):
            return self._ranks[label_of(cell)], ""
        label = label_of(cell)
        return 0, label.capitalize() if label.lower() in _YES_NO else label

    @cached_property
    def _ranks(self) -> dict[str, int]:
        return {label_of(cell): k for k, cell in enumerate(self.values.cat.categories)}

    def convention(self) -> Convention:
        """How the column is written, for reading later rows in the same way."""
        delimiter = self.values.attrs.get(DELIMITER)
        return Convention(self.kind, self._shown_mark(), delimiter, self.bits)

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise a CellError about the rows under the mask, if there are any."""
        if not bad.any():
            return
        first = int(np.argmax(bad))
        cell = self.values.iloc[first]
        if self._spelling and self.trained:
            cell = self.written.distinct[self.written.codes[first]]
        subject = "the cell" if pd.isna(cell) or not label_of(cell) else show(cell)
        where = f"Column {show(self.name)}, {self.describe_rows(bad)}"
        raise CellError(f"{where}: {subject} {problem}", bad)

    def numbers(self, advice: str = "") -> np.ndarray:
        """The cells as float64, NaN where missing."""
        if self.values.dtype.kind in "mM":
            raise DataError(
                f"Column {show(self.name)} holds dates or durations. Turn them into numbers "
                "first, such as a count of days or months."
            )
        if self.is_numeric and not self._needs_reading_again():
            return self.values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if self.trained and self.trained.kind is Kind.TRUTHS:
            return self.truths()
        cells = self.written
        readings = cells.readings
        unreadable = ~(readings.is_number | readings.missing)
        self.refuse(cells.rows(unreadable), f"cannot be read as a number like the others.{advice}")
        mark = self._decimal_mark()
        values = readings.under(mark)
        self.refuse(
            cells.rows(np.isnan(values) & ~readings.missing),
            f"is not a number with {mark!r} as the decimal mark. Write the whole column one "
            f"way, or give its mark with the option {reading_option('decimal')}.",
        )
        return values[cells.codes]

    def amounts(self, may_be_infinite: bool = False) -> np.ndarray:
        """Numbers that are not negative, NaN where missing."""
        values = self.numbers()
        self.refuse(values < 0, "is negative.")
        self.refuse(np.isinf(values) & (not may_be_infinite), "is not a finite number.")
        return values

    def times(self, may_be_infinite: bool = False) -> np.ndarray:
        """Whole numbers of steps, as floats with NaN where missing."""
        if self.values.dtype.kind == "b":
            raise DataError(f"Column {show(self.name)} holds true and false, not times.")
        if self.values.dtype.kind == "M" or self._has_dates():
            raise DataError(
                f"Column {show(self.name)} holds dates, not a count of steps. For a row for each "
                f"subject, give the options {option('start')}, {option('end')} and "
                f"{reading_option('step')}. For dated readings, give {option('subject')} and "
                f"{option('step')}."
            )
        times = self.amounts(may_be_infinite)
        ends = np.where(np.isinf(times), 0, times)
        self.refuse(
            ends % 1 > 0, "is not a whole number. A time counts steps, so round it up first."
        )
        self.refuse(ends >= EXACT_LIMIT, "is too large to count exactly.")
        return times

    def _has_dates(self) -> bool:
        cells = () if self.is_numeric else self.written.distinct[:5]
        return any(re.match(r"\d+[-/]\w+[-/]\d|\d\d\.\d\d\.\d|\d{4}[-Q]\d", str(x)) for x in cells)

    def number_of(self, cell: object) -> float:
        """One cell's number, or NaN, under the decimal mark that is expected of the column."""
        return number_in(cell, self._expected_mark() or self._shown_mark() or ".")

    def truths(self, other_words: dict[str, float] | None = None, advice: str = "") -> np.ndarray:
        """Yes/no cells as 1 and 0, NaN where missing. `other_words` are more ways to write them."""
        meanings = _TRUTH | (other_words or {})
        if self.is_numeric:
            values = self.values.to_numpy(dtype=float, na_value=np.nan, copy=True)
            bad = ~(np.isnan(values) | (values == 0) | (values == 1))
        else:
            words = [label_of(cell).lower() for cell in self.cells.distinct]
            values = np.array([meanings.get(word, np.nan) for word in words])[self.cells.codes]
            missing = self.cells.rows(word in NO_NUMBER and word != "none" for word in words)
            bad = np.isnan(values) & ~missing
        others = f"{'/'.join(other_words)}, " if other_words else ""
        self.refuse(bad, f"is not one of {others}1/0, true/false and yes/no.{advice}")
        return values

    @cached_property
    def _spelling(self) -> Spelling | None:
        return Spelling.kept_with(self.values)

    @cached_property
    def _stored(self) -> DistinctCells:
        try:
            cells = DistinctCells.of(self.values)
        except (TypeError, NotImplementedError):
            raise DataError(
                f"Column {show(self.name)} holds lists or other objects, not single values."
            ) from None
        except UNREADABLE as error:
            raise DataError(why_unreadable(self.values, error)) from error
        self.refuse(
            cells.map(lambda cell: isinstance(cell, str) and cell.endswith(UNCALCULATED)),
            "is a formula without its result. Open the workbook in a spreadsheet, have it "
            "calculate, and save it first.",
        )
        if self.bits == FULL:
            return cells
        distinct = [shortest(c, self.bits) if isinstance(c, float) else c for c in cells.distinct]
        return DistinctCells(distinct, cells.codes)

    def _shown_mark(self) -> str | None:
        """The decimal mark that the user gave or the table shows; None for stored numbers."""
        if self.is_numeric:
            return self._spelling.shown_mark if self._spelling else None
        attrs = self.values.attrs
        return self._stored.shown_mark(attrs.get(DECIMAL), attrs.get(DECIMAL_HINT))

    def _expected_mark(self) -> str | None:
        """The decimal mark that is known without a look at any of these rows."""
        attrs = self.values.attrs
        trained = self.trained.mark_in(attrs.get(DELIMITER)) if self.trained else None
        return attrs.get(DECIMAL) or trained

    def _needs_reading_again(self) -> bool:
        """Whether text became numbers under another decimal mark than a formula expects."""
        if not (self.trained and self._spelling):
            return False
        return self._spelling.mark != (self._expected_mark() or ".")

    def _decimal_mark(self) -> str | None:
        """The mark to read the text with. A cell whose value would be a guess is an error."""
        cells = self.written
        attrs = self.values.attrs
        expected = self._expected_mark()
        mark = self._shown_mark() or expected or cells.decimal_mark(None, attrs.get(DECIMAL_HINT))
        doubtful = cells.readings.ambiguous
        if mark is not None:
            # The other rows may settle a cell that is in doubt, but never change its value.
            doubtful = doubtful & self._read_otherwise_alone(mark)
        self.refuse(
            cells.rows(doubtful),
            "is ambiguous: its mark may separate thousands or decimals. "
            f"Give the decimal mark with the option {reading_option('decimal')}, as '.' or ','. "
            "Or store the column as numbers.",
        )
        return mark

    def _read_otherwise_alone(self, mark: str) -> np.ndarray | bool:
        """For each distinct cell, whether a prediction for it alone would take the other mark."""
        if self.trained is None:
            return False
        if expected := self._expected_mark():
            return mark != expected
        if mark == "." or self.values.attrs.get(DELIMITER) == ";":
            return False
        return np.array(["." in str(cell) for cell in self.written.distinct], dtype=bool)
