"""Turns any source, a file, a frame or a dict of arrays, into one tidy pandas frame."""

import dataclasses
import gzip
import io
import os
import zlib
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow

from rrdph_jax.data.cells import DECIMAL, LABELS, UNREADABLE, VERBATIM, fold, tidy_frame
from rrdph_jax.data.columns import EXACT_LIMIT
from rrdph_jax.data.files.delimited import read_delimited
from rrdph_jax.data.files.grids import table_in
from rrdph_jax.data.messages import COUNTED, RowNames, labels_count_rows, listing, show
from rrdph_jax.support import DataError, ParameterError, option

# A key of `DataFrame.attrs`: the names of the columns that were copied from the index.
_OF_INDEX = "rrdph_of_index"


class Table(NamedTuple):
    """A source that has been read, and where each of its rows stands in it."""

    frame: pd.DataFrame
    rows: RowNames


def read_table(source: object, **options: Any) -> pd.DataFrame:
    """Read a path, a pandas or polars frame, or a dict of arrays into a new frame.

    The options are those of `read_rows`.

    >>> read_table({"fee": ["$1,200.50", "$35"]})["fee"].tolist()
    [1200.5, 35.0]
    """
    return read_rows(source, **options)[0]


def read_rows(
    source: object,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    expect: Sequence[Hashable] = (),
    labels: Sequence[str] = (),
    verbatim: Sequence[Hashable] = (),
) -> Table:
    """A source's table as a new frame. One that has been read already is not read again.

    Numbers come out as numbers and text trimmed. A column with unreadable or ambiguous numbers
    stays text, and is an error only when it is used. A named index is a column too.

    Args:
        source: The table. A file may be delimited text, xlsx or Parquet, whatever its extension.
        encoding: The encoding of a text file.
        delimiter: The character between the fields of a text file, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        sheet: The name of a workbook's sheet.
        expect: Columns that the caller needs. They help to find the sheet and the header.
        labels: Columns whose text stays text, even where it looks like numbers.
        verbatim: Columns of identifiers, whose cells stay as they were written, "NA" too.
    """
    if isinstance(source, Table):
        return source
    if decimal not in (None, ".", ","):
        raise ParameterError(f"{option('decimal')} must be '.' or ',', not {show(decimal)}.")
    attrs: dict[Hashable, object] = {}
    if decimal is not None:
        attrs[DECIMAL] = decimal
    if labels:
        attrs[LABELS] = list(labels)
    if verbatim:
        attrs[VERBATIM] = list(map(str, verbatim))
    if not isinstance(source, str | os.PathLike):
        frame, rows = _tidied(_as_frame(source), attrs)
    elif (raw := _read_bytes(source)).startswith(b"PAR1") and b"\x00" in raw:
        frame, rows = _tidied(_read_parquet(raw), attrs)
    elif raw.startswith(b"PK\x03\x04"):
        # Importing openpyxl takes longer than reading most text files.
        from rrdph_jax.data.files.workbooks import read_workbook

        frame, rows = table_in(read_workbook(raw, sheet, expect), expect, attrs)
    else:
        frame, rows = table_in(read_delimited(raw, encoding, delimiter, expect), expect, attrs)
    if labels_count_rows(frame):
        frame.attrs[COUNTED] = True
    if isinstance(source, str | os.PathLike):
        rows = dataclasses.replace(rows, file=Path(os.path.expanduser(source)).resolve())
    return Table(frame, rows)


def _tidied(frame: pd.DataFrame, attrs: dict[Hashable, Any]) -> tuple[pd.DataFrame, RowNames]:
    verbatim = [*frame.attrs.get(VERBATIM, []), *attrs.get(VERBATIM, [])]
    frame.attrs = frame.attrs | attrs | ({VERBATIM: sorted(set(verbatim))} if verbatim else {})
    for level, name in reversed(list(enumerate(frame.index.names))):
        if name is not None and fold(name) not in map(fold, frame.columns):
            frame.insert(0, name, frame.index.get_level_values(level))
            frame.attrs[_OF_INDEX] = [*frame.attrs.get(_OF_INDEX, []), str(name)]
    tidy_frame(frame)
    return frame, RowNames.of(frame)


def without_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A table that was read, without the columns that only repeat its named index."""
    names = set(frame.attrs.get(_OF_INDEX, [])) & set(map(str, frame.index.names))
    return frame.loc[:, [str(name) not in names for name in frame.columns]]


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


def _as_frame(source: object) -> pd.DataFrame:
    """A frame that shares nothing with the source."""
    if isinstance(source, pd.DataFrame):
        return _in_usual_types(source.copy())
    if isinstance(source, Mapping):
        return _in_usual_types(_frame_of_arrays(source))
    if type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        return _frame_of_polars(source)
    raise DataError(
        "Expected a path, a pandas or polars frame, or a dict of arrays, "
        f"but got {type(source).__name__}."
    )


def _read_parquet(raw: bytes) -> pd.DataFrame:
    try:
        return _without_arrow(pd.read_parquet(io.BytesIO(raw), dtype_backend="pyarrow"))
    except (pyarrow.ArrowException, OSError, TypeError, ValueError) as error:
        raise DataError(
            f"The Parquet file is damaged, or has a type that Arrow lacks ({error})."
        ) from error


def _frame_of_polars(source: Any) -> pd.DataFrame:
    import polars

    try:
        return _without_arrow(source.lazy().collect().to_pandas(use_pyarrow_extension_array=True))
    except (polars.exceptions.PolarsError, pyarrow.ArrowException) as error:
        raise DataError(
            f"The polars frame cannot be computed ({error}), or has a type that Arrow lacks."
        ) from error


def _without_arrow(frame: pd.DataFrame) -> pd.DataFrame:
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            column = _column_of_arrow(pyarrow.array(frame.iloc[:, position].array))
            frame.isetitem(position, column.set_axis(frame.index))
    if isinstance(frame.index.dtype, pd.ArrowDtype):
        frame.index = pd.Index(_column_of_arrow(pyarrow.array(frame.index)), name=frame.index.name)
    return frame


def _column_of_arrow(column: pyarrow.Array | pyarrow.ChunkedArray) -> pd.Series:
    """In NumPy's types, unless that would lose digits."""
    try:
        values = column.to_pandas()
    except (TypeError, *UNREADABLE):
        # Such as a date after the year 9999, which matters only if its column is used.
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    if pyarrow.types.is_integer(column.type) and _may_be_rounded(values):
        return pd.Series(column.to_pylist(), dtype=object)
    return values


def _column_of_list(cells: Sequence[object]) -> pd.Series:
    """A list as a column. Unlike NumPy, this keeps numbers that stand among text."""
    try:
        values = pd.Series(cells)
    except OverflowError:
        return pd.Series(cells, dtype=object)
    if _may_be_rounded(values) and any(isinstance(cell, int) for cell in cells):
        return pd.Series(cells, dtype=object)
    return values


def _may_be_rounded(values: pd.Series) -> bool:
    """Whether long integers may have lost digits, as they do on becoming floats beside a gap."""
    return values.dtype == np.float64 and bool((values.abs() >= EXACT_LIMIT).any())


def _frame_of_arrays(source: Mapping[Hashable, object]) -> pd.DataFrame:
    arrays = {name: _as_array(values) for name, values in source.items()}
    for name, values in arrays.items():
        if values.ndim > 1:
            raise DataError(f"Column {show(name)} must be a vector, not of shape {values.shape}.")
    lengths = {name: len(values) for name, values in arrays.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        sizes = listing((f"{show(name)} has {n}" for name, n in lengths.items()), 25)
        raise DataError(f"The columns differ in length: {sizes}.")
    indexes = [values.index for values in source.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The Series have different indexes, so their rows cannot be matched.")
    size = max(lengths.values(), default=1 if arrays else 0)
    columns = {}
    for name, values in arrays.items():
        vector = values if values.ndim else np.repeat(values, size)
        # Without a dtype, pandas would look for one among the objects, and can overflow.
        columns[name] = pd.Series(vector, dtype=object if vector.dtype == object else None)
    frame = pd.DataFrame(columns, index=pd.RangeIndex(size), copy=True)
    return frame.set_axis(indexes[0]) if indexes else frame


def _as_array(values: object) -> np.ndarray | pd.api.extensions.ExtensionArray:
    if isinstance(values, list | tuple | range):
        values = _column_of_list(values)
    if isinstance(values, pyarrow.Array | pyarrow.ChunkedArray):
        try:
            values = np.asarray(values)
        except UNREADABLE:
            values = _column_of_arrow(values)
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    array = np.asanyarray(values)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _in_usual_types(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame in this machine's byte order, which is the only one that pandas can work in."""
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and not dtype.isnative:
            frame.isetitem(position, _as_array(frame.iloc[:, position]))
        elif dtype == np.dtype(object):
            # Objects that are all float32, or all float16, keep that width.
            cells = frame.iloc[:, position].to_numpy()
            types = set(map(type, cells[pd.notna(cells)]))
            if types in ({np.float32}, {np.float16}):
                frame.isetitem(
                    position, np.where(pd.isna(cells), np.nan, cells).astype(types.pop())
                )
    if isinstance(frame.index.dtype, np.dtype) and not frame.index.dtype.isnative:
        frame.index = pd.Index(_as_array(frame.index), name=frame.index.name)
    return frame
