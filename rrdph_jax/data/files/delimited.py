"""Reads a text file into a grid of cells, and detects its delimiter and row names."""

import csv
import json
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import islice, pairwise

import numpy as np

from rrdph_jax.data.cells import fold, trim
from rrdph_jax.data.files.grids import HEADER_SEARCH, CellGrid, find_header
from rrdph_jax.data.files.records import (
    line_naming,
    quoted_fields,
    split_printed,
    split_records,
    words_of,
)
from rrdph_jax.data.messages import show
from rrdph_jax.data.numerals import is_number
from rrdph_jax.support import DataError, ParameterError, option, reading_option, warn

# The comma comes last and so loses ties: it also turns up inside numbers and titles.
_DELIMITERS = "\t;|,"
# Characters that are looked at to detect the delimiter; fewer than csv allows in one field.
_SAMPLE = 100_000
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_CODE_FENCE = re.compile(r"\s*```\w*\n")

# Fewer increasing numbers than this are too often increasing by chance.
_TELLING_RUN = 5


def read_delimited(
    raw: bytes, encoding: str | None, delimiter: str | None, expect: Sequence[Hashable]
) -> CellGrid:
    """The grid of a text file, whose delimiter is detected unless given."""
    text = _decode(raw, encoding).removeprefix("\ufeff")
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            raise ParameterError(
                f"{option('delimiter')} must be one character, 'tab' or 'space', "
                f"not {show(delimiter)}."
            )
    if fence := _CODE_FENCE.match(text):
        text = "\n" * fence[0].count("\n") + text[fence.end() :].rstrip().removesuffix("```")
    if declared := _SEP_LINE.match(text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    delimiter = delimiter or _detect_delimiter(text, expect)
    grid = split_printed(text, expect) if delimiter == " " else split_records(text, delimiter)
    header = find_header(grid, expect)
    if _has_row_names(grid, header, text, delimiter, expect):
        grid.cells[header] = ["", *grid.cells[header, :-1]]
        grid.widths[header] += 1
    return grid


def _decode(raw: bytes, encoding: str | None) -> str:
    """Without an encoding, the text must be Unicode."""
    try:
        text = raw.decode(encoding or json.detect_encoding(raw))
    except LookupError:
        raise ParameterError(
            f"{show(encoding)} is not a known encoding. Examples are 'utf-8' and 'cp1252'."
        ) from None
    except UnicodeError as error:
        raise DataError(
            f"The file is not an xlsx workbook, Parquet, or text in {encoding or 'Unicode'} "
            f"({error}). If it is text, give its encoding with the option "
            f"{reading_option('encoding')}: from Windows, that is mostly 'cp1252'."
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _detect_delimiter(text: str, expect: Sequence[Hashable]) -> str:
    """The candidate that splits the most of the first rows into equally many fields."""
    lines = text[:_SAMPLE].split("\n")
    if len(text) > _SAMPLE and len(lines) > 1:
        lines.pop()

    def agreement(delimiter: str) -> int:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = islice((row for row in reader if "".join(row).strip()), HEADER_SEARCH)
        widths = [len(row) for row in rows]
        counts = Counter(width for width in widths if width > 1)
        if not counts or (widths[0] == 1 and 2 * counts.total() < len(widths)):
            return 0
        return max(counts.values())

    best = max(_DELIMITERS, key=agreement)
    if _is_printed(lines, expect, best if agreement(best) else None):
        return " "
    return best if agreement(best) else ","


def _is_printed(lines: list[str], expect: Sequence[Hashable], rival: str | None) -> bool:
    """Whether spaces separate the fields, rather than a rival delimiter that the cells hold."""
    named = line_naming(lines, expect)
    header, *body = [line for line in lines[named:] if line.strip()][:HEADER_SEARCH] or [""]
    names = words_of(header)
    rows = [words_of(line) for line in body]
    if len(names) < 2 or not rows or any(fold(header) == fold(name) for name in expect):
        return False
    is_even = len({len(row) for row in rows}) == 1 and len(rows[0]) - len(names) in (0, 1)
    has_number = any(map(is_number, rows[-1]))
    if rival is not None:
        without_digits = [x for x in [header, *body[:5]] if not any(map(str.isdigit, x))]
        has_own_header = any(rival in line for line in without_digits)
        is_table = is_even or (named is not None and len(expect) > 1)
        return rival not in header and not has_own_header and is_table and has_number
    is_padded = sum("  " in line for line in body) > len(body) / 2
    return named is not None or (is_even and has_number) or (is_padded and "  " in header.strip())


def _has_row_names(
    grid: CellGrid, header: int, text: str, delimiter: str, expect: Sequence[Hashable]
) -> bool:
    """Whether each row starts with a name that the header has no field for, as R writes it.

    All rows then have one field more than the header. But the extra field may also be the last: an
    empty one after a trailing delimiter, or a part of a cell that holds the delimiter.
    """
    width = grid.widths[header]
    body = header + 1 + np.flatnonzero(grid.widths[header + 1 :] > 1)
    first_name = trim(grid.cells[header, 0])
    if not (body.size and first_name) or (grid.widths[body] != width + 1).any():
        return False
    rows = [[trim(cell) for cell in row] for row in grid.cells[body, : width + 1]]
    quoted = quoted_fields(text, grid.lines[body[0]], delimiter)
    firsts = [row[0] for row in rows]
    if len(set(firsts)) < len(firsts):
        return False
    has_bare_number = any(is_number(x) and not q for x, q in zip(rows[0], quoted, strict=False))
    # R quotes a row's name even if it is a number, and no other number.
    if quoted[0] and is_number(firsts[0]) and has_bare_number:
        return True
    ends_empty = not any(row[-1] for row in rows)
    if quoted[0] and has_bare_number and (quoted[-1] or (not ends_empty and delimiter != ",")):
        return True
    if not ends_empty:
        # An unquoted decimal comma in every row would give one more field too.
        return delimiter != "," and firsts == [str(i + 1) for i in range(len(firsts))]
    if quoted[-1] or _could_number_rows(firsts):
        doubt = (
            "Each row has one field more than the header, and the last is empty. So the first "
            f"field is either the column {show(first_name)} or holds row names."
        )
        advice = "Add a name to the header: at its start for row names, or else at its end."
        if fold(first_name) in map(fold, expect) or quoted[-1]:
            raise DataError(f"{doubt} {advice}")
        warn(f"{doubt} It was read as that column. {advice}")
    return False


def _could_number_rows(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    consecutive = max(numbers) - min(numbers) == len(numbers) - 1
    increasing = all(a < b for a, b in pairwise(numbers))
    return consecutive or (increasing and len(numbers) >= _TELLING_RUN)
