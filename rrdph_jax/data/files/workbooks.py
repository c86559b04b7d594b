"""Reads the right sheet of an xlsx workbook into a grid of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Hashable, Sequence
from typing import Any

from rrdph_jax.data.columns import fold
from rrdph_jax.data.files.grids import HEADER_SEARCH, Grid
from rrdph_jax.data.messages import listing, show
from rrdph_jax.data.numerals import is_number
from rrdph_jax.errors import DataError

_UNCOMPUTED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def read_workbook(raw: bytes, sheet: str | None, expect: Sequence[Hashable]) -> Grid:
    """The grid of the named sheet, or of the only one that holds the table."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            title = _choose_sheet(book.worksheets, sheet, expect)
            grid = _grid(_rows(book[title]))
            if _has_uncomputed_formulas(raw):
                # Such a cell would pass for a missing value. As its formula it is unreadable.
                formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
                pairs = zip(_rows(book[title]), _rows(formulas[title]), strict=True)
                grid = _grid([list(map(_value_or_formula, *pair)) for pair in pairs])
            return grid
    except (DataError, MemoryError):
        raise
    except Exception as error:  # A damaged archive can fail in any of several libraries.
        raise DataError(f"The file is damaged, or is not an xlsx workbook ({error}).") from error


def _choose_sheet(sheets: list[Any], name: str | None, expect: Sequence[Hashable]) -> str:
    if name is not None:
        titles = [sheet.title for sheet in sheets]
        found = [name] if name in titles else [t for t in titles if fold(t) == fold(name)]
        if len(found) != 1:
            known = listing(map(show, titles), 25)
            raise DataError(f"There is no sheet named {show(name)}. The sheets are {known}.")
        return found[0]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tops = {sheet.title: _grid(_rows(sheet, 2 * HEADER_SEARCH)) for sheet in visible}
    found = (
        [title for title, top in tops.items() if top.row_naming(expect) is not None]
        or [title for title, top in tops.items() if _looks_like_data(top)]
        or [title for title, top in tops.items() if top.cells.size]
        or list(tops)[:1]
    )
    if len(found) > 1:
        raise DataError(
            f"The sheets {listing(map(show, found), 25)} each hold a table. "
            "Name one with the option sheet."
        )
    return found[0]


def _looks_like_data(top: Grid) -> bool:
    return any(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in top.top())


def _rows(sheet: Any, limit: int | None = None) -> list[Sequence[object]]:
    # Some programs record a wrong size, to which openpyxl would cut the sheet.
    sheet.reset_dimensions()
    return list(sheet.iter_rows(max_row=limit, values_only=True))


def _grid(rows: Sequence[Sequence[object]]) -> Grid:
    flat: list[object] = []
    widths, lines = [], []
    for line, row in enumerate(rows, start=1):
        width = max((j + 1 for j, cell in enumerate(row) if cell is not None), default=0)
        if width:
            # As text, TRUE cannot be mistaken for the 1 that Python holds equal to it.
            flat += ["" if c is None else str(c) if isinstance(c, bool) else c for c in row[:width]]
            widths.append(width)
            lines.append(line)
    return Grid.of(flat, widths, lines)


def _has_uncomputed_formulas(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(_UNCOMPUTED.search(archive.read(name)) for name in sheets)


def _value_or_formula(value: object, formula: object) -> object:
    return formula if value is None else value
