"""Writes tables as CSV in which a spreadsheet will find nothing to run."""

import re
from pathlib import Path

import pandas as pd

from rrdph_jax.atomic import write_atomically
from rrdph_jax.cli.terminal import can_show, show, tell
from rrdph_jax.data.cells import UNREADABLE, why_unreadable
from rrdph_jax.errors import DataError

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def write_table(table: pd.DataFrame, output: Path | None) -> None:
    """Write to a file, or to standard output. A name that ends in .tsv gets tabs."""
    text = csv_text(table, "\t" if output and output.suffix.lower() == ".tsv" else ",")
    if output is None:
        if not can_show(text):
            tell(
                "warning",
                "Some characters are written as escapes, because the encoding of standard output "
                "lacks them. Use --output, which writes UTF-8.",
            )
        show(text, end="")
        return
    try:
        write_atomically(output, text)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(f"Cannot write {str(output)!r}: {error.strerror or error}.") from error


def csv_text(table: pd.DataFrame, delimiter: str = ",") -> str:
    """The table without its index, with an apostrophe before text that looks like a formula."""
    try:
        return _safe_text(table, delimiter)
    except UNREADABLE:
        for _, column in table.items():
            try:
                _safe_text(column.to_frame(), delimiter)
            except UNREADABLE as error:
                raise DataError(why_unreadable(column, error)) from error
        raise


def _safe_text(table: pd.DataFrame, delimiter: str) -> str:
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_as_text))
    return safe.to_csv(index=False, sep=delimiter, lineterminator="\n")


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        cell = "'" + cell
    # Some Pythons leave a lone carriage return unquoted, and what follows would start a row.
    return re.sub(r"\r\n?", "\n", cell)
