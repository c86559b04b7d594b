"""Remembers how a column of text was written after it has become numbers.

Only a formula can tell whether 1.10 is an amount or a label, and it meets the table later. So the
frame carries the spellings in its `attrs`, which follow it through any choice of rows. They are
kept as one JSON string, which pandas copies at no cost and can write to Parquet.
"""

import json
import re
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from rrdph_jax.data.cells import Cells, label_of
from rrdph_jax.data.numerals import read_numbers

_SPELLINGS = "rrdph_spellings"
_WHOLE = "(?:0|[1-9][0-9]*)"
_PLAIN = re.compile(rf"-?{_WHOLE}(?:[.,](?:[0-9]*[1-9]|0+))?|-?[0-9](?:[.,][0-9]+)?e[-+][0-9]+")
# Every line but those that hold a number in its shortest form.
_UNUSUAL = {
    mark: re.compile(rf"^(?!-?{_WHOLE}(?:[{mark}](?!0000)[0-9]*[1-9])?$).+", re.MULTILINE)
    for mark in ".,"
}


def is_plain(text: str) -> bool:
    """Whether text is a number as programs write one: 7, 0.5, 0,5 or 2.0, but not 007 or 1.10."""
    return _PLAIN.fullmatch(text) is not None


@dataclass(frozen=True)
class Spelling:
    """How the numbers of one column were written, each in only one way.

    Attributes:
        mark: The decimal mark that they were read with.
        shown_mark: The mark that the table gave a sign of, if any.
        unusual: The cells that are not the shortest form of their number, one on each line.
    """

    mark: str
    shown_mark: str | None
    unusual: str

    @classmethod
    def of(cls, texts: list[str], mark: str, shown_mark: str | None) -> "Spelling":
        """The spelling of cells that are all numbers under the mark."""
        unusual = _UNUSUAL[mark].findall("\n".join(texts))
        return cls(mark, shown_mark, "\n".join(unusual))

    @classmethod
    def kept_with(cls, values: pd.Series) -> "Spelling | None":
        """The spelling of a frame's column, if its numbers were read from text."""
        if values.dtype.kind not in "if":
            return None
        fields = json.loads(values.attrs.get(_SPELLINGS, "{}")).get(str(values.name))
        return None if fields is None else cls(**fields)

    def restore(self, numbers: Cells) -> Cells:
        """The text that the numbers were read from."""
        texts, values = self._unusual_cells()
        text_of = dict(zip(values.tolist(), texts, strict=True))
        restored = [
            text_of.get(number) or label_of(number).replace(".", self.mark)
            for number in numbers.distinct
        ]
        return Cells(restored, numbers.codes)

    def is_plain_for(self, numbers: np.ndarray) -> bool:
        """Whether all of these numbers were written plainly."""
        texts, values = self._unusual_cells()
        return all(is_plain(texts[i]) for i in np.flatnonzero(np.isin(values, numbers)))

    def is_formatted(self, numbers: Cells) -> bool:
        """Whether they are amounts in a format, such as $5 or 2.50 and 10.00, and not labels."""
        texts = [text for text in self.restore(numbers).distinct if text]
        decimals = {len(text.partition(self.mark)[2]) for text in texts}
        only_digits = all(text.replace(self.mark, "", 1).isdigit() for text in texts)
        return len(decimals) == 1 or not only_digits

    def _unusual_cells(self) -> tuple[list, np.ndarray]:
        texts: list = self.unusual.splitlines()
        return texts, read_numbers(texts).under(self.mark)


def keep_spellings(frame: pd.DataFrame, spellings: Mapping[Hashable, Spelling | None]) -> None:
    """Record the spellings of some of the frame's columns; None forgets one."""
    kept = json.loads(frame.attrs.get(_SPELLINGS, "{}"))
    for name, spelling in spellings.items():
        kept[str(name)] = None if spelling is None else asdict(spelling)
    frame.attrs[_SPELLINGS] = json.dumps(kept)
