"""Reads the right sheet of an xlsx workbook into a grid of cells.

openpyxl interprets number formats and dates here, but does not load the workbook. Its loader
refuses strict OOXML, and any workbook with a style or a view that is outside the schema, as
exporters often write them. It also takes a workbook for uncalculated unless it says otherwise.
"""

import io
import posixpath
import zipfile
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601
from openpyxl.utils.escape import unescape

from rrdph_jax.data.cells import UNCALCULATED, fold
from rrdph_jax.data.files.grids import HEADER_SEARCH, CellGrid
from rrdph_jax.data.messages import listing, show
from rrdph_jax.data.numerals import is_number
from rrdph_jax.errors import DataError, DataWarning
from rrdph_jax.options import reading_option
from rrdph_jax.warning import warn

_TRUE = ("1", "true")

# For each row that has cells, by its number from 1: its values, by their column's number from 1.
_SheetRows = dict[int, dict[int, object]]


class Sheet(NamedTuple):
    """A worksheet, and the name of its file in the archive."""

    title: str
    visible: bool
    path: str


class _Formula(NamedTuple):
    row: int
    column: int
    text: str
    has_result: bool


class Workbook:
    """An opened archive. A damaged one raises whatever zipfile or the XML parser does."""

    def __init__(self, raw: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(raw))
        path = next(path for kind, path in self._links("").values() if kind == "officeDocument")
        book = self._parse(path)
        links = self._links(path)
        paths = dict(links.values())
        self.sheets = list(_sheets(book, links))
        self._epoch = MAC_EPOCH if _is_set(book, "workbookPr", "date1904") else WINDOWS_EPOCH
        # Programs that cannot calculate ask the spreadsheet to do so, which then drops the flag.
        self._awaits_calculation = _is_set(book, "calcPr", "fullCalcOnLoad")
        strings = self._parse_if_present(paths.get("sharedStrings"))
        self._strings = [_text(item) for item in strings.iterfind("{*}si")]
        self._date_styles = _date_styles(self._parse_if_present(paths.get("styles")))

    def top_rows(self, sheet: Sheet, limit: int) -> _SheetRows:
        """The first rows of a sheet, with whatever results its formulas hold."""
        return dict(islice(self._rows(sheet, []), limit))

    def rows(self, sheet: Sheet) -> _SheetRows:
        """All rows of a sheet. A formula without a result is text that cannot pass for a value."""
        formulas: list[_Formula] = []
        rows = dict(self._rows(sheet, formulas))
        for formula in self._uncalculated(formulas, rows):
            rows.setdefault(formula.row, {})[formula.column] = f"={formula.text}{UNCALCULATED}"
        return rows

    def _uncalculated(self, formulas: list[_Formula], rows: _SheetRows) -> list[_Formula]:
        found = [formula for formula in formulas if not formula.has_result]
        if not self._awaits_calculation:
            return found
        # XlsxWriter stores 0 as the result, unless it is given one.
        by_column = defaultdict(list)
        for formula in formulas:
            if formula.has_result:
                by_column[formula.column].append(formula)
        doubtful = []
        for column in by_column.values():
            zeros = [f for f in column if self._is_zero(rows.get(f.row, {}).get(f.column))]
            if len(zeros) == len(column):
                found += zeros
            else:
                doubtful += [f"{get_column_letter(f.column)}{f.row}" for f in zeros]
        if doubtful:
            warn(
                f"No spreadsheet has calculated this workbook, and the formulas in "
                f"{listing(doubtful)} hold 0, which may only stand in for their results. If so, "
                "open it in a spreadsheet, have it calculate, and save it first."
            )
        return found

    def _is_zero(self, value: object) -> bool:
        """Whether a value is what 0 becomes under some number format."""
        return value in (0, from_excel(0, self._epoch), from_excel(0, timedelta=True))

    def _rows(self, sheet: Sheet, formulas: list[_Formula]) -> Iterator[tuple[int, dict]]:
        """Yield the rows that hold values, and add the formulas that are met to the list."""
        number = 0
        with self._archive.open(sheet.path) as file:
            for _, element in ElementTree.iterparse(file):
                if element.tag.endswith("}row"):
                    number = int(float(element.get("r", number + 1)))
                    values = self._row(element, number, formulas)
                    element.clear()
                    if values:
                        yield number, values

    def _row(self, row: Element, number: int, formulas: list[_Formula]) -> dict[int, object]:
        namespace = row.tag.removesuffix("row")
        values = {}
        column = 0
        for cell in row.findall(f"{namespace}c"):
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_index_from_string(letters) if letters else column + 1
            value = self._value(cell, namespace)
            if value is not None:
                values[column] = value
            formula = cell.find(f"{namespace}f")
            if formula is not None:
                has_result = value is not None or cell.get("t") == "str"
                for place in _filled_by(formula, number, column):
                    formulas.append(_Formula(*place, formula.text or "...", has_result))
        return values

    def _value(self, cell: Element, namespace: str) -> object:
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            inline = cell.find(f"{namespace}is")
            return None if inline is None else _text(inline)
        text = cell.findtext(f"{namespace}v")
        if not text:
            return None
        match kind:
            case "n":
                return self._number(text, int(cell.get("s") or 0))
            case "s":
                return self._strings[int(text)]
            case "b":
                # As text, TRUE cannot be mistaken for the 1 that Python holds equal to it.
                return str(text in _TRUE)
            case "d":
                return from_ISO8601(text)
        return text

    def _number(self, text: str, style: int) -> object:
        number = int(text) if text.lstrip("-").isdecimal() else float(text)
        if style not in self._date_styles:
            return number
        try:
            return from_excel(number, self._epoch, timedelta=self._date_styles[style])
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _parse(self, path: str) -> Element:
        return ElementTree.fromstring(self._archive.read(path))

    def _parse_if_present(self, path: str | None) -> Element:
        return self._parse(path) if path and path in self._archive.namelist() else Element("none")

    def _links(self, path: str) -> dict[str, tuple[str, str]]:
        """The kind and the path of each file that one file refers to, by the link's id."""
        folder, name = posixpath.split(path)
        links = {}
        for link in self._parse(posixpath.join(folder, "_rels", f"{name}.rels")):
            target = posixpath.normpath(posixpath.join(folder, link.attrib["Target"]))
            links[link.attrib["Id"]] = posixpath.basename(link.attrib["Type"]), target.lstrip("/")
        return links


def _sheets(book: Element, links: dict[str, tuple[str, str]]) -> Iterator[Sheet]:
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
        kind, path = links.get(link, ("", ""))
        if kind == "worksheet":
            yield Sheet(sheet.attrib["name"], sheet.get("state", "visible") == "visible", path)


def _is_set(book: Element, tag: str, flag: str) -> bool:
    return any(element.get(flag) in _TRUE for element in book.iterfind(f"{{*}}{tag}"))


def _text(item: Element) -> str:
    """A string with its formatted runs, and without its phonetic guides."""
    parts = [*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")]
    return unescape("".join(part.text or "" for part in parts))


def _date_styles(styles: Element) -> dict[int, bool]:
    """For each style that shows a number as a date or a time, whether it shows a duration."""
    # ECMA-376 has further dates and times for Chinese, Japanese, Korean and Thai.
    local = *range(27, 37), *range(50, 59), *range(71, 82)
    formats = dict(BUILTIN_FORMATS) | dict.fromkeys(local, "yyyy-mm-dd") | {79: "[h]:mm:ss"}
    for own in styles.iterfind("{*}numFmts/{*}numFmt"):
        formats[int(own.attrib["numFmtId"])] = own.attrib["formatCode"]
    used = [formats.get(int(x.get("numFmtId", 0))) for x in styles.iterfind("{*}cellXfs/{*}xf")]
    return {i: is_timedelta_format(code) for i, code in enumerate(used) if is_date_format(code)}


def _filled_by(formula: Element, row: int, column: int) -> list[tuple[int, int]]:
    """The row and column of each cell of a formula. An array formula stands only in the first."""
    if formula.get("t") != "array" or "ref" not in formula.attrib:
        return [(row, column)]
    left, top, right, bottom = range_boundaries(formula.attrib["ref"])
    return list(product(range(top, bottom + 1), range(left, right + 1)))


def read_workbook(raw: bytes, sheet: str | None, expect: Sequence[Hashable]) -> CellGrid:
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


def _looks_like_data(top: CellGrid) -> bool:
    return any(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in top.top())


def _grid(rows: _SheetRows) -> CellGrid:
    return CellGrid.of(
        (line, [values.get(column, "") for column in range(1, max(values) + 1)])
        for line, values in sorted(rows.items())
    )
