"""Decides which covariates are categorical, and learns and codes their levels."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import Column, label_of
from rrdph_jax.data.messages import listing, show, suggest
from rrdph_jax.errors import FormulaError

_MAX_IMPLIED_LEVELS = 100
_MAX_LEVELS = 2000
_YES_NO = ("yes", "no", "true", "false")
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?\b.*|\d\d?[-/.]\d\d?[-/.]\d{4}\b.*")


@dataclass(frozen=True, eq=False)
class Categorical:
    """A factor's level in each row, and how to turn levels into columns."""

    levels: list[str]
    codes: np.ndarray
    contrast: str
    reference: int

    def columns(self, *, reduced: bool) -> dict[str, np.ndarray]:
        """A column for each level, or for all but the reference, keyed by its name's suffix."""
        prefix = f"{self.contrast}." if reduced else ""
        offset = self.codes == self.reference if reduced and self.contrast == "S" else 0
        return {
            f"[{prefix}{level}]": (self.codes == code).astype(float) - offset
            for code, level in enumerate(self.levels)
            if not (reduced and code == self.reference)
        }


def level_key(cell: object) -> str:
    """What cells of one level have in common. Yes/no words may differ in letter case."""
    label = label_of(cell)
    return label.lower() if label.lower() in _YES_NO else label


def is_categorical(column: Column) -> bool:
    """Whether a column that stands alone in a formula is one of levels rather than numbers."""
    if isinstance(column.values.dtype, pd.CategoricalDtype):
        return True
    if column.values.dtype.kind not in "OU":
        return False
    cells = column.cells
    present = ~cells.readings.missing[cells.codes]
    if present.any() and cells.readings.is_number[cells.codes][present].mean() >= 0.5:
        return False
    insist = f"Write C({column.name}) if each value is really a level of its own."
    if all(_DATE.fullmatch(str(cell)) for cell in cells.distinct):
        raise FormulaError(f"Column {show(column.name)} holds dates, not numbers. {insist}")
    if len(cells.distinct) > _MAX_IMPLIED_LEVELS:
        raise FormulaError(
            f"Column {show(column.name)} holds {len(cells.distinct):,} different texts, "
            f"such as {show(cells.distinct[0])}. {insist}"
        )
    return True


def learn_levels(column: Column, given: list | None) -> list[str]:
    """The levels as given, or else those present, in a categorical's own order or sorted."""
    cells = column.cells.distinct
    if given is not None:
        cells = given
    elif isinstance(column.values.dtype, pd.CategoricalDtype):
        cells = column.values.cat.remove_unused_categories().cat.categories.tolist()
    elif column.values.dtype.kind in "biuf":
        cells = sorted(cells)
    else:
        cells = sorted(cells, key=_alphabetical)
    levels: dict[str, str] = {}
    for cell in cells:
        levels.setdefault(level_key(cell), label_of(cell))
    levels.pop("", None)
    if len(levels) < 2:
        raise FormulaError(
            f"Column {show(column.name)} has only the level {listing(map(show, levels.values()))}, "
            "so it can have no effect. Take it out of the formula, or list its levels with "
            f"C({column.name}, levels=[...])."
        )
    if len(levels) > _MAX_LEVELS:
        raise FormulaError(
            f"Column {show(column.name)} has {len(levels):,} levels; the limit is {_MAX_LEVELS:,}."
        )
    return list(levels.values())


def code_levels(column: Column, levels: list[str], contrast: str, base: object) -> Categorical:
    """Match the cells to known levels. Any other cell is an error."""
    known = {level_key(level): code for code, level in enumerate(levels)}
    names = listing(map(show, levels), 10)
    found = np.array([known.get(level_key(cell), -1) for cell in column.cells.distinct], dtype=int)
    codes = found[column.cells.codes]
    if (codes < 0).any():
        label = label_of(column.values.iloc[int(np.argmax(codes < 0))])
        problem = f"is not one of the model's levels, {names}.{suggest(label, levels)}"
        column.refuse(codes < 0, problem if label else "is missing.")
    if base is None:
        return Categorical(levels, codes, contrast, 0 if contrast == "T" else len(levels) - 1)
    if level_key(base) not in known:
        raise FormulaError(f"The reference level {show(base)} is not one of {names}.")
    return Categorical(levels, codes, contrast, known[level_key(base)])


def _alphabetical(cell: object) -> tuple[str, str]:
    """Sorts yes/no words alike in any letter case, so that "no" is always the reference."""
    label = label_of(cell)
    return label.capitalize() if label.lower() in _YES_NO else label, label
