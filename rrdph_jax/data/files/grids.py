"""Finds the table in a file's grid of cells: below any title, above any totals."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rrdph_jax.data.cells import DELIMITER, DistinctCells, fold, set_typed_columns, trim
from rrdph_jax.data.messages import RowNames
from rrdph_jax.data.numerals import is_number
from rrdph_jax.support import DataError, reading_option, warn

HEADER_SEARCH = 100
_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt)\s*:?", re.IGNORECASE)

# A record's first line, counted from 1, and its fields.
Record = tuple[int, list]


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The cells of a file.

    Attributes:
        cells: A row for each record, with "" where it is empty.
        lines: The line on which each row starts.
        widths: Each row's number of fields.
        delimiter: What separates the fields, in a text file.
    """

    cells: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    delimiter: str | None = None

    @classmethod
    def of(cls, records: Iterable[Record], delimiter: str | None = None) -> "CellGrid":
        """Lay out records, one in each row."""
        # The fields go end to end. Keeping a list for each would keep the garbage collector busy.
        flat = []
        counts = []
        lines = []
        for line, fields in records:
            flat += fields
            counts.append(len(fields))
            lines.append(line)
        widths = np.array(counts, dtype=np.intp)
        cells = np.full((len(widths), widths.max(initial=0)), "", dtype=object)
        cells[np.arange(cells.shape[1]) < widths[:, None]] = np.array(flat, dtype=object)
        return cls(cells, np.array(lines, dtype=np.int64), widths, delimiter)

    def top(self) -> list[list[str]]:
        """The rows in which the header may stand, as trimmed text."""
        return [[trim(str(cell)) for cell in row] for row in self.cells[:HEADER_SEARCH]]

    def row_naming(self, names: Sequence[Hashable]) -> int | None:
        """The first row that holds all the names."""
        wanted = {fold(name) for name in names}
        rows = (i for i, row in enumerate(self.top()) if wanted <= set(map(fold, row)))
        return next(rows, None) if wanted else None


def table_in(
    grid: CellGrid, expect: Sequence[Hashable], attrs: Mapping[Hashable, object]
) -> tuple[pd.DataFrame, RowNames]:
    """The grid's table with typed columns and these attrs, and where its rows stand in the file."""
    header = find_header(grid, expect)
    names = [trim(str(cell)) for cell in grid.cells[header]]
    body = grid.cells[header + 1 :]
    columns = [DistinctCells.of(values) for values in body.T]
    filled = np.column_stack([cells.map(lambda cell: cell != "") for cells in columns])
    kept = np.flatnonzero(filled.any(axis=1))
    lines = grid.lines[header + 1 :][kept]
    rows = RowNames(np.arange(1, len(kept) + 1), lines)
    if grid.delimiter is not None:
        _check_widths(grid, header, kept, filled[kept], rows)
    used = [j for j, name in enumerate(names) if name or filled[:, j].any()]

    def build(positions: np.ndarray) -> pd.DataFrame:
        whole = len(positions) == len(body)
        chosen = [columns[j] if whole else DistinctCells.of(body[positions, j]) for j in used]
        labels = pd.Index([names[j] or f"Unnamed: {j}" for j in used])
        frame = pd.DataFrame(np.nan, index=pd.RangeIndex(len(positions)), columns=labels)
        frame.attrs = {**attrs, DELIMITER: grid.delimiter}
        set_typed_columns(frame, dict(enumerate(chosen)), from_file=True)
        return frame

    frame = build(kept)
    if len(kept) > 1 and _ends_in_totals(frame, rows):
        return build(kept[:-1]), RowNames(rows.numbers[:-1], lines[:-1])
    return frame, rows


def find_header(grid: CellGrid, expect: Sequence[Hashable]) -> int:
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
    grid: CellGrid, header: int, kept: np.ndarray, filled: np.ndarray, rows: RowNames
) -> None:
    """Refuse long rows and warn of short ones, whose cells may stand under the wrong names."""
    width = grid.widths[header]
    n_named = max(j for j, cell in enumerate(grid.cells[header]) if trim(cell)) + 1
    widths = grid.widths[header + 1 :][kept]
    too_long = (widths > width) & filled[:, n_named:].any(axis=1)
    if too_long.any():
        raise DataError(
            f"There are more fields in {rows.describe(too_long)} than the {width} of the header. "
            f"Put quotes around cells that hold {grid.delimiter!r}, or, if that is not what "
            f"separates the fields, give the option {reading_option('delimiter')}. If the rows "
            "start with row names, add a name for them to the header."
        )
    if (widths < n_named).any():
        warn(
            f"There are fewer fields in {rows.describe(widths < n_named)} than the {n_named} of "
            "the header. The last columns were read as missing there."
        )


def _ends_in_totals(frame: pd.DataFrame, rows: RowNames) -> bool:
    """Whether the last row both is called totals and holds them. One sign is an error."""
    labelled = False
    sums = []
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
        raise DataError(
            f"The last row, {where}, looks like the totals of the rows above it. Remove it if so, "
            "and otherwise move it further up."
        )
    return False
