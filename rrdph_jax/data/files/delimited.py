"""Decodes delimited text and splits it into a grid of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from rrdph_jax.data.files.grids import HEADER_SEARCH, Grid
from rrdph_jax.data.messages import show, warn
from rrdph_jax.data.numerals import is_number
from rrdph_jax.errors import DataError, ParameterError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The comma comes last and so loses ties: it also turns up inside numbers and titles.
_DELIMITERS = "\t;|,"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_CODE_FENCE = re.compile(r"\s*```\w*\n")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_delimited(raw: bytes, encoding: str | None, delimiter: str | None) -> Grid:
    """The grid of a text file, whose encoding and delimiter are detected unless given."""
    text = _decode(raw, encoding).removeprefix("\ufeff")
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            raise ParameterError(
                f"delimiter must be one character, 'tab' or 'space', not {show(delimiter)}."
            )
    if fence := _CODE_FENCE.match(text):
        text = "\n" * fence[0].count("\n") + text[fence.end() :].rstrip().removesuffix("```")
    if declared := _SEP_LINE.match(text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _detect_delimiter(text)
    if delimiter == " ":
        text = re.sub(r" +$", "", text, flags=re.MULTILINE)
    try:
        return _split(text, delimiter, strict=True)
    except DataError:
        return _split(text, delimiter, strict=False)


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    except LookupError:
        raise ParameterError(
            f"{show(encoding)} is not a known encoding. Examples are 'utf-8' and 'cp1252'."
        ) from None
    except UnicodeError as error:
        raise DataError(
            f"The file is not valid {encoding} ({error}). Give its own with the option encoding."
        ) from None
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > 4:
        raise DataError("The file is not delimited text, an xlsx workbook or Parquet.")
    text = re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
    if not text.isascii() and (stray := _STRAY_BYTE.search(text)):
        text = text.translate(_WINDOWS_1252)
        line = text.count("\n", 0, stray.start()) + 1
        near = text[max(stray.start() - 12, 0) : stray.start()].rpartition("\n")[2]
        near += text[stray.start() : stray.start() + 12].partition("\n")[0]
        warn(
            f"The file is not UTF-8, so it was read as Windows-1252; line {line} then holds "
            f"{show(near)}. If that is garbled, give the option encoding."
        )
    return text


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of ASCII text.
    even, odd = raw[0:200:2], raw[1:200:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def _detect_delimiter(text: str) -> str:
    """The candidate that splits the most of the first rows into equally many fields."""
    sample = text[:100_000]
    if len(text) > len(sample):
        sample = sample.rpartition("\n")[0]

    def rows(delimiter: str) -> list[list[str]]:
        reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
        return list(islice((row for row in reader if "".join(row).strip()), HEADER_SEARCH))

    def agreement(delimiter: str) -> int:
        widths = [len(row) for row in rows(delimiter)]
        counts = Counter(width for width in widths if width > 1)
        if not counts or (widths[0] == 1 and 2 * counts.total() < len(widths)):
            return 0
        return max(counts.values())

    best = max(_DELIMITERS, key=agreement)
    if agreement(best):
        return best
    words = [[cell for cell in row if cell] for row in rows(" ")]
    aligned = len({len(row) for row in words}) == 1 and len(words[0]) > 1
    return " " if aligned and any(map(is_number, words[-1])) else ","


def _split(text: str, delimiter: str, *, strict: bool) -> Grid:
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    flat: list[str] = []
    widths, lines, line = [], [], 1
    try:
        for row in reader:
            # A misplaced quote is harmless within one line; across lines it swallows rows.
            if not strict and any("\n" in cell for cell in row):
                raise csv.Error
            if row:
                flat += row
                widths.append(len(row))
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"Line {line} cannot be split into fields. Look for a quote that is not closed."
        ) from None
    return Grid.of(flat, widths, lines, delimiter)
