"""Cells as categories: which columns hold them, how they are coded, and when two are the same."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rrdph_jax.data.cells import CODE, is_plain, label_of, level_key
from rrdph_jax.data.columns import Column, Kind
from rrdph_jax.data.formulas.syntax import as_written
from rrdph_jax.data.messages import listing, show, suggest
from rrdph_jax.data.numerals import number_in, rounded
from rrdph_jax.support import FormulaError, LimitError, warn

_MAX_IMPLIED_LEVELS = 100
_MAX_LEVELS = 2000
MAX_GROUPS = 1000
_UNKNOWN = -1
_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?(?:\b|T).*|\d\d?[-/.]\d\d?[-/.]\d{4}\b.*"
_DURATION = r"-?(?:\d+ days?,? \+?)?\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?|-?\d+ days?"
_DATE_OR_DURATION = re.compile(f"{_DATE}|{_DURATION}")
_TIME_OF_DAY = re.compile(r"(?:[01]?\d|2[0-3]):\d\d(?::\d\d)?(?: ?[AaPp][Mm])?")
_BYTES = re.compile(r"b'(.*)'")


@dataclass(frozen=True, eq=False)
class Categorical:
    """A factor's category in each row, and how to turn categories into columns."""

    levels: list[str]
    codes: np.ndarray
    contrast: str
    reference: int

    def columns(self, *, reduced: bool) -> dict[str, np.ndarray]:
        """A column for each category, or for all but the reference, keyed by its name's suffix."""
        prefix = f"{self.contrast}." if reduced else ""
        offset = self.codes == self.reference if reduced and self.contrast == "S" else 0
        return {
            f"[{prefix}{level}]": (self.codes == code).astype(float) - offset
            for code, level in enumerate(self.levels)
            if not (reduced and code == self.reference)
        }


def _key_in(column: Column, kind: Kind, cell: object) -> str:
    """A cell's key in a column of some kind: that of its number, where spelling does not count."""
    if isinstance(cell, str) and not CODE.fullmatch(cell):
        by_number = kind is Kind.NUMBERS or (kind is Kind.PLAIN and is_plain(cell))
        if by_number and not math.isnan(number := column.number_of(cell)):
            return level_key(number)
    return level_key(cell)


def are_values(labels: list[str]) -> bool:
    """Whether the labels are all as stored numbers, or true and false, would give them."""
    return all(
        label in ("True", "False") or (label != "nan" and label == label_of(number_in(label, ".")))
        for label in labels
    )


def is_categorical(column: Column, weights: np.ndarray) -> bool:
    """Whether a column that stands alone in a formula is one of categories rather than numbers."""
    if isinstance(column.values.dtype, pd.CategoricalDtype):
        return True
    if column.values.dtype.kind not in "OSU":
        return False
    cells = column.cells
    present = ~cells.rows(cells.readings.missing)
    numeric = cells.rows(cells.readings.is_number)
    if numeric.any() and weights[numeric].sum() >= weights[present & ~numeric].sum():
        return False
    insist = f"Write C({column.name}) if each value is really a category of its own."
    timed = cells.map(lambda cell: _DATE_OR_DURATION.fullmatch(str(cell)))
    clock = cells.map(lambda cell: isinstance(cell, str) and _TIME_OF_DAY.fullmatch(cell))
    if clock.any() and (clock | ~present).all():
        warn(
            f"Column {show(column.name)} holds times of day or durations, and each is taken for a "
            f"category. For one slope, turn them into numbers first. {insist}"
        )
    elif timed.any() and (timed | numeric | ~present).all():
        raise FormulaError(
            f"Column {show(column.name)} holds dates or durations, not numbers. Turn them into "
            f"numbers first, such as a count of days or hours. {insist}"
        )
    if len(cells.distinct) > _MAX_IMPLIED_LEVELS:
        raise FormulaError(
            f"Column {show(column.name)} holds {len(cells.distinct):,} different texts, "
            f"such as {show(cells.distinct[0])}. {insist}"
        )
    return True


def learn_levels(column: Column, given: list | None, weights: np.ndarray) -> list[str]:
    """The categories as given, or else those present, in a categorical's own order or sorted."""
    cells = _in_order(column, weights) if given is None else given
    levels = [label for label in dict.fromkeys(map(label_of, cells)) if label]
    if len(levels) < 2:
        only = listing(map(show, levels))
        raise FormulaError(
            f"Column {show(column.name)} has only the category {only}, so it can have no effect. "
            "Take it out of the formula, or list its categories with "
            f"C({as_written(str(column.name))}, levels=[...])."
        )
    if len(levels) > _MAX_LEVELS:
        raise FormulaError(
            f"Column {show(column.name)} has {len(levels):,} categories; "
            f"the limit is {_MAX_LEVELS:,}."
        )
    return levels


def code_levels(column: Column, levels: list[str], contrast: str, base: object) -> Categorical:
    """Match the cells to known categories. Any other cell is an error."""
    code_of = _code_finder(column, levels)
    names = listing(map(show, levels), 10)
    cells = column.written
    codes = cells.map(code_of, int)
    unknown = codes == _UNKNOWN
    if unknown.any():
        label = label_of(cells.distinct[cells.codes[np.argmax(unknown)]])
        problem = f"is not one of the model's categories, {names}.{suggest(label, levels)}"
        column.refuse(unknown, problem if label else "is missing.")
    if base is None:
        return Categorical(levels, codes, contrast, 0 if contrast == "T" else len(levels) - 1)
    reference = code_of(base)
    if reference == _UNKNOWN:
        raise FormulaError(f"The reference category {show(base)} is not one of {names}.")
    return Categorical(levels, codes, contrast, reference)


def learn_groups(column: Column, weights: np.ndarray) -> list[str]:
    """The values of a column that are each to have an effect."""
    groups = [label_of(x) for x in column.groups(weights)[1]]
    if len(groups) > MAX_GROUPS:
        raise LimitError(
            f"Column {show(column.name)} has {len(groups):,} groups; the limit for group effects "
            f"is {MAX_GROUPS:,}. Join the smallest groups into one. For an effect of each subject "
            "on its rewards, use frailty."
        )
    if len(groups) < 2:
        raise FormulaError(
            f"Column {show(column.name)} has only one group, so there is no spread between groups. "
            "Take its effect out of the formula."
        )
    return groups


def code_groups(column: Column, groups: list[str]) -> np.ndarray:
    """Each cell's place among the groups. New ones are numbered on from those."""
    codes = column.written.map(_code_finder(column, groups), int)
    if (is_new := codes == _UNKNOWN).any():
        codes[is_new] = len(groups) + pd.factorize(_keys(column, Kind.TEXT)[is_new], sort=True)[0]
    return codes


def _code_finder(column: Column, levels: list[str]) -> Callable[[object], int]:
    """A function from one cell to its category's code, whatever cells stand beside it."""
    guessed = Kind.NUMBERS if are_values(levels) else Kind.TEXT
    kind = column.trained.kind if column.trained else guessed
    codes = {level_key(level): code for code, level in enumerate(levels)}
    numbers = rounded([number_in(level, ".") for level in levels], column.bits)
    for code, level in enumerate(levels):
        # A design that was saved without conventions may name bytes as Python shows them.
        shown_bytes = None if column.trained else _BYTES.fullmatch(level)
        codes.setdefault(_key_in(column, kind, shown_bytes[1] if shown_bytes else level), code)

    # Categories that were listed, or saved, may differ only in letter case.
    exact = {level: code for code, level in enumerate(levels)}

    def code_of(cell: object) -> int:
        if label_of(cell) in exact:
            return exact[label_of(cell)]
        for key in (level_key(cell), _key_in(column, kind, cell)):
            if key in codes:
                return codes[key]
        if isinstance(cell, str) or CODE.fullmatch(label_of(cell)):
            return _UNKNOWN
        # A stored number has no spelling, so it is the one category that has its value.
        equal = np.flatnonzero(numbers == rounded(number_in(cell, "."), column.bits))
        return int(equal[0]) if len(equal) == 1 else _UNKNOWN

    return code_of


def _in_order(column: Column, weights: np.ndarray) -> list:
    """A cell for each category, in their order."""
    cells = column.cells
    if not column.is_numeric:
        labels = column.groups(weights)[1]
        # Such as the genotypes AA, Aa and aa.
        merged = [x for x in cells.distinct if len(level_key(x)) == 2 and x not in labels]
        if merged := [x for x in merged if level_key(x) != "no"]:
            warn(
                f"In column {show(column.name)}, {listing(map(show, merged))} counts as the "
                "category that differs from it only in letter case. To tell them apart, write "
                f"C({as_written(str(column.name))}, levels=[...])."
            )
        return labels
    rank_of = np.zeros(len(cells.distinct))
    rank_of[cells.codes] = column.values.to_numpy(dtype=float, na_value=np.nan)
    # Integers that are too long for a float share a rank, and are told apart as themselves.
    return [cell for _, cell in sorted(zip(rank_of, cells.distinct, strict=True))]


def are_texts(left: Column, right: Column) -> bool:
    """Whether two columns are equal where their labels are, rather than their numbers."""
    if left.trained is None or right.trained is None:
        return _has_no_number(left) and _has_no_number(right)
    kinds = {left.trained.kind, right.trained.kind}
    return Kind.TEXT in kinds and not kinds & {Kind.NUMBERS, Kind.TRUTHS}


def equal_columns(left: Column, right: Column) -> np.ndarray:
    """Where two columns hold the same label."""
    equal = _keys(left, Kind.TEXT) == _keys(right, Kind.TEXT)
    both_labels = all(c.trained is None or c.trained.kind is Kind.TEXT for c in (left, right))
    same_number = ~equal & (_numbers(left) == _numbers(right))
    unspelt = _is_stored_number(left) | _is_stored_number(right)
    left.refuse(
        same_number & (unspelt | (not both_labels)),
        f"is the same number as in column {show(right.name)}, but is written differently. "
        "Write both alike, or subtract one from the other to compare them as numbers.",
    )
    return equal


def equal_to_label(column: Column, label: str, *, training: bool) -> np.ndarray:
    """Where a column holds a label that the formula spells out."""
    if column.trained:
        kind = column.trained.kind
        key = _key_in(column, kind, label)
    else:
        kind = Kind.NUMBERS if column.is_numeric and are_values([label]) else Kind.TEXT
        key = level_key(label)
    equal = _keys(column, kind) == key
    # In each of these cases the comparison would be false without a word.
    cells = column.written
    labels = [label_of(cell) for cell in cells.distinct]
    alike = cells.rows(_letters(own) == _letters(label) for own in labels)
    column.refuse(alike & ~equal, f"is spelt differently from the formula's {show(label)}.")
    if column.trained and column.is_numeric:
        same_number = _numbers(column) == number_in(label, ".")
        column.refuse(
            same_number & _is_stored_number(column) & ~equal,
            f"is stored as a number, so it may or may not be the formula's {show(label)}. "
            "Give the column as text.",
        )
    if training and not equal.any():
        warn(
            f"No row has {show(label)} in column {show(column.name)}, which holds "
            f"{listing(map(show, labels))}.{suggest(label, labels)}"
        )
    return equal


def _has_no_number(column: Column) -> bool:
    return column.values.dtype.kind in "OSU" and not column.cells.readings.is_number.any()


def _keys(column: Column, kind: Kind) -> np.ndarray:
    """Each row's key in a column of this kind. A missing cell is an error."""
    keys = column.written.map(lambda cell: _key_in(column, kind, cell), object)
    column.refuse(keys == "", "is missing.")
    return keys


def _numbers(column: Column) -> np.ndarray:
    """Each row's number, or NaN."""
    return column.written.map(column.number_of, float)


def _is_stored_number(column: Column) -> np.ndarray:
    """The rows that the source held as numbers, in a column of numbers."""
    return column.written.map(lambda cell: column.is_numeric and not isinstance(cell, str))


def _letters(label: str) -> str:
    return re.sub(r"\s|(?<=[^\W\d])[-_](?=[^\W\d])", "", label.casefold())
