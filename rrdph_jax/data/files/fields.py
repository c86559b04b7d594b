"""Splits delimited text into records of fields, and watches for quotes that swallow rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from rrdph_jax.data.messages import listing, warn
from rrdph_jax.data.numerals import is_number
from rrdph_jax.errors import DataError

# A record's first line, counted from 1, and its fields.
Record = tuple[int, list]


@dataclass(frozen=True, eq=False)
class Records:
    """Records laid end to end. A list for each would keep the garbage collector busy.

    Attributes:
        fields: The fields of all records.
        widths: Each record's number of fields.
        lines: The line on which each record starts.
    """

    fields: list
    widths: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, records: Iterable[Record]) -> "Records":
        """Collect records one by one."""
        flat = []
        widths = []
        lines = []
        for line, fields in records:
            flat += fields
            widths.append(len(fields))
            lines.append(line)
        return cls(flat, np.array(widths, dtype=np.intp), np.array(lines, dtype=np.int64))


def split_records(text: str, delimiter: str) -> Records:
    """The records that are not empty."""
    try:
        records = Records.of(_quick_records(text, delimiter))
    except csv.Error:
        # csv refuses text after a closing quote, and has one limit on a field's length for the
        # whole process.
        records = Records.of(_tolerant_records(text, delimiter))
    if '"' in text:
        _warn_of_swallowed_rows(text, delimiter, records)
    return records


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


def _warn_of_swallowed_rows(text: str, delimiter: str, records: Records) -> None:
    """Two stray quotes make one valid cell of all that lies between them."""
    lines = text.split("\n")
    ends = np.cumsum(records.widths)
    spans = []
    for i in np.flatnonzero(np.diff(records.lines, append=len(lines) + 1) > 1):
        first = records.lines[i]
        fields = records.fields[ends[i] - records.widths[i] : ends[i]]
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
