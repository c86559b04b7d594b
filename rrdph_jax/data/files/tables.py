"""Turns any source, a file, a frame or a dict of arrays, into one tidy pandas frame."""

import gzip
import io
import os
import zlib
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import DECIMAL, DECIMAL_HINT, Cells, find_column, label_of
from rrdph_jax.data.files.delimited import read_delimited
from rrdph_jax.data.files.grids import table_in
from rrdph_jax.data.files.tidying import tidy_columns
from rrdph_jax.data.files.workbooks import read_workbook
from rrdph_jax.data.messages import COUNTED, RowNames, labels_count_rows, listing, show
from rrdph_jax.errors import DataError, ParameterError

__all__ = ["find_column", "read_rows", "read_table"]


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    expect: Sequence[Hashable] = (),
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
    """
    return read_rows(source, encoding, delimiter, decimal, sheet, expect)[0]


def read_rows(
    source: Any,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | None,
    expect: Sequence[Hashable],
) -> tuple[pd.DataFrame, RowNames]:
    """The frame of `read_table`, and where each of its rows stands in the source."""
    if decimal not in (None, ".", ","):
        raise ParameterError(f"decimal must be '.' or ',', not {show(decimal)}.")
    if not isinstance(source, str | os.PathLike):
        frame = _tidy_frame(_as_frame(source), decimal)
        rows = RowNames.of(frame)
    elif (raw := _read_bytes(source)).startswith(b"PAR1") and b"\x00" in raw:
        frame = _tidy_frame(_read_parquet(raw), decimal)
        rows = RowNames.of(frame)
    elif raw.startswith(b"PK\x03\x04"):
        frame, rows = table_in(read_workbook(raw, sheet, expect), expect, decimal)
    else:
        frame, rows = table_in(read_delimited(raw, encoding, delimiter), expect, decimal)
    if decimal is not None:
        frame.attrs[DECIMAL] = decimal
    if labels_count_rows(frame):
        frame.attrs[COUNTED] = True
    return frame, rows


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


def _read_parquet(raw: bytes) -> pd.DataFrame:
    import pyarrow

    try:
        return pd.read_parquet(io.BytesIO(raw))
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"The Parquet file is damaged ({error}).") from error


def _as_frame(source: Any) -> pd.DataFrame:
    """A frame that shares nothing with the source."""
    if isinstance(source, pd.DataFrame):
        return source.copy()
    if isinstance(source, Mapping):
        return _frame_of_arrays(source)
    if type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        return source.lazy().collect().to_pandas()
    raise DataError(
        "Expected a path, a pandas or polars frame, or a dict of arrays, "
        f"but got {type(source).__name__}."
    )


def _frame_of_arrays(source: Mapping[Hashable, Any]) -> pd.DataFrame:
    columns, lengths = {}, {}
    for name, values in source.items():
        if isinstance(values, list | tuple | range):
            # NumPy would turn a list that mixes numbers and text into all text.
            values = pd.Series(values).array
        elif isinstance(values, pd.Series | pd.Index):
            values = values.array
        elif not isinstance(values, pd.api.extensions.ExtensionArray | np.ndarray):
            values = np.asarray(values)
        if values.ndim > 1:
            raise DataError(f"Column {show(name)} must be a vector, not of shape {values.shape}.")
        if values.ndim:
            lengths[name] = len(values)
        columns[name] = values if values.ndim else values.item()
    if len(set(lengths.values())) > 1:
        sizes = listing((f"{show(name)} has {n}" for name, n in lengths.items()), 25)
        raise DataError(f"The columns differ in length: {sizes}.")
    indexes = [values.index for values in source.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The Series have different indexes, so their rows cannot be matched.")
    size = max(lengths.values(), default=1 if columns else 0)
    return pd.DataFrame(columns, index=indexes[0] if indexes else pd.RangeIndex(size), copy=True)


def _tidy_frame(frame: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    texts = {}
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            blank = [level for level in dtype.categories if not label_of(level)]
            if blank:
                frame.isetitem(position, frame.iloc[:, position].cat.remove_categories(blank))
        elif dtype.kind in "OU":
            try:
                texts[position] = Cells(frame.iloc[:, position])
            except (TypeError, NotImplementedError):
                continue  # Lists and the like are passed through.
    if texts:
        # A frame that was read from a file keeps what the file showed of its decimal mark.
        typed, frame.attrs[DECIMAL_HINT] = tidy_columns(
            list(texts.values()),
            decimal=decimal or frame.attrs.get(DECIMAL),
            hint=frame.attrs.get(DECIMAL_HINT),
        )
        for position, column in zip(texts, typed, strict=True):
            frame.isetitem(position, column.set_axis(frame.index))
    return frame
