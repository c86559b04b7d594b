"""Finds the table in a file's grid of cells: below any title, above any totals."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import DECIMAL_HINT, Cells, fold, trim
from rrdph_jax.data.files.tidying import tidy_columns
from rrdph_jax.data.messages import RowNames, warn
from rrdph_jax.data.numerals import is_number
from rrdph_jax.errors import DataError

HEADER_SEARCH = 100
_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt)\s*:?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of a file, "" where empty, with each row's line and number of fields."""

    cells: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    delimiter: str | None = None

    @classmethod
    def of(
        cls, flat: list, widths: list[int], lines: Sequence[int], delimiter: str | None = None
    ) -> "Grid":
        """Lay out cells that are listed row after row."""
        counts = np.array(widths, dtype=np.intp)
        cells = np.full((len(counts), counts.max(initial=0)), "", dtype=object)
        cells[np.arange(cells.shape[1]) < counts[:, None]] = np.array(flat, dtype=object)
        return cls(cells, np.array(lines, dtype=np.int64), counts, delimiter)

    def top(self) -> list[list[str]]:
        """The rows in which the header may stand, as trimmed text."""
        return [[trim(str(cell)) for cell in row] for row in self.cells[:HEADER_SEARCH]]

    def row_naming(self, names: Sequence[Hashable]) -> int | None:
        """The first row that holds all the names."""
        wanted = {fold(name) for name in names}
        rows = (i for i, row in enumerate(self.top()) if wanted <= set(map(fold, row)))
        return next(rows, None) if wanted else None


def table_in(
    grid: Grid, expect: Sequence[Hashable], decimal: str | None
) -> tuple[pd.DataFrame, RowNames]:
    """The grid's table with typed columns, and where its rows stand in the file."""
    header = _find_header(grid, expect)
    names = [trim(str(cell)) for cell in grid.cells[header]]
    body = grid.cells[header + 1 :]
    columns = [Cells(values) for values in body.T]
    filled = np.column_stack(
        [np.array([cell != "" for cell in c.distinct], dtype=bool)[c.codes] for c in columns]
    )
    kept = np.flatnonzero(filled.any(axis=1))
    rows = RowNames(np.arange(1, len(kept) + 1), grid.lines[header + 1 :][kept])
    if grid.delimiter is not None:
        _check_widths(grid, header, kept, filled[kept], rows)
    used = [j for j, name in enumerate(names) if name or filled[:, j].any()]

    def build(positions: np.ndarray) -> pd.DataFrame:
        whole = len(positions) == len(body)
        chosen = [columns[j] if whole else Cells(body[positions, j]) for j in used]
        typed, hint = tidy_columns(
            chosen, decimal=decimal, delimiter=grid.delimiter, from_file=True
        )
        frame = pd.DataFrame(dict(enumerate(typed)))
        frame.columns = pd.Index([names[j] or f"Unnamed: {j}" for j in used])
        frame.attrs[DECIMAL_HINT] = hint
        return frame

    frame = build(kept)
    if len(kept) > 1 and _ends_in_totals(frame, rows):
        assert rows.lines is not None
        return build(kept[:-1]), RowNames(rows.numbers[:-1], rows.lines[:-1])
    return frame, rows


def _find_header(grid: Grid, expect: Sequence[Hashable]) -> int:
    """The row with the expected names, or else the first with the most words above the data."""
    named = grid.row_naming(expect)
    if named is not None:
        return named
    top = grid.top()
    if not any(any(row) for row in top):
        raise DataError("The file is empty.")
    scores = []
    for row in top:
        numbers = sum(map(is_number, row))
        words = sum(map(bool, row)) - numbers
        # pandas and R leave the first name empty, above the row labels.
        scores.append(words + (words > 0 and not row[0] and all(row[1:])))
        if numbers and numbers + words >= min(3, len(row)) and max(scores) >= min(2, len(row)):
            break
    if not max(scores):
        raise DataError("The file has no header. Its first row must name the columns.")
    return int(np.argmax(scores))


def _check_widths(
    grid: Grid, header: int, kept: np.ndarray, filled: np.ndarray, rows: RowNames
) -> None:
    """A row of the wrong length may have its cells under the wrong names."""
    width = grid.widths[header]
    n_named = max(j for j, cell in enumerate(grid.cells[header]) if trim(cell)) + 1
    widths = grid.widths[header + 1 :][kept]
    too_long = (widths > width) & filled[:, n_named:].any(axis=1)
    if too_long.any():
        raise DataError(
            f"There are more fields in {rows.describe(too_long)} than the {width} of the header. "
            f"Put quotes around cells that hold {grid.delimiter!r}, or, if that is not what "
            "separates the fields, give the option delimiter."
        )
    if (widths < n_named).any():
        warn(
            f"There are fewer fields in {rows.describe(widths < n_named)} than the {n_named} of "
            "the header. The last columns were read as missing there."
        )


def _ends_in_totals(frame: pd.DataFrame, rows: RowNames) -> bool:
    """Whether the last row both says that it holds totals and does. One sign alone warns."""
    labelled, sums = False, []
    for _, column in frame.items():
        last = column.iloc[-1]
        if isinstance(last, str) and _TOTAL.fullmatch(last):
            labelled = labelled or not column.iloc[:-1].isin([last]).any()
        elif column.dtype.kind in "if" and np.isfinite(last) and last != 0:
            above = column.to_numpy(dtype=float)[:-1]
            sums.append(bool(np.isclose(above[np.isfinite(above)].sum(), last, rtol=1e-4)))
    where = rows.describe(len(frame) - 1)
    if labelled and any(sums):
        warn(f"Left out {where}, which holds the totals of the rows above it.")
        return True
    if labelled or (len(frame) > 3 and sum(sums) >= max(2, len(sums) - 1)):
        warn(f"The last row, {where}, looks like totals but was read as data. Remove it if so.")
    return False
