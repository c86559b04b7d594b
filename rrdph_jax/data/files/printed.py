"""Splits a table whose columns are set apart by spaces, as programs print one."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from rrdph_jax.data.cells import fold
from rrdph_jax.data.files.fields import Records, split_records
from rrdph_jax.data.files.grids import HEADER_SEARCH
from rrdph_jax.errors import DataError

_WORD = re.compile(r'"[^"]*"|\S+')
_RULE = re.compile(r"[-=+ ]*[-=]{3}[-=+ ]*")
_WIDE_GAP = re.compile(" {2,}")

# Where a column starts and ends in each line.
Span = tuple[int, int]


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


def split_printed(text: str, expect: Sequence[Hashable]) -> Records:
    """The records, from the header on. A cell may hold a space if the columns are aligned."""
    lines = [line.rstrip(" ") for line in text.split("\n")]
    header = line_naming(lines, expect) or 0
    lines = ["" if i < header or _RULE.fullmatch(line) else line for i, line in enumerate(lines)]
    numbers = [number for number, line in enumerate(lines, start=1) if line]
    filled = [line for line in lines if line]
    counts = [len(words_of(line)) for line in filled]
    if len(set(counts)) > 1 and '"' not in filled[0]:
        rows = _by_position(filled) or _by_wide_gaps(filled)
        if rows:
            return Records.of(zip(numbers, rows, strict=True))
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


def _named_spans(header: str, spans: list[Span]) -> list[Span] | None:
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
