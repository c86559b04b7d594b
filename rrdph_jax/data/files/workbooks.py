"""Reads the right sheet of an xlsx workbook into a grid of cells."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.utils.datetime import from_excel
from openpyxl.utils.escape import unescape

from rrdph_jax.data.cells import UNCALCULATED, fold
from rrdph_jax.data.files.grids import HEADER_SEARCH, CellGrid
from rrdph_jax.data.messages import listing, show
from rrdph_jax.data.numerals import is_number
from rrdph_jax.support import DataError, DataWarning, ignoring, reading_option, warn

# ECMA-376's dates and times for Chinese, Japanese, Korean and Thai, which openpyxl lacks.
_LOCAL_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
# Programs that cannot calculate ask the spreadsheet to do so, which then drops the flag.
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(1|true)"')

# A sheet's cells by their row and column, which count from 1.
_Cells = dict[tuple[int, int], Any]


def read_workbook(raw: bytes, sheet: str | None, expect: Sequence[Hashable]) -> CellGrid:
    """The grid of the named sheet, or of the only one that holds the table."""
    try:
        # openpyxl warns of the styles and drawings that it leaves out.
        with ignoring(UserWarning, "", module="openpyxl"):
            results, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=x)
                for x in (True, False)
            )
            chosen = _sheet_with_table(results, expect) if sheet is None else _named(results, sheet)
            cells = _cells(chosen)
            written = _formulas(formulas[chosen.title])
        archive = zipfile.ZipFile(io.BytesIO(raw))
        settings = (archive.read(x) for x in archive.namelist() if x.endswith("workbook.xml"))
        awaits = any(map(_AWAITS_CALCULATION.search, settings))
    except (DataError, DataWarning, MemoryError):
        raise
    except Exception as error:  # A damaged archive can fail in any of several libraries.
        raise DataError(
            f"The file is damaged, or is not a standard xlsx workbook "
            f"({error.__cause__ or error}). Open it in a spreadsheet, and save it as xlsx or CSV."
        ) from error
    values = {place: _value(cell) for place, cell in cells.items()}
    lacking = [place for place in written if place not in values]
    for place in lacking + (_standing_in(values, written, results.epoch) if awaits else []):
        # This is text that cannot pass for a value.
        values[place] = f"{written[place]}{UNCALCULATED}"
    return _grid(values)


def _cells(sheet: Any, n_rows: int | None = None) -> _Cells:
    """Those that hold something. A formula's result may be empty text."""
    # Many programs state a sheet's size wrongly.
    sheet.reset_dimensions()
    every = (cell for row in sheet.iter_rows(max_row=n_rows) for cell in row)
    return {(x.row, x.column): x for x in every if x.value is not None or x.data_type == "str"}


def _value(cell: Any) -> object:
    if isinstance(cell.value, bool | str):
        # As text, TRUE cannot be mistaken for the 1 that Python holds equal to it.
        return unescape(str(cell.value))
    if (
        isinstance(cell.value, int | float)
        and cell.has_style
        and cell.style_array.numFmtId in _LOCAL_DATES
    ):
        return from_excel(cell.value, cell.parent.parent.epoch)
    return "" if cell.value is None else cell.value


def _formulas(sheet: Any) -> _Cells:
    """The text of each cell's formula. An array formula stands only in its first cell."""
    found = {}
    for place, cell in _cells(sheet).items():
        if cell.data_type == "f" and isinstance(cell.value, str):
            found[place] = cell.value
        elif cell.data_type == "f":
            left, top, right, bottom = range_boundaries(cell.value.ref)
            places = ((i, j) for i in range(top, bottom + 1) for j in range(left, right + 1))
            found |= dict.fromkeys(places, getattr(cell.value, "text", "=..."))
    return found


def _standing_in(values: _Cells, formulas: _Cells, epoch: Any) -> list[tuple[int, int]]:
    """The formulas of each column in which all hold 0, which XlsxWriter stores for no result."""
    zero = 0, from_excel(0, epoch), from_excel(0, timedelta=True)
    by_column = defaultdict(list)
    for place in filter(values.__contains__, formulas):
        by_column[place[1]].append(place)
    found, doubtful = [], []
    for places in by_column.values():
        if len(zeros := [place for place in places if values[place] in zero]) == len(places):
            found += zeros
        else:
            doubtful += [f"{get_column_letter(column)}{row}" for row, column in zeros]
    if doubtful:
        warn(
            f"No spreadsheet has calculated this workbook, and the formulas in "
            f"{listing(doubtful)} hold 0, which may only stand in for their results. If so, "
            "open it in a spreadsheet, have it calculate, and save it first."
        )
    return found


def _named(book: Any, name: str) -> Any:
    found = [sheet for sheet in book.worksheets if sheet.title == name]
    found = found or [sheet for sheet in book.worksheets if fold(sheet.title) == fold(name)]
    if len(found) != 1:
        known = _titles(book.worksheets)
        raise DataError(f"There is no sheet named {show(name)}. The sheets are {known}.")
    return found[0]


def _sheet_with_table(book: Any, expect: Sequence[Hashable]) -> Any:
    visible = [x for x in book.worksheets if x.sheet_state == "visible"] or book.worksheets
    tops = {
        sheet: _grid({place: _value(x) for place, x in _cells(sheet, HEADER_SEARCH).items()})
        for sheet in visible
    }
    found = (
        [sheet for sheet, top in tops.items() if top.row_naming(expect) is not None]
        or [sheet for sheet, top in tops.items() if _looks_like_data(top)]
        or [sheet for sheet, top in tops.items() if top.cells.size]
        or visible[:1]
    )
    if len(found) > 1:
        raise DataError(
            f"The sheets {_titles(found)} each hold a table. "
            f"Name one with the option {reading_option('sheet')}."
        )
    return found[0]


def _titles(sheets: Sequence[Any]) -> str:
    return listing((show(sheet.title) for sheet in sheets), 25)


def _looks_like_data(top: CellGrid) -> bool:
    return any(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in top.top())


def _grid(values: _Cells) -> CellGrid:
    widths = dict(sorted(values))
    return CellGrid.of(
        (row, [values.get((row, column), "") for column in range(1, width + 1)])
        for row, width in widths.items()
    )
