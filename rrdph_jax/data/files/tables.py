"""Turns any source, a file, a frame or a dict of arrays, into one tidy pandas frame."""

import gzip
import os
import zlib
from collections.abc import Hashable, Sequence
from pathlib import Path

import pandas as pd

from rrdph_jax.data.columns import DECIMAL, find_column
from rrdph_jax.data.files.delimited import read_delimited
from rrdph_jax.data.files.frames import as_frame, read_parquet
from rrdph_jax.data.files.grids import Grid, table_in
from rrdph_jax.data.messages import COUNTED, RowNames, labels_count_rows, show
from rrdph_jax.data.tidying import LABELS, tidy_frame
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.options import option

__all__ = ["find_column", "read_rows", "read_table"]


def read_table(
    source: object,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    expect: Sequence[Hashable] = (),
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a path, a pandas or polars frame, or a dict of arrays into a new frame.

    Numbers come out as numbers and text trimmed. A column with unreadable or ambiguous numbers
    stays text, and is an error only when it is used.

    Args:
        source: The table. A file may be delimited text, xlsx or Parquet, whatever its extension.
        encoding: The encoding of a text file.
        delimiter: The character between the fields of a text file, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        sheet: The name of a workbook's sheet.
        expect: Columns that the caller needs. They help to find the sheet and the header.
        labels: Columns whose text stays text, even where it looks like numbers.

    >>> read_table({"fee": ["$1,200.50", "$35"]})["fee"].tolist()
    [1200.5, 35.0]
    """
    return read_rows(source, encoding, delimiter, decimal, sheet, expect, labels)[0]


def read_rows(
    source: object,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | None,
    expect: Sequence[Hashable],
    labels: Sequence[str] = (),
) -> tuple[pd.DataFrame, RowNames]:
    """The frame of `read_table`, and where each of its rows stands in the source."""
    if decimal not in (None, ".", ","):
        raise ParameterError(f"{option('decimal')} must be '.' or ',', not {show(decimal)}.")
    attrs: dict[Hashable, object] = {}
    if decimal is not None:
        attrs[DECIMAL] = decimal
    if labels:
        attrs[LABELS] = list(labels)
    content = _open(source, encoding, delimiter, sheet, expect)
    if isinstance(content, Grid):
        frame, rows = table_in(content, expect, attrs)
    else:
        frame = content
        frame.attrs = frame.attrs | attrs
        tidy_frame(frame)
        rows = RowNames.of(frame)
    if labels_count_rows(frame):
        frame.attrs[COUNTED] = True
    return frame, rows


def _open(
    source: object,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
    expect: Sequence[Hashable],
) -> pd.DataFrame | Grid:
    """The source's own frame, or the grid of cells in which its table must be found."""
    if not isinstance(source, str | os.PathLike):
        return as_frame(source)
    raw = _read_bytes(source)
    if raw.startswith(b"PAR1") and b"\x00" in raw:
        return read_parquet(raw)
    if raw.startswith(b"PK\x03\x04"):
        # Importing openpyxl takes longer than reading most text files.
        from rrdph_jax.data.files.workbooks import read_workbook

        return read_workbook(raw, sheet, expect)
    return read_delimited(raw, encoding, delimiter, expect)


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        raw = Path(os.path.expanduser(path)).read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {os.fspath(path)!r}: {reason}.") from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "The file is an old xls workbook, or has a password. Save it as xlsx or CSV."
        )
    return raw
