"""Names rows and values in messages."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# A key of `DataFrame.attrs`: the frame's labels count the source's rows from 0.
COUNTED = "rrdph_counted"
_ROWS_SHOWN = 5


@dataclass(frozen=True, eq=False)
class RowNames:
    """Where each row stands in its source: its number from 1, its file line, its label."""

    numbers: np.ndarray
    lines: np.ndarray | None = None
    labels: pd.Index | None = None
    file: Path | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "RowNames":
        """Name the rows of a source that is a frame."""
        if labels_count_rows(frame):
            return cls(frame.index.to_numpy() + 1)
        return cls(np.arange(1, len(frame) + 1), labels=frame.index)

    def take(self, positions: np.ndarray) -> "RowNames":
        """Those of the rows at these positions."""
        lines, labels = (None if x is None else x[positions] for x in (self.lines, self.labels))
        return RowNames(self.numbers[positions], lines, labels, self.file)

    def describe(self, positions: ArrayLike) -> str:
        """Name the rows at some positions, or under a boolean mask."""
        chosen = as_positions(positions, len(self.numbers))
        if not chosen.size:
            return "no rows"
        numbers = pd.unique(self.numbers[chosen])
        text = f"row{'s' * (len(numbers) > 1)} {listing(numbers)}"
        first = "the first " * (len(numbers) > 1)
        if self.lines is not None:
            return f"{text} ({first}on line {self.lines[chosen[0]]})"
        if self.labels is not None:
            return f"{text} ({first}labelled {show(self.labels[chosen[0]])})"
        return text


def labels_count_rows(frame: pd.DataFrame) -> bool:
    """Whether the label of each row is its number in the source, less 1."""
    index = frame.index
    if index.dtype.kind != "i":
        return False
    marked = bool(frame.attrs.get(COUNTED)) and index.name is None
    return marked or index.equals(pd.RangeIndex(len(frame)))


def describe_frame_rows(frame: pd.DataFrame, mask: np.ndarray) -> str:
    """Name rows of a frame that may be only a part of the user's source."""
    if labels_count_rows(frame):
        return RowNames.of(frame).describe(mask)
    labels = frame.index[mask]
    return f"the row{'s' * (len(labels) > 1)} labelled {listing(map(show, labels))}"


def name_subjects(labels: pd.Index) -> str:
    """Name subjects by their labels."""
    distinct = labels.unique()
    return f"subject{'s' * (len(distinct) != 1)} {listing(map(show, distinct))}"


def as_positions(positions: ArrayLike, size: int) -> np.ndarray:
    """Turn positions or a boolean mask into a vector of positions."""
    chosen = np.atleast_1d(np.asarray(positions))
    return np.arange(size)[chosen] if chosen.size else np.zeros(0, dtype=np.intp)


def listing(items: Iterable[object], limit: int = _ROWS_SHOWN) -> str:
    """Join items as "a, b and c", or as "a, b and 5 more" past the limit."""
    every = list(items)
    words = [str(item) for item in every[:limit]]
    if len(every) > limit:
        words.append(f"{len(every) - limit:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def show(value: object) -> str:
    """Quote a cell or a name, briefly and without NumPy's type names."""
    if isinstance(value, np.generic):
        value = value.item()
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(word: str, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or nothing if none is near."""
    folded = {str(choice).casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1)
    return f" Did you mean {show(folded[nearest[0]])}?" if nearest else ""
