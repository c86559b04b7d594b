"""Reads the right sheet of an xlsx workbook into a grid of cells."""

from collections.abc import Hashable, Sequence

from rrdph_jax.data.cells import fold
from rrdph_jax.data.files.fields import Records
from rrdph_jax.data.files.grids import HEADER_SEARCH, Grid
from rrdph_jax.data.files.xlsx import Rows, Sheet, Workbook
from rrdph_jax.data.messages import listing, show
from rrdph_jax.data.numerals import is_number
from rrdph_jax.errors import DataError, DataWarning
from rrdph_jax.options import reading_option


def read_workbook(raw: bytes, sheet: str | None, expect: Sequence[Hashable]) -> Grid:
    """The grid of the named sheet, or of the only one that holds the table."""
    try:
        book = Workbook(raw)
        chosen = _sheet_with_table(book, expect) if sheet is None else _sheet_named(book, sheet)
        return _grid(book.rows(chosen))
    except (DataError, DataWarning, MemoryError):
        raise
    except Exception as error:  # A damaged archive can fail in any of several libraries.
        raise DataError(f"The file is damaged, or is not an xlsx workbook ({error}).") from error


def _sheet_named(book: Workbook, name: str) -> Sheet:
    found = [sheet for sheet in book.sheets if sheet.title == name]
    found = found or [sheet for sheet in book.sheets if fold(sheet.title) == fold(name)]
    if len(found) != 1:
        known = _titles(book.sheets)
        raise DataError(f"There is no sheet named {show(name)}. The sheets are {known}.")
    return found[0]


def _sheet_with_table(book: Workbook, expect: Sequence[Hashable]) -> Sheet:
    visible = [sheet for sheet in book.sheets if sheet.visible] or book.sheets
    tops = {sheet: _grid(book.top_rows(sheet, HEADER_SEARCH)) for sheet in visible}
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


def _titles(sheets: Sequence[Sheet]) -> str:
    return listing((show(sheet.title) for sheet in sheets), 25)


def _looks_like_data(top: Grid) -> bool:
    return any(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in top.top())


def _grid(rows: Rows) -> Grid:
    records = [
        (line, [values.get(column, "") for column in range(1, max(values) + 1)])
        for line, values in sorted(rows.items())
    ]
    return Grid.of(Records.of(records))
