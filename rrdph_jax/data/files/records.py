"""Splits text into records of fields: at a delimiter, or where spaces align the columns."""

import csv
import io
import re
from collections.abc import Hashable, Iterator, Sequence
from functools import cache

import numpy as np

from rrdph_jax.data.cells import fold
from rrdph_jax.data.files.grids import HEADER_SEARCH, CellGrid, Record
from rrdph_jax.data.messages import listing
from rrdph_jax.data.numerals import is_number
from rrdph_jax.support import DataError, warn

_WORD = re.compile(r'"[^"]*"|\S+')
_RULE = re.compile(r"[-=+ ]*[-=]{3}[-=+ ]*")
_WIDE_GAP = re.compile(" {2,}")

# Where a column starts and ends in each line.
_Extent = tuple[int, int]


def split_records(text: str, delimiter: str) -> CellGrid:
    """The records that are not empty. Warns of quotes that seem to swallow rows."""
    try:
        grid = CellGrid.of(_quick_records(text, delimiter), delimiter)
    except csv.Error:
        # csv refuses text after a closing quote, and has one limit on a field's length for the
        # whole process.
        grid = CellGrid.of(_tolerant_records(text, delimiter), delimiter)
    if '"' in text:
        _warn_of_swallowed_rows(text, delimiter, grid)
    return grid


def quoted_fields(text: str, line: int, delimiter: str) -> list[bool]:
    """For each field of the record that starts on a line, whether it stands in quotes."""
    rest = text.split("\n", line - 1)[-1]
    return [field["quoted"] is not None for field in _fields_from(rest, 0, delimiter)]


def _quick_records(text: str, delimiter: str) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    for fields in reader:
        if fields:
            yield line, fields
        line = reader.line_num + 1


def _tolerant_records(text: str, delimiter: str) -> Iterator[Record]:
    start = 0
    line = 1
    while start < len(text):
        matches = list(_fields_from(text, start, delimiter))
        fields = [_content(match, line) for match in matches]
        if fields != [""]:
            yield line, fields
        end = matches[-1].end()
        line += text.count("\n", start, end)
        start = end


def _fields_from(text: str, start: int, delimiter: str) -> Iterator[re.Match[str]]:
    """The fields of the record that starts at a position."""
    while match := _field_pattern(delimiter).match(text, start):
        yield match
        if match["end"] != delimiter:
            return
        start = match.end()


@cache
def _field_pattern(delimiter: str) -> re.Pattern[str]:
    ends = re.escape(delimiter) + r"\n"
    return re.compile(
        rf' *+(?:"(?P<quoted>(?:[^"]++|"")*+)")?(?P<bare>[^{ends}]*)(?P<end>[{ends}]?)'
    )


def _content(field: re.Match[str], line: int) -> str:
    quoted = field["quoted"]
    bare = field["bare"]
    if quoted is None and not bare.startswith('"'):
        return bare
    # A misplaced quote is harmless within one line; across lines it swallows rows.
    if quoted is None or ("\n" in quoted and bare.strip()):
        raise DataError(
            f"Line {line} cannot be split into fields. Look for a quote that is not closed."
        )
    return quoted.replace('""', '"') + bare


def _warn_of_swallowed_rows(text: str, delimiter: str, grid: CellGrid) -> None:
    """Warn of cells whose lines look like rows: two stray quotes make all between them a cell."""
    lines = text.split("\n")
    spans = []
    for i in np.flatnonzero(np.diff(grid.lines, append=len(lines) + 1) > 1):
        first = grid.lines[i]
        fields = grid.cells[i, : grid.widths[i]].tolist()
        last = first + sum(field.count("\n") for field in fields)
        if any(_looks_like(line, fields, delimiter) for line in lines[first:last]):
            spans.append(f"{first} to {last}")
    if spans:
        warn(
            f"Lines {listing(spans)} look like separate rows, but were read as one, because a "
            "quote that opens in the first closes in the last. If they are rows, remove the "
            'stray quotes or write each as "" inside a quoted cell.'
        )


def _looks_like(line: str, record: list[str], delimiter: str) -> bool:
    """Whether a line has the record's number of fields, with numbers where the record has them."""
    numeric = [j for j, field in enumerate(record) if is_number(field.strip())]
    heeding_quotes = [
        field["quoted"] or field["bare"] for field in _fields_from(line, 0, delimiter)
    ]
    for fields in (heeding_quotes, line.split(delimiter)):
        if len(fields) == len(record):
            found = sum(is_number(fields[j].strip(' "')) for j in numeric)
            if numeric and 2 * found >= len(numeric):
                return True
    return False


def words_of(line: str) -> list[str]:
    """A line's words. Text in quotes is one word."""
    return [word.strip('"') for word in _WORD.findall(line)]


def line_naming(lines: Sequence[str], names: Sequence[Hashable]) -> int | None:
    """The first line in which all the names stand between spaces."""
    wanted = {fold(name) for name in names}
    for position, line in enumerate(lines[:HEADER_SEARCH]):
        if wanted and wanted <= set(map(fold, words_of(line) + _WIDE_GAP.split(line))):
            return position
    return None


def split_printed(text: str, expect: Sequence[Hashable]) -> CellGrid:
    """The records of a table whose columns are set apart by spaces, from the header on.

    A cell may hold a space if the columns are aligned.
    """
    lines = [line.rstrip(" ") for line in text.split("\n")]
    header = line_naming(lines, expect) or 0
    lines = ["" if i < header or _RULE.fullmatch(line) else line for i, line in enumerate(lines)]
    numbers = [number for number, line in enumerate(lines, start=1) if line]
    filled = [line for line in lines if line]
    counts = [len(words_of(line)) for line in filled]
    if len(set(counts)) > 1 and '"' not in filled[0]:
        rows = _by_position(filled) or _by_wide_gaps(filled)
        if rows:
            return CellGrid.of(zip(numbers, rows, strict=True), " ")
        has_row_names = set(counts[1:]) == {counts[0] + 1}
        is_padded = any(_WIDE_GAP.search(line) for line in filled)
        if not has_row_names and (is_padded or max(counts) > counts[0]):
            odd = next(i for i, count in enumerate(counts) if count != counts[0])
            raise DataError(
                f"The columns seem to be aligned by spaces, but line {numbers[odd]} has "
                f"{counts[odd]} words for the {counts[0]} of the header, and the alignment does "
                "not show which belong together. Put quotes around cells that hold spaces, write "
                "NA for empty ones, or save the table as CSV."
            )
    return split_records("\n".join(lines), " ")


def _by_position(lines: list[str]) -> list[list[str]] | None:
    """Cut wherever every line has a space, if that puts one name above each column."""
    width = max(map(len, lines))
    characters = np.array([line.ljust(width) for line in lines]).view("U1").reshape(-1, width)
    used = "".join(np.where((characters != " ").any(axis=0), "x", " "))
    first, *others = [match.span() for match in re.finditer("x+", used)]
    header, *body = lines
    # pandas and R print each row's label in a column that has no name.
    labels = [line[: first[1]].strip() for line in lines]
    stands_apart = used[first[1] :].startswith("  ") or all(map(str.isdigit, labels[1:]))
    has_labels = not labels[0] and stands_apart
    spans = _named_spans(header, others if has_labels else [first, *others])
    if not spans:
        return None
    spans = [first, *spans] if has_labels else spans
    cells = [[line[start:end].strip() for start, end in spans] for line in body]
    has_cells = all(any(column) for column in zip(*cells, strict=True))
    intact = not any('"' in cell or _WIDE_GAP.search(cell) for row in cells for cell in row)
    names = [header[start:end].strip() for start, end in spans]
    return [names, *cells] if has_cells and intact else None


def _named_spans(header: str, spans: list[_Extent]) -> list[_Extent] | None:
    """Join each span that has no name to its column, as where all rows hold "New York"."""
    named = [(start, end) for start, end in spans if header[start:end].strip()]
    if len(named) != len(header.split()):
        return None
    if named == spans:
        return spans
    starts = [start for start, _ in named]
    ends = [end for _, end in named]
    flush_left = [word.start() for word in _WORD.finditer(header)] == starts
    flush_right = [word.end() for word in _WORD.finditer(header)] == ends
    if flush_right and not flush_left and ends[-1] == spans[-1][1]:
        return list(zip([spans[0][0], *ends[:-1]], ends, strict=True))
    if flush_left and not flush_right and starts[0] == spans[0][0]:
        return list(zip(starts, [*starts[1:], spans[-1][1]], strict=True))
    return None


def _by_wide_gaps(lines: list[str]) -> list[list[str]] | None:
    """Cut at two or more spaces, if that gives every line as many cells as the header."""
    names, *body = (_WIDE_GAP.split(line.strip()) for line in lines)
    widths = {len(row) for row in body}
    if len(names) < 2 or any('"' in line for line in lines):
        return None
    if widths == {len(names) + 1} and lines[0].startswith(" "):
        return [["", *names], *body]
    return [names, *body] if widths == {len(names)} else None
