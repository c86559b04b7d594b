"""Compares columns as text, each cell by how its column was written in training."""

import re

import numpy as np

from rrdph_jax.data.cells import label_of
from rrdph_jax.data.columns import Column
from rrdph_jax.data.conventions import Kind
from rrdph_jax.data.formulas.levels import are_values, key_in, level_key
from rrdph_jax.data.messages import listing, show, suggest, warn
from rrdph_jax.data.numerals import number_in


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
        key = key_in(column, kind, label)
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
    cells = column.written
    keys = [key_in(column, kind, cell) for cell in cells.distinct]
    column.refuse(cells.rows(not key for key in keys), "is missing.")
    return np.array(keys, dtype=object)[cells.codes]


def _numbers(column: Column) -> np.ndarray:
    """Each row's number, or NaN."""
    cells = column.written
    return np.array([column.number_of(cell) for cell in cells.distinct], dtype=float)[cells.codes]


def _is_stored_number(column: Column) -> np.ndarray:
    """The rows that the source held as numbers, in a column of numbers."""
    cells = column.written
    return cells.rows(column.is_numeric and not isinstance(cell, str) for cell in cells.distinct)


def _letters(label: str) -> str:
    return re.sub(r"\s|(?<=[^\W\d])[-_](?=[^\W\d])", "", label.casefold())
